"""Cut Parquet files into partitions of our own size, whatever the files' sizes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate, compress

import numpy as np
import pyarrow as pa
from fsspec import AbstractFileSystem

from ebdask.base.arrays import Integers
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions
from ebdask.io.faults import is_local
from ebdask.io.read.files import FILES_PER_TASK
from ebdask.io.read.parquet.first_look import Fetched, are_many_and_small
from ebdask.io.read.parquet.footers import Footer
from ebdask.io.read.parquet.reading import Recipe, Span, assemble, read_parquet
from ebdask.io.read.source import Source, cut_up, partition_rows
from ebdask.io.read.where.pruning import Bounds, may_match
from ebdask.io.read.where.terms import Term

# A slice of a row group is reached by decoding all before it, so slices are few and large.
SLICES_PER_GROUP = 8
SLICE_CELLS = 40_000_000
#: A row group of up to this many partitions' rows stays whole.
WHOLE_GROUP = 2.2
NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class FilePlan:
    footer: Footer
    recipe: Recipe
    #: The positions of its deleted rows, in order.
    deleted: Integers = field(default_factory=lambda: NO_ROWS)
    #: What is known of columns in the whole file, apart from its footer.
    bounds: Mapping[str, Bounds] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """The same for all of a dataset's files."""

    filesystem: AbstractFileSystem
    schema: pa.Schema
    labels: frozenset[str]
    condition: Term | None
    engine: Engine


def plan_reading(plans: Sequence[FilePlan], fetched: Fetched | None, reading: Reading) -> Source:
    """All rows but the deleted ones, and those of row groups that cannot meet the condition."""
    schema, condition, engine = reading.schema, reading.condition, reading.engine
    groups = [(plan, span) for plan in plans for span in _row_groups(plan)]
    spans = [span for _, span in groups]
    every_row = sum(span.live_rows for span in spans)
    fetched = fetched if fetched and _has_every_column(fetched, plans) else None
    if condition is not None and fetched is None:
        bounds = [_bounds(plan, span.groups[0]) for plan, span in groups]
        matches = may_match(condition, bounds, dict(zip(schema.names, schema.types, strict=True)))
        spans = list(compress(spans, matches))
    rows, cells = sum(span.live_rows for span in spans), _cells_per_row(plans, schema)
    target = partition_rows(rows, cells, engine.threads)
    is_remote = not is_local(reading.filesystem)
    if fetched:
        packs = _by_batch(spans, fetched)
    else:
        slices = (part for span in spans for part in _sliced(span, target, cells, is_remote))
        packs = list(_packed(slices, target))
    sizes = [sum(span.live_rows for span in pack) for pack in packs]
    placed = zip(accumulate(sizes, initial=0), packs, strict=False)
    if fetched:
        chunks = fetched.tables.map_with(assemble, placed, schema, reading.labels)
    else:
        chunks = Partitions.of(
            engine, read_parquet, placed, reading.filesystem, schema, reading.labels
        )
    # What is costly to fetch is fetched once. A condition keeps the rows that pass it anyway.
    is_costly = is_remote or are_many_and_small([plan.footer.file for plan in plans])
    if is_costly and max(sizes) > WHOLE_GROUP * target:
        chunks = cut_up(chunks, sizes, target)
    elif is_costly and not (condition or fetched):
        chunks = chunks.keep()
    return Source(schema, chunks, rows, excluded_rows=every_row - rows if condition else None)


def _has_every_column(fetched: Fetched, plans: Sequence[FilePlan]) -> bool:
    read = cache(lambda schema: set(fetched.picker(schema)))
    return all(read(plan.footer.schema).issuperset(plan.recipe.names.values()) for plan in plans)


def _by_batch(spans: Iterable[Span], fetched: Fetched) -> list[list[Span]]:
    places = {file.path: place for place, files in enumerate(fetched.batches) for file in files}
    packs: list[list[Span]] = [[] for _ in fetched.batches]
    for span in spans:
        packs[places[span.file.path]].append(span)
    return packs


def _row_groups(plan: FilePlan) -> Iterator[Span]:
    footer, start = plan.footer, 0
    for group, rows in enumerate(footer.group_rows):
        if rows:
            deleted = _between(plan.deleted, start, start + rows)
            yield Span(footer.file, footer.schema, plan.recipe, (group,), start, rows, deleted)
        start += rows


def _between(positions: Integers, start: int, stop: int) -> Integers:
    if not len(positions):
        return NO_ROWS
    return positions[slice(*np.searchsorted(positions, [start, stop]))]


def _bounds(plan: FilePlan, group: int) -> dict[str, Bounds]:
    found = plan.footer.bounds
    own = {
        column: found[name][group] for column, name in plan.recipe.names.items() if name in found
    }
    return {**plan.bounds, **own}


def _cells_per_row(plans: Sequence[FilePlan], schema: pa.Schema) -> int:
    lengths = dict.fromkeys(schema.names, 1)
    for plan in (plan for plan in plans if plan.footer.list_lengths):
        for column, name in plan.recipe.names.items():
            lengths[column] = max(lengths[column], plan.footer.list_lengths.get(name, 1))
    return max(sum(lengths.values()), 1)


def _sliced(group: Span, target: int, cells: int, is_remote: bool) -> Iterator[Span]:
    """A slice of a remote group also fetches all before it, so only memory calls for one."""
    slices = 1 if is_remote else SLICES_PER_GROUP
    step = max(target, min(-(-group.rows // slices), SLICE_CELLS // cells))
    if group.rows <= max(WHOLE_GROUP * target, step):
        yield group
        return
    for skip in range(0, group.rows, step):
        start, rows = group.start + skip, min(step, group.rows - skip)
        deleted = _between(group.deleted, start, start + rows)
        yield replace(group, start=start, rows=rows, deleted=deleted, skip=skip)


def _packed(spans: Iterable[Span], target: int) -> Iterator[list[Span]]:
    """Consecutive spans of about `target` rows together."""
    rows = 0
    packed: list[Span] = []
    for span in spans:
        if packed and (rows + span.rows > target or len(packed) == FILES_PER_TASK):
            yield packed
            rows, packed = 0, []
        rows += span.rows
        if packed and span.follows(packed[-1]):
            span = packed.pop().extended(span)
        packed.append(span)
    yield packed
