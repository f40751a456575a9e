"""Each family against SciPy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ebdask.model.noise import noise_of
from ebdask.model.noise.ties import describe_tie, noise_covariate, ranks, typical_noise_if_safe
from tests.model.rows import observed

MEAN, VARIANCE = np.array([[0.2], [0.6]]), np.array([[0.01], [0.05]])
SIZE = MEAN * (1 - MEAN) / VARIANCE - 1
TRIALS, SUCCESSES = np.array([1, 8, 50]), np.array([0, 3, 50])
PRIORS = {
    "gaussian": stats.norm(MEAN, np.sqrt(VARIANCE)),
    "binomial": stats.beta(MEAN * SIZE, (1 - MEAN) * SIZE),
    "poisson": stats.gamma(MEAN**2 / VARIANCE, scale=VARIANCE / MEAN),
}
MARGINALS = {
    "gaussian": stats.norm.logpdf(SUCCESSES / TRIALS, MEAN, np.sqrt(VARIANCE + 1 / TRIALS)),
    "binomial": stats.betabinom.logpmf(SUCCESSES, TRIALS, MEAN * SIZE, (1 - MEAN) * SIZE),
    "poisson": stats.nbinom.logpmf(
        SUCCESSES, MEAN**2 / VARIANCE, 1 / (1 + TRIALS * VARIANCE / MEAN)
    ),
}
each_family = pytest.mark.parametrize("family", PRIORS)
NO_COVARIATES = np.empty((0, 400))


@each_family
def test_the_marginal_likelihood_and_its_gradient(family):
    rows = observed(SUCCESSES / TRIALS, 1 / TRIALS, family=family)

    def at(shift=0.0, log_factor=0.0):
        return rows.noise.log_marginal(rows, MEAN + shift, VARIANCE * np.exp(log_factor))

    np.testing.assert_allclose(np.diff(at(), axis=0), np.diff(MARGINALS[family], axis=0))
    found = rows.noise.log_marginal_gradient(rows, MEAN, VARIANCE)
    expected = at(), (at(1e-5) - at(-1e-5)) / 2e-5, (at(0, 1e-5) - at(0, -1e-5)) / 2e-5
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@each_family
def test_the_conjugate_distributions(family):
    ours, theirs = noise_of(family).conjugate(MEAN, VARIANCE), PRIORS[family]
    np.testing.assert_allclose([ours.means, ours.variances], [MEAN, VARIANCE])
    np.testing.assert_allclose(ours.density(np.array([0.3])), theirs.pdf(0.3))
    for x in (-0.5, 0.3, 0.99, 1.5):
        np.testing.assert_allclose(ours.tails(x), [theirs.cdf(x), theirs.sf(x)])
    for probability in (0.01, 0.5, 0.99):
        low, high = ours.bracket(probability)
        quantiles = theirs.ppf(probability)
        assert low - 1e-12 <= quantiles.min() < quantiles.max() <= high + 1e-12


@each_family
def test_the_posterior_mean_is_a_weighted_average_and_no_data_keeps_the_prior(family):
    rows = observed([0.25, 0.5], [1 / 8, np.inf], family=family)
    posterior, kept = rows.noise.posterior(rows, MEAN * np.ones(2), VARIANCE * np.ones(2))
    np.testing.assert_allclose(posterior.means, kept * MEAN + (1 - kept) * rows.estimate)
    np.testing.assert_allclose(posterior.variances[:, 1:], VARIANCE)
    assert kept[:, 1].tolist() == [1, 1]


def test_kurtosis_scores_are_standardised():
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    scores = noise_of("gaussian").kurtosis_scores(nodes)
    moments = [np.average(scores**power, weights=weights) for power in (1, 2)]
    assert moments == pytest.approx([0, 1])


@pytest.mark.parametrize("trials", [1, 2, 9])
def test_a_rates_noise_estimates_have_the_right_expectation(trials):
    successes = np.arange(trials + 1)
    rows = observed(successes / trials, 1 / trials, family="binomial")
    after = stats.beta(2 + successes, 5 + trials - successes)
    terms = rows.noise.risk_terms(rows, after.mean(), after.var())
    noise = stats.beta(2, 5).expect(lambda rate: rate * (1 - rate) / trials)
    for estimate in (terms.unbiased_variance, terms.expected_variance):
        assert stats.betabinom.pmf(successes, trials, 2, 5) @ estimate == pytest.approx(noise)
    np.testing.assert_allclose(terms.slope, trials / (7 + trials))
    if trials > 1:
        chances = stats.binom.pmf(successes, trials, 0.3)
        assert chances @ terms.unbiased_variance == pytest.approx(0.21 / trials)


def test_the_risk_of_any_rule_for_poisson_counts_is_unbiased():
    events, exposure, truth = np.arange(60), 2.5, 0.8
    rows = observed(events / exposure, 1 / exposure, family="poisson")

    def rule(at):
        return np.sqrt(at.estimate + 0.3)

    noise = rows.noise.risk_terms(rows, rule(rows), np.ones(60)).unbiased_variance
    slope = rows.noise.stein_slope(rows, rule, np.zeros(60))
    stated = (rule(rows) - rows.estimate) ** 2 + noise * (2 * slope - 1)
    chances = stats.poisson.pmf(events, exposure * truth)
    assert chances @ stated == pytest.approx(chances @ (rule(rows) - truth) ** 2)


def test_predicted_rates_stay_possible_and_in_order():
    rows, predicted = (
        observed([0, 0], [0.1, 0.025], family="binomial"),
        np.linspace(-0.02, 1.1, 2001),
    )
    assert rows.noise.space.typical_effect(rows) == pytest.approx(0.5 / 51)
    bent = rows.noise.space.within_support(predicted, 0.2)
    assert (bent.min(), bent.max()) == pytest.approx((0.004, 0.984), abs=1e-4)
    assert np.all((np.diff(bent) > 0) & (np.diff(bent) < 1.001 * np.diff(predicted)))
    is_safe = (predicted > 0.008) & (predicted < 0.968)
    np.testing.assert_allclose(bent[is_safe], predicted[is_safe])


def test_a_prior_for_a_rate_is_proper_whatever_moments_are_asked_for():
    prior = noise_of("binomial").conjugate(np.array([0, 1, 0.5, 0.5]), np.array([0.1, 0.1, 0, 9]))
    assert np.all((prior.alpha > 0) & (prior.beta > 0) & (prior.variances > 0))
    assert prior.means == pytest.approx([0, 1, 0.5, 0.5], abs=1e-9)


def test_ranks_share_ties_and_put_missing_values_last():
    assert ranks(np.array([3, np.nan, 1, 3, np.nan])).tolist() == [2.5, 4.5, 1, 2.5, 4.5]


@pytest.mark.parametrize("whole", [1, 100, 1000])
def test_an_error_computed_from_its_own_rate_is_named(whole):
    random = np.random.default_rng(0)
    trials = random.integers(200, 900, 400)
    rate = random.binomial(trials, random.uniform(0.2, 0.8, 400)) / trials
    own = observed(whole * rate, whole**2 * rate * (1 - rate) / trials)
    rounded = replace(own, dispersion=own.dispersion * random.uniform(0.99, 1.01, 400))
    pooled = replace(own, dispersion=whole**2 * 0.21 / trials)
    assert "own rate" in describe_tie(own, NO_COVARIATES)
    assert "own rate" in describe_tie(rounded, trials[None])
    assert describe_tie(rounded, NO_COVARIATES) is None
    assert describe_tie(pooled, trials[None]) is None
    assert describe_tie(replace(own, noise=noise_of("binomial")), NO_COVARIATES) is None


def test_an_error_computed_from_its_own_count_is_named_despite_an_exact_row():
    random = np.random.default_rng(0)
    exposure, counts = random.uniform(1, 99, 400), np.append(0, random.poisson(9, 399))
    assert "Poisson" in describe_tie(
        observed(counts / exposure, counts / exposure**2), NO_COVARIATES
    )
    assert describe_tie(observed(counts / 1e6, 1 / exposure), NO_COVARIATES) is None


def test_the_noise_level_is_a_covariate_only_when_it_is_free_of_the_estimate():
    random = np.random.default_rng(0)
    size, z = random.uniform(10, 99, 400), random.uniform(0.1, 1, 400)
    honest, counts = observed(z, 1 / size), random.poisson(size) + 1
    assert typical_noise_if_safe(honest, z[None]) == np.median(1 / size)
    assert typical_noise_if_safe(honest, size[None]) is None
    for tied in (observed(counts / size, counts / size**2), observed(z, z / size), observed(z, 1)):
        assert typical_noise_if_safe(tied, NO_COVARIATES) is None
    for safe in (observed(z - 0.5, z / size), observed(z + 50, z / size)):
        assert typical_noise_if_safe(safe, NO_COVARIATES) is not None
    assert typical_noise_if_safe(observed(z, 1 / size, family="binomial"), size[None]) is not None
    found = noise_covariate(observed(np.zeros(4), [0, np.inf, np.nan, 1]), typical=0.5)
    assert found.tolist() == [0, 0, 0, np.log(2)]
