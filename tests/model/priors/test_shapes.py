"""Priors of any shape, against independent optimisers and the truth behind a sample."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

from ebdask.model.priors.choose import RULES
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.shape import TOLERANCE, fit_proportions, with_any_shape
from tests.model.rows import estimator_of, noisy, observed, sample_of

ROWS = 4000


def prior_of(rows, name="auto"):
    return RULES[name](sample_of(rows)).solve(estimator_of(rows))


def mass_below(mixture, point):
    sd = np.sqrt(mixture.variances + 1e-12)
    return mixture.weights @ stats.norm.cdf(point, mixture.offsets, sd)


@pytest.mark.parametrize("width", [1.0, 0.3])
def test_the_weights_are_as_likely_as_those_of_a_long_run_of_em(width):
    random = np.random.default_rng(0)
    z = random.normal(random.choice([-2, 0.5, 3], 2000, p=[0.3, 0.69, 0.01]))
    likelihoods = stats.norm.pdf(z, np.arange(-5, 5, width)[:, None])
    weights = fit_proportions(likelihoods)
    by_em = np.full(len(weights), 1 / len(weights))
    for _ in range(5000):
        by_em *= likelihoods @ (1 / (by_em @ likelihoods)) / len(z)
    assert np.log((weights @ likelihoods) / (by_em @ likelihoods)).sum() > -TOLERANCE
    assert weights.sum() == pytest.approx(1)
    assert np.mean(weights < 1e-6) > 0.3


def test_unequal_humps_get_their_shares():
    effects = np.random.default_rng(0).choice([-1.0, 3.0], ROWS, p=[0.75, 0.25])
    mixture = prior_of(noisy(effects, mean=9)).mixture
    shares = [mass_below(mixture, point) for point in (-2, 0, 2, 4)]
    assert shares == pytest.approx([0, 0.75, 0.75, 1], abs=0.03)


def test_the_stated_likelihood_is_that_of_new_rows():
    flattered = []
    for seed in range(12):
        effects = np.random.default_rng(seed).uniform(-4, 4, (2, 300))
        fitted, fresh = (noisy(each, seed + 100 * i) for i, each in enumerate(effects))
        normal = sample_of(fitted).one_component
        if shaped := with_any_shape(normal, np.arange(300), needed=-np.inf):
            gain = shaped.mixture.log_likelihood(fresh) - normal.mixture.log_likelihood(fresh)
            flattered.append(
                [shaped.log_likelihood - normal.log_likelihood - gain, shaped.optimism]
            )
    stated, optimism = np.mean(flattered, axis=0)
    assert abs(stated) < 2.5 < optimism


def test_no_effect_is_ruled_out():
    rows = noisy(np.random.default_rng(0).choice([-2.0, 2.0], ROWS), mean=9)
    mixture = prior_of(rows).mixture
    assert mixture.row_log_likelihoods(observed([9, 17], 0.01, 9)).min() > -20


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "nonparametric"])
def test_a_hump_at_exactly_zero_is_a_point_mass(name):
    effects = np.random.default_rng(0).choice([-3.0, 0, 3, 7], ROWS)
    prior = prior_of(noisy(effects - 1.75, mean=1.75), name)
    weight = int(re.search(r"(\d+)% to a point mass", prior.reason)[1]) / 100
    assert weight > 0.75  # A narrow hump fits as well, and keeps the rest.
    assert prior.mixture.weights[0] / weight == pytest.approx(0.25, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("unequal", [0, 0.5])
@pytest.mark.parametrize("noise", ["skewed", "flat", "with a gap"])
def test_a_shape_in_the_noise_keeps_the_normal_prior(noise, unequal):
    random = np.random.default_rng(0)
    se, effects = np.exp(random.uniform(-unequal, unequal, ROWS)), random.normal(0, 0.4, ROWS)
    errors = {
        "skewed": random.exponential(size=ROWS) - 1,
        "flat": random.uniform(-(3**0.5), 3**0.5, ROWS),
        "with a gap": random.choice([-1, 1], ROWS),
    }
    prior = prior_of(observed(effects + se * errors[noise], se**2))
    assert (prior.name, "The noise itself" in prior.reason) == ("normal", True)


@pytest.mark.parametrize(
    ("family", "link", "inverse"), [("binomial", logit, expit), ("poisson", np.log, np.exp)]
)
def test_components_of_counts_move_along_the_link(family, link, inverse):
    rows = observed([0.0, 0.5, 0.9], 0.1, [1e-3, 0.3, 0.999], family)
    mixture = Mixture(np.ones(3) / 3, np.full(3, 0.01), np.array([-0.2, 0, 0.2]))
    _, means, variances = mixture.components(rows)
    slope = np.sqrt(rows.spread) / rows.noise.variance_function(rows.prior_mean)
    expected = inverse(link(rows.prior_mean) + mixture.offsets[:, None] * slope)
    np.testing.assert_allclose(means, expected, rtol=1e-9)
    centred = replace(mixture, offsets=np.zeros(1)).components(rows)[2]
    np.testing.assert_allclose(variances[1], centred[1])
