"""A dataset without the rows that fail a condition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ebdask.errors import InputError, counted, did_you_mean
from ebdask.ingest.source import Chunk, Source, Wanted, Wrapper, regrouped, rows_of
from ebdask.ingest.where.rows import truth_of
from ebdask.ingest.where.terms import Term, columns_of, compared_columns, spelled_as


@dataclass(frozen=True)
class Filtered(Wrapper):
    condition: Term

    def load(self, wanted: Wanted) -> Source:
        condition = spelled_as(self.condition, self.columns)
        for name in columns_of(condition):
            if name not in self.columns:
                hint = did_you_mean(name, self.columns) or " Text goes in single quotes."
                raise InputError(f"Option 'where' names {name!r}, which is not a column.{hint}")
        needed = tuple(dict.fromkeys([*wanted.columns, *columns_of(condition)]))
        source = self.dataset.load(replace(wanted, columns=needed))
        truth_of(condition, source.schema.empty_table())  # Refuses types that do not fit.
        # Rows are numbered once they are counted, so they are kept rather than read again.
        passed = source.chunks.map(_passing, condition, wanted.columns).keep()
        sizes = passed.map(rows_of).collect()
        schema = pa.schema([source.schema.field(name) for name in wanted.columns])
        index = source.index
        if index is not None:
            index = index[np.concatenate(source.chunks.map(_passes, condition).collect())]
        failed = (source.excluded_rows or 0) + source.rows - sum(sizes)
        note = f"Option 'where' left out {'all ' * (not any(sizes))}{counted(failed, 'row')}"
        if source.unopened_files:
            note += f", and {counted(source.unopened_files, 'file')} that it did not need to open"
        if failed and not any(sizes):
            raise nothing_passes(f"{note}.")
        return replace(
            source,
            schema=schema,
            chunks=regrouped(passed, sizes, len(schema)),
            rows=sum(sizes),
            notes=(*source.notes, f"{note}."),
            index=index,
            excluded_rows=failed,
            chosen_by=compared_columns(condition) if failed else frozenset(),
        )


def nothing_passes(found: str) -> InputError:
    return InputError(f"{found} Check its values' spelling and letter case.")


def _passes(chunk: Chunk, condition: Term) -> np.ndarray:
    return np.asarray(truth_of(condition, chunk.table).fill_null(False), bool)


def _passing(chunk: Chunk, condition: Term, columns: Sequence[str]) -> Chunk:
    return chunk.where(_passes(chunk, condition), columns)
