"""Options for choosing rows from a result."""

from dataclasses import dataclass

from ebdask.errors import InputError
from ebdask.options.base import PROBABILITY, OptionGroup, option, whole


@dataclass(frozen=True)
class SelectOptions(OptionGroup):
    top: int | None = option(None, whole(1), "Take this many rows, by posterior mean.")
    false_sign_rate: float | None = option(
        None, PROBABILITY, "Instead: the largest set above the run's threshold at this error rate."
    )

    def __post_init__(self) -> None:
        if (self.top is None) == (self.false_sign_rate is None):
            raise InputError("Give either 'top' or 'false_sign_rate'.")
