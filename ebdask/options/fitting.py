"""Options for a fit."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol, get_args

from ebdask.errors import InputError, did_you_mean
from ebdask.options.base import (
    COLUMNS,
    MAPPING,
    NUMBER,
    PROBABILITY,
    SECONDS,
    TEXT,
    Kind,
    Option,
    OptionGroup,
    whole,
)
from ebdask.options.noise import NoiseOptions
from ebdask.options.reading import ReadOptions

LearnerName = Literal["auto", "xgboost", "linear", "knn", "mean"]
LEARNERS = get_args(LearnerName)
Names = str | Iterable[str]


class Regressor(Protocol):
    """A model in the style of scikit-learn."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...
    def predict(self, *args: Any, **kwargs: Any) -> Any: ...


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


@dataclass(frozen=True, kw_only=True)
class ModelOptions(OptionGroup):
    id: Annotated[Names, Option("Columns that name a row. Default: row numbers.", COLUMNS)] = ()
    covariates: Annotated[Names, Option("Names or glob patterns. Never guessed.", COLUMNS)] = ()
    categorical: Annotated[Names, Option("Numeric covariates to treat as levels.", COLUMNS)] = ()
    group: Annotated[Names, Option("Rows that share noise, kept in one fold.", COLUMNS)] = ()
    keep: Annotated[Names, Option("Columns to copy to the output.", COLUMNS)] = ()
    learner: Annotated[
        LearnerName | str | Regressor,
        Option(f"The prior mean: {', '.join(LEARNERS)} or package.module:Class.", LEARNER),
    ] = "auto"
    learner_params: Annotated[
        Mapping[str, Any] | None, Option("Parameters for the learner.", MAPPING)
    ] = None
    prior: Annotated[
        Literal["auto", "normal", "varying", "heavy_tailed", "sparse"],
        Option("The distribution of effects about that mean."),
    ] = "auto"
    criterion: Annotated[
        Literal["sure", "ml", "reml"], Option("How the normal prior's variance is chosen.")
    ] = "sure"
    folds: Annotated[int, Option("Folds for cross-fitting; 1 fits in sample.", whole(1, 100))] = 5
    seed: Annotated[int, Option("Seeds the folds and every random choice.", whole(0))] = 0
    level: Annotated[float, Option("The coverage of the intervals.", PROBABILITY)] = 0.95
    interval: Annotated[Literal["posterior", "robust"], Option("Their kind.")] = "posterior"
    threshold: Annotated[float, Option("What prob_above and lfsr compare with.", NUMBER)] = 0.0
    training: Annotated[
        Literal["auto", "distributed", "local"], Option("Where each fold's trees are trained.")
    ] = "auto"
    max_train_rows: Annotated[
        int | None,
        Option("Cap on the training sample. Default: by table and cluster size.", whole(100)),
    ] = None
    tracker_host: Annotated[
        str | None,
        Option("The scheduler's IP address as workers see it, for XGBoost's tracker.", TEXT),
    ] = None
    tracker_port: Annotated[int, Option("Its port; 0 picks a free one.", whole(0, 65535))] = 0
    timeout: Annotated[
        float, Option("Give up when a cluster makes no progress this long.", SECONDS)
    ] = 600.0


@dataclass(frozen=True, kw_only=True)
class Options(ReadOptions, ModelOptions, NoiseOptions):
    """Everything that defines a fit. The last base's options are listed first."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.folds == 1 and self.learner not in ("linear", "mean"):
            raise InputError(
                "folds=1 fits in sample, which is only valid for learner 'linear' or 'mean'."
            )
        if self.criterion != "sure" and self.prior not in ("auto", "normal"):
            raise InputError(f"Option 'criterion' applies to prior 'normal', not {self.prior!r}.")
        if self.learner_params and self.learner in ("auto", "linear", "mean"):
            raise InputError(f"Learner {self.learner!r} takes no learner_params.")

    @property
    def has_own_regressor(self) -> bool:
        return not (isinstance(self.learner, str) and self.learner in LEARNERS)
