"""Which columns name a row, its experiment, its arm, its unit and its time."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_text
from ebdask.checks.mislabelled import words_of
from ebdask.cli.propose.names import (
    ARM_WORDS,
    ID_WORDS,
    KEY_WORDS,
    SEGMENT_WORDS,
    TEST_WORDS,
    TIME_WORDS,
    Guess,
    holds_words,
)
from ebdask.model.hashing import MISSING, combine, hash_column
from ebdask.options.noise import SIZES

#: What a control is called. The second kind counts only in a column that is named for arms.
CONTROLS = ("control", "ctrl", "baseline", "original", "placebo", "holdout")
FIRST_ARMS = ("a", "0")
#: Fewer units could not fill the folds.
LEAST_UNITS = 10
MOST_ID_COLUMNS = 5
#: A key may be blank in this share of the rows.
BLANK_SHARE = 0.01
#: A cumulative count does fall now and then, as when bots are removed.
RISES_PER_FALL = 20
#: From its first look to its last it typically grows by this share, which a population does not.
LEAST_GROWTH = 0.3


def propose_keys(table: pa.Table, noise: Guess, metric: str | None) -> Guess:
    given = [metric] if metric else []
    taken = {*re.split("[,=]", noise.get("control", "")), *noise.values(), *given}
    free = [f.name for f in table.schema if f.name not in taken and not pa.types.is_nested(f.type)]
    ids = unique_by(table, [name for name in free if _may_be_key(name, table[name])], given)
    looks = [name for name in ids if _accumulates(table, name, noise, ids + given)][:1]
    ids = [name for name in ids if name not in looks]
    found = {"id": ",".join(ids), "latest": "".join(looks)}
    if "control" in noise:
        found |= _sharing_a_control(table, ids, given, noise["control"])
    else:
        found |= _with_a_control_row(table, ids, bool(noise.keys() & set(SIZES)))
    found |= _of_units(table, ids)
    return {option: value for option, value in found.items() if value}


def _sharing_a_control(table: pa.Table, ids: list[str], metric: list[str], control: str) -> Guess:
    """Failing its name, the arm is the column without which the control's value is still fixed."""
    arms = [name for name in ids if ARM_WORDS & set(words_of(name))]
    column = control.split(",")[0].partition("=")[2]
    for name in reversed(ids if column in table.column_names else []):
        rest = [*metric, *(other for other in ids if other != name)]
        if not arms and _distinct(table, [*rest, column]) == _distinct(table, rest):
            arms = [name]
    return {"group": ",".join(name for name in ids if name not in arms)} if arms else {}


def _with_a_control_row(table: pa.Table, ids: list[str], has_sizes: bool) -> Guess:
    """Most experiments must have the control. Rows without sizes may be lifts already."""
    arms = [name for name in ids if ARM_WORDS & set(words_of(name))]
    flags = [f.name for f in table.schema if f.type == pa.bool_() and "control" in words_of(f.name)]
    for name in [*arms, *ids] if len(ids) > 1 else ():
        group, column = ",".join(other for other in ids if other != name), table[name]
        if flags and arms:
            return {"group": group, "control_arm": flags[0]}
        if holds_words(column.type) or pa.types.is_integer(column.type):
            counts = {str(c["values"]): c["counts"] for c in pc.value_counts(column).to_pylist()}
            known = CONTROLS + FIRST_ARMS if name in arms and has_sizes else CONTROLS
            for value in (value for word in known for value in counts if value.lower() == word):
                if 2 * counts[value] > max(counts.values()):
                    return {"group": group, "control_arm": f"{name}={value}"}
    return {}


def _of_units(table: pa.Table, ids: list[str]) -> Guess:
    """What is left of an id without its time, or of a test's id without its segment."""
    words = {name: set(words_of(name)) for name in ids}
    times = [name for name in ids if _is_time(name, table[name])]
    is_test = any(each & TEST_WORDS for each in words.values())
    unit = [n for n in ids if n not in times and not (is_test and words[n] & SEGMENT_WORDS)]
    if len(times) > 1 or not 0 < len(unit) < len(ids):
        return {}
    if _distinct(table, unit) < LEAST_UNITS:
        return {}
    return {"unit": ",".join(unit), "time": "".join(times)}


def _may_be_key(name: str, column: pa.ChunkedArray) -> bool:
    is_label = is_text(column.type) or pa.types.is_temporal(column.type)
    is_named = KEY_WORDS.intersection(words_of(name))
    return (
        bool(is_label or is_named)
        and "," not in name
        and np.mean(hash_column(column) == MISSING) <= BLANK_SHARE
    )


def unique_by(table: pa.Table, names: Sequence[str], given: list[str]) -> list[str]:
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


def _distinct(table: pa.Table, names: Sequence[str]) -> int:
    return len(np.unique(combine([hash_column(table[name]) for name in names]))) if names else 1


def _is_time(name: str, column: pa.ChunkedArray) -> bool:
    return bool(TIME_WORDS.intersection(words_of(name))) or pa.types.is_temporal(column.type)


def _accumulates(table: pa.Table, time: str, noise: Guess, keys: Sequence[str]) -> bool:
    """Whether the information grows with this time, as over looks at one test."""
    others = [hash_column(table[name]) for name in keys if name != time]
    powers = {"count": 1, "trials": 1, "exposure": 1, "variance": -1, "se": -2, "margin": -2}
    option = next((option for option in powers if option in noise), None)
    if not option or not others or not _is_time(time, table[time]):
        return False
    column, key = table[time], combine(others)
    times = (
        pa.chunked_array([pc.rank(column.cast(pa.string()))])
        if holds_words(column.type)
        else column
    )
    order = np.lexsort((to_numbers(times)[0], key))
    with np.errstate(all="ignore"):
        logs = powers[option] * np.log(to_numbers(table[noise[option]])[0][order])
        steps = np.diff(logs)[np.diff(key[order]) == 0]
    steps = steps[np.isfinite(steps)]
    is_steady = (steps > 0).sum() > RISES_PER_FALL * (steps < 0).sum()
    return bool(is_steady and steps.sum() / len(np.unique(key)) > np.log1p(LEAST_GROWTH))
