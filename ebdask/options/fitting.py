"""Options for a fit."""

from dataclasses import dataclass
from typing import Any

from ebdask.errors import InputError, did_you_mean
from ebdask.options.base import (
    COLUMN,
    COLUMN_OR_NUMBER,
    COLUMNS,
    MAPPING,
    NUMBER,
    PROBABILITY,
    SECONDS,
    TEXT,
    Kind,
    one_of,
    option,
    whole,
)
from ebdask.options.reading import ReadOptions

LEARNERS = ("auto", "xgboost", "linear", "knn", "mean")
PRIORS = ("auto", "normal", "varying", "heavy_tailed", "sparse")


def _learner(value: Any) -> Any:
    named = isinstance(value, str) and (value in LEARNERS or ":" in value)
    if not named and not (hasattr(value, "fit") and hasattr(value, "predict")):
        raise ValueError(did_you_mean(str(value), LEARNERS))
    return value


LEARNER = Kind(
    "NAME",
    f"one of {', '.join(map(repr, LEARNERS))}, a regressor, or 'package.module:Class'",
    _learner,
)


@dataclass(frozen=True)
class Options(ReadOptions):
    """Everything that defines a fit."""

    id: tuple[str, ...] = option((), COLUMNS, "Columns that name a row. Default: row numbers.")
    estimate: str | None = option(None, COLUMN, "The noisy estimate.")
    se: str | float | None = option(None, COLUMN_OR_NUMBER, "Its standard error.")
    variance: str | float | None = option(None, COLUMN_OR_NUMBER, "Instead: its variance.")
    margin: str | float | None = option(None, COLUMN_OR_NUMBER, "Instead: its margin of error.")
    margin_level: float = option(0.95, PROBABILITY, "The confidence level of the margin.")
    sd: str | float | None = option(
        None, COLUMN_OR_NUMBER, "Instead: the standard deviation of the values averaged."
    )
    count: str | float | None = option(None, COLUMN_OR_NUMBER, "With sd: how many values.")
    successes: str | None = option(None, COLUMN, "Instead of an estimate: a rate's numerator.")
    trials: str | float | None = option(None, COLUMN_OR_NUMBER, "With successes: the denominator.")
    covariates: tuple[str, ...] = option((), COLUMNS, "Names or glob patterns. Never guessed.")
    categorical: tuple[str, ...] = option((), COLUMNS, "Numeric covariates to treat as levels.")
    group: tuple[str, ...] = option((), COLUMNS, "Rows that share noise, kept in one fold.")
    keep: tuple[str, ...] = option((), COLUMNS, "Columns to copy to the output.")
    learner: Any = option(
        "auto", LEARNER, f"The prior mean: {', '.join(LEARNERS)} or package.module:Class."
    )
    learner_params: dict[str, Any] | None = option(None, MAPPING, "Parameters for the learner.")
    prior: str = option("auto", one_of(*PRIORS), "The distribution of effects about that mean.")
    criterion: str = option(
        "sure", one_of("sure", "ml", "reml"), "How the normal prior's variance is chosen."
    )
    folds: int = option(5, whole(1, 100), "Folds for cross-fitting; 1 fits in sample.")
    seed: int = option(0, whole(0), "Seeds the folds and every random choice.")
    level: float = option(0.95, PROBABILITY, "The coverage of the intervals.")
    interval: str = option("posterior", one_of("posterior", "robust"), "The kind of interval.")
    threshold: float = option(0.0, NUMBER, "The value that prob_above and lfsr compare with.")
    training: str = option(
        "auto", one_of("auto", "distributed", "local"), "Where each fold's trees are trained."
    )
    max_train_rows: int | None = option(
        None, whole(100), "Cap on the training sample. Default: by table and cluster size."
    )
    tracker_host: str | None = option(
        None, TEXT, "The scheduler's IP address as workers see it, for XGBoost's tracker."
    )
    tracker_port: int = option(0, whole(0, 65535), "The tracker's port; 0 picks a free one.")
    timeout: float = option(600.0, SECONDS, "Give up when a cluster makes no progress this long.")

    def __post_init__(self) -> None:
        self._check_noise()
        if self.folds == 1 and self.learner not in ("linear", "mean"):
            raise InputError(
                "folds=1 fits in sample, which is only valid for learner 'linear' or 'mean'."
            )
        if self.criterion != "sure" and self.prior not in ("auto", "normal"):
            raise InputError(f"Option 'criterion' applies to prior 'normal', not {self.prior!r}.")
        if self.learner_params and self.learner in ("auto", "linear", "mean"):
            raise InputError(f"Learner {self.learner!r} takes no learner_params.")

    @property
    def noise_form(self) -> str:
        """The option that states the noise."""
        return self._noise_forms()[0]

    def _noise_forms(self) -> list[str]:
        forms = ("se", "variance", "margin", "sd", "trials")
        return [form for form in forms if getattr(self, form) is not None]

    def _check_noise(self) -> None:
        for first, second in (("sd", "count"), ("successes", "trials")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"Options {first!r} and {second!r} go together: give both.")
        if (self.estimate is None) == (self.successes is None):
            raise InputError("Give either 'estimate' with its noise, or 'successes' and 'trials'.")
        forms = self._noise_forms()
        if not forms:
            raise InputError(
                "Say how noisy the estimates are: give 'se', 'variance', 'margin', "
                "or 'sd' and 'count'."
            )
        if len(forms) > 1:
            raise InputError(f"Give the noise one way only, not as {forms[0]!r} and {forms[1]!r}.")
