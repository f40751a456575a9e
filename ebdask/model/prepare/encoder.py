"""Parsed rows become rows that learners can use. Nothing here depends on an estimate's value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Floats, Hashes, Integers, batches
from ebdask.base.errors import InputError, counted
from ebdask.model.hashing import FoldRule
from ebdask.model.noise.protocol import Noise, statuses
from ebdask.model.numerics.outliers import repeated_codes
from ebdask.model.numerics.weights import SCALING_ROWS
from ebdask.model.prepare.census import MAX_LEVELS, Census
from ebdask.model.prepare.level_text import near_twins
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles
from ebdask.model.rows import FEW_LEVELS, Rows

#: Rows that give a fold's model a mean and a spread, with one to spare. A tiny table has fewer.
MIN_TRAINING_ROWS = 3
#: Standardised covariates stay within this, so that their squares fit in float32.
FARTHEST = 1e15
#: Rows of each covariate that are searched for fillers. They show one on 0.2% of the rows.
FILLER_ROWS = 5_000
#: At a time, so that their float64 values stay in the processor's cache.
ENCODED_ROWS = 65_536


@dataclass(frozen=True)
class Encoder:
    rule: FoldRule
    noise: Noise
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

    def embeddings(self, roles: Roles) -> tuple[tuple[int, ...], ...]:
        """For each of several numbers, its rows of `Rows.numbers`."""
        places = {name: place for place, name in enumerate(self.names(roles))}
        lists = (expansion.names for expansion in roles.expansions if expansion.separator is None)
        found = (tuple(places[name] for name in names if name in places) for names in lists)
        return tuple(columns for columns in found if len(columns) > 1)

    def known_levels(self, roles: Roles) -> dict[str, Hashes]:
        names = (roles.levels[i] for i in self.used_levels)
        return dict(zip(names, self.vocabularies, strict=True))

    def encode(self, parsed: ParsedRows) -> Rows:
        numbers = np.empty((len(self.used_numbers), len(parsed)), np.float32)
        with np.errstate(all="ignore"):
            for out, column, centre, scale in zip(
                numbers, self.used_numbers, self.centres, self.scales, strict=True
            ):
                for batch in batches(len(out), ENCODED_ROWS):
                    centred = parsed.numbers[column][batch] - centre
                    np.multiply(centred, 1 / scale, out=out[batch], casting="unsafe")
                if len(out) and not -FARTHEST < out.min() <= out.max() < FARTHEST:
                    out[np.abs(out) >= FARTHEST] = np.nan
        codes = np.empty((len(self.used_levels), len(parsed)), np.int32)
        for row, column, known in zip(codes, self.used_levels, self.vocabularies, strict=True):
            row[:] = positions_in(known, parsed.levels[column])
        sized = [
            s[c] for s, c in zip(self.log_sizes, codes, strict=True) if len(s) > FEW_LEVELS + 1
        ]
        dispersion, status = self.noise.dispersion(parsed), parsed.status
        if "rounding_unit" in self.noise.parameters:
            status = statuses(parsed.estimate, dispersion)
        return Rows(
            parsed.estimate,
            dispersion,
            parsed.ancillary,
            status,
            self.noise,
            self.rule.fold(parsed.fold_key),
            self.rule.inner_part(parsed.fold_key),
            numbers,
            codes,
            np.array(sized, np.float32).reshape(len(sized), len(parsed)),
            parsed.frame,
            parsed.priority,
        )


def positions_in(known: Integers, values: Integers) -> Integers:
    """Where each value stands in `known`, or −1."""
    return np.asarray(pc.index_in(pa.array(values), pa.array(known)).fill_null(-1))


def fit_encoder(
    sample: ParsedRows, census: Census, roles: Roles, rule: FoldRule
) -> tuple[Encoder, list[str]]:
    """The encoder for a table, and notes on the covariates."""
    notes = [
        f"Covariate {name!r} has {counted(count, 'infinite value')}, treated as missing."
        for name, count in census.infinite_covariates.items()
    ]
    used_numbers = _informative_numbers(sample, roles, notes)
    used_levels = _informative_levels(sample, census, roles, notes)
    notes += _suspect_values(sample, roles)
    scaling = np.array([_scaling(sample.numbers[i]) for i in used_numbers]).reshape(-1, 2)
    noise = sample.noise.fitted(sample.head(SCALING_ROWS), frozenset(roles.measurements))
    vocabularies = tuple(census.levels[i].hashes for i in used_levels)
    centres, scales = scaling.T.copy()
    sizes = tuple(
        np.log(np.append(census.levels[i].counts, 1), dtype=np.float32) for i in used_levels
    )
    used = used_numbers, used_levels
    return Encoder(rule, noise, *used, centres, scales, vocabularies, sizes), notes


def _informative_numbers(sample: ParsedRows, roles: Roles, notes: list[str]) -> tuple[int, ...]:
    used: list[int] = []
    names, owners, by_first_values = roles.numbers, roles.owners, dict[bytes, list[int]]()
    for position, (name, values) in enumerate(zip(names, sample.numbers, strict=True)):
        finite = values[np.isfinite(values)]
        alike = by_first_values.setdefault(values[:FILLER_ROWS].astype(np.float64).tobytes(), [])
        if len(finite) == 0:
            flaw = "is empty"
        elif len(finite) == len(values) and finite.min() == finite.max():
            flaw = "is constant"
        elif twins := [i for i in alike if _same(sample.numbers[i], values)]:
            flaw = f"duplicates {names[twins[0]]!r}"
        else:
            used.append(position)
            alike.append(position)
            continue
        if owners[name] == name:  # Among hundreds of tags, some always are.
            notes.append(f"Covariate {name!r} {flaw}, and is not used.")
    return tuple(used)


def _informative_levels(
    sample: ParsedRows, census: Census, roles: Roles, notes: list[str]
) -> tuple[int, ...]:
    used: list[int] = []
    for position, (name, levels) in enumerate(zip(roles.levels, census.levels, strict=True)):
        twins = [i for i in used if _same(sample.levels[i], sample.levels[position])]
        if len(levels.hashes) == 1:
            notes.append(f"Covariate {name!r} is constant or empty, and is not used.")
        elif roles.unit == (name,):
            notes.append(f"Covariate {name!r} is the unit, and is not used a second time.")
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


def _suspect_values(sample: ParsedRows, roles: Roles) -> Iterator[str]:
    for name, values in zip(roles.numbers, sample.numbers, strict=True):
        if codes := repeated_codes(values[:FILLER_ROWS].astype(np.float64)):
            yield (
                f"Covariate {name!r} often has the value {codes[0]:.12g}. If that stands for no "
                "value, name it in 'missing'."
            )


def notes_on_spellings(spellings: Sequence[frozenset[str]], roles: Roles) -> Iterator[str]:
    for name, texts in zip(roles.levels, spellings, strict=True):
        if twins := near_twins(texts):
            yield (
                f"Covariate {name!r} has levels that differ only in case or spaces, such as "
                f"{twins[0]!r:.60} and {twins[1]!r:.60}. They are kept apart."
            )


def _same(first: Floats, second: Floats) -> bool:
    """Most columns differ at once, so a first value and a first few are compared before all."""
    if first[0] != second[0] and first[0] == first[0]:
        return False
    return all(np.array_equal(first[:n], second[:n], equal_nan=True) for n in (200, len(first)))


def _scaling(values: Floats) -> tuple[float, float]:
    """The median, and half the range from the 10% to the 90% quantile. Halving avoids overflow."""
    finite = values[np.isfinite(values)].astype(np.float64) / 2
    low, centre, high = np.quantile(finite[:SCALING_ROWS], [0.1, 0.5, 0.9], method="nearest")
    half_width = high - low or np.ptp(finite)
    return 2 * centre, half_width if half_width > 1e-300 else 1.0


def workable_rule(keys: Hashes, rule: FoldRule) -> FoldRule:
    """The first seed from the user's on that leaves every fold something to train on."""
    if rule.folds == 1:
        return rule
    keys = keys[:SCALING_ROWS]
    needed = min(MIN_TRAINING_ROWS, len(keys) // 2)
    for seed in range(rule.seed, rule.seed + 64):
        candidate = FoldRule(rule.folds, seed)
        if len(keys) - np.bincount(candidate.fold(keys)).max() >= needed:
            return candidate
    raise InputError(
        "Nearly all usable rows share one group, unit or id, so no fold has other rows to learn "
        "from. Give a finer 'group', 'unit' or 'id', or none."
    )
