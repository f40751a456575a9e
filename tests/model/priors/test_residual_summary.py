import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from ebdask.model.priors.variance import ResidualSummary


def summarise(residual, variance):
    return ResidualSummary.of(residual, variance, np.zeros(len(residual), np.int8))


def draw(rows, orders_of_magnitude, seed=0):
    random = np.random.default_rng(seed)
    variance = 10 ** (orders_of_magnitude * random.uniform(-0.8, 0.2, rows))
    return random.normal(0, np.sqrt(3 + variance)), variance


def sure(a, residual, variance):
    return np.mean(variance + variance**2 * (residual**2 / (a + variance) - 2) / (a + variance))


def deviance(a, residual, variance):
    return np.sum(np.log(a + variance) + residual**2 / (a + variance))


def direct_minimum(criterion, *data):
    grid = np.geomspace(1e-6, 1e6, 400)
    best = np.argmin([criterion(a, *data) for a in grid])
    bounds = grid[best - 1], grid[best + 1]
    return minimize_scalar(criterion, bounds=bounds, args=data, options={"xatol": 1e-12}).x


@pytest.mark.parametrize("orders_of_magnitude", [0.1, 2, 8])
@pytest.mark.parametrize("criterion", [sure, deviance])
def test_the_minimum_matches_a_direct_search(orders_of_magnitude, criterion):
    data = draw(20_000, orders_of_magnitude)
    nodes = summarise(*data).quadrature()
    found = nodes.minimise(getattr(nodes, criterion.__name__))
    assert found == pytest.approx(direct_minimum(criterion, *data), rel=1e-5)


@pytest.mark.parametrize("variance", [1e-24, 0.3, 4.0, 1e24])
@pytest.mark.parametrize("scatter", [0.5, 1.1, 30])
def test_equal_variances_give_the_closed_form(variance, scatter):
    residual = np.random.default_rng(0).normal(0, scatter * np.sqrt(variance), 1000)
    nodes = summarise(residual, np.full(1000, variance)).quadrature()
    expected = max(np.mean(residual**2) - variance, 0)
    assert nodes.minimise(nodes.sure) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize(("precise_rows", "expected"), [(200_000, 0.01), (200, 500)])
def test_the_lower_of_two_minima_is_found(precise_rows, expected):
    variance = np.append(np.full(precise_rows, 0.01), 100)
    residual = np.append(np.full(precise_rows, 0.02**0.5), 600**0.5)
    nodes = summarise(residual, variance).quadrature()
    found = nodes.minimise(nodes.sure)
    assert found == pytest.approx(direct_minimum(sure, residual, variance), rel=1e-5)
    assert found == pytest.approx(expected, rel=0.1)


@given(st.integers(0, 99), st.lists(st.integers(0, 300), max_size=8))
def test_summaries_do_not_depend_on_partitioning(seed, cuts):
    residual, variance = draw(300, 6, seed)
    random = np.random.default_rng(seed)
    fold, pieces = random.integers(5, size=300), np.split(random.permutation(300), sorted(cuts))
    whole = ResidualSummary.of(residual, variance, fold)
    merged = ResidualSummary.merge(
        [ResidualSummary.of(residual[p], variance[p], fold[p]) for p in pieces]
    )
    assert merged.cells.tolist() == whole.cells.tolist()
    np.testing.assert_allclose(merged.moments, whole.moments, rtol=1e-9, atol=1e-9)
    expected = sure(2.0, residual[fold == 3], variance[fold == 3])
    assert merged.quadrature(3).sure(2.0) == pytest.approx(expected, rel=1e-7, abs=1e-8)


def test_the_size_does_not_grow_with_the_rows():
    assert summarise(*draw(200_000, 2)).moments.size == summarise(*draw(5_000, 2)).moments.size
