"""Estimated standard errors, against numerical integration and SciPy's distributions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from ebdask.base.errors import InputError
from ebdask.model.noise import noise_of
from ebdask.model.noise.ties import noise_covariate
from ebdask.model.posterior.columns import Reporting, posterior_columns
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior
from tests.model.rows import observed

PARAMETERS = {"trend": 0, "known_degrees": 500, "is_nearly_normal": 0, "sizes_vary": 1}
SD_AND_COUNT = frozenset({"sd", "count"})


def student(z, square, degrees, prior_degrees=1.0):
    """The variances' prior has scale 1."""
    z, square, degrees = (
        np.array(a, float) for a in np.broadcast_arrays(np.atleast_1d(z), square, degrees)
    )
    noise = noise_of("student", PARAMETERS | {"degrees": prior_degrees, "scale": 1})
    rows = replace(observed(z, 1), noise=noise, ancillary=[square, degrees, degrees + 1])
    return replace(rows, dispersion=noise.dispersion(rows))


def with_sds(squared_sd, count):
    count = np.array(count, float)
    ancillary = [np.array(squared_sd, float) / count, count - 1, count]
    return replace(observed(np.zeros(len(count)), 1, family="student"), ancillary=ancillary)


@pytest.mark.parametrize("degrees", [2, 5, 30, 300])
@pytest.mark.parametrize("variance", [0.01, 4, 400])
@pytest.mark.parametrize("z", [0.3, -3, 9, 40])
def test_the_likelihood_and_the_posterior_match_numerical_integration(degrees, variance, z):
    rows, grid = student(z, 1, degrees), np.linspace(-70, 70, 280_001)
    logs = stats.norm.logpdf(grid, 0, variance**0.5) + stats.t.logpdf(z - grid, degrees + 1)
    mass = np.exp(logs - logs.max())
    marginal = logs.max() + np.log(mass.sum() * 5e-4 * np.sqrt(2 * np.pi))
    found = rows.noise.log_marginal(rows, np.zeros((1, 1)), np.array([[variance]]))
    # Far out in a tail, the grid is coarser and the likelihood itself is tiny.
    assert found[0, 0] == pytest.approx(marginal, abs=0.01 if z < 40 else 0.02, rel=1e-3)

    mass /= mass.sum()
    mean, ends = grid @ mass, grid[np.searchsorted(np.cumsum(mass), [0.05, 0.95])]
    sd = np.sqrt((grid - mean) ** 2 @ mass)
    prior = Prior("", "", Mixture.single(variance), 1e3, np.empty(0))
    columns = posterior_columns(Posterior(rows, prior), Reporting(0.9, "posterior", 0, False))
    ours = [columns[name][0] for name in ("posterior_mean", "posterior_sd", "lower", "upper")]
    assert ours == pytest.approx([mean, sd, *ends], abs=(0.02 if z < 40 else 0.15) * sd)
    assert columns["prob_above"][0] == pytest.approx(mass[grid > 0].sum(), abs=0.01)


def test_the_gradient():
    rows, mean = student([0.3, -3, 9, 2], [1, 0.2, 3, 1], [2, 4, 9, 1e4]), np.array([[0.2]])

    def at(shift=0.0, log_factor=0.0):
        return rows.noise.log_marginal(rows, mean + shift, np.exp([[log_factor]]))

    expected = at(), (at(1e-4) - at(-1e-4)) / 2e-4, (at(0, 1e-4) - at(0, -1e-4)) / 2e-4
    found = rows.noise.log_marginal_gradient(rows, mean, np.ones((1, 1)))
    np.testing.assert_allclose(found, expected, atol=3e-3)


def test_a_row_with_many_degrees_is_gaussian_alone_or_among_others():
    rows, prior = (
        student([2, 2], 3, [4, 1e9]),
        Prior("", "", Mixture.single(1), 9, np.array([0.5, 2])),
    )
    reporting = Reporting(0.9, "posterior", 0, False)
    expected = posterior_columns(Posterior(observed(2, 3), prior), reporting)
    for some in (rows, rows.take(slice(1, 2))):
        found = posterior_columns(Posterior(some, prior), reporting)
        for name, values in expected.items():
            assert found[name][-1] == pytest.approx(values[0], abs=1e-6)


@pytest.mark.parametrize("degrees", [1, 3, 20])
def test_the_slope_makes_the_risk_unbiased_at_any_true_variance(degrees):
    """For the rule w(s)·Z, the covariance with Z is σ²·E w(s)."""
    true = 2.5
    squares = true * stats.chi2.ppf((np.arange(20_000) + 0.5) / 20_000, degrees) / degrees
    rows = student(np.ones(20_000), squares, degrees, prior_degrees=4)

    def rule(at):
        return at.estimate / (1 + at.dispersion)

    stated = squares * rows.noise.stein_slope(rows, rule, np.zeros(20_000))
    assert stated.mean() == pytest.approx(true * rule(rows).mean(), rel=0.01)


def test_one_sd_for_all_rows_is_known_and_no_sd_is_refused():
    rows = with_sds([0.25, 0.25, np.nan], [1, 5, 1])
    found = rows.noise.fitted(rows, SD_AND_COUNT).dispersion(rows)
    assert found == pytest.approx([0.25, 0.05, 0.25])
    for rows in (with_sds([0, 0], [3, 4]), with_sds([2, 3, np.nan], [1, 1, 5])):
        with pytest.raises(InputError, match="No row has a count above 1 and a positive sd"):
            rows.noise.fitted(rows, SD_AND_COUNT)


def test_a_moderated_variance_is_finite_on_few_degrees_of_freedom():
    noise = noise_of("student", PARAMETERS | {"degrees": 1, "scale": 3, "trend": 1})
    assert noise.dispersion(with_sds([np.nan, 5], [1, 2])) == pytest.approx([6, 4])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("growth", [0, 0.6])
def test_moderation_is_the_f_distributions_maximum_likelihood(unit, growth):
    random = np.random.default_rng(0)
    count = random.choice([1.0, 2, 4, 30], 2000)
    degrees, has_sd = count - 1, count > 1
    squared_sd = np.where(has_sd, 7 * count**growth * random.f(np.maximum(degrees, 1), 9), np.nan)
    rows = with_sds(unit * squared_sd, count)

    def loss(point):
        scale = np.exp(point[1]) * count[has_sd] ** point[2]
        logs = stats.f.logpdf(squared_sd[has_sd], degrees[has_sd], np.exp(point[0]), 0, scale)
        return point[2] ** 2 / 2 - logs.sum()

    best = minimize(loss, [2, 2, 0.1], method="Nelder-Mead").x
    prior_degrees, scale = np.exp(best[0]), np.exp(best[1]) * count ** best[2]
    squares = prior_degrees * scale + degrees * np.nan_to_num(squared_sd)
    expected = stats.invgamma.mean((prior_degrees + degrees) / 2, scale=squares / 2) / count
    found = rows.noise.fitted(rows, SD_AND_COUNT).dispersion(rows)
    np.testing.assert_allclose(found, unit * expected, rtol=1e-3)


def test_a_moderated_noise_level_comes_from_the_count_alone():
    rows = student([0, 0, 0], [1, 9, 4], [1, 3, 7])
    assert noise_covariate(rows, typical=0.25) == pytest.approx(np.log([2, 1, 0.5]))
