"""A total's columns, and which of them name groups rather than choices made on the estimates.

A group's residuals show its level. Those of rows that were chosen for their estimates show only the
winner's curse, so taking such a choice for a group would undo the correction.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from ebdask.answers.scope import Scope, StoredRows, log
from ebdask.base.arrays import Floats, Hashes, Mask
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_number_type, is_text
from ebdask.base.errors import InputError, counted, did_you_mean
from ebdask.io.read.where.terms import Term, columns_of, spelled_as
from ebdask.model.hashing import MISSING, combine, hash_column, scrambled
from ebdask.model.output import renamed_columns
from ebdask.model.prepare.chunks import FALSE, TRUE
from ebdask.model.prepare.column_names import spellings, split_names

#: Text with so few values may record a decision. With so few rows for each, it lists single cases.
MOST_DECISIONS, LEAST_GROUP_ROWS = 3, 10
#: A column that is blank more often, or a weight that is 0, may mark the rows that were not chosen.
MOST_BLANK = 0.25
#: A label follows the estimates if it changes along their order under this share as often as it
#: does once they have had their noise again, and then at least so many times.
MOST_CHANGES, LEAST_RENOISED_CHANGES = 0.35, 8


@dataclass(frozen=True)
class Grouping:
    condition: Term | None
    by: tuple[str, ...]
    weight: str | None
    #: Of these three, what was fixed before the estimates were known.
    condition_is_fixed: bool = False
    fixed_by: tuple[str, ...] = ()
    weight_is_fixed: bool = False
    #: The columns that make the groups, and that the learner did not have.
    unknown: tuple[str, ...] = ()
    #: The variance of the levels that it fitted to the others, over A.
    fitted_spread: float = 0.0

    @staticmethod
    def parse(
        scope: Scope, where: str | None, by: tuple[str, ...], weight: str | None
    ) -> "Grouping":
        schema, condition = scope.run.schema, None
        if where is not None:
            from ebdask.io.read.where.parsing import parse_condition  # Slow to import.

            condition = spelled_as(parse_condition(where), schema.names)
            for name in columns_of(condition):
                _column("where", name, scope, is_exact=True)
        by = tuple(dict.fromkeys(_column("by", n, scope) for n in split_names(by, schema.names)))
        for name in by:
            if pa.types.is_nested(schema.field(name).type):
                raise InputError(
                    f"Option 'by' takes plain values, but {name!r} holds lists or structs."
                )
        if weight is not None:
            kind = schema.field(weight := _column("weight", weight, scope)).type
            if not (is_number_type(kind) or pa.types.is_boolean(kind)):
                raise InputError(f"Option 'weight' takes numbers, but {weight!r} is {kind}.")
        found = Grouping(condition, by, weight)
        found.passes(schema.empty_table())  # Refuses types that do not fit.
        return found

    @property
    def has_levels(self) -> bool:
        return self.condition_is_fixed or bool(self.fixed_by) or self.weight_is_fixed

    def warn_of_shifts(self) -> None:
        """No table can rule out that a column records a choice which partly followed the data."""
        if names := self.unknown or [self.weight] * self.weight_is_fixed:
            log.warning(
                "Some totals were moved toward their raw ones, since the model missed differences "
                "by %s. That is right if it was fixed before the estimates were known. If it "
                "records a choice that rested on them, give that as a column of true and false.",
                " and ".join(map(repr, names)),
            )

    def passes(self, table: pa.Table) -> Mask:
        if self.condition is None:
            return np.ones(len(table), bool)
        from ebdask.io.read.where.rows import truth_of

        return np.asarray(truth_of(self.condition, table).fill_null(False), bool)

    def weights(self, table: pa.Table, is_chosen: Mask) -> Floats:
        """Only a chosen row needs one. Any other that has none gets 0."""
        if self.weight is None:
            return np.ones(len(table))
        weight = to_numbers(table[self.weight])[0].astype(np.float64)
        if len(bad := np.flatnonzero(is_chosen & ~np.isfinite(weight))):
            first = f"{table.column_names[0]} {table.column(0)[int(bad[0])].as_py()!s:.60}"
            found = counted(len(bad), "missing or infinite weight")
            raise InputError(
                f"Column {self.weight!r} has at least {found} "
                f"(first: {first}). Fill them in, or leave those rows out with 'where'."
            )
        return np.where(np.isfinite(weight), weight, 0)

    def keys(self, table: pa.Table, passes: Mask) -> tuple[Hashes, Hashes]:
        """For each row: the key of its total, and that of its group."""
        hashes = {name: hash_column(table[name]) for name in self.by}
        start = np.zeros(len(table), np.uint64)
        in_condition = (passes & self.condition_is_fixed).astype(np.uint64)
        fixed = (hashes[name] for name in self.fixed_by)
        return combine([start, *hashes.values()]), combine([in_condition, *fixed])

    def judged(self, sample: StoredRows, scope: Scope) -> "Grouping":
        """With what was fixed beforehand, going by the columns' kinds and by this sample."""
        if not scope.has_unbiased_estimates:
            return self
        roles, renamed, table = scope.model.roles, renamed_columns(scope.model), sample.output
        carried, covariates, keys = (
            {renamed.get(name, name) for name in names}
            for names in (roles.carried, roles.covariates, roles.keys)
        )
        orders = list(_orders(sample, scope))

        def is_fixed(name: str, labels: Hashes | Mask) -> bool:
            if name in covariates or name not in carried:
                return name in covariates
            return not _is_flag(table[name]) and not _follows_the_estimates(labels, orders)

        fixed_by = tuple(name for name in self.by if is_fixed(name, hash_column(table[name])))
        for name in carried.intersection(self.by).difference(fixed_by):
            log.warning(
                "Column %r may record a choice that was made on the estimates, so its totals are "
                "corrected for the winner's curse. If it was fixed before them, fit with it as a "
                "covariate.",
                name,
            )
        weight = self.weights(table, np.zeros(len(table), bool))
        is_heavy = weight > np.median(weight) if len(weight) else weight > 0
        weight_is_fixed = self.weight is not None and is_fixed(self.weight, is_heavy)
        weight_is_fixed &= bool(np.sum(weight == 0) <= MOST_BLANK * len(weight))
        named = [] if self.condition is None else columns_of(self.condition)
        condition_is_fixed = bool(named) and all(
            is_fixed(name, self.passes(table))
            and (name in covariates or (name not in keys and _names_groups(table[name])))
            for name in named
        )
        fixed = dict.fromkeys([*fixed_by, *named * condition_is_fixed])
        return replace(
            self,
            condition_is_fixed=condition_is_fixed,
            fixed_by=fixed_by,
            weight_is_fixed=weight_is_fixed,
            unknown=tuple(name for name in fixed if name not in covariates),
            fitted_spread=_fitted_spread(fixed, sample, scope),
        )


def _column(option: str, name: str, scope: Scope, is_exact: bool = False) -> str:
    names, roles = scope.run.schema.names, scope.model.roles
    if len(found := spellings(name, names)) != 1 or (is_exact and name not in names):
        hint = did_you_mean(name, names) or " Text goes in single quotes." * is_exact
        raise InputError(
            f"Option {option!r} names {name!r}, which is not a column of the output."
            f"{hint * (not spellings(name, roles.columns))} To use a column of the input, fit with "
            "it in 'keep'."
        )
    if renamed := renamed_columns(scope.model).get(found[0]):
        log.warning(
            "Column %r is the one that ebdask writes. The input's is %r.", found[0], renamed
        )
    return found[0]


def _is_flag(column: pa.ChunkedArray) -> bool:
    """Whether it holds only true and false, or is often blank, as a date of launch would be."""
    spelled = [text for word in (*TRUE, *FALSE) for text in (word, word.title(), word.upper())]
    hashes, flags = hash_column(column), [*hash_column(pa.array(spelled)), MISSING]
    return bool(np.isin(hashes, flags).all() or np.mean(hashes == MISSING) > MOST_BLANK)


def _names_groups(column: pa.ChunkedArray) -> bool:
    values = len(np.unique(hash_column(column)))
    return is_text(column.type) and MOST_DECISIONS < values <= len(column) / LEAST_GROUP_ROWS


def _fitted_spread(columns: Collection[str], sample: StoredRows, scope: Scope) -> float:
    renamed, explanation = renamed_columns(scope.model), scope.own.explanation
    if explanation is None or scope.summary.get("scored") or not len(sample):
        return 0.0
    curves = (c for c in explanation.curves if renamed.get(c.covariate, c.covariate) in columns)
    rows = sample.moments(scope.light)
    variance = np.mean(np.maximum(rows.prior_variance, rows.sd**2)) + 1e-200
    return float(sum(curve.effects[0].var() for curve in curves) / variance)


def _orders(sample: StoredRows, scope: Scope) -> Iterator[Floats]:
    """For each value that rows may be chosen by: the noisy rows in its order, and once renoised."""
    rows = sample.moments(scope.light)
    noisy, rows = np.flatnonzero(rows.is_noisy), rows.where(rows.is_noisy)
    se, null = np.sqrt(rows.noise_variance), scope.model.reporting.threshold
    noise = se * ndtri(scrambled(len(rows)).clip(1e-9))
    z, moved = (rows.estimate - null) / se, (1 - rows.shrinkage) * noise
    sureness = (rows.mean - null) / (rows.sd + 1e-300)
    for value, change in [
        (z, noise / se),
        (rows.estimate, noise),
        (rows.mean, moved),
        (sureness, moved / (rows.sd + 1e-300)),
    ]:
        yield noisy[np.argsort([value, value + change], axis=1)]


def _follows_the_estimates(labels: Hashes | Mask, orders: list[Floats]) -> bool:
    """What depends on the true effects alone is blurred by the noise, and so changes smoothly."""
    changes = (np.count_nonzero(labels[o][:, 1:] != labels[o][:, :-1], axis=1) for o in orders)
    return any(far >= LEAST_RENOISED_CHANGES and near < MOST_CHANGES * far for near, far in changes)
