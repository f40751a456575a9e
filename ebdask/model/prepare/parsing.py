"""The one place where a row's values are checked and given a status."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Hashes, Mask, distinct, positions_by_code
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.codes import CONTROLLED_CODE, census_codes, decoded, to_numbers
from ebdask.base.errors import InputError, counted
from ebdask.model.hashing import MISSING, combine, hash_column
from ebdask.model.noise import noise_of
from ebdask.model.noise.inputs import Oddity
from ebdask.model.noise.protocol import Estimates, statuses
from ebdask.model.prepare.level_text import level_hashes
from ebdask.model.prepare.roles import OF_CONTROL, Roles

NOT_A_NUMBER = "non-numeric value"
NINES = 10.0 ** np.arange(3, 10) - 1
#: The least run of nines that looks like a code for no value, by option. 999 is a plausible size,
#: and any run a plausible `df`. Estimates are searched separately, in `numerics/outliers.py`.
LEAST_NINES = dict.fromkeys(("count", "trials", "exposure", "successes"), 9999.0)
LEAST_NINES |= dict.fromkeys(("estimate", "df"), np.inf)
FILLER = Oddity(
    "code-like value",
    "If that stands for no value, name it in 'missing'.",
    "filler_values",
    warning_share=0.01,
    is_noted=False,
)
WITHHELD = Oddity("withheld value", "Agencies' codes and bounds are read as empty cells.")
CONTROLLED = Oddity(
    "controlled estimate", "The Census Bureau's ***** or -555555555 is read as a noise of 0."
)
#: The options in which the Census Bureau's code for a controlled estimate means 0.
SPREADS = ("margin", "se", "variance")
#: A mark for a withheld count, such as <10 or 1-4. Elsewhere <0.001 would not be missing.
SMALL_COUNT = r"(?i)^((<=?|≤|fewer than|less than) ?\d+|\d+ ?(-|–|to) ?\d+)$"


@dataclass(frozen=True)
class ParsedRows(Estimates):
    """A partition's rows in the user's units, before anything is known of the whole table."""

    id_key: Hashes
    fold_key: Hashes
    numbers: list[Floats]
    levels: list[Hashes]
    #: The covariates as they came, when a user's regressor is to see them.
    frame: pa.Table | None
    #: A random number that decides when the row joins a sample. Only sampled rows have one.
    priority: Floats | None = None


@dataclass(frozen=True)
class Problem:
    """Impossible or odd values of one kind in one column."""

    column: str
    noun: str
    rule: str
    count: int
    first: str
    #: Set if the values have a defined reading, and so are no reason to refuse the table.
    oddity: Oddity | None = None
    #: The hash of the rows' metric, if there are several.
    metric: int = 0

    def __str__(self) -> str:
        found = counted(self.count, self.noun)
        return f"Column {self.column!r} has {found} (first: {self.first}). {self.rule}"


def merge_problems(problems: Sequence[Problem]) -> list[Problem]:
    merged: dict[tuple[str, str, str, int], Problem] = {}
    for problem in problems:
        key = problem.column, problem.noun, problem.rule, problem.metric
        earlier = merged.get(key, replace(problem, count=0))
        merged[key] = replace(earlier, count=earlier.count + problem.count)
    return list(merged.values())


def row_numbers(chunk: Chunk) -> pa.Array:
    return pa.array(np.arange(chunk.first_row, chunk.first_row + len(chunk.table)))


def key_of(table: pa.Table, names: Sequence[str], otherwise: Hashes) -> Hashes:
    """A hash of these columns, unless there are none or it is missing."""
    if not names:
        return otherwise
    keys = combine([hash_column(table[name]) for name in names])
    return np.where(keys == MISSING, otherwise, keys)


def parse_rows(checks: "CheckedColumns", known_levels: Mapping[str, Hashes]) -> ParsedRows:
    """The chunk's rows, with every impossible one as `prior_only`."""
    chunk, roles = checks.chunk, checks.roles
    noise = noise_of(roles.noise_family, roles.noise_parameters)
    id_key = combine([checks.id(name) for name in roles.id] or [hash_column(row_numbers(chunk))])
    estimate, dispersion, ancillary = noise.read(checks)
    numbers = [checks.covariate(name) for name in roles.numbers]

    if checks.bad.any():
        estimate = np.where(checks.bad, np.nan, estimate)

    fold_key = key_of(chunk.table, roles.group, id_key)
    if roles.units:
        fold_key = key_of(chunk.table, roles.units.fold_by, fold_key)
    levels = [level_hashes(chunk.table[n], known_levels.get(n)) for n in roles.levels]
    frame = chunk.table.select(roles.covariates) if roles.keeps_frame else None
    measured = estimate, dispersion, ancillary, statuses(estimate, dispersion), noise
    return ParsedRows(*measured, id_key, fold_key, numbers, levels, frame)


class CheckedColumns:
    """Reads a chunk's columns, and remembers which rows broke which rule."""

    def __init__(self, chunk: Chunk, roles: Roles) -> None:
        self.chunk, self.roles, self.given = chunk, roles, roles.measurements
        self.scale, self.bad = roles.scale, np.zeros(len(chunk.table), bool)
        self.problems: list[Problem] = []
        #: Each row's metric, by which problems are kept apart.
        self.metrics: Hashes | None = None
        #: By option. A column that is wanted twice has its odd values counted once.
        self._read: dict[str, Floats] = {}

    def id(self, name: str) -> Hashes:
        hashes = hash_column(self.chunk.table[name])
        self.reject(hashes == MISSING, name, "missing value", "Every row needs an id.")
        return hashes

    def covariate(self, name: str) -> Floats:
        return self._values(name, is_spread=False)

    def _values(self, name: str, *, is_spread: bool, is_count: bool = False) -> Floats:
        column = self.chunk.table[name]
        values, is_other = to_numbers(column)
        if is_other is not None and is_other.any():
            texts = pc.utf8_trim_whitespace(column.cast(pa.large_string()))
            if is_count:
                texts = pc.replace_substring_regex(texts, SMALL_COUNT, "*")
            values, still_other = to_numbers(decoded(texts, "-+", is_measured=True))
            assert still_other is not None
            self.note_oddity(is_other & ~still_other & np.isnan(values), name, WITHHELD)
            rule = "It must hold numbers. If such text stands for no value, name it in 'missing'."
            self.reject(still_other, name, NOT_A_NUMBER, rule)
        if (is_code := census_codes(values)) is None:
            return values
        is_exact = (values == values.dtype.type(CONTROLLED_CODE)) & is_spread
        self.note_oddity(is_exact, name, CONTROLLED)
        self.note_oddity(is_code & ~is_exact, name, WITHHELD)
        return np.where(is_exact, 0, np.where(is_code, np.nan, values))

    def numbers(self, option: str) -> Floats:
        if option not in self._read:
            self._read[option] = self._numbers(option)
        return self._read[option]

    def _numbers(self, option: str) -> Floats:
        """A table to score may lack the column, and then has no data."""
        name = self.given[option]
        if name not in self.chunk.table.column_names:
            return np.full(len(self.bad), np.nan if isinstance(name, str) else name)
        role = option.removeprefix(OF_CONTROL)
        values = self._values(
            str(name), is_spread=role in SPREADS, is_count=role in ("events", "successes")
        ).astype(np.float64, copy=False)
        if pa.types.is_temporal(self.chunk.table[name].type):
            self.forbid(~np.isnan(values), option, "date or time", "It must hold numbers.")
        # The search for fillers sees only lifts, which would hide a code in an arm's estimate.
        is_level = option == "estimate" and self.roles.has_arms
        least = NINES[0] if is_level else LEAST_NINES.get(option, NINES[0])
        if (np.abs(values) >= least).any():
            self.remark(np.isin(np.abs(values), NINES[least <= NINES]), option, FILLER)
        return values

    def non_negative(self, option: str, plural: str) -> Floats:
        values = self.numbers(option)
        negative = values < 0
        self.forbid(negative, option, "negative value", f"{plural} cannot be negative.")
        return np.where(negative, np.nan, values)

    def remark(self, rows: Mask, option: str, oddity: Oddity) -> None:
        self.note_oddity(rows, str(self.given[option]), oddity)

    def note_oddity(self, rows: Mask, column: str, oddity: Oddity) -> None:
        self._note(rows & ~self.bad, column, oddity.noun, oddity.advice, oddity)

    def forbid(self, rows: Mask, option: str, noun: str, rule: str) -> None:
        self.reject(rows, str(self.given[option]), noun, rule)

    def reject(self, rows: Mask, column: str, noun: str, rule: str) -> None:
        self.bad |= rows
        self._note(rows, column, noun, rule, None)

    def _note(self, rows: Mask, column: str, noun: str, rule: str, oddity: Oddity | None) -> None:
        if not rows.any():
            return
        found = np.flatnonzero(rows)
        of_rows = np.zeros(len(found), np.uint64) if self.metrics is None else self.metrics[found]
        metrics, codes = distinct(of_rows)
        for code, some in positions_by_code(codes):
            first, metric = self._describe(int(found[some[0]]), column), int(metrics[code])
            self.problems.append(Problem(column, noun, rule, len(some), first, oddity, metric))

    def _describe(self, row: int, column: str) -> str:
        table, ids = self.chunk.table, self.roles.id
        if ids and column not in ids:
            place = ", ".join(f"{name} {table[name][row].as_py()!s:.60}" for name in ids)
        else:
            place = f"row {self.chunk.first_row + row} counting from 0"
        value = table[column][row].as_py() if column in table.column_names else None
        origin = self.chunk.origin_of(row)
        shown = "" if value is None else f"{value!r:.60} at "
        return shown + place + (f", in {origin}" if origin else "")


def refuse_bad_rows(of_any_metrics: Iterable[Problem], bad_rows: str) -> None:
    problems = merge_problems([replace(problem, metric=0) for problem in of_any_metrics])
    if problems and bad_rows == "error":
        found = " ".join(map(str, problems[:3]))
        if all(problem.noun == NOT_A_NUMBER for problem in problems):
            raise InputError(found)
        raise InputError(
            f"{found} If a code such as -999 stands for no value, name it in 'missing'. Otherwise, "
            "to give such rows the prior alone, set bad_rows to 'prior_only'."
        )
