"""The normal prior's variance, and the uncertainty about it."""

import numpy as np
import pytest
from scipy import stats

from ebdask.model.priors.mixture import variance_standard_error
from ebdask.model.priors.normal import fit_normal
from ebdask.model.priors.variance import InSampleFit, posterior_quantiles
from tests.model.rows import estimator_of, noisy, observed, sample_of


def solved(rows, may_pool=False, in_sample=None):
    return fit_normal(sample_of(rows), "", may_pool).solve(estimator_of(rows, in_sample))


def test_with_equal_noise_each_criterion_has_its_closed_form():
    residual = np.random.default_rng(0).normal(0, 3, 40)
    table = estimator_of(observed(residual, 2), InSampleFit(rank=4, leveraged_variance=2))
    expected = {"sure": 40, "ml": 40, "reml": 36}
    for criterion, degrees in expected.items():
        assert table.estimate(criterion) == pytest.approx(residual @ residual / degrees - 2)
    assert table.by_fold("ml") == pytest.approx([np.mean(residual[f::2] ** 2) - 2 for f in (0, 1)])


def test_a_fold_of_four_rows_takes_the_variance_of_all():
    table = estimator_of(observed(np.arange(9), 1))
    assert table.by_fold("sure") == pytest.approx([24 - 1, 204 / 9 - 1])


@pytest.mark.slow
def test_standard_errors_match_the_scatter_over_seeds():
    se, random = np.geomspace(0.3, 3, 2000), np.random.default_rng(0)
    draws = [observed(random.normal(0, np.sqrt(2 + se**2)), se**2) for _ in range(200)]
    tables = list(map(estimator_of, draws))
    scatter = [np.std([table.estimate(name) for table in tables]) for name in ("ml", "sure")]
    pooled = tables[0].pooled
    stated = pooled.likelihood_standard_error(2), pooled.sure_standard_error(2)
    assert stated == pytest.approx(scatter, rel=0.12)
    assert variance_standard_error(draws[0], 2) == pytest.approx(stated[0])


@pytest.mark.parametrize(("rows", "mean_square"), [(30, 3.0), (30, 0.8), (5000, 3.0)])
def test_quantiles_match_the_inverse_gamma_posterior(rows, mean_square):
    total = stats.invgamma(rows / 2 - 1, scale=rows * mean_square / 2)
    levels = total.cdf(1) + total.sf(1) * (np.arange(8000) + 0.5) / 8000
    expected = (total.ppf(levels) - 1).reshape(8, -1).mean(axis=1)
    best = max(mean_square - 1, 0)
    found = posterior_quantiles(
        lambda a: rows * (np.log(1 + a) + mean_square / (1 + a)),
        best,
        (1 + best) * np.sqrt(2 / rows),
        rows,
    )
    np.testing.assert_allclose(found, expected, atol=0.02 * np.ptp(expected))
    if mean_square > 1:
        table = observed(np.sqrt(mean_square) * (-1) ** np.arange(rows), 1)
        for prior in (solved(table), fit_normal(sample_of(table)).from_sample):
            np.testing.assert_allclose(prior.variance_quantiles, found, rtol=1e-3)


def test_unsteady_folds_are_pooled_only_on_request_and_the_reason_has_the_true_cost():
    random = np.random.default_rng(0)
    se = 10 ** random.uniform(-1, 1, 300)
    rows = observed(random.normal(random.normal(size=300), se), se**2)
    own, pooled = solved(rows), solved(rows, may_pool=True)
    assert own.fold_variances.tolist() == estimator_of(rows).by_fold("sure").tolist()
    assert own.reason == ""
    [a] = set(pooled.fold_variances)
    grid, noise = np.linspace(0, 4, 4001), 1 / np.mean(se**-2)
    total = grid[:, None] + se**2
    logs = -np.sum(np.log(total) + rows.estimate**2 / total, axis=1) / 2 - 2 * np.log(grid + noise)
    mass = np.cumsum(np.exp(logs - logs.max()))
    assert a == pytest.approx(np.interp(0.5, mass / mass[-1], grid), abs=0.005)

    def risk(used):
        kept = rows.dispersion / (used + rows.dispersion)
        return np.mean(kept**2 * a + (1 - kept) ** 2 * rows.dispersion)

    cost = 1 - risk(a) / np.mean([risk(used) for used in own.fold_variances])
    assert f"add {cost:.1%} to the error, so one A from the likelihood" in pooled.reason


def test_sure_is_pooled_when_noisy_rows_have_larger_effects_unless_in_sample():
    noise, effects = np.repeat([[0.25, 4], [1, 7]], 200, axis=1)
    rows = observed(np.random.default_rng(0).normal(0, np.sqrt(noise + effects)), noise)
    prior, table = solved(rows, may_pool=True), estimator_of(rows)
    assert set(prior.fold_variances) == {table.estimate("sure")}
    assert "from the SURE" in prior.reason
    assert np.median(prior.variance_quantiles) == pytest.approx(table.estimate("sure"), rel=0.01)
    classical = solved(rows, in_sample=InSampleFit(2, 1.0))
    assert np.median(classical.variance_quantiles) == pytest.approx(table.estimate("ml"), rel=0.1)
    assert classical.leverage == 2 / 400


def test_the_likelihood_is_pooled_when_one_large_variance_suits_all_rows():
    random, noise = np.random.default_rng(0), np.geomspace(1, 400, 100)
    prior = solved(observed(random.normal(0, np.sqrt(100 + noise)), noise), may_pool=True)
    assert "from the likelihood" in prior.reason


def test_many_rows_keep_their_folds_and_need_no_quantiles():
    rows = noisy(np.random.default_rng(0).normal(0, 3, 60_000))
    prior = solved(rows, may_pool=True)
    assert (len(set(prior.fold_variances)), len(prior.variance_quantiles)) == (2, 0)


def test_estimates_that_equal_their_prior_means_give_no_variance_but_keep_an_interval():
    prior = solved(observed(np.zeros(20), 1))
    assert prior.fold_variances.tolist() == [0, 0]
    assert (prior.variance_quantiles > 0).all()
