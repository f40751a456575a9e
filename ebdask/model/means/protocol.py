"""What a learner is given, and what it returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from ebdask.base.arrays import Floats
from ebdask.model.means.trees import TreeData, TreeSpec
from ebdask.model.rows import Rows

T = TypeVar("T")
U = TypeVar("U")
#: Rows enough to choose a mean's terms. Large metrics divide them, down to the second number each.
CHOOSING_ROWS, LEAST_CHOOSING_ROWS = 60_000, 25_000


class Partitioned(Protocol[T]):
    """All that learners know of where rows are. `engine/partitions.py` explains each method."""

    def map(self, function: Callable[..., U], *arguments: Any) -> "Partitioned[U]": ...
    def map_with(
        self, function: Callable[..., U], each: Iterable[Any], *arguments: Any
    ) -> "Partitioned[U]": ...
    def merged(self, merge: Callable[[list[T]], T], fan_in: int = ...) -> "Partitioned[T]": ...
    def at(self, places: Iterable[int]) -> "Partitioned[T]": ...
    def side_by_side(self, first: int = ...) -> "Partitioned[T]": ...
    def keep(self) -> "Partitioned[T]": ...
    def collect(self) -> list[T]: ...


TreeJob = tuple[Partitioned[TreeData], TreeSpec]


class Predictor(Protocol):
    def predict(self, rows: Rows) -> Floats:
        """The prior means, in the estimates' units. It must not read `rows.estimate`."""


@dataclass(frozen=True)
class Context:
    """What learners may know beyond their training rows. None of it depends on their fold."""

    folds: int
    seed: int
    #: The number of levels behind each row of `Rows.codes`.
    level_counts: tuple[int, ...]
    has_covariates: bool
    usable_rows: int
    sample_cap: int
    #: Threads that one fold's task may use.
    threads: int
    #: Whether the user asked for distributed trees. They are then tried whatever they promise.
    wants_trees: bool
    criterion: str
    #: Whether σ and the sample size may follow from the outcome, so that no mean may read them.
    hides_noise: bool
    params: Mapping[str, Any]
    #: The covariates that are levels, by name.
    level_names: tuple[str, ...]
    #: For each embedding, its rows of `Rows.numbers`.
    embeddings: tuple[tuple[int, ...], ...]
    #: For selected or withheld rows: by fold, what puts a working response in place of estimates.
    #: Each was fitted outside its fold.
    responses: tuple[Callable[[Rows], Rows], ...] = ()
    #: The rows that choose a large table's terms. More only refine their coefficients.
    choosing_rows: int = CHOOSING_ROWS

    def to_train(self, rows: Rows, fold: int) -> Rows:
        return self.responses[fold](rows) if self.responses else rows

    @property
    def xgboost_params(self) -> dict[str, Any]:
        """What every booster shares. Responses are centred, so boosting starts from 0."""
        return {"base_score": 0.0, "seed": self.seed % 2**31, "nthread": self.threads}


@dataclass(frozen=True)
class Training:
    context: Context
    #: Every usable row. Each use is a pass over the input.
    everything: Partitioned[Rows]
    #: Gives the capped training sample, which is gathered and kept when it is first wanted.
    sample: Callable[[], Partitioned[Rows]]
    #: As much of the sample as one task handles with ease, in random order: one partition.
    pilot: Partitioned[Rows]
    #: Trains a booster for each job, in one process or across the workers.
    boost: Callable[[Sequence[TreeJob]], list[bytes]]
    #: For dask-ml's estimators: partitions that are tuples of arrays, as Dask arrays.
    as_dask_arrays: Callable[[Any], list[Any]]

    def on_first(self, rows: int) -> "Training":
        """The same training with a shorter pilot, which is quicker to send and to split."""
        return replace(self, pilot=self.pilot.map(Rows.head, rows))

    def per_fold(
        self, function: Callable[..., T], *arguments: Any, each: Sequence[Any] = ()
    ) -> Partitioned[T]:
        """For each fold, `function(the pilot outside it, context, *arguments, [each[fold]])`."""
        folds = range(self.context.folds)
        copies = self.pilot.at([0] * len(folds))
        calls = [(fold, (*arguments, *each[fold : fold + 1])) for fold in folds]
        return copies.map_with(_fit_fold, calls, function, self.context).side_by_side()


class Learner(Protocol):
    def __call__(self, training: Training) -> Sequence[Predictor]:
        """One predictor for each fold, which depends on no estimate of that fold."""


def outside(rows: Rows, fold: int, context: Context) -> Rows:
    """The rows that may train `fold`'s model. With one fold the fit is in sample."""
    return context.to_train(rows if context.folds == 1 else rows.take(rows.fold != fold), fold)


def _fit_fold(
    rows: Rows, call: tuple[int, tuple[Any, ...]], fit: Callable[..., T], context: Context
) -> T:
    fold, arguments = call
    return fit(outside(rows, fold, context), context, *arguments)
