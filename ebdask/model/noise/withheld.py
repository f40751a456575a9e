"""Counts that are known only to lie in a range, as agencies withhold those from 1 to 9.

Such a row's likelihood is the sum of the family's over that range. Its `estimate` is the middle of
the range, which stands in wherever only a rough value is needed.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ebdask.base.arrays import Floats, Mask
from ebdask.model.noise.counts import CountNoise
from ebdask.model.noise.inputs import InputColumns
from ebdask.model.noise.protocol import Distributions, Estimates


class Withheld(CountNoise):
    """A family of counts inherits from this first."""

    @property
    def ancillary_names(self) -> tuple[str, ...]:
        """One event's share of the estimate where the count is withheld, and otherwise 0."""
        return ("withheld_step",)

    @property
    def prior_sample_rows(self) -> int:
        return 12_000

    @property
    def withheld(self) -> range:
        return range(
            int(self.parameters["least_withheld"]), int(self.parameters["most_withheld"]) + 1
        )

    def parse(self, columns: InputColumns) -> tuple[Floats, Floats, list[Floats]]:
        estimate, dispersion, _ = super().parse(columns)  # type: ignore[safe-super]
        is_withheld = np.isnan(estimate) & np.isfinite(dispersion) & ~columns.bad
        step, highest = np.where(is_withheld, dispersion, 0), self.space.support[1]
        least, most = self.withheld[0] * step, np.minimum(self.withheld[-1] * step, highest)
        rule = "Its row's count is missing, and the least that 'withheld' allows exceeds it."
        columns.forbid(least > highest + 1e-9, self.size_option, "low value", rule)
        return np.where(is_withheld, (least + most) / 2, estimate), dispersion, [step]

    def is_withheld(self, rows: Estimates) -> Mask:
        return np.asarray((rows.ancillary[0] > 0) & np.isfinite(rows.dispersion))

    def log_marginal(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        logs = np.array(super().log_marginal(rows, mean, variance))  # type: ignore[safe-super]
        at, some, prior = self._of_withheld(rows, mean, variance)
        logs[..., at] = self._moments(some, *prior)[0]
        return logs

    def log_marginal_gradient(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """That of a sum of likelihoods is the average of their gradients, weighted by them."""
        exact = self.without_ranges().log_marginal_gradient
        found = np.array(np.broadcast_arrays(*exact(rows, mean, variance)))
        at, some, prior = self._of_withheld(rows, mean, variance)
        total, gradient = self._moments(some, *prior)[0], np.zeros(1)
        for each, constant in self._each_count(some):
            logs, *slopes = exact(each, *prior)
            gradient = gradient + np.exp(logs + constant - total) * np.array(slopes)
        found[0][..., at], found[1:][..., at] = total, gradient
        return found[0], found[1], found[2]

    def posterior(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Distributions, Floats]:
        """One conjugate distribution, with the moments of the mixture over the counts."""
        exact = self.without_ranges().posterior
        found, kept = exact(rows, mean, variance)
        at, some, prior = self._of_withheld(rows, mean, variance)
        _, expected, scatter = self._moments(some, *prior)
        # Given the count, the posterior mean is linear in it.
        given, _ = exact(replace(some, estimate=expected), *prior)
        means, variances = np.array(found.means), np.array(found.variances)
        means[..., at] = given.means
        variances[..., at] = given.variances + (1 - kept[..., at]) ** 2 * scatter
        return self.conjugate(means, variances), kept

    def expected_estimate(self, rows: Estimates, mean: Floats, variance: Floats) -> Floats:
        at, some, prior = self._of_withheld(rows, mean, variance)
        estimate = np.array(rows.estimate)
        estimate[at] = self._moments(some, *prior)[1]
        return estimate

    def without_ranges(self) -> CountNoise:
        kind: type[CountNoise] = type(self).__bases__[-1]
        return kind(self.family, {})

    def _of_withheld(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Estimates, list[Floats]]:
        """The positions of the withheld rows, those rows, and their priors' moments."""
        at = np.flatnonzero(self.is_withheld(rows))
        moments = np.broadcast_arrays(mean, variance, rows.estimate)[:2]
        some = Estimates(rows.estimate, rows.dispersion, rows.ancillary, rows.status, self)
        return at, some.take(at), [each[..., at] for each in moments]

    def _each_count(self, rows: Estimates) -> Iterator[tuple[Estimates, Floats]]:
        """The rows at each count, and the term that `log_marginal` leaves out."""
        highest = self.space.support[1]
        for count in self.withheld:
            estimate = count * rows.ancillary[0]
            each = replace(rows, estimate=np.minimum(estimate, highest))
            yield each, np.where(estimate > highest + 1e-9, -np.inf, self.log_constant(each))

    def _moments(
        self, rows: Estimates, mean: Floats, variance: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The log-likelihood of the range, and the mean and variance of Z within it."""
        exact, top, sums = self.without_ranges().log_marginal, np.array(-1e300), np.zeros(1)
        for each, constant in self._each_count(rows):
            logs = np.maximum(exact(each, mean, variance) + constant, -1e300)
            top, before = np.maximum(top, logs), top
            weight = np.exp(logs - top)
            terms = [weight, weight * each.estimate, weight * each.estimate**2]
            sums = sums * np.exp(before - top) + np.array(terms)
        expected = sums[1] / sums[0]
        return top + np.log(sums[0]), expected, (sums[2] / sums[0] - expected**2).clip(0)
