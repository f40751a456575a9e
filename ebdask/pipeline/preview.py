"""A table's first rows, for a user who has not yet said what its columns are."""

from contextlib import suppress

import pyarrow as pa

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import WITHHELD_LETTERS
from ebdask.base.arrow.pandas_index import UNNAMED_INDEX
from ebdask.base.errors import InputError
from ebdask.engine.executor import job_engine
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import Wanted
from ebdask.io.read.values.decide import decide
from ebdask.io.read.values.survey import survey
from ebdask.options.reading import ReadOptions

PREVIEW_ROWS, PREVIEW_COLUMNS = 100_000, 500


def preview_table(data: Input, options: ReadOptions) -> tuple[pa.Table, int]:
    """The first rows, and the table's length. One doubtful column does not stop the others."""
    with job_engine() as engine:
        dataset = open_dataset(data, options, engine)
        plain = (
            n for n in dataset.columns if n not in dataset.structs and not UNNAMED_INDEX.match(n)
        )
        names = tuple(plain)[:PREVIEW_COLUMNS]
        source = dataset.load(Wanted(names, labels=frozenset(names)))
        [table] = source.chunks.at([0]).map(_head).collect()
    return pa.table({name: _typed(name, table[name], options) for name in names}), source.rows


def _head(chunk: Chunk) -> pa.Table:
    return chunk.table[:PREVIEW_ROWS]


def _typed(name: str, column: pa.ChunkedArray, options: ReadOptions) -> pa.ChunkedArray:
    if column.type != pa.string():
        return column
    texts = column.combine_chunks()
    found = survey(texts, is_label=False, is_numeric=False, date_order=options.date_order)
    # As an estimate, a column may also hold an agency's letters.
    has_letters = found.traits.get("text", "").lower() in WITHHELD_LETTERS
    is_numeric = has_letters and 2 * found.numbers > found.values
    if is_numeric:
        found = survey(texts, is_label=False, is_numeric=True, date_order=None)
    wanted = Wanted((name,), numeric=frozenset([name] * is_numeric))
    with suppress(InputError):
        rules, _ = decide({name: found}, wanted, options, {","})
        return pa.chunked_array([rules[name].apply(texts)])
    return column
