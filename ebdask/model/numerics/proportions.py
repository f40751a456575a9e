"""The likeliest weights of a mixture whose components are fixed."""

import numpy as np
from scipy.optimize import nnls

from ebdask.base.arrays import Floats

#: Newton's method overshoots from afar, so it starts after this many steps of EM.
EM_STEPS, MOST_NEWTON_STEPS = 8, 25
#: It stops at a gain in log-likelihood that no choice between models would notice.
TOLERANCE = 0.02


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
