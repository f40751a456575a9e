"""The rows as the statistics see them: before their prior means are known, and after."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Columns, Floats, Integers
from ebdask.model.noise.protocol import OK, PRIOR_ONLY, Estimates

#: A column with more levels than this is a random effect rather than a set of indicators.
FEW_LEVELS = 12
#: Any record of rows with a `priority`.
Sampled = TypeVar("Sampled", bound=Columns)


class DesignEffect(NamedTuple):
    """The factors by which shared noise raises the variance of a sum over rows (Kish, 1965)."""

    of_means: float
    of_squares: float


INDEPENDENT = DesignEffect(1.0, 1.0)


def overlap_effect(window: int) -> DesignEffect:
    """For a long series of estimates that each cover so many periods."""
    return DesignEffect(window, (2 * window**2 + 1) / (3 * window))


@dataclass(frozen=True)
class Rows(Estimates):
    """Estimates with their covariates."""

    fold: Integers
    #: From 0 to 9: a second split, for cross-validation inside the training folds.
    inner_part: Integers
    #: Numeric covariates by row of the array: standardised, float32, NaN where missing.
    numbers: Floats
    #: Level codes by row of the array, −1 for a level that the fit did not meet.
    codes: Integers
    #: For each column of many levels, the log of the number of rows in this row's level.
    level_sizes: Floats
    #: The covariates as they came, when a user's regressor is to see them.
    frame: pa.Table | None
    #: A random number that decides when the row joins a sample. Only sampled rows have one.
    priority: Floats | None

    def about(self, prior_mean: Floats) -> "Observed":
        measured = self.estimate, self.dispersion, self.ancillary, self.status, self.noise
        return Observed(*measured, self.fold, prior_mean)

    def with_covariates_of(
        self, others: "Rows", names: Mapping[int, str], level_counts: Sequence[int]
    ) -> "Rows":
        """These covariates, by their places in `Encoder.names`, come from as many other rows."""
        numbers, codes, sizes = self.numbers.copy(), self.codes.copy(), self.level_sizes.copy()
        sized, frame = [i for i, count in enumerate(level_counts) if count > FEW_LEVELS], self.frame
        for position, name in names.items():
            if (level := position - len(numbers)) < 0:
                numbers[position] = others.numbers[position]
            else:
                codes[level] = others.codes[level]
            if level in sized:
                sizes[sized.index(level)] = others.level_sizes[sized.index(level)]
            if frame is not None and others.frame is not None:
                frame = frame.set_column(frame.column_names.index(name), name, others.frame[name])
        return replace(self, numbers=numbers, codes=codes, level_sizes=sizes, frame=frame)


def in_priority_order(rows: Sampled) -> Sampled:
    """A random order that does not depend on the input's, so that any prefix is a sample."""
    return rows.take(np.argsort(_priority(rows)))


def below_priority(rows: Sampled, share: float) -> Sampled:
    """Those that a sample of this share of the table has."""
    return rows.where(_priority(rows) < share)


def _priority(rows: Any) -> Floats:
    assert rows.priority is not None
    return rows.priority


@dataclass(frozen=True)
class Adjustment(Columns):
    """What the other rows of its block show of a row's noise, and of its effect's size.

    The adjusted estimate is offset + noise_left·Z, and its dispersion noise_left·φ. A row without
    data counts as Z = 0 and φ = 1, and has an infinite `noise_left` if nothing forecasts it.
    """

    offset: Floats
    noise_left: Floats
    #: By component of the prior: a shift in the log of its weight.
    component_log_odds: Floats | None = None


@dataclass(frozen=True)
class Pooled(Columns):
    """A row's prior given the other rows of its unit. These replace its fields so named."""

    prior_mean: Floats
    base_spread: Floats
    log_spread: Floats
    slab_log_odds: Floats


@dataclass(frozen=True)
class OwnMixture(Columns):
    """A prior for each row: a point mass at zero, and then normals, down axis 0."""

    #: What the normals are measured in, so that float32 can hold them.
    unit: Floats
    log_weights: Floats
    #: Of the normals alone. The shifts are from the row's prior mean.
    shifts: Floats
    variances: Floats

    def components(self, prior_mean: Floats) -> tuple[Floats, Floats, Floats]:
        """As `Mixture.components`."""
        means, variances = np.zeros((2, *self.log_weights.shape))
        means[1:], variances[1:] = (
            prior_mean + self.unit * self.shifts,
            self.unit**2 * self.variances,
        )
        return self.log_weights.astype(np.float64), means, variances


@dataclass(frozen=True)
class Observed(Estimates):
    """Estimates with their prior means m: all that a prior, or a posterior, needs of them."""

    fold: Integers
    prior_mean: Floats
    #: The log of a factor on the row's prior variance, if that varies.
    log_spread: Floats | None = None
    #: A shift in the log-odds that the row's effect is not zero, if that varies.
    slab_log_odds: Floats | None = None
    #: By component: a shift in the log of its weight, from the sizes of the experiment's effects.
    component_log_odds: Floats | None = None
    #: A further factor on the prior variance, for how much the rows of a unit leave unknown.
    base_spread: Floats | None = None
    # What a structure adds, in the order in which they apply.
    pooled: Pooled | None = None
    adjustment: Adjustment | None = None
    own_mixture: OwnMixture | None = None

    def with_pooled_prior(self) -> "Observed":
        return self if self.pooled is None else replace(self, pooled=None, **vars(self.pooled))

    def adjusted(self) -> "Observed":
        """The rows with all that their block adds. Posteriors are taken from these."""
        rows = self.with_pooled_prior()
        if self.adjustment is None:
            return rows
        offset, left = self.adjustment.offset, self.adjustment.noise_left
        rows = replace(rows, adjustment=None, component_log_odds=self.adjustment.component_log_odds)
        if (is_forecast := (self.status == PRIOR_ONLY) & (left < np.inf)).any():
            rows = replace(
                rows,
                estimate=np.where(is_forecast, 0, self.estimate),
                dispersion=np.where(is_forecast, 1, self.dispersion),
                status=np.where(is_forecast, np.int8(OK), self.status),
            )
        left = np.where(rows.status == OK, left, 1)
        estimate = offset + left * rows.estimate
        return replace(rows, estimate=estimate, dispersion=left * rows.dispersion)

    @property
    def residual(self) -> Floats:
        return self.estimate - self.prior_mean

    @property
    def noise_variance(self) -> Floats:
        """σ² = φ·V(m)."""
        return self.noise.variance_function(self.prior_mean) * self.dispersion

    @property
    def spread(self) -> Floats | float:
        """What a prior's variances are multiplied by for each row: its unit, times any spread."""
        unit = self.noise.prior_unit(self, self.prior_mean)
        if self.base_spread is not None:
            unit = unit * self.base_spread.astype(np.float64)
        return unit if self.log_spread is None else unit * np.exp(self.log_spread, dtype=np.float64)
