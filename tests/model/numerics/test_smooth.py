"""The basis against NumPy's polynomials, and the smooth model against a known surface."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.legendre import legvander
from scipy import stats

from ebdask.model.numerics.basis import Term, fit_basis
from ebdask.model.numerics.smooth import Examples, curve_terms, fit_smooth, fit_terms, linear_terms

ROWS = 2000


def examples_of(numbers, y, codes=None):
    codes = np.empty((0, len(y)), int) if codes is None else codes[None]
    return Examples(y, np.ones(len(y)), np.zeros(len(y)), numbers.astype(np.float32), codes)


def test_ranks_are_near_the_true_distribution_function_and_missing_values_are_central():
    values = stats.lognorm(1).rvs((1, ROWS), random_state=0).astype(np.float32)
    basis, levels = fit_basis(values), np.linspace(0.05, 0.9, 18)
    found = basis.ranks(stats.lognorm(1).ppf(levels)[None], [0])[0]
    np.testing.assert_allclose(found, 2 * levels - 1, atol=0.06)
    assert basis.ranks(np.array([[-9, np.nan, 1e9]]), [0])[0] == pytest.approx([-1, 0, 1], abs=1e-3)


def test_a_line_is_standardised_and_does_not_follow_a_stray_value():
    values = np.append(np.linspace(0, 1, ROWS), [1e6, -1e6, np.nan])[None].astype(np.float32)
    basis = fit_basis(values)
    line = basis.straight(values, [0])[0]
    assert (line[:-1].mean(), line[:-1].std(), line[-1]) == pytest.approx((0, 1, 0), abs=1e-4)
    assert (line[-3] - line[-2]) / np.ptp(line[:ROWS]) == pytest.approx(5, rel=0.03)


def test_the_design_holds_damped_legendre_polynomials_their_products_and_indicators():
    numbers = np.random.default_rng(0).uniform(size=(2, 50)).astype(np.float32)
    numbers[1, ::7], codes, degrees = np.nan, np.arange(50)[None] % 4 - 1, np.arange(1, 5)
    basis, scale = fit_basis(numbers), np.sqrt(2 * degrees + 1) / degrees**1.5
    first, second = ((legvander(basis.ranks(numbers, [c])[0], 4)[:, 1:] * scale).T for c in (0, 1))
    expected = {
        Term("intercept"): [np.ones(50)],
        Term("missing", 1): [np.arange(50) % 7 == 0],
        Term("levels", 0, 3): [codes[0] == level for level in range(3)],
        Term("curve", 0, 4): first,
        Term("pair", 0, 2, 1): [a * b for a in first[:2] for b in second[:2]],
    }
    design = basis.expand(list(expected), numbers, codes)
    np.testing.assert_allclose(design, np.vstack(list(expected.values())), atol=1e-5)


def test_each_column_gets_only_the_terms_that_its_values_can_support():
    steps = np.arange(120.0)
    numbers = np.array([0 * steps, steps % 2, steps % 3, np.where(steps < 5, np.nan, steps)])
    examples = examples_of(numbers, steps)
    basis, weight = fit_basis(examples.numbers), np.ones(120)
    lines = [Term("line", column) for column in (1, 2, 3)]
    expected = [*lines, Term("missing", 3), Term("levels", 0, 12)]
    assert linear_terms(examples, weight, basis, [12, 13]) == expected
    curves = curve_terms(examples, steps, weight, basis, degree=5)
    assert curves == [Term("curve", 2, 2), Term("curve", 3, 5)]


def test_curves_and_a_pair_are_found_among_many_useless_covariates():
    random = np.random.default_rng(0)
    x, level = random.uniform(-1, 1, (60, ROWS)), random.integers(3, size=ROWS)
    truth = 5 + 2 * x[50] + np.cos(4 * x[41]) + 2 * x[7] * x[33] + (level == 1)
    se = np.where(np.arange(ROWS) % 2, 0.5, 10)
    examples, weight = examples_of(x, random.normal(truth, se), level), se**-2
    basis = fit_basis(examples.numbers)
    linear = fit_terms(examples, weight, basis, linear_terms(examples, weight, basis, [3]))
    smooth = fit_smooth(examples, weight, linear, [3]).pruned(examples, weight)
    # Least squares on the true terms would miss by 0.25 × about 20 coefficients / 1,000 rows.
    assert np.mean((smooth.predict(examples) - truth) ** 2) < 3 * 0.005
    importances = smooth.importances(examples)
    assert importances[[41, 7, 33]] == pytest.approx([0.53, 4 / 9, 4 / 9], rel=0.15)
    assert np.delete(importances, [50, 41, 7, 33]).max() < 0.01
    again = smooth.refit(smooth.summarise(replace(examples, y=-examples.y), weight))
    assert np.mean((again.predict(examples) + truth) ** 2) < 3 * 0.005


def test_of_too_many_lines_those_that_the_precise_rows_support_are_kept():
    random = np.random.default_rng(0)
    x, se = random.uniform(size=(450, 400)), np.resize([1, 1000], 400)
    examples = examples_of(x, random.normal(500 + 3 * x[448:].sum(axis=0), se))
    terms = linear_terms(examples, se**-2.0, fit_basis(examples.numbers), [])
    assert len(terms) == 400
    assert {term.column for term in terms[:2]} == {448, 449}


def test_a_shared_penalty_is_one_for_all_lines_and_more_known_noise_raises_it():
    random = np.random.default_rng(0)
    x, weight = random.normal(size=(3, ROWS)), np.ones(ROWS)
    examples, lines = (
        examples_of(x, random.normal([1, 2, 3] @ x)),
        [Term("line", c) for c in range(3)],
    )
    for noise in (1, 9):
        model = fit_terms(
            examples, weight, fit_basis(x), lines, shared_penalty=True, known_noise=noise
        )
        assert model.penalties == pytest.approx([0, *[noise / (14 / 3)] * 3], rel=0.05)


def test_empty_and_nearly_constant_columns_give_finite_features():
    numbers = np.array([np.full(500, np.nan), np.full(500, 7), np.arange(500) == 0], np.float32)
    basis = fit_basis(numbers)
    assert basis.distinct == (1, 1, 2)
    terms = [Term(kind, column) for kind in ("line", "curve") for column in range(3)]
    design = basis.expand(terms, numbers, np.empty((0, 500), int))
    assert np.ptp(design, axis=1).astype(bool).tolist() == [False, False, True] * 2
    assert np.isfinite(design).all()
