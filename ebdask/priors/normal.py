"""`prior="normal"`: the paper's rule, N(m(x), A), with A from a summary of every row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebdask.arrays import Floats
from ebdask.priors.prior import Evidence, Prior, plausible_variances
from ebdask.priors.summary import Nodes, ResidualSummary

LEAST_FOLD_ROWS = 5
#: `auto` pools the folds when the noise in their own estimates adds this share to the risk.
TOLERATED_EXCESS = 0.001


@dataclass(frozen=True)
class InSample:
    """What an in-sample linear fit took from the residuals."""

    rank: int = 0
    #: The leverage-weighted harmonic mean of A + σ², less A.
    leveraged_variance: float = 1.0


def fit_normal(evidence: Evidence) -> Prior:
    return evidence.prior("normal", evidence.single, evidence.rows)


def best_variance(nodes: Nodes, criterion: str, fitted: InSample) -> float:
    if criterion == "sure":
        return nodes.minimise(nodes.sure)
    return nodes.minimise(_deviance(nodes, fitted if criterion == "reml" else InSample()))


def fold_variances(
    summary: ResidualSummary, folds: int, criterion: str, fitted: InSample
) -> Floats:
    """Each fold's own Â. A fold of very few rows takes that of all rows."""
    pooled, by_fold = summary.nodes(), map(summary.nodes, range(folds))
    chosen = (nodes if nodes.rows >= LEAST_FOLD_ROWS else pooled for nodes in by_fold)
    return np.array([best_variance(nodes, criterion, fitted) for nodes in chosen])


def settle(
    prior: Prior, summary: ResidualSummary, by_fold: Floats, fitted: InSample, may_pool: bool
) -> Prior:
    """Give a normal prior its variances, and the doubt about them."""
    nodes = summary.nodes()
    likeliest = best_variance(nodes, "reml", fitted)
    error = nodes.likelihood_error(likeliest)
    doubt = plausible_variances(_deviance(nodes, fitted), likeliest, error, nodes.rows)
    steady, source = float(np.median(doubt)), "likelihood"
    sure = best_variance(nodes, "sure", fitted)
    # The likelihood follows the precise rows, and SURE the noisy ones, where most error lies.
    if abs(sure - likeliest) > 2.5 * nodes.sure_error(max(sure, likeliest)) and not fitted.rank:
        doubt = np.maximum(doubt + sure - likeliest, 0) + (sure == 0) * doubt / 10
        steady, source = sure, "SURE"

    reason = prior.reason
    if may_pool and (excess := _excess_risk(nodes, by_fold, steady)) > TOLERATED_EXCESS:
        by_fold = np.full(len(by_fold), steady)
        reason += (
            f" The folds' own SURE estimates of A scatter enough to add {excess:.1%} to the error,"
            f" so one A from the {source} of all rows is used."
        )
    if np.ptp([*doubt, *by_fold]) < 0.03 * steady:
        doubt = np.empty(0)
    leverage = fitted.rank / nodes.rows
    return replace(prior, reason=reason, fold_variances=by_fold, doubt=doubt, leverage=leverage)


def _deviance(nodes: Nodes, fitted: InSample) -> Any:
    """The restricted deviance. Its term for the coefficients has the exact slope at their A."""
    return lambda a: nodes.deviance(a) - fitted.rank * np.log(a + fitted.leveraged_variance)


def _excess_risk(nodes: Nodes, used: Floats, true: float) -> float:
    """The share by which using these variances, were A the true one, would raise the risk."""
    total = true + nodes.variance
    shrinkage = nodes.variance / np.add.outer(used, nodes.variance)
    excess = np.mean((shrinkage - nodes.variance / total) ** 2 @ (nodes.counts * total))
    risk = nodes.counts @ (true * nodes.variance / total)
    return float(excess / (risk + excess)) if excess > 0 else 0.0
