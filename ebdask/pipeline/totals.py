"""The note on rows that are totals of others, with the `where` that leaves them out."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError, counted
from ebdask.model.prepare.totals import MOST_VALUES, find_labels
from ebdask.pipeline.scan import ScannedTable

#: Only a table of up to so many rows is read again, to look for labels in its other columns.
MOST_REREAD_ROWS = 200_000


def with_note_on_totals(table: ScannedTable) -> ScannedTable:
    source, labelled, summed = table.source, table.totals.labelled, table.totals.by_sum()
    if summed and not labelled and source.other_columns and source.rows <= MOST_REREAD_ROWS:
        with suppress(InputError):  # A column without a role must not stop the job.
            labelled = sum(source.other_columns().chunks.map(_labels).collect(), Counter[str]())
    # Totals have parts, so a label on most rows names something else, as 'All ages' may.
    labelled = Counter({condition: n for condition, n in labelled.items() if 2 * n <= source.rows})
    if not (found := labelled or summed):
        return table
    how = "labelled as totals" if labelled else "equal to the sum of others"
    where = " and ".join(condition for condition, _ in found.most_common(MOST_VALUES))
    is_partial = not labelled and found.total() > MOST_VALUES and ", 0) not in (" in where
    which = (
        f"the largest {MOST_VALUES} (for all, 'keep' a column that marks them)"
        if is_partial
        else "them"
    )
    note = (
        f"Found {counted(found.total(), 'row')} {how}. Each is fitted as one more "
        f"unit, so its data count twice. If they are totals, leave {which} out with where: {where}"
    )
    return replace(table, source=replace(source, notes=(*source.notes, note)))


def _labels(chunk: Chunk) -> Counter[str]:
    return find_labels(chunk.table)
