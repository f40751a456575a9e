"""The columns' names, from a header of one row or several."""

from collections import Counter
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from glob import has_magic
from itertools import zip_longest

from ebdask.base.errors import InputError
from ebdask.io.read.text.table.body import Row, filled
from ebdask.model.prepare.column_names import loosely

#: More suggests a file without line breaks.
MAX_COLUMNS = 100_000
#: For each column: its name, and then the others that it answers to.
Names = tuple[tuple[str, ...], ...]


def column_names(rows: Sequence[Row], main: int, file: str) -> Names:
    """`rows[main]` has the names, unless a row above has cells that span columns."""
    check_width(len(rows[main]), file)
    tidied = [[_tidy(cell) for cell in row] for row in rows]
    spellings = [[name] for name in tidied[0]] if len(rows) == 1 else _joined(tidied, main)
    own = _distinct([names[0] for names in spellings])
    # PLINK and NumPy write the header as a comment.
    spellings[0].append(own[0].lstrip("# "))
    others = [{name for name in names if name} for names in spellings]
    uses = Counter(
        [*own, *(n for name, more in zip(own, others, strict=True) for n in more - {name})]
    )
    return tuple(
        (name, *sorted(other for other in more if other != name and uses[other] == 1))
        for name, more in zip(own, others, strict=True)
    )


def as_asked(names: Names, asked: Collection[str]) -> tuple[str, ...]:
    """Each column under the name that the options use for it, or else under its own."""
    own = {loosely(spellings[0]) for spellings in names}
    unmet = {loosely(text) for text in asked} - own
    patterns = [p for p in unmet if has_magic(p) and not any(fnmatchcase(n, p) for n in own)]

    def is_asked(name: str) -> bool:
        return loosely(name) in unmet or any(fnmatchcase(loosely(name), p) for p in patterns)

    return tuple(next(filter(is_asked, others), name) for name, *others in names)


def check_width(columns: int, file: str) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"File {file} has more than the limit of {MAX_COLUMNS:,} columns. "
            "Export only those that are needed."
        )


def _joined(rows: Sequence[Row], main: int) -> list[list[str]]:
    """Each column's cells, alone and together. Its own name comes first."""
    columns = list(zip_longest(*rows, fillvalue=""))[: len(rows[main])]
    repeats = [Counter(row) for row in rows]
    # Under a full row of distinct names stand labels or units, which span nothing.
    levels = range(main if all(rows[main]) and len(repeats[main]) == len(columns) else len(rows))
    spans = any(
        any(cells[level + 1 :]) and (not cells[level] or repeats[level][cells[level]] > 1)
        for cells in columns
        for level in levels
    )
    spellings, headings = [], [""] * len(rows)
    for place, cells in enumerate(columns):
        # A merged cell's text is stored in the first of its columns.
        headings = [
            cell or (headings[level] if any(cells[level + 1 :]) and not any(cells[:level]) else "")
            for level, cell in enumerate(cells)
        ]
        together = [" ".join(dict.fromkeys(filled(headings[:end]))) for end in (2, len(rows))]
        lowest = cells[max(main, 1)]
        if not spans:
            name = cells[main] or together[-1]
        elif lowest and repeats[max(main, 1)][lowest] == 1 and not lowest.isdigit():
            name = lowest
        else:
            name = together[-1]
        spellings.append([name, *cells, *together, "" if cells[main] else f"column_{place + 1}"])
    return spellings


def _distinct(names: Sequence[str]) -> list[str]:
    """An unnamed column is called after its position, and repeats are numbered: se_1, se_2."""
    counts, seen, taken, distinct = Counter(names), Counter[str](), set(names), []
    for place, name in enumerate(names):
        seen[name] += 1
        if not name or counts[name] > 1:
            name = f"{name}_{seen[name]}" if name else f"column_{place + 1}"
            while name in taken:
                name += "_"
            taken.add(name)
        distinct.append(name)
    return distinct


def _tidy(cell: str) -> str:
    return " ".join(cell.replace("\ufeff", "").splitlines()).strip()
