"""Which rows can be shrunk together: those of one measure and one level, without their totals."""

import re
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.checks.mislabelled import words_of
from ebdask.cli.propose.keys import unique_by
from ebdask.cli.propose.names import Guess, Names, holds_words
from ebdask.model.prepare.totals import LABEL, find_labels, sql_name, sql_value

#: Names of a column that says what a row measures, and values that give one away.
MEASURE = re.compile(
    r"((data )?value type|metric|measure|indicator|outcome|statistic|series|variable|kpi|trait"
    r"|phenotype|element|response|units? of measure|uom)s?( (id|name|code|type))?"
)
VERSION = re.compile(r"(?i)\bcrude\b|age.(adjusted|standardi[sz]ed)")
#: Names of a column that tells countries from their regions, and those from their districts.
LEVEL = re.compile(r"(area|geo|geography|geographic|geographical|location|summary) (type|level)")
LIMIT = re.compile(
    r"(?i)\b(low(er)?|high(er)?|upper)\b.*\b(confidence|ci|limit|bound)\b"
    r"|\b(confidence|ci)\b.*\b(low(er)?|high(er)?|upper)\b|standard error|margin of error"
)
#: Of a column that sorts rows into kinds.
MOST_KINDS = 50


def rows_that_belong(table: pa.Table) -> tuple[Guess, pa.Table]:
    """The options `where` and `metric` if they are needed, and the rows that pass."""
    conditions, metric = list[str](), ""
    for name in [field.name for field in table.schema if holds_words(field.type)]:
        column = table[name].cast(pa.string())
        is_total = pc.match_substring_regex(column, LABEL).fill_null(False)
        totals, is_level = pc.sum(is_total).as_py() or 0, LEVEL.fullmatch(" ".join(words_of(name)))
        if 0 < 2 * totals <= len(table):
            conditions += find_labels(table.select([name]))
            table = table.filter(pc.invert(is_total))
        elif totals or is_level:
            # Most rows are totals, as of 'All ages', or the finest areas: keep only those.
            conditions, table = _commonest(table, name, conditions)
    for name in list(_measures(table)):
        metric = metric or name
        is_twin = words_of(name)[:-1] == words_of(metric)[:-1] != []
        kinds = table.group_by(list({metric, name})).aggregate([]).num_rows
        if kinds > _count(table[metric]) and not is_twin:
            conditions, table = _commonest(table, name, conditions)
    found = {"metric": metric, "where": " and ".join(conditions)}
    return {option: value for option, value in found.items() if value}, table


def limits_in_rows(names: Names) -> str | None:
    """How to reshape a table whose limits or errors are rows, as statistics offices publish."""
    table, values = names.table, names.estimates_of("") or names.free[-1:]
    for name in table.column_names if values else ():
        if limits := [kind for kind in _kinds(table[name]) if LIMIT.search(kind)]:
            # A column that differs in every row is a serial number, not what a row is about.
            about = [n for n in table.column_names if 2 * _count(table[n]) <= len(table)]
            index = unique_by(table, [n for n in about if n not in (name, *values)], [name])
            return (
                f"Column {name!r} marks rows of limits or errors, such as {limits[0]!r:.80}. "
                "They must be columns beside their estimate. Reshape the table, and check it "
                f"again. In pandas:\n\n  table.pivot(index={index}, columns={name!r}, "
                f"values={values[0]!r}).reset_index()"
            )
    return None


def _measures(table: pa.Table) -> Iterator[str]:
    """Columns that sort the rows by what they measure: the finest first, and names before ids."""
    found = [
        name
        for name in table.column_names
        if MEASURE.fullmatch(" ".join(words_of(name)))
        or any(map(VERSION.search, _kinds(table[name])))
        if 1 < _count(table[name]) <= len(table) / 2 and not table[name].null_count
    ]
    yield from sorted(
        found, key=lambda n: (-_count(table[n]), words_of(n)[-1:] in (["id"], ["code"]))
    )


def _commonest(table: pa.Table, name: str, conditions: list[str]) -> tuple[list[str], pa.Table]:
    column = table[name].cast(pa.string()) if holds_words(table[name].type) else table[name]
    counts = pc.value_counts(column.drop_null()).to_pylist()
    if not 1 < _count(column) <= MOST_KINDS:
        return conditions, table
    # On a tie, a rate is likelier to be wanted than the number behind it.
    value = max(counts, key=lambda each: (each["counts"], each["values"] != "Number"))["values"]
    return [*conditions, f"{sql_name(name)} = {sql_value(value)}"], table.filter(
        pc.equal(column, value)
    )


def _kinds(column: pa.ChunkedArray) -> list[str]:
    is_kind = holds_words(column.type) and _count(column) <= MOST_KINDS
    return pc.unique(column.drop_null()).to_pylist() if is_kind else []


def _count(column: pa.ChunkedArray) -> int:
    """Of its distinct values, if they could name kinds of row."""
    is_label = holds_words(column.type) or pa.types.is_integer(column.type)
    return len(pc.unique(column)) if is_label or pa.types.is_temporal(column.type) else len(column)
