"""Which columns name a row, its experiment and its metric."""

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
TIME_WORDS = {"time", "day", "date", "week", "month", "year", "period", "look"}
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
    return {option: value for option, value in found.items() if value}


def _of_arms(table: pa.Table, ids: list[str], metric: list[str], noise: Guess) -> Guess:
    size = noise.get("count") or noise.get("trials")
    looks = [name for name in ids if size and _accumulates(table, name, size, ids + metric)][:1]
    ids = [name for name in ids if name not in looks]
    found = {"id": ",".join(ids), "latest": "".join(looks)}
    control_arm = "" if "control" in noise else _control_arm(table, ids)
    arms = [n for n in ids if ARM_WORDS & set(words_of(n)) or control_arm.startswith(f"{n}=")]
    if 0 < len(arms) < len(ids):
        found |= {"group": ",".join(n for n in ids if n not in arms), "control_arm": control_arm}
    return found


def _may_be_key(name: str, column: pa.ChunkedArray) -> bool:
    """A number is one only by its name: a count may be unique too."""
    is_label = is_text(column.type) or pa.types.is_temporal(column.type)
    is_named = set(words_of(name)) & TIME_WORDS.union(*ID_WORDS, {"metric"})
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


def _accumulates(table: pa.Table, time: str, size: str, keys: Sequence[str]) -> bool:
    """Whether the sample grows with this time, as over the looks at one experiment."""
    others = [hash_column(table[name]) for name in keys if name != time]
    if not others or not set(words_of(time)) & TIME_WORDS or is_text(table[time].type):
        return False
    key = combine(others)
    order = np.lexsort((to_numbers(table[time])[0], key))
    steps = np.diff(to_numbers(table[size])[0][order])[key[order][1:] == key[order][:-1]]
    return bool((steps > 0).sum() > RISES_PER_FALL * (steps < 0).sum())


def _holds_only(column: pa.ChunkedArray, word: str) -> bool:
    """As CDC WONDER's column Notes, which marks the rows of totals."""
    values = pc.unique(column.drop_null()).to_pylist()[:2] if is_text(column.type) else []
    return [str(value).lower() for value in values] == [word] and column.null_count > 0
