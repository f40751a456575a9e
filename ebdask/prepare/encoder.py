"""Blocks become rows that learners can use. Nothing here depends on any estimate's value."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.arrays import Columns, Floats, Hashes, Integers, stored
from ebdask.errors import InputError, counted
from ebdask.prepare.block import Block
from ebdask.prepare.hashing import FoldRule
from ebdask.prepare.moderation import Moderation, fit_moderation
from ebdask.prepare.roles import Roles
from ebdask.prepare.survey import MAX_LEVELS, Survey

MIN_ROWS = 10
MIN_TRAINING_ROWS = 3
#: A column with more levels than this is a random effect rather than a set of indicators.
FEW_LEVELS = 12
QUANTILE_ROWS = 50_000
#: Standardised covariates stay within this, so that their squares fit in float32.
FARTHEST = 1e15


@dataclass(frozen=True)
class Rows(Columns):
    estimate: Floats
    #: σ². For a rate it is 1/trials, since σ² depends on the unknown rate.
    variance: Floats
    #: The number of values averaged, if the noise was given as `sd` and `count`.
    count: Floats | None
    status: Integers
    fold: Integers
    inner_part: Integers
    #: Numeric covariates by row of the array: standardised, float32, NaN where missing.
    numbers: Floats
    #: Level codes by row of the array, −1 for a level that the fit did not meet.
    codes: Integers
    #: For each column of many levels, the log of the number of rows in this row's level.
    level_sizes: Floats
    frame: pa.Table | None
    priority: Floats | None


@stored
@dataclass(frozen=True)
class Encoder:
    rule: FoldRule
    moderation: Moderation | None
    #: Positions, among the numeric and the level covariates, of those that carry information.
    used_numbers: tuple[int, ...]
    used_levels: tuple[int, ...]
    centres: Floats
    scales: Floats
    vocabularies: tuple[Hashes, ...]
    #: For each vocabulary, the log of each level's rows, and a last 0 for the code −1.
    log_sizes: tuple[Floats, ...]

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.vocabularies))

    def names(self, roles: Roles) -> list[str]:
        """The covariates behind `Rows.numbers`, and then behind `Rows.codes`."""
        numbers, levels = roles.numbers, roles.levels
        return [numbers[i] for i in self.used_numbers] + [levels[i] for i in self.used_levels]

    def encode(self, block: Block) -> Rows:
        numbers = np.empty((len(self.used_numbers), len(block)), np.float32)
        with np.errstate(all="ignore"):
            for out, column, centre, scale in zip(
                numbers, self.used_numbers, self.centres, self.scales, strict=True
            ):
                np.multiply(block.numbers[column] - centre, 1 / scale, out=out, casting="unsafe")
                if len(out) and not -FARTHEST < out.min() <= out.max() < FARTHEST:
                    out[np.abs(out) >= FARTHEST] = np.nan
        codes = np.empty((len(self.used_levels), len(block)), np.int32)
        for row, column, known in zip(codes, self.used_levels, self.vocabularies, strict=True):
            row[:] = positions_in(known, block.levels[column])
        sized = [
            s[c] for s, c in zip(self.log_sizes, codes, strict=True) if len(s) > FEW_LEVELS + 1
        ]
        variance = block.noise
        if self.moderation is not None and block.count is not None:
            variance = self.moderation.variance_of_mean(block.noise, block.count)
        fold, inner_part = self.rule.fold(block.fold_key), self.rule.inner_part(block.fold_key)
        return Rows(
            block.estimate,
            variance,
            block.count,
            block.status,
            fold,
            inner_part,
            numbers,
            codes,
            np.array(sized, np.float32).reshape(len(sized), len(block)),
            block.frame,
            block.priority,
        )


def positions_in(known: Integers, values: Integers) -> Integers:
    """Where each value stands in `known`, or −1."""
    return np.asarray(pc.index_in(pa.array(values), pa.array(known)).fill_null(-1))


def fit_encoder(
    sample: Block, survey: Survey, roles: Roles, rule: FoldRule
) -> tuple[Encoder, list[str]]:
    """The encoder for a table, and notes on the covariates and folds."""
    notes = [
        f"Covariate {name!r} has {counted(count, 'infinite value')}, treated as missing."
        for name, count in survey.infinite_covariates.items()
    ]
    used_numbers = _informative_numbers(sample, roles, notes)
    used_levels = _informative_levels(sample, survey, roles, notes)
    scaling = np.array([_scaling(sample.numbers[i]) for i in used_numbers]).reshape(-1, 2)
    workable = _workable_rule(sample.fold_key, rule)
    if workable != rule:
        notes.append(
            f"Seed {rule.seed} put nearly all rows in one fold, so folds use seed {workable.seed}."
        )
    moderation = None
    if sample.count is not None:
        moderation = fit_moderation(sample.noise[:QUANTILE_ROWS], sample.count[:QUANTILE_ROWS])
    vocabularies = tuple(survey.levels[i].hashes for i in used_levels)
    centres, scales = scaling.T.copy()
    sizes = tuple(
        np.log(np.append(survey.levels[i].counts, 1), dtype=np.float32) for i in used_levels
    )
    used = used_numbers, used_levels
    return Encoder(workable, moderation, *used, centres, scales, vocabularies, sizes), notes


def _informative_numbers(sample: Block, roles: Roles, notes: list[str]) -> tuple[int, ...]:
    used: list[int] = []
    for position, (name, values) in enumerate(zip(roles.numbers, sample.numbers, strict=True)):
        finite = values[np.isfinite(values)]
        twins = [i for i in used if _same(sample.numbers[i], values)]
        if len(finite) == 0:
            notes.append(f"Covariate {name!r} is empty, and is not used.")
        elif len(finite) == len(values) and finite.min() == finite.max():
            notes.append(f"Covariate {name!r} is constant, and is not used.")
        elif twins:
            notes.append(
                f"Covariate {name!r} duplicates {roles.numbers[twins[0]]!r}, and is not used."
            )
        else:
            used.append(position)
    return tuple(used)


def _informative_levels(
    sample: Block, survey: Survey, roles: Roles, notes: list[str]
) -> tuple[int, ...]:
    used: list[int] = []
    for position, (name, levels) in enumerate(zip(roles.levels, survey.levels, strict=True)):
        twins = [i for i in used if _same(sample.levels[i], sample.levels[position])]
        if len(levels.hashes) == 1:
            notes.append(f"Covariate {name!r} is constant or empty, and is not used.")
        elif levels.counts.max() == 1:
            notes.append(f"Covariate {name!r} is unique on each row, and is not used.")
        elif twins:
            notes.append(
                f"Covariate {name!r} duplicates {roles.levels[twins[0]]!r}, and is not used."
            )
        elif len(levels.hashes) >= MAX_LEVELS:
            raise InputError(
                f"Covariate {name!r} has {MAX_LEVELS:,} levels or more, which is the limit. "
                "Group its rare levels, or leave it out."
            )
        else:
            used.append(position)
    return tuple(used)


def _same(first: Floats, second: Floats) -> bool:
    if first[0] != second[0] and first[0] == first[0]:
        return False
    return all(np.array_equal(first[:n], second[:n], equal_nan=True) for n in (200, len(first)))


def _scaling(values: Floats) -> tuple[float, float]:
    """A centre and a scale that a few extreme values do not move."""
    finite = values[np.isfinite(values)].astype(np.float64) / 2
    low, centre, high = np.quantile(finite[:QUANTILE_ROWS], [0.1, 0.5, 0.9], method="nearest")
    half_width = high - low or np.ptp(finite)
    return 2 * centre, half_width if half_width > 1e-300 else 1.0


def _workable_rule(keys: Hashes, rule: FoldRule) -> FoldRule:
    """The first seed from the user's on that leaves every fold something to train on."""
    if rule.folds == 1:
        return rule
    keys = keys[:QUANTILE_ROWS]
    for seed in range(rule.seed, rule.seed + 64):
        candidate = FoldRule(rule.folds, seed)
        if len(keys) - np.bincount(candidate.fold(keys)).max() >= MIN_TRAINING_ROWS:
            return candidate
    raise InputError(
        "Nearly all usable rows share one group or id, so no fold has other rows to learn from. "
        "Give a finer 'group' or 'id', or none."
    )
