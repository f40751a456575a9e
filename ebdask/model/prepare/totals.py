"""Rows that are totals of other rows, and so no units: found by their labels, or by their sums."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import pdtrc

from ebdask.base.arrays import Floats, Integers, Mask, distinct, finite_or_zero
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_string, is_text, text_bytes
from ebdask.model.hashing import hash_column
from ebdask.model.noise.protocol import Estimates
from ebdask.model.prepare.roles import Roles
from ebdask.options.noise import SIZES

#: A whole label, or the start of one such as "Total: Search".
LABEL = (
    r"(?i)^(?P<label>\s*[(<\[_]*(?:(?:grand ?|sub-?)?totals?|overall|all(?: ages| areas)?"
    r"|both sexes)[)>\]_]*\s*(?::|$))"
)
MAY_START_LABEL = np.isin(np.arange(256), list(b" \t\n\f\r(<[_gGsStToOaAbB"))
#: Of each partition, for the sums of parts. A total of the whole table is found anywhere.
EXAMINED_ROWS = 25_000
#: Pairs of the fewest parts and the p-value of so many exact sums. Long sums seldom match at all.
CHANCES = ((2, 0.002), (10, 0.05))
#: A condition names at most so many values. Most rows that have them must be totals.
MOST_VALUES, MOSTLY = 20, 0.7


@dataclass(frozen=True)
class Totals:
    """By the SQL condition that leaves them out, how many rows were found in each way."""

    labelled: Counter[str]
    summed: Counter[str]
    #: The sums of all sizes and amounts; those of the largest row; and what leaves that row out.
    whole: Floats
    largest: tuple[float, float, str]

    @staticmethod
    def merge(parts: Sequence["Totals"]) -> "Totals":
        labelled, summed = (
            sum((getattr(part, way) for part in parts), Counter[str]())
            for way in ("labelled", "summed")
        )
        whole = np.sum([part.whole for part in parts], axis=0)
        return Totals(labelled, summed, whole, max(part.largest for part in parts))

    def by_sum(self) -> Counter[str]:
        *largest, condition = self.largest
        is_total = min(largest) > 0 and np.allclose(2 * np.array(largest), self.whole, 1e-9, 0)
        return self.summed or Counter([condition] if is_total else [])


def find_totals(table: pa.Table, rows: Estimates, roles: Roles) -> Totals:
    naming = dict.fromkeys((*roles.keys, *roles.levels, *roles.keep))
    names = [name for name in naming if name in table.column_names]
    labelled = find_labels(table.select(names))
    option = next((name for name in SIZES if name in roles.measurements), "estimate")
    column = roles.measurements.get(option)
    if not len(table) or column not in table.column_names:
        return Totals(labelled, Counter(), np.zeros(2), (0, 0, ""))
    # Without a size, only estimates that are themselves sums can be seen to add up.
    amount = size = finite_or_zero(to_numbers(table[column])[0].astype(np.float64))
    if option != "estimate":
        size = size.clip(0)  # A bad row may have a negative size.
        amount = finite_or_zero(rows.estimate) * size
    head, top = table[:EXAMINED_ROWS], int(size.argmax())
    summed = Counter[str]()
    if option != "estimate" and (found := _sums_of_parts(head, names, size, amount, rows)).any():
        summed[_condition(head, found, names, str(column), size)] = int(found.sum())
    lone_id = roles.id if len(roles.id) == 1 else ()
    without_top = _condition(
        table.slice(top, 1), np.ones(1, bool), lone_id, str(column), size[top:]
    )
    largest = size[top], amount[top], without_top
    return Totals(labelled, summed, np.array([size.sum(), amount.sum()]), largest)


def find_labels(table: pa.Table) -> Counter[str]:
    found = Counter[str]()
    for name, column in zip(table.column_names, table.columns, strict=True):
        for piece in column.chunks if is_text(column.type) else ():
            texts = piece.dictionary if pa.types.is_dictionary(piece.type) else piece
            if not (is_string(texts.type) and _has_label(texts)):
                continue
            labels = pc.extract_regex(piece.cast(pa.large_string()), LABEL).drop_null()
            for label, count in Counter(labels.field("label").to_pylist()).items():
                condition = f"{sql_name(name)} is distinct from {sql_value(label)}"
                if label.endswith(":"):
                    condition = f"coalesce({sql_name(name)}, '') not like {sql_value(label + '%')}"
                found[condition] += count
    return found


def _has_label(texts: pa.Array) -> bool:
    """A first byte rules out most texts, far sooner than the pattern would."""
    content, starts = text_bytes(texts)
    if len(content) == 0:
        return False
    possible = texts.filter(MAY_START_LABEL[content.take(starts[:-1], mode="clip")])
    return bool(pc.match_substring_regex(possible, LABEL).true_count)


def _sums_of_parts(
    table: pa.Table, names: Sequence[str], size: Floats, amount: Floats, rows: Estimates
) -> Mask:
    """Rows whose size and amount are both the sums of others', more often than by chance."""
    count, found = len(table), np.zeros(len(table), bool)
    size, amount, rows = size[:count], amount[:count], rows.head(count)
    with np.errstate(all="ignore"):
        sd = size * np.sqrt(2 * rows.noise.sampling(rows, rows.estimate).variance)
        # Counts are exact, and means are printed to some three digits.
        is_whole = np.abs(amount - amount.round()) < 1e-6
        tolerance = np.where(is_whole, 0.5, 0.002 * np.abs(amount))
        chance = np.nan_to_num(2 * tolerance / (np.sqrt(2 * np.pi) * sd), nan=1).clip(max=1)
    for parts, sizes, amounts in _possible_parts(table, names, size, amount):
        has_the_size = (size > 0) & (np.abs(sizes - size) <= 1e-9 * size) & (chance < 1)
        for least, p_value in CHANCES:
            tried = has_the_size & (parts >= least)
            exact = tried & (np.abs(amounts - amount) < tolerance)
            if exact.any() and pdtrc(exact.sum() - 1, chance[tried].sum()) < p_value:
                found |= exact
    return found


def _possible_parts(
    table: pa.Table, names: Sequence[str], size: Floats, amount: Floats
) -> Iterator[tuple[Integers, Floats, Floats]]:
    """For each row, a number of other rows and their sums: just before, just after, or its like."""
    values = (size > 0).astype(float), size, amount
    for way in (slice(None), slice(None, None, -1)):
        sums = [np.append(0, np.cumsum(each[way])) for each in values]
        start = np.searchsorted(sums[1], sums[1][:-1] - size[way] * (1 + 1e-9))
        parts, sizes, amounts = ((each[:-1] - each[start])[way] for each in sums)
        yield parts, sizes, amounts
    for name in names:
        if not pa.types.is_nested(table[name].type):
            _, code = distinct(hash_column(table[name]))
            parts, sizes, amounts = (np.bincount(code, each)[code] - each for each in values)
            yield parts, sizes, amounts


def _condition(
    table: pa.Table, is_total: Mask, names: Sequence[str], size_column: str, size: Floats
) -> str:
    """By a column's values that mark these rows, or else by their sizes."""
    for name in names:
        if not (is_text(kind := table[name].type) or pa.types.is_integer(kind)):
            continue
        values = list(dict.fromkeys(table[name].filter(is_total).to_pylist()))
        hashes = hash_column(table[name])
        if (
            len(values) <= MOST_VALUES
            and is_total[np.isin(hashes, hashes[is_total])].mean() > MOSTLY
        ):
            return " and ".join(f"{sql_name(name)} is distinct from {sql_value(v)}" for v in values)
    sizes = np.unique(size[: len(table)][is_total])[::-1][:MOST_VALUES]
    return f"coalesce({sql_name(size_column)}, 0) not in ({', '.join(f'{s:.15g}' for s in sizes)})"


def sql_name(column: str) -> str:
    return '"{}"'.format(column.replace('"', '""'))


def sql_value(value: Any) -> str:
    if isinstance(value, str):
        return "'{}'".format(value.replace("'", "''"))
    return "null" if value is None else str(value)
