"""`prior="auto"`: the normal prior, unless out-of-fold residuals clearly call for more."""

from dataclasses import replace

import numpy as np

from ebdask.priors.heavy_tailed import scale_mixture, skewed_mixture
from ebdask.priors.mixture import Mixture, resolution
from ebdask.priors.normal import fit_normal
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Evidence, Prior, fit_single
from ebdask.priors.sparse import sparse_prior, spike_and_slab
from ebdask.priors.varying import fit_spread, spread_promise

LEAST_ROWS = 30
#: The gains in log-likelihood that each step away from the normal prior must show. The spread's
#: is measured out of fold; the others pay for the parameters that they add.
FOR_TAILS, FOR_SPREAD, FOR_SKEW = 2.5, 4.0, 5.0
#: A near tie goes to the point mass, since ignoring real nulls would overstate every sign.
FOR_NULLS = -1.0
#: Effects whose variance is within this many standard errors of 0 could pass for null.
NULL_BLUR = 2.0
#: How much better skewed noise must explain the residuals than skewed effects do.
FOR_SKEWED_NOISE = 0.5
#: However sure the evidence, a step must also promise to cut the risk by this share.
WORTHWHILE_GAIN = 0.003


def fit_auto(evidence: Evidence) -> Prior:
    if reason := _reason_to_stay_normal(evidence):
        return replace(fit_normal(evidence), reason=reason)
    rows, single = evidence.rows, evidence.single
    # A gain of δ in log-likelihood for each row cuts the risk by a share of about 4δσ²/A.
    signal = float(single.variances[0] / np.median(rows.variance / rows.spread))
    material = len(rows) * WORTHWHILE_GAIN * float(np.clip(signal, 0.05, 4)) / 4
    baseline = single.score(rows)

    mixture, surface = _with_tails(rows, single, max(FOR_TAILS, material)), None
    skew = _skew_gain(rows, mixture, max(FOR_SKEW, material))
    if skew and _skew_gain_as_noise(rows, single) > skew + FOR_SKEWED_NOISE:
        reason = "The noise itself looks skewed, which would mislead a richer prior."
        return replace(fit_normal(evidence), reason=reason)
    if spread_promise(evidence, mixture) > max(FOR_SPREAD, material):
        found, spread_rows, varied = fit_spread(evidence, mixture)
        if varied.score(spread_rows) > mixture.score(rows) + max(FOR_SPREAD, material):
            surface, rows = found, spread_rows
            mixture = _with_tails(rows, fit_single(rows), max(FOR_TAILS, material))
    traits = ["a spread that varies"] * bool(surface) + ["heavy tails"] * (len(mixture.weights) > 1)
    if skew:
        skewed = skewed_mixture(rows, mixture)
        if skewed.score(rows) > mixture.score(rows) + max(FOR_SKEW, material):
            mixture, traits = skewed, [*traits, "skew"]
    if not traits:
        reason = "The residuals show no material skew, heavy tails or change in spread."
        return replace(fit_normal(evidence), reason=reason)

    name = "heavy_tailed" if len(mixture.weights) > 1 else "varying"
    prior = evidence.prior(name, mixture, rows, **({"spread": surface} if surface else {}))
    score = mixture.score(rows)
    if _may_hold_nulls(evidence.rows):
        sparse, sparse_score = sparse_prior(evidence, spike_and_slab(evidence))
        # The slab may ignore a useless prior mean, so its rival gets that chance too.
        about_zero = mixture.score(replace(rows, mean=np.zeros(len(rows))))
        if sparse_score > max(score, about_zero) + FOR_NULLS:
            sparse = replace(sparse, null_blur=NULL_BLUR * resolution(evidence.rows))
            prior, score, traits = sparse, sparse_score, ["a point mass at zero"]
    reason = (
        f"Allowing for {' and '.join(traits)} raises the log-likelihood of {len(rows):,} "
        f"out-of-fold residuals by {score - baseline:,.1f}."
    )
    return replace(prior, reason=reason)


def _reason_to_stay_normal(evidence: Evidence) -> str | None:
    """A flexible prior would take misstated noise for signal."""
    rows = evidence.rows
    if len(rows) < LEAST_ROWS or not evidence.is_noisy:
        return "There are too few noisy rows to judge a richer prior."
    if evidence.noise_tie:
        return "The standard errors follow from the estimates, which would mislead a richer prior."
    if rows.trials is None:
        squares = (rows.residual**2 / rows.variance)[np.argsort(rows.mean, kind="stable")]
        for band in (squares, *np.array_split(squares, 5)):
            if band.mean() < min(1 - 3 * np.sqrt(2 / len(band)), 0.95):
                return (
                    "Some estimates scatter less than their standard errors say, "
                    "which would mislead a richer prior."
                )
    return None


def _with_tails(rows: Observed, single: Mixture, needed: float) -> Mixture:
    if rows.trials is None and _moment_gain(rows, single, 4) < needed / 3:
        return single
    mixture = scale_mixture(rows, single)
    return mixture if mixture.score(rows) > single.score(rows) + needed else single


def _skew_gain(rows: Observed, symmetric: Mixture, needed: float) -> float:
    """What skew adds to the log-likelihood, or 0 if that is less than is needed."""
    if rows.trials is not None or _moment_gain(rows, symmetric, 3) < needed / 2:
        return 0.0
    symmetric = scale_mixture(rows, fit_single(rows))
    gain = skewed_mixture(rows, symmetric).score(rows) - symmetric.score(rows)
    return gain if gain > needed else 0.0


def _skew_gain_as_noise(rows: Observed, single: Mixture) -> float:
    """The same if every row's residual had one shape, however much of it is noise.

    Skewed effects show most in the precise rows, and skewed noise in the others. With equal
    variances the two cannot be told apart.
    """
    if np.ptp(rows.variance) < 0.5 * rows.variance.min():
        return 0.0
    standard = rows.residual / np.sqrt(single.variances[0] + rows.variance)
    alike = replace(rows, estimate=standard, mean=0 * standard, variance=np.full(len(rows), 0.25))
    return _skew_gain(alike, fit_single(alike), needed=0)


def _moment_gain(rows: Observed, mixture: Mixture, order: int) -> float:
    """A score test of the third or fourth moment: cheap, and it spares most tables a fit."""
    variance = (mixture.weights @ mixture.variances) * rows.spread
    total = variance + rows.variance
    standard, weight = rows.residual / np.sqrt(total), (rows.spread / total) ** (order / 2)
    weight = weight / weight.max()
    hermite = standard**3 - 3 * standard if order == 3 else standard**4 - 6 * standard**2 + 3
    pull = float(weight @ hermite)
    if order == 4 and pull < 0:
        return 0.0
    return pull**2 / float(weight @ weight) / (12 if order == 3 else 48)


def _may_hold_nulls(rows: Observed) -> bool:
    """Whether a fair share of the estimates could be noise about zero."""
    return rows.trials is None and bool(np.mean(rows.estimate**2 < rows.variance) > 0.1)
