"""What a family of noise provides. The rest of the package knows no more of it than this.

As in a generalised linear model, Var(Z | μ) = φ·V(μ), with a dispersion φ for each row and a
variance function V for the family. A prior is a mixture of the family's conjugate distributions,
each given by its mean and variance. Arrays of these have components on axis 0 and rows on axis 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from ebdask.base.arrays import Columns, Floats, Integers, Mask
from ebdask.base.errors import InputError
from ebdask.model.noise.dispersion import fit_dispersion
from ebdask.model.noise.inputs import InputColumns
from ebdask.model.noise.space import EffectSpace

#: Only a table with arms has the last.
STATUSES = ("ok", "exact", "prior_only", "control")
OK, EXACT, PRIOR_ONLY, CONTROL = range(4)


@dataclass(frozen=True)
class Estimates(Columns):
    """What every record of rows starts with."""

    estimate: Floats
    #: φ. It is 0 for an exact row, and infinite or NaN if the noise is unknown.
    dispersion: Floats
    #: Further columns that only the family reads.
    ancillary: list[Floats]
    status: Integers
    noise: "Noise"


AnyRows = TypeVar("AnyRows", bound=Estimates)


def statuses(estimate: Floats, dispersion: Floats) -> Integers:
    status = np.where(dispersion == 0, np.int8(EXACT), np.int8(OK))
    status[np.isnan(estimate) | ~np.isfinite(dispersion)] = PRIOR_ONLY
    return status


class Sampling(NamedTuple):
    """How each estimate scatters, judged from its own row alone. Lifts are built from this."""

    variance: Floats
    #: The variance's degrees of freedom, and the sample's size. Either is None if it is not known.
    degrees: Floats | None = None
    size: Floats | None = None


class Distributions(Protocol):
    """A conjugate distribution for each component and row."""

    @property
    def means(self) -> Floats: ...
    @property
    def variances(self) -> Floats: ...
    def cdf(self, x: Floats | float) -> Floats: ...
    def density(self, x: Floats) -> Floats: ...
    def select(self, index: tuple[slice, slice | Integers]) -> Self: ...

    def tails(self, x: float) -> tuple[Floats, Floats]:
        """P(μ ≤ x) and P(μ > x), each with full relative accuracy when it is tiny."""

    def bracket(self, probability: Floats | float) -> tuple[Floats, Floats]:
        """For each row, bounds on every component's quantile, and so on any mixture's."""

    def averaged(self, mean: Floats, variance: Floats) -> Self:
        """Equally weighted components that stand for the average of these, given its moments."""

    def as_normals(self, weights: Floats) -> tuple[Floats, Floats, Floats] | None:
        """The weights, means and variances of the normals that this mixture is, if it is one."""


class RiskTerms(NamedTuple):
    """By row, what Stein's estimate of the risk needs."""

    #: Two estimates of Var(Z | μ): an unbiased one, and the steadier posterior mean.
    unbiased_variance: Floats
    expected_variance: Floats
    #: The variance of (Z − μ)² less the first of these: 2σ⁴ for Gaussian noise.
    scatter: Floats
    #: The derivative of the posterior mean in Z.
    slope: Floats


class StatedErrors(Protocol):
    """What the checks of a stated standard error need."""

    def normal_scores(self, rows: Estimates, mean: Floats) -> Floats:
        """Residuals that noise alone would make standard normal."""

    def test_statistics(self, rows: Estimates) -> Floats:
        """As z values, the tests of μ = 0 that a user would run."""


@dataclass(frozen=True)
class Noise(ABC):
    #: The name of its file.
    family: str
    #: What the options state, and what `fitted` and `calibrated` estimated. A stored model holds
    #: these, so their keys stay.
    parameters: Mapping[str, float]

    space: ClassVar[EffectSpace] = EffectSpace()
    #: Whether Z − μ is near normal where there are enough data. Only then can residuals show a
    #: prior's shape, or an edge that noise should have blurred.
    has_normal_residuals: ClassVar[bool] = True

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """What its `Estimates.ancillary` columns hold. A run stores them under these names."""
        return ()

    @property
    def is_selected(self) -> bool:
        return "selected_side" in self.parameters

    @property
    def withheld(self) -> range:
        """The counts that a missing one stands for."""
        return range(0)

    @property
    def inflation(self) -> float:
        """The factor on all variances that `calibrated` found."""
        return self.parameters.get("dispersion", 1.0)

    @property
    def note(self) -> str | None:
        """What the user should hear of how `calibrated` changed the noise."""
        if "dispersion" not in self.parameters:
            return None
        margin = 2 * self.relative_error * self.inflation
        return (
            f"The dispersion is estimated at {self.inflation:.3g} ± {margin:.2g}, and 'se' "
            "includes it. That assumes that true effects vary alike in noisy and precise rows."
        )

    def with_parameters(self, **found: float) -> Self:
        return replace(self, parameters={**self.parameters, **found})

    @property
    def stated(self) -> StatedErrors | None:
        """None unless the user states the noise's size. If so it may be wrong, and is checked."""
        return None

    @property
    def prior_sample_rows(self) -> int:
        """Rows that choose a prior's shape: as many as keep its many likelihoods quick."""
        return 40_000

    @property
    def squares_are_sufficient(self) -> bool:
        """Whether squared residuals and σ² are all that a one-component prior needs of the rows."""
        return False

    @property
    def relative_error(self) -> float:
        """The standard error, as a share, of a factor that all rows' variances have in common."""
        return self.parameters.get("relative_error", 0.0)

    @abstractmethod
    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        """The estimates, the dispersions and any ancillary columns, with the rules they obey."""

    def read(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        """As `parse`, with the option `dispersion` applied."""
        if "dispersion" not in columns.given:
            return self.parse(columns)
        factor = columns.numbers("dispersion")
        columns.forbid(factor <= 0, "dispersion", "impossible value", "It must be positive.")
        estimate, dispersion, ancillary = self.parse(columns)
        factor = np.where(factor > 0, factor, np.nan)
        return estimate, dispersion * factor, self._inflated_ancillary(ancillary, factor)

    def _inflated_ancillary(self, ancillary: list[Floats], factor: Floats) -> list[Floats]:
        return ancillary

    def fitted(self, sample: Estimates, given: frozenset[str]) -> Self:
        """This family with its parameters fitted. All folds share them, so Z must not be read."""
        return self

    def calibrated(self, rows: Estimates, mean: Floats | float) -> "Noise":
        """The noise with the parameters that only the scatter of Z about `mean` can show."""
        if "fits_dispersion" not in self.parameters:
            return self
        means, rows = (mean + np.zeros(len(rows)))[rows.status == OK], rows.where(rows.status == OK)
        if not len(rows) or np.ptp(rows.dispersion) <= 1e-9 * rows.dispersion.max():
            raise InputError(
                "The dispersion is estimated from how the scatter grows with the noise, but all "
                "rows are equally precise. Give 'dispersion' as a number or a column."
            )
        factor, error, pivot, _ = fit_dispersion(*self.scatter(rows, means)).kept_positive()
        return self.with_parameters(
            dispersion=factor, relative_error=error / factor, pivot_variance=factor * pivot
        )

    def scatter(self, rows: Estimates, mean: Floats) -> tuple[Floats, Floats]:
        """The squared residuals and the noise variances, both in the unit of A."""
        unit = self.prior_unit(rows, mean)
        variances = self.variance_function(mean) * rows.dispersion
        return (rows.estimate - mean) ** 2 / unit, variances / unit

    def corrected(self, rows: AnyRows, mean: Floats | float) -> AnyRows:
        """Encoded rows under this calibrated noise, given their prior means."""
        if self.inflation == 1:
            return replace(rows, noise=self)
        return replace(rows, dispersion=self.inflation * rows.dispersion, noise=self)

    def dispersion(self, parsed: Estimates) -> Floats:
        """The parsed dispersions, corrected by what `fitted` found."""
        return parsed.dispersion

    @abstractmethod
    def variance_function(self, mean: Floats | float) -> Floats | float: ...

    def normal_scores(self, rows: Estimates, mean: Floats) -> Floats:
        """Residuals that noise alone makes nearly standard normal: 2(√k − √λ) for a count k."""
        variances = (self.variance_function(at) for at in (rows.estimate, mean))
        first, second = (np.sqrt(np.maximum(variance, 0)) for variance in variances)
        sd = np.sqrt(rows.dispersion) * (first + second) / 2
        return np.asarray((rows.estimate - mean) / np.maximum(sd, 1e-300))

    def prior_unit(self, rows: Estimates, mean: Floats) -> Floats | float:
        """What a prior's variances are proportional to, for rows with these prior means."""
        return 1.0

    def is_stated_as_zero(self, rows: Estimates) -> Mask:
        """The rows whose input stated a noise of 0, even if moderation then gave them some."""
        return np.asarray(rows.status == EXACT)

    def is_withheld(self, rows: Estimates) -> Mask:
        """The rows whose estimate only stands in for a range."""
        return np.zeros(len(rows), bool)

    def expected_estimate(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """Z or, where it is withheld, its mean within its range under this prior."""
        return rows.estimate

    def inverse_sizes(self, rows: Estimates) -> Floats | None:
        """One over each row's sample size, if that is known. Unlike σ, it never depends on Z."""
        return None

    def spread_level(self, rows: Estimates) -> Floats | None:
        """A value of each row that a prior's spread may follow, in place of its size or σ²."""
        return None

    @abstractmethod
    def sampling(self, parsed: Estimates, effect: Floats) -> Sampling:
        """The rows' sampling variances, if these were their true effects."""

    def pooled(self, parsed: Estimates, code: Integers) -> Estimates:
        """One estimate for each code from 0 up, from rows with data that measure the same thing."""
        precision = 1 / np.maximum(parsed.dispersion, 1e-300)
        share = precision / (total := np.bincount(code, precision))[code]
        estimate, dispersion = np.bincount(code, share * parsed.estimate), (total < 1e299) / total
        ancillary = self._pooled_ancillary(parsed, code, share)
        return Estimates(estimate, dispersion, ancillary, statuses(estimate, dispersion), self)

    def _pooled_ancillary(self, parsed: Estimates, code: Integers, share: Floats) -> list[Floats]:
        return []

    def lift_family(self, is_relative: bool) -> str:
        """The family of an arm's lift over its control."""
        return "lift" if is_relative else self.family

    def from_sampling(self, sampling: Sampling) -> tuple[Floats, list[Floats]]:
        """The dispersions and ancillary columns of lifts, as `parse` would give them."""
        return sampling.variance, []

    @abstractmethod
    def unshrunk(self, parsed: Estimates) -> Any:
        """A SciPy distribution of each effect given its own row alone, under a vague prior."""

    @abstractmethod
    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        """log ∫ p(Z | μ) dG(μ) for the conjugate G, but for a term that is free of G."""

    @abstractmethod
    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """`log_marginal`, and its derivatives in the mean and the log variance."""

    def log_kept(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """log P(such a row reaches the table), with derivatives as in `log_marginal_gradient`."""
        zeros = np.zeros(np.broadcast(mean, variance, rows.estimate).shape)
        return zeros, zeros, zeros

    def own_scores(self, rows: Estimates, threshold: Floats) -> Floats:
        """As z values, the tests of μ = threshold that each row allows on its own."""
        return self.normal_scores(rows, threshold)

    def kurtosis_scores(self, standardised: Floats) -> Floats | None:
        """Scores for the residuals' fourth moment, if the family has them.

        Under a one-component prior they have mean 0 and variance 1.
        """
        return None

    @abstractmethod
    def conjugate(self, mean: Floats, variance: Floats) -> Distributions: ...

    @abstractmethod
    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        """Bayes' rule, and the weight that the prior's mean keeps: 1 where φ is infinite."""

    def posterior_and_marginal(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats, Floats]:
        """`posterior` and `log_marginal`, which may share their work."""
        return *self.posterior(rows, mean, variance), self.log_marginal(rows, mean, variance)

    @abstractmethod
    def risk_terms(self, rows: Estimates, mean: Floats, variance: Floats) -> RiskTerms:
        """For rows whose posteriors have these moments."""

    def stein_slope(
        self, rows: AnyRows, rule: Callable[[AnyRows], Floats], derivative: Floats
    ) -> Floats:
        """What the unbiased variance must be multiplied by to estimate Cov(rule, Z) without bias.

        By Stein's lemma, under Gaussian noise it is the rule's `derivative` in Z.
        """
        return derivative
