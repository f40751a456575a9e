"""A sequence of partitions of any type, with the few operations that the job needs."""

from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any, Generic, TypeVar
from uuid import uuid4

from dask.delayed import Delayed, delayed

from ebdask.engine.executor import Engine

T = TypeVar("T")
U = TypeVar("U")
FAN_IN = 8


class _Opaque:
    """Hides a value from Dask, which would otherwise walk through it in search of tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: _Opaque, *arguments: Any) -> Any:
    opened = (item.value if isinstance(item, _Opaque) else item for item in arguments)
    return function.value(*opened)


def _merge(merge: Callable[[list[T]], T], *summaries: T) -> T:
    return merge(list(summaries))


def shared(value: Any) -> Delayed:
    """One graph node for a value, however many tasks use it."""
    if isinstance(value, Delayed):
        return value
    return delayed(_Opaque(value), name=f"value-{uuid4().hex}", traverse=False)


def task(function: Callable[..., Any], *arguments: Any, label: str | None = None) -> Delayed:
    """A lazy call. Arguments are plain values or other tasks."""
    name = label or getattr(function, "__name__", "task").strip("_<>")
    nodes = [item if isinstance(item, Delayed) else _Opaque(item) for item in arguments]
    return delayed(_call, pure=False)(
        _Opaque(function), *nodes, dask_key_name=f"{name}-{uuid4().hex}"
    )


class Partitions(Generic[T]):
    """Lazy, ordered partitions. Each is computed again on every pass, unless kept."""

    def __init__(self, engine: Engine, tasks: Sequence[Delayed]) -> None:
        self.engine = engine
        self.tasks = list(tasks)

    def __len__(self) -> int:
        return len(self.tasks)

    @staticmethod
    def of(
        engine: Engine, load: Callable[..., U], items: Iterable[Any], *arguments: Any
    ) -> "Partitions[U]":
        """One partition, `load(item, *arguments)`, for each item."""
        nodes = [shared(argument) for argument in arguments]
        return Partitions(engine, [task(load, item, *nodes) for item in items])

    def map(self, function: Callable[..., U], *arguments: Any) -> "Partitions[U]":
        """`function(partition, *arguments)` for each partition."""
        return Partitions.of(self.engine, function, self.tasks, *arguments)

    def map_with(
        self, function: Callable[..., U], each: Iterable[Any], *arguments: Any
    ) -> "Partitions[U]":
        """`function(partition, item, *arguments)`, with one item for each partition."""
        nodes = [shared(argument) for argument in arguments]
        pairs = zip(self.tasks, each, strict=True)
        return Partitions(self.engine, [task(function, *pair, *nodes) for pair in pairs])

    def merged(self, merge: Callable[[list[T]], T], fan_in: int = FAN_IN) -> "Partitions[T]":
        """A single partition: all of these, merged in order through a tree."""
        layer = self.tasks
        while True:
            groups = (layer[start : start + fan_in] for start in range(0, len(layer), fan_in))
            layer = [task(_merge, merge, *group) for group in groups]
            if len(layer) == 1:
                return Partitions(self.engine, layer)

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


def unzip(pairs: Partitions[tuple[T, U]]) -> tuple[Partitions[T], Partitions[U]]:
    first: Partitions[Any] = pairs.map(getitem, 0)
    second: Partitions[Any] = pairs.map(getitem, 1)
    return first, second
