"""The joint posterior of an experiment's effects, if effects and noise are both Gaussian.

For arms a and b, and metrics k and l, with δ = 1 if a is b and else 0:

    Cov(effects) = R[k, l]·(shared[a, k]·shared[b, l] + δ·own[a, k]·own[b, l])
    Cov(noise) = Q[k, l]·(the same, with the control's and the arm's own noise)

R and Q are each diagonal plus low rank. Arrays are by arm, experiment and metric, as in a `Grid`.
"""

from typing import NamedTuple

import numpy as np

from ebdask.base.arrays import Floats, Mask


class Covariance(NamedTuple):
    #: Standard deviations of what all arms have in common, and of what each has alone.
    shared: Floats
    own: Floats
    #: By experiment, metric and factor. The correlations between metrics are their products.
    loadings: Floats

    @property
    def unique(self) -> Floats:
        """The share of each metric's variance that no factor explains."""
        return np.asarray(1 - np.sum(self.loadings**2, axis=-1))

    def scaled(self, factor: float) -> "Covariance":
        return Covariance(self.shared * factor**0.5, self.own * factor**0.5, self.loadings)


class JointPosterior(NamedTuple):
    mean: Floats
    variance: Floats
    #: For each effect, the sum of its correlations with the other arms' in its metric.
    correlation_sums: Floats
    #: By experiment.
    log_likelihood: Floats


def joint_posterior(
    residual: Floats, is_observed: Mask, effects: Covariance, noise: Covariance
) -> JointPosterior:
    """Residuals and noise must be 0 where nothing is observed, and effects in an empty cell."""
    arms, _, metrics = residual.shape
    factors = (effects.loadings.shape[-1] + noise.loadings.shape[-1]) * (arms + 1)
    solve = by_matrix if arms * metrics <= 2 * factors else by_factors
    return solve(residual, is_observed, effects, noise)


def by_matrix(
    residual: Floats, is_observed: Mask, effects: Covariance, noise: Covariance
) -> JointPosterior:
    """With each experiment's covariance matrix in full, which is quicker for small ones."""
    arms, experiments, metrics = residual.shape
    prior, seen = _matrix(effects), _flat(is_observed)
    crossed, total = prior * seen[:, :, None], _matrix(noise)
    total += crossed * seen[:, None, :]
    np.einsum("gii->gi", total)[...] += ~seen
    # With total = LLᵀ and W = L⁻¹·crossed, the posterior covariance is prior − WᵀW.
    columns = np.concatenate([_flat(residual)[:, :, None], crossed], axis=2)
    root = np.linalg.cholesky(total)
    whitened = _forward_substitution(root, columns)
    products = whitened.transpose(0, 2, 1) @ whitened
    log_root = np.log(np.einsum("gii->gi", root)).sum(axis=1)
    mean = products[:, 0, 1:].reshape(experiments, arms, metrics).transpose(1, 0, 2)
    shape = experiments, arms, metrics, arms, metrics
    across_arms = np.einsum("gakbk->abgk", prior.reshape(shape)) - np.einsum(
        "gakbk->abgk", products[:, 1:, 1:].reshape(shape)
    )
    variance = np.maximum(np.einsum("aagk->agk", across_arms), 0)
    inverse_sd = _inverse_root(variance)
    sums = inverse_sd * (across_arms * inverse_sd).sum(axis=1) - variance * inverse_sd**2
    return JointPosterior(mean, variance, sums, -log_root - products[:, 0, 0] / 2)


def by_factors(
    residual: Floats, is_observed: Mask, effects: Covariance, noise: Covariance
) -> JointPosterior:
    """By Woodbury's identity, in time that is linear in the metrics.

    Rows start independent. Each metric's shared effect and control noise are then added, and last
    the factors that span metrics. For the covariance C so far, and the effects' Σ, every column x
    still to come is carried along with C⁻¹x and ΣC⁻¹x.
    """
    own = effects.own**2 * effects.unique
    total = own + noise.own**2 * noise.unique + ~is_observed
    precision = is_observed / total
    log_determinant = np.log(total, out=np.zeros(total.shape), where=is_observed).sum(axis=(0, 2))
    shared, control = (c.shared * np.sqrt(c.unique) for c in (effects, noise))
    effect_factors, noise_factors = _factors(effects), _factors(noise)
    last = np.concatenate([residual[..., None], effect_factors, noise_factors], axis=-1)
    columns = [shared[..., None], control[..., None], last]
    solved = [precision[..., None] * column for column in columns]
    smoothed = [own[..., None] * column for column in solved]

    # The posterior covariance is a diagonal, plus the outer product of each column of these.
    leftovers = []
    for step, in_effects in enumerate([columns[0], 0.0]):
        pivot = 1 + np.sum(columns[step] * solved[step], axis=0)
        leftover = in_effects - smoothed[step]
        for later in range(step + 1, len(columns)):
            weight = np.sum(solved[step] * columns[later], axis=0) / pivot
            solved[later] -= solved[step] * weight
            smoothed[later] += leftover * weight
        leftovers.append(leftover / np.sqrt(pivot))
        log_determinant += np.log(pivot).sum(axis=(1, 2))
    mean, squares = smoothed[-1][..., 0], np.sum(residual * solved[-1][..., 0], axis=(0, 2))

    if last.shape[-1] > 1:
        products = (last.transpose(0, 1, 3, 2) @ solved[-1]).sum(axis=0)
        root = np.linalg.cholesky(products[:, 1:, 1:] + np.eye(last.shape[-1] - 1))
        whiten = np.linalg.inv(root).transpose(0, 2, 1)
        scores = products[:, :1, 1:] @ whiten
        leftover = np.concatenate([effect_factors, 0 * noise_factors], -1) - smoothed[-1][..., 1:]
        leftovers.append(leftover @ whiten)
        mean = mean + np.sum(leftovers[-1] * scores, axis=-1)
        squares -= np.sum(scores**2, axis=(1, 2))
        log_determinant += 2 * np.log(np.einsum("gii->gi", root)).sum(axis=1)

    variance = own * (1 - own * precision) + sum(np.sum(t**2, axis=-1) for t in leftovers)
    inverse_sd = _inverse_root(variance)[..., None]
    scaled = (t * inverse_sd for t in leftovers)
    sums = sum(np.sum(t * (t.sum(axis=0) - t), axis=-1) for t in scaled)
    return JointPosterior(mean, variance, np.asarray(sums), -(log_determinant + squares) / 2)


def _flat(values: Floats) -> Floats:
    return values.transpose(1, 0, 2).reshape(values.shape[1], -1)


def _matrix(part: Covariance) -> Floats:
    arms, experiments, metrics = part.own.shape
    between = part.loadings @ part.loadings.transpose(0, 2, 1)
    np.einsum("gkk->gk", between)[...] = 1
    shared, own = _flat(part.shared), part.own.transpose(1, 0, 2)
    matrix = shared[:, :, None] * shared[:, None, :]
    blocks = matrix.reshape(experiments, arms, metrics, arms, metrics)
    np.einsum("gakal->gakl", blocks)[...] += own[..., None] * own[:, :, None, :]
    matrix.reshape(experiments, arms, -1)[...] *= np.tile(between, arms).reshape(experiments, 1, -1)
    return matrix


def _forward_substitution(root: Floats, columns: Floats) -> Floats:
    """In place. NumPy has no triangular solver for a stack of matrices."""
    for row in range(root.shape[1]):
        columns[:, row] -= (root[:, row, None, :row] @ columns[:, :row])[:, 0]
        columns[:, row] /= root[:, row, row, None]
    return columns


def _factors(part: Covariance) -> Floats:
    """On a last axis: each arm's own factors, and those that all arms share."""
    own, shared = (sd[..., None] * part.loadings for sd in (part.own, part.shared))
    if own.size == 0:
        return own
    each = [own * is_this[:, None, None, None] for is_this in np.eye(len(own))]
    return np.concatenate(each + [shared] * bool(shared.any()), axis=-1)


def _inverse_root(variance: Floats) -> Floats:
    """0 for an effect that is known, or absent. Arrays are scaled to variances of about 1."""
    return np.where(variance > 1e-14, np.maximum(variance, 1e-14) ** -0.5, 0)
