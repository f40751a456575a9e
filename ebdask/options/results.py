"""Options for what is done with a result: selecting rows from it, and writing it."""

from typing import Literal

from ebdask.base.errors import InputError
from ebdask.options.base import COLUMN, PROBABILITY, SWITCH, Kind, OptionGroup, option, whole


class SelectOptions(OptionGroup):
    top: int | None = option("Take this many rows, by posterior mean.", whole(1), default=None)
    false_sign_rate: float | None = option(
        "Instead: the largest set beyond the run's threshold at this error rate.",
        PROBABILITY,
        default=None,
    )
    direction: Literal["up", "down", "both"] | None = option(
        "From the threshold. Default: up, or down if lower is better.", default=None
    )
    metric: str | int | None = option(
        "The metric to choose by, if the run has several.",
        Kind("NAME", "a metric's name", COLUMN.parse),
        default=None,
    )

    def __post_init__(self) -> None:
        if (self.top is None) == (self.false_sign_rate is None):
            raise InputError("Give either 'top' or 'false_sign_rate'.")


class WriteOptions(OptionGroup):
    overwrite: bool = option(
        "Replace a run at OUTPUT, once the new one is whole.", SWITCH, default=False
    )
