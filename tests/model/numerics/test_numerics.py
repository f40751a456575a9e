import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from sklearn.linear_model import BayesianRidge

from ebdask.model.numerics.outliers import bulk_radius, is_gross
from ebdask.model.numerics.ridge import Gram, fit_ridge, solve_ridge
from ebdask.model.numerics.search import minimise_from_grid
from ebdask.model.numerics.weights import precision_weights, rough_prior_variance
from tests.model.rows import observed


@pytest.mark.parametrize(("rows", "set_aside"), [(1000, 20), (100, 5), (9, 3)])
def test_the_bulk_leaves_out_the_farthest_few(rows, set_aside):
    assert bulk_radius(-np.random.default_rng(0).permutation(rows)) == rows - 1 - set_aside


def test_a_gross_outlier_is_thirty_radii_out_with_its_noise_allowed_for():
    rows = observed([151.5, 150.5, -149.5, np.nan], 16, mean=1)
    assert is_gross(rows, radius=3).tolist() == [True, False, True, False]
    assert not is_gross(observed(1, 1e-9, 1e-6, "binomial"), radius=1e-6)


def test_the_rough_variance_is_the_likeliest_but_has_a_floor():
    random = np.random.default_rng(0)
    noise = random.uniform(0.2, 5, 500)
    residual = random.normal(0, np.sqrt(2 + noise))
    best = minimize_scalar(
        lambda a: np.sum(np.log(a + noise) + residual**2 / (a + noise)), bounds=(0, 9)
    )
    np.testing.assert_allclose(precision_weights(residual, noise), 1 / (best.x + noise), 1e-5)
    assert rough_prior_variance(residual / 9, noise) == pytest.approx(0.02 * np.median(noise))


@pytest.mark.parametrize("best", [0.2, 3.7, 4.3, 8.9])
def test_the_search_finds_the_lowest_of_two_minima(best):
    def loss(x):
        return min((x - best) ** 2, (x - 6) ** 2 + 1)

    assert minimise_from_grid(loss, np.arange(10.0), 1e-8) == pytest.approx(best)


def regression(coefficients):
    random = np.random.default_rng(0)
    design = np.vstack([np.ones(300), random.normal(size=(len(coefficients), 300))])
    return design, random.normal(0.5 + coefficients @ design[1:], 2)


def test_merged_grams_give_weighted_ridge_regression():
    design, y = regression(np.ones(4))
    weight, penalties = np.linspace(0.1, 2, 300), np.arange(5.0)
    gram = Gram.merge(Gram.of(design[:, p].copy(), y[p], weight[p]) for p in np.s_[:99, 99:])
    expected = np.linalg.solve(
        design * weight @ design.T + np.diag(penalties), design @ (weight * y)
    )
    np.testing.assert_allclose(solve_ridge(gram, penalties), expected, rtol=1e-4)
    assert gram.residual_squares(expected) == pytest.approx(weight @ (y - expected @ design) ** 2)
    assert gram.rows == 300


def test_one_groups_penalty_is_that_of_bayesian_ridge():
    design, y = regression(np.random.default_rng(1).normal(0, 0.2, 60))
    groups = np.sign(np.arange(61))
    coefficients, penalties = fit_ridge(
        Gram.of(design.copy(), y, np.ones(300)), groups, np.arange(2)
    )
    expected = BayesianRidge().fit(design[1:].T, y)
    np.testing.assert_allclose(penalties, groups * expected.lambda_ / expected.alpha_, rtol=0.02)
    np.testing.assert_allclose(coefficients, [expected.intercept_, *expected.coef_], atol=0.003)


def test_a_group_without_signal_is_dropped():
    design, y = regression(np.repeat([1.0, 0], 5))
    useless = design[6:].T
    y -= useless @ np.linalg.lstsq(design.T, y)[0][6:]
    groups = np.repeat([0, 1, 2], [1, 5, 5])
    coefficients, penalties = fit_ridge(Gram.of(design, y, np.ones(300)), groups, np.arange(3))
    assert (np.isinf(penalties) == (groups == 2)).all()
    assert (coefficients[6:] == 0).all()
