"""Which columns name a row, its experiment, its unit and its metric."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.checks.mislabelled import words_of
from ebdask.cli.propose.noise import Guess
from ebdask.model.hashing import MISSING, combine, hash_column

#: The words of a likely id, the surest first.
ID_WORDS = (
    {"id", "rsid", "snp", "geoid", "fips", "key", "marker", "gene", "study"},
    {"code", "name", "experiment", "test", "variant", "arm"},
)
TIME_WORDS = {"time", "day", "date", "week", "month", "year", "period", "quarter", "look"}
TEST_WORDS = {"test", "experiment", "trial", "campaign"}
SEGMENT_WORDS = {"segment", "subgroup", "slice", "cohort", "country", "device", "platform"}
#: Fewer units could not fill the folds.
LEAST_UNITS = 10
ARM_WORDS = {"variant", "variation", "arm", "treatment"}
METRIC = re.compile("metric( id| name)?")
MOST_ID_COLUMNS = 5
#: A cumulative count does fall now and then, as when bots are removed.
RISES_PER_FALL = 20


def propose_keys(table: pa.Table, noise: Guess) -> Guess:
    taken = {*re.split("[,=]", noise.get("control", "")), *noise.values()}
    free = [f.name for f in table.schema if f.name not in taken and not pa.types.is_nested(f.type)]
    where = ""
    if totals := next((name for name in free if _holds_only(table[name], "total")), None):
        where = '"{}" is null'.format(totals.replace('"', '""'))
        table = table.filter(table[totals].is_null())
    free = [name for name in free if _may_be_key(name, table[name])]
    metric = [name for name in free if METRIC.fullmatch(" ".join(words_of(name)))][:1]
    ids = _unique_by(table, [name for name in free if name not in metric], metric)
    found = {"id": ",".join(ids), "metric": "".join(metric), "where": where}
    if "control" in noise or _control_arm(table, ids):
        found |= _of_arms(table, ids, metric, noise)
    found |= _of_units(table, [name for name in found["id"].split(",") if name], metric, noise)
    return {option: value for option, value in found.items() if value}


def _of_arms(table: pa.Table, ids: list[str], metric: list[str], noise: Guess) -> Guess:
    size = noise.get("count") or noise.get("trials")
    looks = [name for name in ids if _accumulates(table, name, size, ids + metric)][:1]
    ids = [name for name in ids if name not in looks]
    found = {"id": ",".join(ids), "latest": "".join(looks)}
    control_arm = "" if "control" in noise else _control_arm(table, ids)
    arms = [n for n in ids if ARM_WORDS & set(words_of(n)) or control_arm.startswith(f"{n}=")]
    if 0 < len(arms) < len(ids):
        found |= {"group": ",".join(n for n in ids if n not in arms), "control_arm": control_arm}
    return found


def _of_units(table: pa.Table, ids: list[str], metric: list[str], noise: Guess) -> Guess:
    """What is left of an id without its time, or of a test's id without its segment."""
    words = {name: set(words_of(name)) for name in ids}
    times = [n for n in ids if words[n] & TIME_WORDS or pa.types.is_temporal(table[n].type)]
    is_test = any(each & TEST_WORDS for each in words.values())
    unit = [n for n in ids if n not in times and not (is_test and words[n] & SEGMENT_WORDS)]
    if len(times) > 1 or not 0 < len(unit) < len(ids):
        return {}
    for time in times:
        size = noise.get("count") or noise.get("trials")
        if _accumulates(table, time, size or noise.get("se"), ids + metric, is_error=not size):
            return {"id": ",".join(name for name in ids if name != time), "latest": time}
    if len(np.unique(combine([hash_column(table[name]) for name in unit]))) < LEAST_UNITS:
        return {}
    return {"unit": ",".join(unit), "time": "".join(times)}


def _may_be_key(name: str, column: pa.ChunkedArray) -> bool:
    """A number is one only by its name: a count may be unique too."""
    is_label = is_text(column.type) or pa.types.is_temporal(column.type)
    is_named = set(words_of(name)) & TIME_WORDS.union(*ID_WORDS, SEGMENT_WORDS, {"metric", "unit"})
    return bool(is_label or is_named) and "," not in name and MISSING not in hash_column(column)


def _unique_by(table: pa.Table, names: Sequence[str], given: list[str]) -> list[str]:
    """The fewest of the likeliest columns that, with those given, tell all rows apart."""
    hashes = {name: hash_column(table[name]) for name in (*names, *given)}

    def distinct(chosen: Sequence[str]) -> int:
        columns = [hashes[name] for name in (*given, *chosen)]
        return len(np.unique(combine(columns))) if columns else 1

    def rank(name: str) -> int:
        words = set(words_of(name))
        return next((i for i, known in enumerate(ID_WORDS) if words & known), len(ID_WORDS))

    chosen, count = list[str](), distinct([])
    for name in sorted(names, key=rank):
        if count < len(table) and (more := distinct([*chosen, name])) > count:
            chosen, count = [*chosen, name], more
    for name in chosen[::-1]:
        if distinct(rest := [other for other in chosen if other != name]) == len(table):
            chosen = rest
    # Race says what Race Code does, to a reader too.
    for place, name in enumerate(chosen):
        plain = name.removesuffix(" Code")
        if plain in hashes and distinct([*chosen[:place], plain, *chosen[place + 1 :]]) == count:
            chosen[place] = plain
    is_found = count == len(table) and len(chosen) <= MOST_ID_COLUMNS
    return [name for name in names if name in chosen] if is_found else []


def _control_arm(table: pa.Table, ids: Sequence[str]) -> str:
    for name in (name for name in ids if is_text(table[name].type)):
        values = pc.unique(table[name]).to_pylist()
        if controls := [value for value in values if str(value).lower() == "control"]:
            return f"{name}={controls[0]}"
    return ""


def _accumulates(
    table: pa.Table, time: str, size: str | None, keys: Sequence[str], is_error: bool = False
) -> bool:
    """Whether the sample grows with this time, or its error falls, as over looks at one test."""
    others = [hash_column(table[name]) for name in keys if name != time]
    if not size or not others or not set(words_of(time)) & TIME_WORDS or is_text(table[time].type):
        return False
    key = combine(others)
    order = np.lexsort((to_numbers(table[time])[0], key))
    steps = np.diff(to_numbers(table[size])[0][order])[key[order][1:] == key[order][:-1]]
    steps = -steps if is_error else steps
    return bool((steps > 0).sum() > RISES_PER_FALL * (steps < 0).sum())


def _holds_only(column: pa.ChunkedArray, word: str) -> bool:
    """As CDC WONDER's column Notes, which marks the rows of totals."""
    values = pc.unique(column.drop_null()).to_pylist()[:2] if is_text(column.type) else []
    return [str(value).lower() for value in values] == [word] and column.null_count > 0
