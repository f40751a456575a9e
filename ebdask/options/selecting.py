"""Options for choosing rows from a result."""

from dataclasses import dataclass
from typing import Annotated

from ebdask.errors import InputError
from ebdask.options.base import PROBABILITY, Option, OptionGroup, whole


@dataclass(frozen=True, kw_only=True)
class SelectOptions(OptionGroup):
    top: Annotated[int | None, Option("Take this many rows, by posterior mean.", whole(1))] = None
    false_sign_rate: Annotated[
        float | None,
        Option(
            "Instead: the largest set above the run's threshold at this error rate.", PROBABILITY
        ),
    ] = None

    def __post_init__(self) -> None:
        if (self.top is None) == (self.false_sign_rate is None):
            raise InputError("Give either 'top' or 'false_sign_rate'.")
