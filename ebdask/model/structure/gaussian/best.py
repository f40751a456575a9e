"""`prob_best`: the probability that an arm is the best of its experiment."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.noise.protocol import CONTROL
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.structure.gaussian.contrasts import MomentMatched, Residuals
from ebdask.model.structure.grids import arm_grids
from ebdask.model.structure.protocol import Members, MetricPrior

#: Points of the integral, from where the best arm could lie to where none does. They are densest
#: at the low end, where any arm that is far more precise than the others lies, if it matters.
POINTS = np.array([1e-5, 0.004, *np.linspace(0, 1, 21)[1:] ** 1.4], np.float32)
#: Standard deviations beyond which an arm is taken not to reach.
REACH = 3.7
#: From this z on, the sign is sure, and an arm's mean says more than its sign's probability.
SURE_SIGN = 2.5


def prob_best_of_posteriors(
    members: Members,
    priors: Sequence[MetricPrior],
    contest: Integers,
    loading: Floats,
    sign: int,
    has_control: bool,
) -> Floats:
    """NaN for a metric without a fit. If a control has several rows, they split its share."""
    mean, sd = np.zeros((2, len(members)))
    for _, positions, rows, prior in members.by_metric(priors):
        # Each lift is taken as normal, and turned so that higher is better.
        posterior = Posterior(rows, prior)
        (above, at_least, _), sd[positions] = posterior.sides(0.0), posterior.sd
        beats_control = above if sign > 0 else 1 - at_least
        mean[positions] = sign * posterior.mean
        if has_control:
            mean[positions] = normal_stand_in(mean[positions], sd[positions], beats_control)
    is_control = members.rows.status == CONTROL
    controls, arms = np.bincount(contest, is_control), np.flatnonzero(~is_control)
    of_arms, of_controls = probability_best(
        contest[arms], mean[arms], sd[arms], loading[arms], len(controls), has_control
    )
    found = (of_controls / np.maximum(controls, 1))[contest]
    found[arms] = of_arms
    return np.where(members.metric >= 0, found, np.nan)


def prob_best_among_arms(
    members: Members,
    priors: Sequence[MetricPrior],
    rows: Residuals,
    found: MomentMatched,
    contest: Integers,
    loading: Floats,
    sign: int,
) -> Floats:
    """Each arm's own posterior, moved and narrowed by what the others would add to a normal one.

    Arms of one experiment are often alike. Their own posteriors would overstate their differences.
    """
    mean, sd = np.zeros((2, len(members)))
    for _, positions, own, prior in members.by_metric(priors):
        posterior = Posterior(own, prior)
        mean[positions], sd[positions] = posterior.mean, posterior.sd
    variance = rows.effect_sd**2
    kept_alone = np.where(rows.is_observed, rows.noise_sd**2, 1)
    kept = found.variance / (found.variance + variance)
    shift = (1 - kept) * found.estimate - (1 - kept_alone) * rows.residual
    mean[rows.position] += rows.unit * shift
    sd[rows.position] *= np.sqrt(kept.clip(0, 1) / np.maximum(kept_alone, 1e-300))
    shares, _ = probability_best(contest, sign * mean, sd, loading, len(contest), False)
    return np.where(members.metric >= 0, shares, np.nan)


def normal_stand_in(mean: Floats, sd: Floats, beats_control: Floats) -> Floats:
    """The mean of a normal with this sd that beats the control as often as the posterior does.

    It is `mean` for a normal posterior. An effect of exactly 0 does not beat the control.
    """
    by_sign = ndtri(beats_control.clip(1e-15, 1 - 1e-15))
    sureness = (by_sign - SURE_SIGN).clip(0, 1)
    return np.where(sd > 0, sd * by_sign + sureness * (mean - sd * by_sign), mean)


def probability_best(
    contest: Integers,
    mean: Floats,
    sd: Floats,
    loading: Floats,
    contests: int,
    has_control: bool = True,
) -> tuple[Floats, Floats]:
    """By arm, and by contest for its control. A contest is one experiment's arms in one metric.

    The lifts are jointly normal, with correlations loading·loading within a contest.
    """
    of_arms, of_controls = np.empty(len(contest)), np.ones(contests)
    for grid in arm_grids(contest):
        is_arm = grid.rows >= 0
        normals = _as_independent(grid.of(mean), grid.of(sd), grid.of(loading), is_arm)
        shares = _highest(*normals, np.concatenate([is_arm[:1] & has_control, is_arm]))
        grid.put(shares[1:], of_arms)
        of_controls[contest[grid.rows[0]]] = shares[0]
    return of_arms, of_controls


def _as_independent(
    mean: Floats, sd: Floats, loading: Floats, is_arm: Mask
) -> tuple[Floats, Floats]:
    """Independent normals, the control's first, whose differences vary as the lifts' do.

    The variances are fitted by least squares. That is exact for two arms and a control, and for
    any number whose covariances are equal.
    """
    arms, shared = is_arm.sum(axis=0), sd * loading
    # A lone arm shares its variance evenly with the control, which keeps the integrand smooth.
    covariances = np.where(arms == 1, sd**2 / 2, shared * (shared.sum(axis=0) - shared))
    control = covariances.sum(axis=0) / np.maximum(arms * (arms - 1), 1)
    own = sd**2 + control - 2 * covariances / np.maximum(arms - 1, 1)
    variances = np.concatenate([[control], own])
    return np.concatenate([[0 * control], mean]), np.sqrt(np.maximum(variances, 0))


def _highest(mean: Floats, sd: Floats, is_present: Mask) -> Floats:
    """∫ Π F dlog Fₐ, for the normal distribution functions F down axis 0. These sum to 1."""

    def farthest(side: int) -> Floats:
        return np.asarray(np.where(is_present, mean + side * REACH * sd, -np.inf).max(axis=0))

    sd = np.maximum(sd, 1e-6 * (farthest(1) - farthest(-1)) + 1e-12 * np.abs(mean) + 1e-100)
    low, high = farthest(-1), farthest(1)
    start = np.where(is_present, (low - mean) / sd, 1e6).clip(max=1e6).astype(np.float32)
    slope = np.where(is_present, (high - low) / sd, 0).clip(max=1e12).astype(np.float32)
    before, shares, mass = _minus_log_cdf(start), np.zeros_like(start), np.float32(0)
    for point in POINTS:
        after = _minus_log_cdf(start + slope * point)
        rise, reached = before - after, np.exp(-after.sum(axis=0))
        shares += rise * ((reached - mass) / (rise.sum(axis=0) + np.float32(1e-30)))
        before, mass = after, reached
    shares = shares.clip(0).astype(np.float64)
    return np.asarray(shares / shares.sum(axis=0))


def _minus_log_cdf(z: Floats) -> Floats:
    """By Page's (1977) logistic form of Φ, which is within 0.0002 and ten times as quick."""
    z = z.clip(-5, 6)
    odds = z * z
    odds *= np.float32(-0.070566)
    odds -= np.float32(1.5976)
    odds *= z
    return np.asarray(np.log1p(np.exp(odds, out=odds), out=odds))
