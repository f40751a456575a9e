"""Any shape for a prior: components of one width on a grid, beside those that it already has.

The weights maximise the likelihood (Kiefer and Wolfowitz, 1956). Points alone would give spiky
posteriors. Noise hides how narrow a hump is, so the widths that cross-validation allows are mixed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.model.priors.mixture import Mixture, fit_one_component, least_variance
from ebdask.model.priors.sample import Candidate
from ebdask.model.rows import Observed

#: Fewer rows hardly fix a variance, let alone a shape. More than the most gain under 0.1% of risk.
LEAST_ROWS, MOST_ROWS = 30, 30_000
#: Components' standard deviations, which are also their spacings, over that of the effects.
WIDTHS = 0.6 * 0.63 ** np.arange(9)
#: Each component that gets a weight costs every row of the table one more posterior.
MOST_COMPONENTS = 130
#: The simpler prior keeps the weight of 2 rows, so that no effect is ever ruled out.
RESERVED_ROWS = 2
#: A width that is less likely than this, beside the likeliest, is not worth its components.
LEAST_ODDS = 0.1
SPLITS, SELECTED_ROUNDS = 5, 3
#: Newton's method overshoots from afar, so it starts after this many steps of EM.
EM_STEPS, MOST_NEWTON_STEPS = 8, 25
#: It stops at a gain in log-likelihood that no choice between models would notice.
TOLERANCE = 0.02


def with_any_shape(simple: Candidate, inner_part: Integers, needed: float) -> Candidate | None:
    """None unless held-out rows gain the `needed` log-likelihood over the simpler prior."""
    rows, split = simple.rows.head(MOST_ROWS), inner_part[:MOST_ROWS] % SPLITS
    if len(rows) < LEAST_ROWS or np.ptp(split) == 0:
        return None
    # Gains are stated for all rows, of which these may be a part.
    scale, gains, mixtures = len(simple.rows) / len(rows), [needed], []
    baseline, is_selected = simple.mixture.row_log_likelihoods(rows), rows.noise.is_selected
    usual = simple.mixture.log_kept(rows) if is_selected else 0.0
    for grid in _grids(rows, simple.mixture):
        components = grid.components(rows)[1:]
        logs = rows.noise.log_marginal(rows, *components) - baseline - usual
        log_kept = rows.noise.log_kept(rows, *components)[0] - usual if is_selected else None
        gain, mixture = _fit_weights(grid, simple, logs, log_kept, split, needed / scale)
        gains.append(scale * gain)
        mixtures.append(mixture)
        if len(mixtures) > 1 and gains[-1] < max(needed / 2, *gains[1:-1]) + 0.1:
            break
    if not max(gains) > needed:
        return None
    # The widths are averaged by their held-out likelihoods, and a flat prior on their squares.
    odds = np.exp((np.array(gains[1:]) - max(gains)) / scale) * WIDTHS[: len(mixtures)] ** 2
    likely = [(odds[i], mixtures[i]) for i in np.flatnonzero(odds >= LEAST_ODDS * odds.max())]
    kind = "sparse" if simple.mixture.has_null else "nonparametric"
    shaped = replace(simple, mixture=Mixture.average(likely), kind=kind, optimism=0, base=simple)
    return replace(shaped, optimism=shaped.log_likelihood - simple.log_likelihood - max(gains))


def _grids(rows: Observed, simple: Mixture) -> Iterator[Mixture]:
    """From coarse to fine, each after the simpler prior's components. The weights are blank."""
    variance = max(float(fit_one_component(rows).variances[0]), least_variance(rows))
    # Under a wider prior than the fitted one, posterior means span the effects but not the noise.
    _, means, variances = Mixture.single(4 * variance).components(rows)
    effects = rows.noise.posterior(rows, means, variances)[0].means[0]
    shifts = rows.noise.space.shift_between(simple.slope * rows.prior_mean, effects)
    low, high = np.quantile(shifts / np.sqrt(rows.spread), [0.001, 0.999])
    for width in WIDTHS * np.sqrt(variance):
        steps = np.arange(np.floor(low / width), np.ceil(high / width) + 1)
        if len(steps) > MOST_COMPONENTS:
            return
        yield replace(
            simple,
            weights=np.ones(len(simple.weights) + len(steps)),
            variances=np.append(simple.variances, np.full(len(steps), width**2)),
            offsets=np.append(simple.offsets + 0 * simple.weights, width * steps),
        )


def _fit_weights(
    grid: Mixture,
    simple: Candidate,
    logs: Floats,
    log_kept: Floats | None,
    split: Integers,
    needed: float,
) -> tuple[float, Mixture]:
    """From log-likelihood ratios against the simpler prior, by component and row.

    The gain is on held-out rows or, if even that in sample is less than is needed, that one.
    For selected rows, `log_kept` has like ratios of the chances to be selected. The weights are
    then fitted as shares of the selected rows, and converted last.
    """
    reserve, kept, log_scale = RESERVED_ROWS / len(split), None, np.zeros((len(logs), 1))
    if log_kept is not None:
        log_scale = np.log(np.exp(log_kept.clip(-200, 200)).mean(axis=1, keepdims=True))
        logs = logs - log_scale
        kept = reserve + (1 - reserve) * np.exp((log_kept - log_scale).clip(-40, 20))
    ratios = reserve + (1 - reserve) * np.exp(logs.clip(-40, 20))
    nulls = np.full((len(ratios), simple.null_rows), 1e-9)
    nulls[0] = 1

    def fit(is_used: Mask, weights: Floats | None) -> Floats:
        chosen = ratios.compress(is_used, 1)
        if kept is None:
            return fit_proportions(np.hstack([chosen, nulls]), weights)
        # Each round replaces −log P(kept) by its tangent, which lies below it.
        chances = kept.compress(is_used, 1)
        for _ in range(SELECTED_ROUNDS):
            slopes = chances @ (
                1 / (chances.mean(axis=0) if weights is None else weights @ chances)
            )
            start = None if weights is None else weights * slopes / (weights @ slopes)
            scaled = chosen * (chosen.shape[1] / slopes)[:, None]
            weights = fit_proportions(np.hstack([scaled, nulls]), start) / slopes
            weights /= weights.sum()
        assert weights is not None
        return weights

    def gain_of(is_used: Mask, weights: Floats) -> float:
        gains = np.log(weights @ ratios.compress(is_used, 1))
        return float(np.sum(gains if kept is None else gains - np.log(weights @ kept)[is_used]))

    weights = fit(every := np.ones(len(split), bool), None)
    if (gain := gain_of(every, weights)) > needed:
        gain = sum(gain_of(out, fit(~out, weights)) for out in split == np.unique(split)[:, None])
    weights = np.where(weights * len(split) > 0.1, weights, 0)  # Under a tenth of a row.
    weights *= (1 - reserve) / weights.sum() / np.exp(log_scale[:, 0])
    weights[: len(simple.mixture.weights)] += reserve * simple.mixture.weights
    weights, used = weights / weights.sum(), weights > 0
    return gain, replace(
        grid, weights=weights[used], variances=grid.variances[used], offsets=grid.offsets[used]
    )


def fit_proportions(likelihoods: Floats, start: Floats | None = None) -> Floats:
    """From positive likelihoods by component and row. Most weights come out as exactly 0.

    Each of Newton's steps is a non-negative least-squares problem (Wang, 2007).
    """
    count, rows = likelihoods.shape
    weights = np.full(count, 1 / count) if start is None else start
    for _ in range(EM_STEPS if start is None else 0):
        weights = weights * (likelihoods @ (1 / (weights @ likelihoods))) / rows
    density = weights @ likelihoods
    for _ in range(MOST_NEWTON_STEPS):
        scores = likelihoods / density
        curvature = scores @ scores.T
        damping = 1e-7 * np.diag(curvature) + 1e-9
        root = np.linalg.cholesky(curvature + np.diag(damping))
        target = np.linalg.solve(root, 2 * scores.sum(axis=1) - rows + damping * weights)
        proposal = nnls(root.T, target, maxiter=50 * count)[0]
        proposal /= proposal.sum()
        change = proposal @ likelihoods / density - 1
        gain, step = max(
            (np.log1p(np.maximum(s * change, -1 + 1e-12)).sum(), s) for s in (1, 0.5, 0.1)
        )
        if gain > 0:
            weights = weights + step * (proposal - weights)
            density = weights @ likelihoods
        if gain < TOLERANCE:
            break
    return weights
