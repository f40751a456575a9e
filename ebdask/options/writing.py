"""Options for writing a run folder."""

from ebdask.options.base import SWITCH, OptionGroup, option


class WriteOptions(OptionGroup):
    overwrite: bool = option(
        "Replace a run at OUTPUT, once the new one is whole.", SWITCH, default=False
    )
