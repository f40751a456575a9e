"""Options for a fit."""

import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, Literal, Protocol, Self, get_args

from ebdask.base.errors import InputError, did_you_mean
from ebdask.options.base import (
    COLUMNS,
    MAPPING,
    NUMBER,
    PROBABILITY,
    SECONDS,
    SWITCH,
    TEXT,
    Kind,
    OptionGroup,
    Unstated,
    option,
    whole,
)
from ebdask.options.noise import NO_EFFECT, RANGES
from ebdask.options.reading import ReadOptions
from ebdask.options.units import UnitOptions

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


def _grid(value: Any) -> dict[str, list[Any]]:
    grid = MAPPING.parse(value)
    if any(isinstance(values, str | Mapping) or not len(values) for values in grid.values()):
        raise TypeError
    return {n: each.tolist() if hasattr(each, "tolist") else list(each) for n, each in grid.items()}


GRID = Kind("JSON", 'a list of values for each parameter, as in {"max_depth": [3, 6]}', _grid)
LEARNER = Kind(
    "NAME",
    f"one of {', '.join(map(repr, LEARNERS))}, a regressor, or 'package.module:Class'",
    _learner,
)


class ModelOptions(OptionGroup):
    id: Names = option("Columns that name a row. Default: row numbers.", COLUMNS, default=())
    covariates: Names = option("Names or glob patterns. Never guessed.", COLUMNS, default=())
    categorical: Names = option("Numeric covariates to treat as levels.", COLUMNS, default=())
    tags: Names = option("Covariates with several values, as in a|b.", COLUMNS, default=())
    group: Names = option("Rows that share noise, as one experiment's.", COLUMNS, default=())
    keep: Names = option("Columns to copy to the output.", COLUMNS, default=())
    learner: LearnerName | str | Regressor = option(
        f"The prior mean: {', '.join(LEARNERS)} or package.module:Class.", LEARNER, default="auto"
    )
    learner_params: Mapping[str, Any] | None = option(
        "Parameters for xgboost, knn or your own regressor.", MAPPING, default=None
    )
    learner_search: Mapping[str, Any] | None = option(
        "Lists of parameters' values to search, for xgboost or your own regressor.",
        GRID,
        default=None,
    )
    prior: Literal["auto", "normal", "varying", "heavy_tailed", "sparse", "nonparametric"] = option(
        "The distribution of effects about that mean.", default="auto"
    )
    symmetric: bool = option(
        "Each effect's direction is arbitrary, so the prior is symmetric about no effect.",
        SWITCH,
        default=False,
    )
    sequential: bool = option(
        "Tests may have been stopped on their results.", SWITCH, default=False
    )
    criterion: Literal["sure", "ml", "reml"] = option(
        "How the normal prior's variance is chosen.", default="sure"
    )
    folds: int = option("Folds for cross-fitting; 1 fits in sample.", whole(1, 100), default=5)
    seed: int = option("Seeds the folds and every random choice.", whole(0), default=0)
    level: float = option("The coverage of the intervals.", PROBABILITY, default=0.95)
    interval: Literal["posterior", "robust"] = option("The intervals' kind.", default="posterior")
    threshold: float = option(
        "What prob_above and lfsr compare with. Default: no effect, on the scale.",
        NUMBER,
        default=0.0,
    )
    ranks: bool = option(
        "Add each row's rank within its metric, with an interval. 1 is best.", SWITCH, default=False
    )
    training: Literal["auto", "distributed", "local"] = option(
        "Where the trees are trained.", default="auto"
    )
    max_train_rows: int | None = option(
        "Cap on the training sample. Default: by the table's size.", whole(100), default=None
    )
    tracker_host: str | None = option(
        "The scheduler's IP address as workers see it, for XGBoost's tracker.", TEXT, default=None
    )
    tracker_port: int = option("Its port; 0 picks a free one.", whole(0, 65535), default=0)
    timeout: float = option(
        "Give up when a cluster makes no progress for so many seconds.", SECONDS, default=600.0
    )


class Options(ReadOptions, ModelOptions, UnitOptions):
    """Everything that defines a fit. The last base's options are listed first."""

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        if given.get("threshold") is None:
            given = {**given, "threshold": NO_EFFECT.get(str(given.get("scale")))}
        return super().parse(given)

    def __post_init__(self) -> None:
        ReadOptions.__post_init__(self)
        UnitOptions.__post_init__(self)
        least, most = RANGES[self.scale]
        if not least < self.threshold < most:
            raise InputError(
                f"With scale {self.scale!r}, 'threshold' is in the estimates' own units, between "
                f"{least} and {most}: {NO_EFFECT[self.scale]:g} means no effect."
            )
        if self.folds == 1 and self.learner not in ("linear", "mean"):
            raise InputError(
                "folds=1 fits in sample, which is only valid for learner 'linear' or 'mean'."
            )
        if self.criterion != "sure" and self.prior not in ("auto", "normal"):
            raise InputError(f"Option 'criterion' applies to prior 'normal', not {self.prior!r}.")
        if self.learner_params and self.learner in ("auto", "linear", "mean"):
            raise InputError(f"Learner {self.learner!r} takes no 'learner_params'.")
        if self.learner_search:
            self._check_search(self.learner_search)
        is_rate = {"trials", "exposure"} & self.measurements.keys()
        if self.symmetric and is_rate and self.control_arm is None and not self.control:
            raise InputError(
                "Option 'symmetric' is for effects of either sign, and a rate is never negative. "
                "Leave it out, or compare the rates with a control."
            )
        if self.sequential and (given := set(self.covariates) & set(self.measurements.values())):
            raise InputError(
                f"With 'sequential', column {min(map(str, given))!r} depends on when each test "
                "stopped, so it cannot be a covariate."
            )
        if self.control_arm is not None and not self.group:
            raise InputError("Option 'control_arm' needs 'group', which names the experiment.")
        if self.noise_correlation is not None and not self.id:
            raise InputError(
                "Option 'noise_correlation' needs 'id', which says whose metrics belong together."
            )
        if self.unit and (self.sequential or self.selected_by):
            other = "sequential" if self.sequential else "selected_by"
            raise InputError(
                f"Option 'unit' cannot be used with {other!r}, since rows that were stopped or "
                "kept for their results would mislead each other."
            )
        if name := self.partial_likelihood:
            self._refuse_beside(name)

    def _check_search(self, grid: Mapping[str, Any]) -> None:
        if self.learner != "xgboost" and not self.has_own_regressor:
            raise InputError(
                f"Option 'learner_search' is for learner 'xgboost' or your own regressor, not "
                f"{self.learner!r}."
            )
        if self.symmetric or not self.covariates:
            raise InputError(
                "Option 'learner_search' needs a prior mean to learn: give covariates, and leave "
                "out 'symmetric'."
            )
        if both := sorted(grid.keys() & (self.learner_params or {}).keys()):
            raise InputError(f"Give {both[0]!r} in 'learner_params' or 'learner_search', not both.")

    def _refuse_beside(self, name: str) -> None:
        """What cannot be fitted to, or read from, selected or withheld rows."""
        if self.has_arms:
            instead = "the lifts as 'estimate' and 'se'" if self.selected_by else "the rates alone"
            raise InputError(
                f"Option {name!r} does not apply to arms and their controls. Give {instead}."
            )
        others = {
            "'noise_correlation'": self.noise_correlation is not None,
            "'better' and 'group', which rank arms": self.is_contest and bool(self.selected_by),
            "'sequential'": self.sequential and bool(self.selected_by),
            "robust intervals": self.interval == "robust",
        }
        if other := next((other for other, is_given in others.items() if is_given), None):
            raise InputError(f"Option {name!r} cannot be used with {other}: leave one out.")

    @property
    def noise_parameters(self) -> dict[str, float]:
        """With `may_be_tied`, a fit looks for errors that follow their estimates' noise."""
        found = super().noise_parameters
        is_plain = self.scale == "identity" and not (self.has_arms or self.sequential or found)
        is_plain &= not self.symmetric and self.folds > 1  # One fold is the textbook fit.
        if is_plain and self.noise_family in ("gaussian", "student"):
            found |= {"may_be_tied": 1.0, "has_sizes": float(self.count is not None)}
        return found

    @property
    def is_contest(self) -> bool:
        """Whether arms without a control get a `prob_best`."""
        return bool(self.group) and not self.has_arms and not isinstance(self.better, Unstated)

    @property
    def variance_criterion(self) -> str:
        """Stopping, selecting and withholding all bias SURE, but have a likelihood."""
        is_biased = self.sequential or self.partial_likelihood
        return "ml" if is_biased and self.criterion == "sure" else self.criterion

    @property
    def has_own_regressor(self) -> bool:
        return not (isinstance(self.learner, str) and self.learner in LEARNERS)

    @property
    def named_columns(self) -> list[str]:
        """Every name or pattern that may mean a column of the input."""
        lists = (getattr(self, name) for name, o in self.declared().items() if o.kind is COLUMNS)
        measured = *self.measurements.values(), *self.control_measurements.values()
        given = [*chain(*lists), *measured, self.metric, self.control_arm, self.latest, self.time]
        texts = [text for text in given if isinstance(text, str)]
        return [name for text in texts for name in (text, *re.split("[,=]", text))]
