"""The usual prior, fitted about the means that units imply.

Those means and their variances take a unit's effects as normal, which real ones are not. But they
are free of each row's own noise, so they can serve as covariates: of a smooth correction, and of
the prior's spread and its share of nulls. The table's own covariates are not used again.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebdask.base.arrays import Floats, Integers
from ebdask.model.noise.protocol import OK
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior, PriorRule
from ebdask.model.priors.sample import PriorSetting, ResidualSample, with_random_signs
from ebdask.model.priors.sparse import null_variance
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

    @staticmethod
    def neutral(
        rows: Observed, informed: Informed, first: Prior, is_symmetric: bool
    ) -> "Calibration":
        """The pooled means and variances as they are. `first` is the prior before any pooling."""
        sd = float(np.sqrt(np.mean(informed.shift**2 + informed.variance)))
        typical = float(np.median(_in_prior_units(rows, informed.mean, informed.variance)))
        normal = Prior("normal", "", Mixture.single(typical), first.bulk_radius, np.empty(0))
        return Calibration(sd, typical, is_symmetric, replace(normal, no_signal=first.no_signal))

    def with_nulls(self, share: float, rows: Observed, are_exact: bool) -> "Calibration":
        """For a pooling that has this share of null units, and so a shape of its own."""
        weights, variances = np.array([share, 1 - share]), np.array([0, self.typical_variance])
        mixture = Mixture(weights, variances, has_null=True)
        is_noisy = rows.status == OK
        width = null_variance(rows.where(is_noisy)) if is_noisy.any() and not are_exact else 0.0
        return replace(
            self, prior=replace(self.prior, name="sparse", mixture=mixture, null_variance=width)
        )

    def fitted(
        self,
        rows: Observed,
        informed: Informed,
        inner_part: Integers,
        rule: Callable[[ResidualSample], PriorRule],
        setting: PriorSetting,
    ) -> "Calibration":
        """To noisy rows, with a correction if that fits better out of fold, and then a prior."""
        if len(rows) < LEAST_ROWS:
            return self
        found, features, signs = (
            self,
            self._features(rows, informed, inner_part),
            self._signs(informed),
        )
        if self.is_symmetric:
            alone, turned = with_random_signs(rows.estimate), signs * rows.estimate
            features = replace(features, estimate=np.where(informed.shift == 0, alone, turned))
        setting = replace(setting, is_symmetric=False)

        def sample_about(mean: Floats) -> ResidualSample:
            about = self._about(features.about(mean), informed)
            return ResidualSample(features, about, setting, self.prior.bulk_radius)

        sample = sample_about(signs * informed.mean)
        likelihood, fitter = self._mean_likelihood(sample), sample.surface_fitter
        correction, moves = fitter.step(likelihood, np.zeros(len(rows)))
        gain = np.sum(likelihood.at(moves) - likelihood.at(0 * moves))
        if gain > NEEDED_GAIN * setting.design_effect.of_means:
            found = replace(found, inputs=fitter.inputs, correction=correction)
            sample = sample_about(self._moved(sample.rows, moves))
        prior, typical = rule(sample).from_sample, self.typical_variance
        if len(quantiles := prior.variance_quantiles):
            variance = float(np.median(quantiles))
            if prior.surfaces is None and quantiles[0] < typical < quantiles[-1]:
                # The rows do not contradict the process, which saw more than their scatter.
                variance, quantiles = typical, np.maximum(quantiles, typical)
            prior = replace(prior, mixture=Mixture.single(variance), variance_quantiles=quantiles)
        if self.is_symmetric:
            prior = replace(prior, mixture=prior.mixture.symmetrised(), mean_error=None)
        return replace(found, prior=prior)

    def pooled(self, rows: Observed, informed: Informed) -> Pooled:
        signs, features = self._signs(informed), self._features(rows, informed, rows.fold)
        mean = signs * informed.mean
        if self.inputs and self.correction:
            moves = self.correction.predict(self.inputs.examples(features, mean), rows.fold)
            has_side = (informed.shift != 0) | (not self.is_symmetric)
            mean = self._moved(self._about(features.about(mean), informed), moves * has_side)
        surfaces = self.prior.surfaces
        found = self._about(
            surfaces.observe(features, mean) if surfaces else features.about(mean), informed
        )
        spread, odds = (
            np.zeros(len(rows), np.float32) if values is None else values
            for values in (found.log_spread, found.slab_log_odds)
        )
        odds = odds + informed.slab_log_odds.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
        if informed.shock_variance.any():
            shock = informed.shock_variance / rows.noise.space.link_slope(mean) ** 2
            if_not_null = replace(found, slab_log_odds=np.full(len(rows), MOST_LOG_ODDS))
            spread = spread + np.log1p(shock / self.prior.variance(if_not_null))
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

    def _about(self, rows: Observed, informed: Informed) -> Observed:
        """Rows that have their pooled means, with their pooled variances too."""
        variance = _in_prior_units(rows, rows.prior_mean, informed.variance)
        return replace(rows, base_spread=(variance / self.typical_variance).astype(np.float32))

    def _moved(self, rows: Observed, moves: Floats) -> Floats:
        space, shifts = rows.noise.space, self._reach(rows) * moves
        return space.mean_of_linked(space.link(rows.prior_mean) + shifts, 0.0)

    def _reach(self, rows: Observed) -> Floats:
        """A mean that its unit fixes closely owes little to the process, and is moved less."""
        return self.sd * np.minimum(np.asarray(rows.base_spread, np.float64), 1)

    def _mean_likelihood(self, sample: ResidualSample) -> Likelihood:
        rows, mixture = sample.rows, sample.one_component.mixture

        def at(moves: Floats) -> Floats:
            return mixture.row_log_likelihoods(replace(rows, prior_mean=self._moved(rows, moves)))

        total = mixture.variances[0] * rows.spread + rows.noise_variance
        return Likelihood(
            at, (self._reach(rows) / rows.noise.space.link_slope(rows.prior_mean)) ** 2 / total
        )


def _in_prior_units(rows: Observed, mean: Floats, variance: Floats) -> Floats:
    """From a variance along the link."""
    return variance / (rows.noise.prior_unit(rows, mean) * rows.noise.space.link_slope(mean) ** 2)
