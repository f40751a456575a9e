"""Each row's posterior, as an object that every output column and answer is read from."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import logit, ndtri

from ebdask.base.arrays import Floats
from ebdask.model.kernels import COMPILED_NORMALS, COMPILED_ROWS, as_kernel_input
from ebdask.model.noise.protocol import EXACT, Distributions
from ebdask.model.posterior.update import PosteriorMixture, allow_for_estimation, update
from ebdask.model.priors.mixture import Mixture, moments
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed

#: Enough for bisection alone to reach float64's precision.
MOST_STEPS = 50
#: On the probit scale. The step taken after a miss this small squares it.
TOLERANCE = 2e-3
GUESSING_STEPS = 4


class Posterior:
    """The distribution of each row's true effect, on the working scale.

    `mean` takes the fitted prior as known. All else also allows for the error in that prior.
    Arguments are one number, or an array with one for each row.
    """

    def __init__(self, rows: Observed, prior: Prior) -> None:
        self.given, self.rows, self.prior = rows, rows.adjusted(), prior
        #: With the fitted prior taken as known.
        self.plug_in = update(self.rows, prior)
        self.mixture = allow_for_estimation(self.plug_in, self.rows, prior)
        self._is_exact = self.rows.status == EXACT

    @property
    def mean(self) -> Floats:
        return self.unless_exact(self.mixture.mean, self.rows.estimate)

    @property
    def sd(self) -> Floats:
        return self.unless_exact(np.sqrt(self.mixture.variance), 0.0)

    def cdf(self, x: Floats | float) -> Floats:
        """P(μ ≤ x), in the distribution that intervals are taken from."""
        at_zero, weights, components = self._continuous_part
        below = at_zero * (np.asarray(x) >= 0) + (weights * components.cdf(x)).sum(axis=0)
        return self.unless_exact(below.clip(0, 1), self.rows.estimate <= x)

    def quantile(self, probability: Floats | float) -> Floats:
        """The inverse of `cdf`, for probabilities strictly between 0 and 1."""
        at_zero, weights, components = self._continuous_part
        if not np.any(at_zero):
            found = quantile(weights, components, probability)
            return self.unless_exact(found, self.rows.estimate)
        # A quantile is 0 if the point mass spans its probability, and otherwise lies in the slab.
        negative = _sides(weights, components, 0.0, has_null=False)[2]
        mass = weights.sum(axis=0) + 1e-300
        in_slab = np.where(probability < negative, probability, probability - at_zero) / mass
        is_zero = (negative <= probability) & (probability <= negative + at_zero)
        found = quantile(weights / mass, components, in_slab.clip(1e-12, 1 - 1e-12))
        return self.unless_exact(np.where(is_zero, 0, found), self.rows.estimate)

    def draws(self, count: int, random: np.random.Generator) -> Floats:
        """`count` draws down axis 0. Rows are drawn independently, even if they share errors."""
        uniforms = random.random((count, len(self.rows))).clip(1e-12, 1 - 1e-12)
        return np.array([self.quantile(each) for each in uniforms]).reshape(uniforms.shape)

    def parts(self) -> tuple[Floats, Floats, Floats]:
        """The components' weights, means and variances. A point mass has a variance of 0."""
        weights, components = self.mixture.weights, self.mixture.components
        is_slab = (np.arange(len(weights)) >= self.prior.mixture.has_null)[:, None]
        means = self.unless_exact(components.means * is_slab, self.rows.estimate)
        return weights, means, self.unless_exact(components.variances * is_slab, 0.0)

    def sides(self, threshold: float, no_effect: float | None = None) -> Floats:
        """P(μ > t), P(μ ≥ t) and P(μ ≤ t), each accurate in its own tail.

        They are more cautious than `cdf`: they allow that the table may hold no effects at all.
        Those would lie at the fit's own threshold, which is `no_effect` if it is not t.
        """
        rows, prior = self.rows, self.prior
        sides = _sides(
            self.mixture.weights, self.mixture.components, threshold, prior.mixture.has_null
        )
        if prior.no_signal:
            chance = prior.no_signal.probability
            if_none = _without_signal(rows, prior, threshold if no_effect is None else no_effect)
            theirs = _sides(if_none.weights, if_none.components, threshold, has_null=False)
            mixed = (1 - chance) * sides + chance * theirs
            # That chance may make a sign less sure, but never surer.
            if prior.mixture.has_null:  # Mass may only leave either side, for the point at 0.
                sides = np.array([np.minimum(sides[0], mixed[0]), *np.maximum(sides, mixed)[1:]])
            else:
                sides = mixed.clip(np.minimum(sides, 0.5), np.maximum(sides, 0.5))
        known = [rows.estimate > threshold, rows.estimate >= threshold, rows.estimate <= threshold]
        return self.unless_exact(sides, np.array(known))

    def unless_exact(self, values: Floats, if_exact: Floats | float) -> Floats:
        """A row without noise is its own effect, whatever the prior."""
        return np.where(self._is_exact, if_exact, values) if self._is_exact.any() else values

    @cached_property
    def _continuous_part(self) -> tuple[Floats | float, Floats, Distributions]:
        """The mass at exactly 0, and the other components with their weights."""
        weights, components = self.mixture.weights, self.mixture.components
        if self.prior.null_variance:  # A point mass that was only inferred is given a width.
            variances = components.variances.copy()
            variances[0] += self.prior.null_variance
            return 0.0, weights, self.rows.noise.conjugate(components.means, variances)
        if self.prior.mixture.has_null:
            return weights[0], weights[1:], components.select(np.s_[1:, :])
        return 0.0, weights, components


def _without_signal(rows: Observed, prior: Prior, threshold: float) -> PosteriorMixture:
    assert prior.no_signal is not None
    rows = replace(rows, prior_mean=np.full(len(rows), threshold), log_spread=None)
    narrow = Mixture.single(prior.no_signal.variance)
    return update(rows, Prior(prior.name, prior.reason, narrow, prior.bulk_radius, np.empty(0)))


def _many_normals(weights: Floats, components: Distributions) -> list[Floats] | None:
    """The mixture as a kernel takes it, if it is of normals and they are enough to pay for one."""
    normals = components.as_normals(weights)
    if normals is None or (weights.shape[1] < COMPILED_ROWS and normals[0].size < COMPILED_NORMALS):
        return None
    return [as_kernel_input(part) for part in normals]


def _sides(weights: Floats, components: Distributions, threshold: float, has_null: bool) -> Floats:
    if normals := _many_normals(weights, components):
        from ebdask.model.kernels.mixtures import mixture_sides

        return np.asarray(mixture_sides(*normals, float(threshold)).clip(0, 1))
    below, above = components.tails(threshold)
    at_least, means, is_point = above, components.means, components.variances == 0
    if has_null:  # No beta or gamma distribution is quite a point at 0.
        is_null = (np.arange(len(means)) == 0)[:, None]
        means, is_point = np.where(is_null, 0, means), is_point | is_null
    if is_point.any():
        at_least = np.where(is_point, means >= threshold, above)
        above = np.where(is_point, means > threshold, above)
        below = np.where(is_point, means <= threshold, below)
    return np.array([(weights * p).sum(axis=0) for p in (above, at_least, below)]).clip(0, 1)


def _guess(
    weights: Floats,
    components: Distributions,
    mean: Floats,
    sd: Floats,
    probability: Floats | float,
) -> Floats:
    """The standardised quantile if the components were normal, by the same search in float32.

    Waissi and Rossin's (1996) logistic form of Φ is within 5e-5, and many times quicker.
    """
    sd = sd + 1e-300
    slope = (sd / (np.sqrt(components.variances) + 1e-6 * sd)).astype(np.float32)
    centre = ((components.means - mean) / sd).clip(-1e6, 1e6).astype(np.float32)
    shares, goal = (
        weights.clip(1e-12).astype(np.float32),
        np.asarray(logit(probability), np.float32),
    )
    x = np.broadcast_to(ndtri(probability), mean.shape).astype(np.float32)
    reach = np.sqrt(np.exp(goal))  # By Cantelli's inequality.
    low, high, densities = np.zeros_like(x) - 1 / reach, np.zeros_like(x) + reach, shares * slope
    for _ in range(GUESSING_STEPS):
        z = ((x - centre) * slope).clip(-6, 6)
        square = z * z
        below = 1 / (1 + np.exp(z * ((0.000781 * square - 0.074124) * square - 1.595208)))
        cdf = np.einsum("ki,ki->i", shares, below).clip(1e-7, 1 - 1e-7)
        density = np.einsum("ki,ki->i", densities, np.exp(-0.5 * square)) * 0.398942 + 1e-12
        miss = np.log(cdf / (1 - cdf)) - goal
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        x = x - miss * cdf * (1 - cdf) / density
        x = np.where((low <= x) & (x <= high), x, (low + high) / 2)
    return x


def quantile(weights: Floats, components: Distributions, probability: Floats | float) -> Floats:
    """Newton's method on the probit scale, where a mixture is nearly a line; else bisection.

    This runs on every row, and SciPy's array solvers either use no derivative or keep no bracket.
    """
    if (normals := _many_normals(weights, components)) and len(normals[0]) > 1:
        from ebdask.model.kernels.mixtures import mixture_quantiles

        goals = (np.full(weights.shape[1], scale(probability)) for scale in (logit, ndtri))
        return np.asarray(mixture_quantiles(*normals, *goals))
    low, high = components.bracket(probability)
    if np.array_equal(low, high):
        return low
    mean, variance = moments(weights, components.means, components.variances)
    goal, sd = np.broadcast_to(ndtri(probability), mean.shape), np.sqrt(variance)
    x = mean + sd * _guess(weights, components, mean, sd, probability)
    x = np.where((low < x) & (x < high), x, (low + high) / 2)
    found, active = x.copy(), np.arange(len(x))
    for _ in range(MOST_STEPS):
        probit = ndtri((weights * components.cdf(x)).sum(axis=0).clip(1e-300, 1 - 1e-16))
        slope = (weights * components.density(x)).sum(axis=0) + 1e-300
        miss = probit - goal
        low, high = np.where(miss < 0, x, low), np.where(miss < 0, high, x)
        with np.errstate(over="ignore"):
            x = x - miss * np.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi) / slope
        is_inside = (low <= x) & (x <= high) & (np.abs(miss) < 5)
        x = np.where(is_inside, x, (low + high) / 2)
        found[active] = x
        going = np.flatnonzero(((np.abs(miss) > TOLERANCE) | ~is_inside) & (high - low > 1e-7 * sd))
        if len(going) == 0:
            break
        active, x, low, high, goal, sd = (v[going] for v in (active, x, low, high, goal, sd))
        weights, components = weights[:, going], components.select((slice(None), going))
    return found
