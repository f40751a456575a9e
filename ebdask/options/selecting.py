"""Options for choosing rows from a result."""

from ebdask.errors import InputError
from ebdask.options.base import PROBABILITY, OptionGroup, option, whole


class SelectOptions(OptionGroup):
    top: int | None = option("Take this many rows, by posterior mean.", whole(1), default=None)
    false_sign_rate: float | None = option(
        "Instead: the largest set above the run's threshold at this error rate.",
        PROBABILITY,
        default=None,
    )

    def __post_init__(self) -> None:
        if (self.top is None) == (self.false_sign_rate is None):
            raise InputError("Give either 'top' or 'false_sign_rate'.")
