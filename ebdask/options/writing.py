"""Options for writing a run folder."""

from dataclasses import dataclass

from ebdask.options.base import SWITCH, OptionGroup, option


@dataclass(frozen=True)
class WriteOptions(OptionGroup):
    overwrite: bool = option(False, SWITCH, "Replace a run at OUTPUT, once the new one is whole.")
