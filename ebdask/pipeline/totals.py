"""The note on rows that are totals of others, with the `where` that leaves them out."""

from collections import Counter
from dataclasses import replace

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import counted
from ebdask.model.prepare.totals import MOST_VALUES, find_labels
from ebdask.pipeline.scan import ScannedTable

#: Only a table of up to so many rows is read again, to look for labels in its other columns.
MOST_REREAD_ROWS = 200_000


def with_note_on_totals(table: ScannedTable) -> ScannedTable:
    source, labelled, summed = table.source, table.totals.labelled, table.totals.by_sum()
    if summed and not labelled and source.other_columns and source.rows <= MOST_REREAD_ROWS:
        labelled = sum(source.other_columns().chunks.map(_labels).collect(), Counter[str]())
    if not (found := labelled or summed):
        return table
    how = "labelled as totals" if labelled else "equal to the sum of others"
    where = " and ".join(condition for condition, _ in found.most_common(MOST_VALUES))
    note = (
        f"Found {counted(found.total(), 'row')} {how}. Each is fitted as one more "
        f"unit, so its data count twice. If they are totals, leave them out with where: {where}"
    )
    return replace(table, source=replace(source, notes=(*source.notes, note)))


def _labels(chunk: Chunk) -> Counter[str]:
    return find_labels(chunk.table)
