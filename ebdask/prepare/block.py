"""The one place where a row's values are checked and given a status."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pyarrow as pa

from ebdask.arrays import Columns, Floats, Hashes, Integers, Mask
from ebdask.errors import counted
from ebdask.ingest.source import Chunk
from ebdask.prepare.hashing import MISSING, combine, hash_column
from ebdask.prepare.roles import Roles
from ebdask.prepare.values import to_numbers

STATUSES = ("ok", "exact", "prior_only")
OK, EXACT, PRIOR_ONLY = range(3)
# Fourth powers must stay within float64: beyond these, a value counts as infinite or as zero.
HUGE, TINY = 1e60, 1e-60
#: Beyond this, float64 cannot count one by one.
MOST_TRIALS = 1e15


@dataclass(frozen=True)
class Block(Columns):
    """A partition's rows in the user's units, before anything is known of the whole table."""

    estimate: Floats
    #: σ²; but sd² when there is a `count`, and 1/trials for a rate.
    noise: Floats
    count: Floats | None
    status: Integers
    id_key: Hashes
    fold_key: Hashes
    numbers: list[Floats]
    levels: list[Hashes]
    #: The covariates as they came, when a user's regressor is to see them.
    frame: pa.Table | None
    #: The row's turn to join a sample. Only sampled rows have one.
    priority: Floats | None = None


@dataclass(frozen=True)
class Problem:
    """Impossible values of one kind in one column."""

    column: str
    noun: str
    rule: str
    count: int
    first: str

    def __str__(self) -> str:
        found = counted(self.count, self.noun)
        return f"Column {self.column!r} has {found} (first: {self.first}). {self.rule}"


def merge_problems(problems: Sequence[Problem]) -> list[Problem]:
    merged: dict[tuple[str, str], Problem] = {}
    for problem in problems:
        earlier = merged.get((problem.column, problem.noun), replace(problem, count=0))
        merged[problem.column, problem.noun] = replace(earlier, count=earlier.count + problem.count)
    return list(merged.values())


def row_numbers(chunk: Chunk) -> pa.Array:
    return pa.array(np.arange(chunk.first_row, chunk.first_row + len(chunk.table)))


def parse_chunk(chunk: Chunk, roles: Roles, with_frame: bool) -> tuple[Block, list[Problem]]:
    """The chunk's rows, with every impossible one as `prior_only`, and what was wrong."""
    checks = _Checks(chunk, roles)
    id_key = combine([checks.id(name) for name in roles.id] or [hash_column(row_numbers(chunk))])
    estimate, noise, count = _rates(checks, roles) if roles.is_rate else _estimates(checks, roles)
    numbers = [checks.covariate(name) for name in roles.numbers]

    if checks.problems:
        estimate = np.where(checks.bad, np.nan, estimate)
    noise_unknown = np.isnan(noise) if count is None else np.isnan(noise) & (count > 1)
    no_data = np.isnan(estimate) | noise_unknown | np.isinf(noise)
    if count is not None:
        no_data |= ~(count > 1 / MOST_TRIALS)
    is_exact = (noise == 0) if count is None else False
    status = np.where(no_data, np.int8(PRIOR_ONLY), np.where(is_exact, np.int8(EXACT), np.int8(OK)))

    fold_key = id_key
    if roles.group:
        groups = combine([hash_column(chunk.table[name]) for name in roles.group])
        fold_key = np.where(groups == MISSING, id_key, groups)
    levels = [hash_column(chunk.table[name]) for name in roles.levels]
    frame = chunk.table.select(roles.covariates) if with_frame and roles.covariates else None
    block = Block(estimate, noise, count, status, id_key, fold_key, numbers, levels, frame)
    return block, checks.problems


class _Checks:
    """Reads a chunk's columns, and remembers which rows broke which rule."""

    def __init__(self, chunk: Chunk, roles: Roles) -> None:
        self._chunk, self._roles = chunk, roles
        self.bad = np.zeros(len(chunk.table), bool)
        self.problems: list[Problem] = []

    def id(self, name: str) -> Hashes:
        hashes = hash_column(self._chunk.table[name])
        self.forbid(hashes == MISSING, name, "missing value", "Every row needs an id.")
        return hashes

    def covariate(self, name: str) -> Floats:
        values, is_text = to_numbers(self._chunk.table[name])
        if is_text is not None:
            self.forbid(is_text, name, "non-numeric value", "It must hold numbers.")
        return values

    def measured(self, name: str | float) -> Floats:
        if name not in self._chunk.table.column_names:
            return np.full(len(self.bad), np.nan if isinstance(name, str) else name)
        values = self.covariate(str(name)).astype(np.float64, copy=False)
        if pa.types.is_temporal(self._chunk.table[name].type):
            self.forbid(~np.isnan(values), name, "date or time", "It must hold numbers.")
        return values

    def amount(self, name: str | float, what: str) -> Floats:
        values = self.measured(name)
        negative = values < 0
        self.forbid(negative, name, "negative value", f"{what} cannot be negative.")
        return np.where(negative, np.nan, values)

    def forbid(self, rows: Mask, column: str | float, noun: str, rule: str) -> None:
        if rows.any():
            self.bad |= rows
            first = self._describe(int(rows.argmax()), str(column))
            self.problems.append(Problem(str(column), noun, rule, int(rows.sum()), first))

    def _describe(self, row: int, column: str) -> str:
        table, ids = self._chunk.table, self._roles.id
        if ids and column not in ids:
            place = ", ".join(f"{name} {table[name][row].as_py()!s:.60}" for name in ids)
        else:
            place = f"row {self._chunk.first_row + row} counting from 0"
        value = table[column][row].as_py() if column in table.column_names else None
        origin = self._chunk.origin_of(row)
        shown = "" if value is None else f"{value!r:.60} at "
        return shown + place + (f", in {origin}" if origin else "")


def _estimates(checks: _Checks, roles: Roles) -> tuple[Floats, Floats, Floats | None]:
    estimate = checks.measured(roles.estimate)
    infinite = np.abs(estimate) > HUGE
    checks.forbid(infinite, roles.estimate, "infinite value", "Estimates must be finite.")
    what = {"se": "Standard errors", "variance": "Variances", "margin": "Margins"}
    spread = checks.amount(roles.noise, what.get(roles.noise_form, "Standard deviations"))
    if roles.noise_form == "variance":
        spread = np.sqrt(spread)
    elif roles.noise_form == "margin":
        spread /= NormalDist().inv_cdf((1 + roles.margin_level) / 2)
    spread[spread > HUGE] = np.inf
    spread[spread < TINY] = 0
    count = None
    if roles.count is not None:
        count = checks.amount(roles.count, "Counts")
        checks.forbid(count > MOST_TRIALS, roles.count, "huge value", "Counts cannot exceed 1e15.")
    return estimate, spread**2, count


def _rates(checks: _Checks, roles: Roles) -> tuple[Floats, Floats, None]:
    successes = checks.amount(roles.estimate, "Successes")
    trials = checks.amount(roles.noise, "Trials")
    checks.forbid(trials > MOST_TRIALS, roles.noise, "huge value", "Trials cannot exceed 1e15.")
    rule = "Successes cannot exceed trials."
    checks.forbid(successes > trials, roles.estimate, "excessive value", rule)
    with np.errstate(all="ignore"):
        is_counted = (trials > 1 / MOST_TRIALS) & ~checks.bad
        return successes / trials, np.where(is_counted, 1 / trials, np.inf), None
