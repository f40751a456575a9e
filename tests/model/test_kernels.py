"""Each compiled loop against a slow and independent way to the same numbers."""

import subprocess
import sys

import numba
import numpy as np
import pyarrow as pa
import pytest
import xgboost
from scipy import stats
from scipy.integrate import quad
from scipy.special import logit, ndtr, ndtri

from ebdask.model import kernels
from ebdask.model.hashing import hash_column
from ebdask.model.kernels import COMPILED_ROWS
from ebdask.model.kernels.mixtures import mixture_quantiles, mixture_sides
from ebdask.model.means.booster import Booster
from ebdask.model.noise.precision_grid import PrecisionGrid
from ebdask.model.numerics.basis import Term, fit_basis
from ebdask.model.numerics.smooth import Examples, SmoothModel
from tests.model.test_hashing import specified_hash
from tests.tables import fit, make_table

ROWS = COMPILED_ROWS + 77


@pytest.mark.parametrize("odd_one", [0, -5, 10**16])
def test_integers_of_every_length_hash_as_their_digits(odd_one):
    random = np.random.default_rng(0)
    edges = [10**power + step for power in range(16) for step in (-1, 0)]
    drawn = random.integers(10 ** random.integers(1, 17, ROWS)).tolist()
    numbers = [*edges, 10**16 - 1, odd_one, *drawn]
    assert hash_column(pa.array(numbers)).tolist() == [specified_hash(str(n)) for n in numbers]


def test_texts_of_every_length_hash_as_specified():
    texts = [f"{i}é東{'x' * 30}"[: i % 37] if i % 100 else None for i in range(ROWS + 3)]
    expected = [0 if text is None else specified_hash(text) for text in texts[3:]]
    assert hash_column(pa.array(texts)[3:]).tolist() == expected


@pytest.mark.parametrize(
    ("params", "is_compiled"),
    [
        ({"max_depth": 4}, True),
        ({"grow_policy": "lossguide", "max_leaves": 14, "max_cat_to_onehot": 50}, True),
        ({"max_depth": 3, "num_parallel_tree": 2, "subsample": 0.5}, True),
        ({"gamma": 1e9}, True),
        ({"max_depth": 10}, False),
        ({"max_depth": 3, "booster": "dart", "rate_drop": 0.5}, False),
        ({"max_depth": 3, "objective": "reg:pseudohubererror"}, False),
    ],
)
def test_trees_predict_exactly_as_xgboost_does(params, is_compiled):
    random = np.random.default_rng(0)
    x = np.vstack([random.normal(size=(3, ROWS)).round(1), random.integers(40, size=(2, ROWS))])
    y = x[0] * x[1] + x[3] % 3 - (x[4] % 7 == 0) + random.normal(size=ROWS)
    x = np.where(random.random(x.shape) < 0.1, np.nan, x).astype(np.float32)
    matrix = xgboost.DMatrix(x.T, y, feature_types=list("qqqcc"), enable_categorical=True)
    trained = xgboost.train(params | {"base_score": 0, "nthread": 1}, matrix, 8)
    x[3, :50] = np.arange(30, 80)  # Levels that it has not met.
    booster = Booster(bytes(trained.save_raw("ubj")))
    assert (booster._nodes is not None) == is_compiled
    np.testing.assert_array_equal(booster.predict(x), trained.inplace_predict(x.T))


def test_a_smooth_model_predicts_as_its_design_does():
    random = np.random.default_rng(0)
    numbers = np.vstack([random.random(ROWS), *random.lognormal(size=(2, ROWS)), np.ones(ROWS)])
    numbers = np.where(random.random(numbers.shape) < 0.05, np.nan, numbers).astype(np.float32)
    terms = [Term("intercept"), Term("line", 1), Term("missing", 1), Term("missing", 2)]
    terms += [
        Term("curve", 0, 10),
        Term("curve", 1, 3),
        Term("pair", 1, 4, 2),
        Term("levels", 0, 3),
    ]
    coefficients = random.normal(size=sum(term.width for term in terms))
    model = SmoothModel(fit_basis(numbers[:, :500]), tuple(terms), coefficients, coefficients)
    codes = random.integers(-1, 3, (1, ROWS))
    examples = Examples(*np.zeros((3, ROWS)), numbers, codes)
    expected = coefficients @ model.design(examples)
    np.testing.assert_allclose(model.predict(examples), expected, atol=5e-5)


def mixtures(rows=1000):
    """Humps of very different weights and widths, which may lie far apart."""
    random = np.random.default_rng(0)
    weights = random.dirichlet(np.full(6, 0.2), rows).T.copy()
    return weights, random.normal(0, 3, (6, rows)), np.exp(random.uniform(-9, 2, (6, rows)))


@pytest.mark.parametrize("threshold", [0.0, 2.5, -40.0])
def test_a_mixtures_tails_keep_their_digits_however_small(threshold):
    weights, means, variances = mixtures()
    z = (threshold - means) / np.sqrt(variances)
    above, below = ((weights * ndtr(sign * z)).sum(axis=0) for sign in (-1, 1))
    found = mixture_sides(weights, means, variances, threshold)
    np.testing.assert_allclose(found, [above, above, below], rtol=1e-10, atol=1e-290)


def test_a_point_at_the_threshold_is_on_neither_side():
    found = mixture_sides(np.array([[0.6], [0.4]]), np.zeros((2, 1)), np.array([[0.0], [1.0]]), 0.0)
    assert found.ravel() == pytest.approx([0.2, 0.8, 0.8])


@pytest.mark.parametrize("probability", [1e-6, 0.025, 0.5, 0.975])
def test_a_mixtures_quantiles_invert_its_distribution(probability):
    weights, means, variances = mixtures()
    goals = (np.full(1000, scale(probability)) for scale in (logit, ndtri))
    found = mixture_quantiles(weights, means, variances, *goals)
    reached = (weights * ndtr((found - means) / np.sqrt(variances))).sum(axis=0)
    assert np.abs(logit(reached) - logit(probability)).max() < 1e-3


@pytest.mark.parametrize(("z", "variance"), [(0.3, 1.0), (3.0, 0.1), (-6.0, 4.0), (12.0, 1.0)])
def test_a_posterior_under_students_t_is_the_integrals(z, variance):
    def moment(power):
        def integrand(mu):
            return mu**power * stats.t.pdf(z - mu, 4) * stats.norm.pdf(mu, 0, variance**0.5)

        return quad(integrand, -30, 30, points=[0, z])[0]

    grid = PrecisionGrid(np.ones(ROWS), np.full(ROWS, 4.0), np.ones(ROWS, bool))
    found, *_ = grid.posterior(np.full(ROWS, z), np.zeros((1, 1)), np.full((1, 1), variance))
    mean = moment(1) / moment(0)
    sd = np.sqrt(moment(2) / moment(0) - mean**2)
    assert np.abs(found.means - mean).max() < 0.01 * sd
    assert np.abs(np.sqrt(found.variances) - sd).max() < 0.01 * sd


@pytest.mark.parametrize("prior", ["normal", "sparse", "nonparametric"])
@pytest.mark.parametrize("noise", [{}, {"df": "df"}])
def test_many_rows_get_the_answers_that_a_few_do(prior, noise):
    table = make_table(ROWS).assign(df=lambda t: np.where(t.id % 10, 4, np.inf))
    table["z"] = table.z - table.truth * (table.id % 3 > 0) * (prior != "normal")
    table.loc[:2, ["z", "se"]] = [[np.nan, 1], [2, 0], [1e9, 1]]
    model = fit(table.head(1500), prior=prior, **noise).model
    few, many = (model.predict(rows).head(300) for rows in (table.head(300), table))
    for name in ("posterior_mean", "posterior_sd", "lower", "upper"):
        assert (np.abs(many[name] - few[name]) <= 1e-3 * few.posterior_sd).all(), name
    for name in ("prob_above", "lfsr", "shrinkage"):
        np.testing.assert_allclose(many[name], few[name], rtol=1e-5, atol=1e-12)


def test_a_kernel_compiles_where_nothing_can_be_cached():
    source = {}
    exec("def twice(x): return 2 * x", source)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(source["twice"], cache=True)
    assert kernels.compiled(source["twice"])(4) == 8


def test_a_small_table_does_not_wait_for_numba():
    script = (
        "import sys; from tests.tables import *; shrunk(make_table(2000), learner='auto'); "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
