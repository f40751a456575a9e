"""Options for writing a run folder."""

from dataclasses import dataclass
from typing import Annotated

from ebdask.options.base import SWITCH, Option, OptionGroup


@dataclass(frozen=True, kw_only=True)
class WriteOptions(OptionGroup):
    overwrite: Annotated[
        bool, Option("Replace a run at OUTPUT, once the new one is whole.", SWITCH)
    ] = False
