"""How a new experiment would fare, if its effect were drawn from the fitted prior.

It is like one of the table's rows, taken at random, with that row's covariates and so its prior. It
has one arm, and ships if its posterior is beyond the threshold with the given certainty.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ebdask.answers.scope import SCORE_AGAIN, Scope, StoredRows, expected_gain, stored_rows
from ebdask.base.arrays import Floats
from ebdask.base.errors import InputError
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import OK, PRIOR_ONLY
from ebdask.model.posterior.distribution import Posterior, quantile
from ebdask.model.priors.prior import Prior
from ebdask.model.rebuild import can_rebuild, observed_from
from ebdask.model.rows import Observed
from ebdask.options.noise import SIZES
from ebdask.options.results import PlanOptions

#: The rows whose priors are averaged, and the evenly spread experiments that are drawn from them.
SAMPLED_ROWS, DRAWS = 20_000, 2**16


def plan(scope: Scope, options: PlanOptions) -> pd.DataFrame:
    from scipy.stats import qmc  # Slow to import.

    rows, prior = _sample(scope), scope.own.prior
    unit_variances = _unit_variances(rows, scope)
    if options.size and unit_variances is None:
        raise InputError(
            "This run does not know its rows' sizes, so give 'se' instead of 'size'. Sizes come "
            "from 'trials', 'exposure' or 'count'."
        )
    scope.warn_if_out_of_reach(scope.summary["options"]["threshold"])
    typical = np.nan if unit_variances is None else float(np.median(unit_variances))
    # A fixed sequence: the answer is an integral, and the same each time.
    of_row, of_component, of_effect, of_noise = (
        qmc.Sobol(4, scramble=False).random(DRAWS).T + 0.5 / DRAWS
    )
    drawn = np.argsort(rows.prior_mean)[(of_row * len(rows)).astype(int)]
    rows = _with_known_noise(rows.take(drawn))
    effect, outcomes = _effects(rows, prior, of_component, of_effect), []
    # At one size, rows still differ in their noise.
    factor = unit_variances[drawn] / typical if unit_variances is not None and options.size else 1
    for se in options.se or [np.sqrt(typical / size) for size in options.size]:
        variance = se**2 * factor
        posterior = Posterior(_measured(rows, effect, variance, ndtri(of_noise)), prior)
        outcomes.append((se, typical / se**2, *_outcome(posterior, scope, options.certainty)))
    frame = pd.DataFrame(
        outcomes, columns=["se", "size", "prob_ship", "expected_gain", "false_sign_rate"]
    )
    return frame.assign(size=options.size) if options.size else frame


def _sample(scope: Scope) -> Observed:
    if not can_rebuild(scope.model, scope.run.further_names):
        raise InputError(
            f"This run was stored by an older ebdask, without its rows' priors. {SCORE_AGAIN}"
        )
    share = SAMPLED_ROWS / max(scope.summary["rows"], 1)
    stored = stored_rows(scope.run).reduce(
        _sampled, StoredRows.concat, share, scope.metric_column, scope.name
    )
    chunk = observed_from(stored.output, stored.further, scope.light)
    for _, _, rows in scope.light.by_metric(chunk):
        if (has_data := rows.status != PRIOR_ONLY).any():
            return rows.where(has_data)
    raise InputError("The run has no rows with data, so nothing shows what a new one is like.")


def _sampled(rows: StoredRows, share: float, metric_column: str | None, metric: str) -> StoredRows:
    return rows.sampled(share).of_metric(metric_column, metric)


def _unit_variances(rows: Observed, scope: Scope) -> Floats | None:
    """The noise variance that each row would have at a size of 1, in each arm and its control."""
    sizes = rows.noise.sampling(rows, rows.prior_mean).size
    if sizes is None or not any(map(scope.summary["options"].get, SIZES)):
        return None
    # A lift's size is 1/(1/arm + 1/control).
    variances = rows.noise_variance * sizes * (2 if scope.model.roles.has_arms else 1)
    is_known = np.isfinite(variances) & (variances > 0)
    return np.where(is_known, variances, np.median(variances[is_known])) if is_known.any() else None


def _with_known_noise(rows: Observed) -> Observed:
    """The same priors, for estimates that are not selected or withheld, and whose σ is known."""
    is_rate = np.isfinite(rows.noise.space.support).any()
    noise = noise_of(rows.noise.family if is_rate else "gaussian")
    plain = replace(rows, noise=noise, ancillary=[], status=np.full(len(rows), OK, np.int8))
    return replace(plain, base_spread=rows.spread / plain.spread * np.ones(len(rows)))


def _effects(rows: Observed, prior: Prior, of_component: Floats, of_effect: Floats) -> Floats:
    log_weights, *moments = np.broadcast_arrays(*prior.components(rows))
    chosen = np.sum(np.exp(log_weights).cumsum(axis=0)[:-1] < of_component, axis=0)
    mean, variance = (np.take_along_axis(each, chosen[None], axis=0) for each in moments)
    drawn = quantile(np.ones(mean.shape), rows.noise.conjugate(mean, variance), of_effect)
    return np.where(variance[0] > 0, drawn, mean[0])


def _measured(rows: Observed, effect: Floats, variance: Floats | float, z: Floats) -> Observed:
    """`variance` is the noise's at the prior mean."""
    noise = rows.noise
    dispersion = variance / noise.variance_function(rows.prior_mean) * np.ones(len(rows))
    estimate = effect + z * np.sqrt(dispersion * noise.variance_function(effect))
    return replace(rows, estimate=estimate.clip(*noise.space.support), dispersion=dispersion)


def _outcome(posterior: Posterior, scope: Scope, certainty: float) -> tuple[float, float, float]:
    """Expectations given each estimate, which are steadier than counts of the drawn effects."""
    above, at_least, _ = posterior.sides(scope.model.reporting.threshold)
    chance = above if scope.sign > 0 else 1 - at_least
    ships, gain = chance >= certainty, expected_gain(posterior, scope.model, scope.sign)
    return ships.mean(), np.mean(gain * ships), np.sum(ships * (1 - chance)) / max(ships.sum(), 1)
