"""Which components a mixture keeps, and how their weights follow the covariates."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, ndtri

from ebdask.base.arrays import Floats, Hashes, Integers, Mask
from ebdask.model.prepare.bands import BANDS, unpacked
from ebdask.model.priors.mixture import fit_weights, softmax_and_logsumexp

#: Pseudo-ids for the null, so that it is as large as the data allow (Stephens, 2017).
NULL_IDS = 9
#: A component is dropped if the log-likelihood would lose less without it.
LEAST_LOSS = 0.5
#: The prior sds of the log-odds: for a number's line, square and cube, and for a level.
POLYNOMIAL_SDS, LEVEL_SD = (1.0, 0.3, 0.1), 1.0
#: A covariate is tried if its score test has this p-value. Covariates, and each learned pattern,
#: must add this much to the log-likelihood out of fold.
P_VALUE, NEEDED_GAIN = 0.01, 3.0


def pseudo_ids(components: int) -> Floats:
    """The first component is the null. The second is broad, for ids unlike any in the sample."""
    return np.append([NULL_IDS, 0.1], np.zeros(components - 2))


def needed(logs: Floats, kinds: Integers, doubted: range) -> Mask:
    """The components, without those of each `doubted` kind that the others can stand in for.

    A learned pattern may be a canonical one with slight loadings that are only noise. It would
    claim signs for effects that are 0.
    """

    def fitted(kept: Mask) -> tuple[Floats, float]:
        return fit_weights(logs[kept], pseudo_ids(int(kept.sum())))

    weights, best = fitted(kept := np.ones(len(logs), bool))
    totals = np.bincount(kinds, weights)
    for kind in sorted(doubted, key=lambda kind: totals[kind]):
        if (without := fitted(kept & (kinds != kind))[1]) > best - NEEDED_GAIN:
            kept, best = kept & (kinds != kind), without
    return kept


def pruned(logs: Floats, most: int) -> tuple[Integers, Floats]:
    """From log-likelihoods by component and id: the components that are kept, and their weights."""
    kept = np.arange(len(logs))
    while True:
        weights, _ = fit_weights(logs[kept], pseudo_ids(len(kept)))
        shares, _ = softmax_and_logsumexp(np.log(weights)[:, None] + logs[kept])
        without = np.log(np.maximum(1 - shares, 1e-12)).sum(axis=1)
        losses = logs.shape[1] * np.log1p(-weights.clip(max=1 - 1e-12)) - without
        losses[:2] = np.inf
        if not (excess := max(len(kept) - most, int(np.sum(losses < LEAST_LOSS)))):
            return kept, weights
        # Two alike can each be spared, but not both, so only some of those in use go at once.
        is_unused = weights * logs.shape[1] < LEAST_LOSS / 10
        losses[2:][is_unused[2:]] = -np.inf
        count = max(int(is_unused[2:].sum()), -(-excess // 4))
        kept = kept[np.sort(np.argsort(losses, kind="stable")[count:])]


def log_weights(tables: Floats, bands: Hashes) -> Floats:
    """By component and id. `tables` hold log-odds by covariate, component and band."""
    found = sum(t[:, band] for t, band in zip(tables, unpacked(bands, len(tables)), strict=True))
    return np.asarray(found - softmax_and_logsumexp(np.asarray(found))[1])


def fit_tables(
    logs: Floats, weights: Floats, bands: Hashes, are_levels: Mask, part: Integers, parts: int
) -> Floats:
    """For each part, the `tables` of a ridge multinomial logit that is fitted outside it."""
    constant = np.zeros((parts, max(len(are_levels), 1), len(weights), BANDS))
    constant[:, 0] = np.log(weights)[:, None]
    shares, without = softmax_and_logsumexp(np.log(weights)[:, None] + logs)
    codes = unpacked(bands, len(are_levels))
    bases = {
        place: basis
        for place, basis in enumerate(map(_basis, are_levels))
        if _p_value(shares - weights[:, None], basis[:, codes[place]]) < P_VALUE / len(codes)
    }
    if not bases:
        return constant[:, :1]
    design = np.vstack([np.ones(len(bands)), *(b[:, codes[place]] for place, b in bases.items())])
    likelihoods, tables, gain = np.exp(logs - logs.max(axis=0)), constant.copy(), 0.0
    for index in range(parts):
        is_inside = part == index
        outside = np.flatnonzero(~is_inside)
        coefficients = _logit(likelihoods[:, outside], design[:, outside], weights)
        tables[index, 0] += coefficients[:, :1]
        ends = 1 + np.cumsum([len(basis) for basis in bases.values()])
        for (place, basis), end in zip(bases.items(), ends, strict=True):
            tables[index, place] += coefficients[:, end - len(basis) : end] @ basis
        found = log_weights(tables[index], bands[is_inside]) + logs[:, is_inside]
        gain += softmax_and_logsumexp(found)[1].sum() - without[is_inside].sum()
    return tables[:, : max(bases) + 1] if gain > NEEDED_GAIN else constant[:, :1]


def _basis(is_level: bool) -> Floats:
    """By term and band, scaled so that each coefficient has a prior sd of 1."""
    if is_level:
        return LEVEL_SD * np.eye(BANDS)
    score = ndtri((np.arange(BANDS - 1) + 0.5) / (BANDS - 1))
    terms = np.array(POLYNOMIAL_SDS)[:, None] * [score, score**2 - 1, score**3 - 3 * score]
    # The last band is for missing values.
    return np.vstack([np.pad(terms, [(0, 0), (0, 1)]), LEVEL_SD * np.eye(BANDS)[-1]])


def _p_value(scores: Floats, design: Floats) -> float:
    """The score test that no term moves any weight."""

    def whitened(values: Floats, most: int) -> Floats:
        _, sizes, directions = np.linalg.svd(values - values.mean(axis=1, keepdims=True), False)
        return np.asarray(directions[sizes > 1e-6 * sizes[0] + 1e-9][:most])

    correlations = whitened(scores, 8) @ whitened(design, BANDS).T
    statistic = design.shape[1] * np.sum(correlations**2)
    return float(chdtrc(correlations.size, statistic)) if correlations.size else 1.0


def _logit(likelihoods: Floats, design: Floats, weights: Floats) -> Floats:
    """Coefficients by component and term, about these weights."""
    start, ids = np.log(weights)[:, None], design.shape[1]
    # Steps in these units are about equally curved.
    unit = 1 / np.sqrt(1 + np.outer(weights, np.sum(design**2, axis=1)) / 4)

    def loss_and_gradient(point: Floats) -> tuple[float, Floats]:
        coefficients = unit * point.reshape(unit.shape)
        before, _ = softmax_and_logsumexp(start + coefficients @ design)
        after = before * likelihoods
        totals = after.sum(axis=0) + 1e-300
        gradient = coefficients - (after / totals - before) @ design.T
        loss = np.sum(coefficients**2) / 2 - np.log(totals).sum()
        return float(loss), (unit * gradient).ravel()

    limits = {"maxiter": 30, "ftol": 1e-2 / max(ids, 1)}
    found = minimize(
        loss_and_gradient, np.zeros(unit.size), jac=True, options=limits, method="L-BFGS-B"
    )
    return np.asarray(unit * found.x.reshape(unit.shape))
