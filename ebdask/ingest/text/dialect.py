"""Find a delimited file's delimiter, and split its records."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from ebdask.ingest.text.blocks import MAX_LINE_BYTES
from ebdask.ingest.text.header import SAMPLE_ROWS

# On a tie the earlier wins: commas are the likeliest to be part of a value.
DELIMITERS = ("\t", ";", "|", ",")
EXCEL_HINT = re.compile(r'"?sep=([\t;|,])"?\s*')


def split_lines(data: bytes) -> list[str]:
    """Bytes that are not UTF-8 survive, to be judged only if their column is wanted."""
    return [line.decode(errors="surrogateescape") for line in data.splitlines(keepends=True)]


def original_bytes(cell: str) -> bytes:
    return cell.encode(errors="surrogateescape")


def records(lines: Sequence[str], delimiter: str) -> Iterator[tuple[list[str], int]]:
    """Each record, with the number of lines up to its end."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_LINE_BYTES))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for record in reader:
        yield record, reader.line_num


def find_delimiter(lines: Sequence[str]) -> str:
    """The mark that splits the most rows into one same number of fields."""
    if hint := EXCEL_HINT.fullmatch(lines[0]):
        return hint[1]
    sample = "".join(lines[:SAMPLE_ROWS])
    present = [mark for mark in DELIMITERS if mark in sample]
    if len(present) == 1:
        return present[0]
    return max(present, key=lambda mark: _agreement(lines, mark), default=",")


def _agreement(lines: Sequence[str], delimiter: str) -> int:
    sample = islice(records(lines, delimiter), SAMPLE_ROWS)
    widths = Counter(len(record) for record, _ in sample if len(record) > 1)
    # A header may lack the row names' field, or the empty field that ends each row.
    return max((count + min(widths[width - 1], 1) for width, count in widths.items()), default=0)
