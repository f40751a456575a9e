"""The usual prior, fitted about the means that units imply.

Those means and their variances take a unit's effects as normal. Real levels have heavy tails, or
are mostly 0. But the means are free of each row's own noise, so they can serve as covariates: of a
smooth correction, and of the prior's spread and its share of nulls. The first covariates are not
used again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.protocol import OK
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.sample import PriorSetting, ResidualSample, with_random_signs
from ebdask.model.priors.surface import Likelihood, Surface, SurfaceInputs
from ebdask.model.priors.variance import LEAST_ROWS
from ebdask.model.rows import Observed, Pooled, Rows
from ebdask.model.structure.units.pooling import Informed

#: What a correction must add to the log-likelihood out of fold: odds of 7 to 1.
NEEDED_GAIN = 2.0
#: No unit's other rows make it surer than this whether it has effects.
MOST_LOG_ODDS = 30.0


@dataclass(frozen=True)
class Calibration:
    #: Along the link: the sd of effects about their prior means. It is the unit of the correction.
    sd: float
    #: The usual variance of a pooled effect, in the prior's units. `base_spread` is relative to it.
    typical_variance: float
    is_symmetric: bool
    prior: Prior
    inputs: SurfaceInputs | None = None
    correction: Surface | None = None

    def pooled(self, rows: Observed, informed: Informed) -> Pooled:
        signs, features = self._signs(informed), self._features(rows, informed, rows.fold)
        mean = signs * informed.mean
        if self.inputs and self.correction:
            moves = self.correction.predict(self.inputs.examples(features, mean), rows.fold)
            mean = self._moved(
                rows, mean, moves * ((informed.shift != 0) | (not self.is_symmetric))
            )
        surfaces = self.prior.surfaces
        found = surfaces.observe(features, mean) if surfaces else features.about(mean)
        found = replace(found, base_spread=self._base_spread(found, informed))
        spread, odds = (
            np.zeros(len(rows), np.float32) if values is None else values
            for values in (found.log_spread, found.slab_log_odds)
        )
        odds = odds + informed.slab_log_odds.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS).astype(np.float32)
        if informed.shock_variance.any():
            shock = informed.shock_variance / rows.noise.space.link_slope(mean) ** 2
            slab = self.prior.variance(
                replace(found, slab_log_odds=np.full(len(rows), MOST_LOG_ODDS))
            )
            spread = spread + np.log1p(shock / slab)
        return Pooled(signs * mean, np.asarray(found.base_spread), spread, odds)

    def _signs(self, informed: Informed) -> Floats:
        """A symmetric prior sees each row turned so that its unit's other rows are positive."""
        return np.where((informed.shift < 0) & self.is_symmetric, -1.0, 1.0)

    def _features(self, rows: Observed, informed: Informed, inner_part: Integers) -> Rows:
        numbers = [self._signs(informed) * informed.shift / self.sd]
        numbers += [np.log(informed.variance / self.sd**2)]
        for values in (rows.log_spread, rows.slab_log_odds):
            numbers.append(np.zeros(len(rows)) if values is None else values)
        none = np.empty((0, len(rows)), np.int32)
        measured = rows.estimate, rows.dispersion, rows.ancillary, rows.status, rows.noise
        covariates = np.array(numbers, np.float32), none, none.astype(np.float32)
        return Rows(*measured, rows.fold, inner_part, *covariates, None, None)

    def _moved(self, rows: Observed, mean: Floats, moves: Floats) -> Floats:
        space = rows.noise.space
        return space.mean_of_linked(space.link(mean) + self.sd * moves.astype(np.float64), 0.0)

    def _base_spread(self, rows: Observed, informed: Informed) -> Floats:
        """For rows that have their pooled means."""
        noise, mean = rows.noise, rows.prior_mean
        unit = noise.prior_unit(rows, mean) * noise.space.link_slope(mean) ** 2
        return np.asarray(informed.variance / (unit * self.typical_variance), np.float32)


def fit_calibration(
    rows: Observed,
    informed: Informed,
    is_observed: Floats,
    inner_part: Integers,
    first: Prior,
    rule: Callable[[ResidualSample], PriorRule] | float,
    setting: PriorSetting,
) -> Calibration:
    """`first` is the prior about the covariates' means. The rows are in random order, by unit.

    In place of a `rule`, a pooling with null units gives their share, and keeps its own prior.
    """
    sd = float(np.sqrt(np.mean(informed.shift**2 + informed.variance)))
    found = Calibration(sd, 1.0, setting.is_symmetric, first)
    typical = float(
        np.median(found._base_spread(replace(rows, prior_mean=informed.mean), informed))
    )
    normal = Prior("normal", "", Mixture.single(typical), first.bulk_radius, np.empty(0))
    found = replace(found, typical_variance=typical, prior=normal)
    if isinstance(rule, float):
        mixture = Mixture(np.array([rule, 1 - rule]), np.array([0, typical]), has_null=True)
        prior = replace(normal, name="sparse", mixture=mixture, no_signal=first.no_signal)
        return replace(found, prior=prior)
    kept = np.flatnonzero(is_observed & (rows.status == OK))[: rows.noise.prior_sample_rows]
    if len(kept) < LEAST_ROWS:
        return found
    rows, informed = rows.take(kept), Informed(*(values[kept] for values in informed))
    features, signs = found._features(rows, informed, inner_part[kept]), found._signs(informed)
    if setting.is_symmetric:
        turned = np.where(
            informed.shift == 0, with_random_signs(rows.estimate), signs * rows.estimate
        )
        features = replace(features, estimate=turned)

    def sample_about(mean: Floats) -> ResidualSample:
        about = features.about(mean)
        about = replace(about, base_spread=found._base_spread(about, informed))
        return ResidualSample(
            features, about, replace(setting, is_symmetric=False), first.bulk_radius
        )

    sample = sample_about(signs * informed.mean)
    likelihood, fitter = _mean_likelihood(found, sample), sample.surface_fitter
    correction, moves = fitter.step(likelihood, np.zeros(len(rows)))
    gain = np.sum(likelihood.at(moves) - likelihood.at(0 * moves))
    if gain > NEEDED_GAIN * setting.design_effect.of_means:
        found = replace(found, inputs=fitter.inputs, correction=correction)
        sample = sample_about(found._moved(rows, sample.rows.prior_mean, moves))
    prior = rule(sample).from_sample
    if len(quantiles := prior.variance_quantiles):
        variance = float(np.median(quantiles))
        if prior.surfaces is None and quantiles[0] < typical < quantiles[-1]:
            # The rows do not contradict the process, which was fitted to more than their scatter.
            variance, quantiles = typical, np.maximum(quantiles, typical)
        prior = replace(prior, mixture=Mixture.single(variance), variance_quantiles=quantiles)
    if setting.is_symmetric:
        prior = replace(prior, mixture=prior.mixture.symmetrised(), mean_error=None)
    return replace(found, prior=prior)


def _mean_likelihood(calibration: Calibration, sample: ResidualSample) -> Likelihood:
    rows, mixture = sample.rows, sample.one_component.mixture

    def at(moves: Floats) -> Floats:
        mean = calibration._moved(rows, rows.prior_mean, moves)
        return mixture.row_log_likelihoods(replace(rows, prior_mean=mean))

    total = mixture.variances[0] * rows.spread + rows.noise_variance
    return Likelihood(at, 1 / (total * rows.noise.space.link_slope(rows.prior_mean) ** 2))
