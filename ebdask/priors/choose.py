"""From the `prior` option to a fitted prior."""

from dataclasses import replace

import numpy as np

from ebdask.priors.auto import fit_auto
from ebdask.priors.heavy_tailed import fit_heavy_tailed
from ebdask.priors.normal import fit_normal
from ebdask.priors.prior import Evidence, Prior, PriorRule
from ebdask.priors.sparse import fit_sparse
from ebdask.priors.varying import fit_varying

RULES: dict[str, PriorRule] = {
    "auto": fit_auto,
    "normal": fit_normal,
    "varying": fit_varying,
    "heavy_tailed": fit_heavy_tailed,
    "sparse": fit_sparse,
}


def fit_prior(evidence: Evidence, name: str) -> Prior:
    prior = RULES[name](evidence)
    reason = prior.reason or "The options ask for it."
    return replace(prior, reason=reason, kurtosis=_kurtosis(evidence, prior))


def _kurtosis(evidence: Evidence, prior: Prior) -> float:
    """From moments of the residuals, one standard error high: too high only costs width."""
    rows = prior.observe(evidence.covariates, evidence.rows.mean, evidence.setting.is_rate)
    noise, squares = rows.variance / rows.spread, rows.residual**2 / rows.spread
    noise = noise if evidence.is_noisy else evidence.rows.variance / rows.spread
    unit = float(np.mean(squares) + np.median(noise))
    noise, squares = np.minimum(noise / unit, 1e30), squares / unit
    total = float(evidence.single.variances[0]) / unit + noise
    weight = (total.min() / total) ** 2
    second = np.average(squares - noise, weights=weight)
    fourths, share = squares**2 - 6 * noise * squares + 3 * noise**2, weight**2 / (weight @ weight)
    fourth = share @ fourths
    fourth += np.sqrt(share**2 @ (fourths - fourth) ** 2)
    return float(np.clip(fourth / max(second, 1e-9) ** 2, 3, 1e6)) if fourth > 0 else 1e6
