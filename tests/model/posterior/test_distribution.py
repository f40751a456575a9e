"""The posterior as an object, against SciPy and against numerical integration."""

import numpy as np
import pytest
from scipy import stats

from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import EXACT, OK, PRIOR_ONLY
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed

LEVELS = 0.001, 0.2, 0.5, 0.9


def posterior(family, estimate, dispersion, mean, mixture, status=OK):
    rows = Observed(
        *(np.array([value], float) for value in (estimate, dispersion)),
        [],
        np.array([status], np.int8),
        noise_of(family),
        np.zeros(1, np.int8),
        np.array([mean], float),
    )
    return Posterior(rows, Prior("given", "", mixture, 100.0, np.empty(0)))


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (posterior("gaussian", 3, 1, 1, Mixture.single(3)), stats.norm(2.5, 0.75**0.5)),
        (posterior("gaussian", np.nan, 1, 1, Mixture.single(4), PRIOR_ONLY), stats.norm(1, 2)),
        # Beta(2, 8) and 3 of 20; Gamma(4, rate 2) and 5 events in 10.
        (posterior("binomial", 0.15, 0.05, 0.2, Mixture.single(1 / 11)), stats.beta(5, 25)),
        (posterior("poisson", 0.5, 0.1, 2, Mixture.single(1 / 4)), stats.gamma(9, scale=1 / 12)),
    ],
)
def test_conjugate_posteriors(found, expected):
    assert [*found.mean, *found.sd] == pytest.approx([expected.mean(), expected.std()])
    for level in LEVELS:
        assert found.cdf(expected.ppf(level)) == pytest.approx(level)
        assert found.quantile(level) == pytest.approx(expected.ppf(level), rel=1e-4)
    draws = found.draws(400, np.random.default_rng(0))
    assert draws.shape == (400, 1)
    assert stats.kstest(draws[:, 0], expected.cdf).pvalue > 0.01


def test_a_point_mass_beside_a_slab():
    spike_and_slab = Mixture(np.array([0.6, 0.4]), np.array([0, 4.0]), np.zeros(2), 1.0, True)
    found, slab = posterior("gaussian", 1.5, 1, 0, spike_and_slab), stats.norm(1.2, 0.8**0.5)
    odds = 0.6 * stats.norm.pdf(1.5) / (0.4 * stats.norm.pdf(1.5, 0, 5**0.5))
    null = odds / (1 + odds)
    for x in (-1, -1e-9, 0, 2):
        assert found.cdf(x) == pytest.approx((1 - null) * slab.cdf(x) + null * (x >= 0))
    assert found.quantile(0.3) == 0
    for level in (0.01, 0.9):
        assert found.cdf(found.quantile(level)) == pytest.approx(level, rel=1e-4)
    draws = found.draws(1000, np.random.default_rng(0))
    assert (draws == 0).mean() == pytest.approx(null, abs=0.05)
    assert draws.mean() == pytest.approx(found.mean[0], abs=0.1)


def test_an_exact_row_is_its_own_effect():
    found = posterior("gaussian", 2, 0, 0, Mixture.single(1), EXACT)
    assert [*found.mean, *found.sd, *found.quantile(0.01)] == [2, 0, 2]
    assert [*found.cdf(1.99), *found.cdf(2)] == [0, 1]
    assert found.sides(2)[:, 0].tolist() == [0, 1, 1]
    assert (found.draws(3, np.random.default_rng(0)) == 2).all()
