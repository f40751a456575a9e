"""A sequence of partitions of any type, with the few operations that the job needs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from operator import getitem
from typing import Any, TypeVar
from uuid import uuid4

from dask.delayed import Delayed, delayed

from ebdask.engine.executor import Engine
from ebdask.engine.tuning import tuned
from ebdask.model.means.protocol import Partitioned

T = TypeVar("T")
U = TypeVar("U")
#: Summaries merged in one task: a shallow tree, with few of them in memory at once.
FAN_IN = 8
#: A place for steps that run alone. Folds take the first workers, so the last have least to do.
LAST_WORKER = -1


class _Opaque:
    """Hides a value from Dask, which would otherwise walk through it in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: _Opaque, *arguments: Any) -> Any:
    opened = (item.value if isinstance(item, _Opaque) else item for item in arguments)
    with tuned():
        return function.value(*opened)


def _merge(merge: Callable[[list[T]], T], *summaries: T) -> T:
    return merge(list(summaries))


def _itself(value: Any) -> Any:
    return value


def shared(value: Any) -> Delayed:
    """One graph node for a value, however many tasks use it."""
    if isinstance(value, Delayed):
        return value
    return delayed(_Opaque(value), name=f"value-{uuid4().hex}", traverse=False)


def _label(function: Callable[..., Any]) -> str:
    return str(getattr(function, "__name__", "task")).strip("_<>")


def task(function: Callable[..., Any], *arguments: Any, label: str | None = None) -> Delayed:
    """A lazy call. Arguments are plain values or other tasks."""
    name = label or _label(function)
    nodes = [item if isinstance(item, Delayed) else _Opaque(item) for item in arguments]
    return delayed(_call, pure=False)(
        _Opaque(function), *nodes, dask_key_name=f"{name}-{uuid4().hex}"
    )


#: A function, and the arguments that it takes after the partition.
Step = tuple[Callable[..., Any], tuple[Any, ...]]


def _run_steps(plan: Sequence[tuple[Callable[..., Any], int]], value: Any, *arguments: Any) -> Any:
    for function, count in plan:
        value, arguments = function(value, *arguments[:count]), arguments[count:]
    return value


def _fused(root: Any, steps: Sequence[Step]) -> Any:
    if not steps:
        return root
    plan = [(function, len(arguments)) for function, arguments in steps]
    flat = (argument for _, arguments in steps for argument in arguments)
    return task(_run_steps, plan, root, *flat, label=_label(steps[-1][0]))


class Partitions(Partitioned[T]):
    """Lazy, ordered partitions. Each is computed again on every pass, unless kept.

    Successive maps run as one task, so that raw partitions never pile up or cross the network.
    """

    def __init__(
        self, engine: Engine, roots: Iterable[Any], steps: Sequence[tuple[Step, ...]] = ()
    ) -> None:
        self.engine = engine
        self._roots = list(roots)
        self._steps = steps or [()] * len(self._roots)

    def __len__(self) -> int:
        return len(self._roots)

    @cached_property
    def tasks(self) -> list[Delayed]:
        return list(map(_fused, self._roots, self._steps))

    @staticmethod
    def of(
        engine: Engine, load: Callable[..., U], items: Iterable[Any], *arguments: Any
    ) -> "Partitions[U]":
        """One partition, `load(item, *arguments)`, for each item."""
        return Partitions[Any](engine, items).map(load, *arguments)

    @staticmethod
    def held(engine: Engine, values: Iterable[Any]) -> "Partitions[Any]":
        """One partition for each of these values, which are already in memory."""
        return Partitions.of(engine, _itself, values)

    def map(self, function: Callable[..., U], *arguments: Any) -> "Partitions[U]":
        """`function(partition, *arguments)` for each partition."""
        return self._then(function, [()] * len(self), arguments)

    def map_with(
        self, function: Callable[..., U], each: Iterable[Any], *arguments: Any
    ) -> "Partitions[U]":
        """`function(partition, item, *arguments)`, with one item for each partition."""
        return self._then(function, [(item,) for item in each], arguments)

    def _then(
        self, function: Callable[..., U], own: Sequence[tuple[Any, ...]], common: Sequence[Any]
    ) -> "Partitions[U]":
        nodes = tuple(map(shared, common))
        pairs = zip(self._steps, own, strict=True)
        steps = [(*before, (function, first + nodes)) for before, first in pairs]
        return Partitions(self.engine, self._roots, steps)

    def merged(self, merge: Callable[[list[T]], T], fan_in: int = FAN_IN) -> "Partitions[T]":
        """A single partition: all of these, merged in order through a tree."""
        layer = self.tasks
        while True:
            groups = (layer[start : start + fan_in] for start in range(0, len(layer), fan_in))
            layer = [task(_merge, merge, *group) for group in groups]
            if len(layer) == 1:
                return Partitions(self.engine, layer)

    def at(self, places: Iterable[int]) -> "Partitions[T]":
        """The partitions at these places, which may repeat."""
        return Partitions(self.engine, [self.tasks[place] for place in places])

    def side_by_side(self, first: int = 0) -> "Partitions[T]":
        """Each on a worker of its own. Dask would queue them all where their common input lies."""
        tasks = []
        for place, (root, steps) in enumerate(zip(self._roots, self._steps, strict=True), first):
            with self.engine.preferring(place):
                tasks.append(_fused(root, steps))
        return Partitions(self.engine, tasks)

    def reduce(
        self, summarise: Callable[..., U], merge: Callable[[list[U]], U], *arguments: Any
    ) -> U:
        """Summarise each partition and merge the summaries. Only the total leaves the workers."""
        return self.map(summarise, *arguments).merged(merge).collect()[0]

    def keep(self) -> "Partitions[T]":
        """Compute now, and hold the partitions where they were made, spilling to disk."""
        return Partitions(self.engine, self.engine.keep(self.tasks))

    def collect(self) -> list[T]:
        """Bring every partition to this process: for small results only."""
        return self.engine.compute(self.tasks)

    def in_turn(self) -> Iterator[T]:
        """Bring them here two at a time, so that a large result is never held whole."""
        for start in range(0, len(self), 2):
            yield from self.engine.compute(self.tasks[start : start + 2])


def paired(first: T, second: U) -> tuple[T, U]:
    return first, second


def unzip(pairs: Partitions[tuple[T, U]]) -> tuple[Partitions[T], Partitions[U]]:
    first: Partitions[Any] = pairs.map(getitem, 0)
    second: Partitions[Any] = pairs.map(getitem, 1)
    return first, second
