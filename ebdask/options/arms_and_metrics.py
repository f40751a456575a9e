"""Options for rows that belong together: an experiment's arms, and its metrics."""

import json
from collections.abc import Mapping
from typing import Any, Literal

from ebdask.base.errors import InputError, did_you_mean
from ebdask.options.base import (
    COLUMN,
    COLUMN_OR_NUMBER,
    MAPPING,
    NUMBER,
    TEXT,
    Kind,
    Unstated,
    option,
)
from ebdask.options.noise import ESTIMATED, SIZES, NoiseOptions, PerRow

EQUAL = "equal"
#: For each pair of metrics that is named. The other pairs have 0.
Correlations = Mapping[Any, Mapping[Any, float]]


def _control(value: Any) -> dict[str, str | float]:
    if isinstance(value, str) and not value.lstrip().startswith("{"):
        value = dict(pair.split("=", 1) for pair in value.split(","))
    return {name.strip(): COLUMN_OR_NUMBER.parse(v) for name, v in MAPPING.parse(value).items()}


def _correlation(value: Any, may_be_one: bool = False) -> float:
    number = float(NUMBER.parse(value))
    if not (number == 1 if may_be_one else -1 < number < 1):
        raise ValueError
    return number


def _noise_correlation(value: Any) -> Any:
    if value == ESTIMATED:
        return value
    if isinstance(value, str) and value.lstrip().startswith("{"):
        value = json.loads(value)
    if not isinstance(value, Mapping):
        return _correlation(value)
    return {
        str(first): {
            str(second): _correlation(number, may_be_one=str(first) == str(second))
            for second, number in MAPPING.parse(others).items()
        }
        for first, others in value.items()
    }


CONTROL = Kind(
    "OPTION=COLUMN,",
    "the control's column for each option, such as estimate=mean_c,se=se_c",
    _control,
)
NOISE_CORRELATION = Kind(
    "NUMBER|JSON",
    f'{ESTIMATED!r}, or correlations between -1 and 1: one, or such as {{"a": {{"b": 0.4}}}}',
    _noise_correlation,
)


class ExperimentOptions(NoiseOptions):
    control_arm: str | None = option(
        "With a row for each arm, which is the control: COLUMN=VALUE, or a boolean column.",
        TEXT,
        default=None,
    )
    control: Mapping[str, str | float] | str | None = option(
        "Instead, with a row for each comparison: the control's columns.", CONTROL, default=None
    )
    lift: Literal["absolute", "relative"] = option(
        "Arm less control, or that over the control's absolute value.", default="absolute"
    )
    better: Literal["higher", "lower"] = option(
        "Which way is best, for prob_best and for selections. With a group, it adds prob_best.",
        default=Unstated("higher"),
    )
    allocation: PerRow = option(
        f"Each arm's planned share of its experiment: a column, or {EQUAL!r}.",
        COLUMN_OR_NUMBER,
        default=None,
    )
    metric: str | None = option(
        "The column that says what a row measures. Each metric has its own fit.",
        COLUMN,
        default=None,
    )
    noise_correlation: float | Correlations | str | None = option(
        f"Shrink metrics jointly, given their noise's correlation, or {ESTIMATED!r} to fit it.",
        NOISE_CORRELATION,
        default=None,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.control_arm is not None and self.control is not None:
            raise InputError("Give the control one way only: as 'control_arm' or as 'control'.")
        if self.has_arms:
            self._check_arms()
        elif self.lift != "absolute" or self.allocation is not None:
            name = "lift" if self.allocation is None else "allocation"
            raise InputError(f"Option {name!r} needs a control: give 'control_arm' or 'control'.")
        if self.noise_correlation is None:
            return
        if self.metric is None:
            raise InputError("Option 'noise_correlation' is between metrics: give 'metric' too.")
        if not self.has_arms and (self.successes or self.events):
            raise InputError(
                "Counts are shrunk jointly only as lifts: give 'control_arm' or 'control', or "
                "leave 'noise_correlation' out."
            )

    @property
    def has_arms(self) -> bool:
        return self.control_arm is not None or self.control is not None

    @property
    def measurements(self) -> dict[str, str | float]:
        if self.allocation is None:
            return super().measurements
        shares = 1.0 if self.allocation == EQUAL else self.allocation
        return super().measurements | {"allocation": shares}

    @property
    def control_measurements(self) -> dict[str, str | float]:
        """As `measurements`. One number for all arms holds for the control too, unless given."""
        if not isinstance(self.control, Mapping):
            return {}
        found = {name: self.control.get(name, value) for name, value in self.measurements.items()}
        if self.allocation not in (None, EQUAL) and "allocation" not in self.control:
            del found["allocation"]  # It has what its arms leave.
        return found

    def _check_arms(self) -> None:
        if self.scale != "identity":
            raise InputError(
                "Option 'scale' does not apply to arms: for ratios to the control, leave it out "
                "and set lift to 'relative'."
            )
        if self.lift == "relative" and self.noise_family == "unknown_sd":
            raise InputError("A relative lift needs each arm's noise: give 'sd' beside 'count'.")
        if self.allocation is not None and not self.measurements.keys() & SIZES:
            raise InputError(
                "Option 'allocation' is checked against each arm's size, so it needs 'trials', "
                "'exposure' or 'count'."
            )
        if not isinstance(self.control, Mapping):
            return
        own = self.measurements
        for name in self.control:
            if name not in own:
                hint = did_you_mean(name, own) or f" They have {', '.join(map(repr, own))}."
                raise InputError(f"Option 'control' has {name!r}, which the arms do not.{hint}")
