"""A dataset without the rows that fail a condition."""

from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError, counted, did_you_mean
from ebdask.io.read.source import Source, Wanted, Wrapper
from ebdask.io.read.where.rows import truth_of
from ebdask.io.read.where.terms import Term, columns_of, compared_columns, spelled_as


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
        source = source.only(wanted.columns, _passes, condition)
        failed = source.excluded_rows or 0
        note = f"Option 'where' left out {'all ' * (not source.rows)}{counted(failed, 'row')}"
        if source.unopened_files:
            note += f", and {counted(source.unopened_files, 'file')} that it did not need to open"
        if failed and not source.rows:
            raise nothing_passes(f"{note}.")
        chosen_by = compared_columns(condition) if failed else frozenset()
        return replace(source, notes=(*source.notes, f"{note}."), chosen_by=chosen_by)


def nothing_passes(found: str) -> InputError:
    return InputError(f"{found} Check its values' spelling and letter case.")


def _passes(chunk: Chunk, condition: Term) -> np.ndarray:
    return np.asarray(truth_of(condition, chunk.table).fill_null(False), bool)
