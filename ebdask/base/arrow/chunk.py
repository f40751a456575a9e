"""One partition of the input, which knows where its rows came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import pyarrow as pa

from ebdask.base.arrays import Mask, Sized

#: The name of an added column, which holds the option `time` as numbers.
TIME = "\0time"


@dataclass(frozen=True)
class Chunk(Sized):
    table: pa.Table
    #: The position of its first row in the whole input.
    first_row: int
    #: The files that its rows came from, in order, as (name, rows). Empty for in-memory tables.
    origins: Sequence[tuple[str, int]] = ()

    def origin_of(self, row: int) -> str | None:
        for name, rows in self.origins:
            if row < rows:
                return name
            row -= rows
        return None

    def where(self, mask: Mask, columns: Sequence[str]) -> "Chunk":
        """These rows and columns. `first_row` is 0 until the chunks are numbered again."""
        ends = accumulate(rows for _, rows in self.origins)
        origins = [
            (name, int(mask[end - rows : end].sum()))
            for (name, rows), end in zip(self.origins, ends, strict=True)
        ]
        return Chunk(self.table.select(columns).filter(mask), 0, origins)

    def rows_in(self, span: range) -> "Chunk":
        ends = accumulate(rows for _, rows in self.origins)
        origins = [
            (name, max(min(end, span.stop) - max(end - rows, span.start), 0))
            for (name, rows), end in zip(self.origins, ends, strict=True)
        ]
        return Chunk(self.table[span.start : span.stop], self.first_row + span.start, origins)
