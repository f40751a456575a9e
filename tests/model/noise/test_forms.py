import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.tables import codes, error, fit, make_table, shrunk

RATES = {"estimate": None, "se": None, "successes": "s", "trials": "n"}


@pytest.mark.parametrize(
    ("form", "convert"),
    [
        ({"variance": "noise"}, np.square),
        ({"margin": "noise"}, lambda se: 1.959963985 * se),
        ({"margin": "noise", "margin_level": 0.9}, lambda se: 1.644853627 * se),
    ],
)
def test_variances_and_margins_equal_standard_errors(form, convert):
    table = make_table()
    found = shrunk(table.assign(noise=convert(table.se)), se=None, **form)
    pd.testing.assert_frame_equal(found, shrunk(table), atol=1e-6)


@pytest.mark.parametrize("form", [{"se": 2}, {"se": "2"}, {"variance": 4.0}, {"sd": 6, "count": 9}])
def test_one_number_serves_all_rows(form):
    table = make_table(spread=3)
    found = shrunk(table, **{"se": None} | form)
    pd.testing.assert_frame_equal(found, shrunk(table.assign(se=2.0)), atol=1e-6)


def test_standard_deviations_of_few_values_are_moderated():
    table, random = make_table(6000), np.random.default_rng(1)
    count, variance = random.choice([1, 2, 3, 500], 6000), 40 / random.chisquare(12, 6000)
    sd = np.sqrt(variance * random.chisquare(np.maximum(count - 1, 1)) / np.maximum(count - 1, 1))
    z = random.normal(table.truth, np.sqrt(variance / count))
    table = table.assign(z=z, n=count, sd=np.where(count == 1, np.nan, sd))
    table.loc[table.index[count == 2][0], "sd"] = 0
    found = shrunk(table, se=None, sd="sd", count="n")
    expected = (40 + (count - 1) * table.sd.fillna(0) ** 2) / (12 + count - 3) / count
    assert (found.status == "ok").all()
    np.testing.assert_allclose(found.se**2, expected, rtol=0.15)
    naive = shrunk(table.assign(se=sd / np.sqrt(count)), prior="normal")
    assert error(found, table) < 0.85 * error(naive, table)


def rate_table(rows, rate, trials, seed=0):
    table, random = make_table(rows, seed), np.random.default_rng(seed)
    mean, strength = rate * (1 + 0.6 * table.x1), 3 / rate
    table["truth"] = random.beta(mean * strength, (1 - mean) * strength)
    table["n"] = random.choice(trials, rows)
    table["s"] = random.binomial(table.n, table.truth)
    return table.assign(oracle=(mean * strength + table.s) / (strength + table.n))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "trials"), [(0.4, [1, 2, 3, 5]), (0.002, [50, 500, 5000]), (0.1, [300])]
)
def test_rates_reach_the_beta_binomial_oracle(rate, trials):
    table = rate_table(10_000, rate, trials)
    result = fit(table, **RATES)
    found, risk = result.to_pandas(), result.summary["risk"]["shrunk"]
    assert error(found, table) < 1.03 * error(table, table, "oracle")
    assert (found.estimate == table.s / table.n).all()
    assert ((found.lower >= 0) & (found.lower < found.posterior_mean) & (found.upper <= 1)).all()
    assert 0.93 < table.truth.between(found.lower, found.upper).mean() < 0.97
    assert risk["value"] == pytest.approx(error(found, table), abs=3 * risk["se"])
    assert codes(result) == []


@pytest.mark.parametrize(
    "prior", ["auto", "normal", "varying", "heavy_tailed", "sparse", "nonparametric"]
)
@pytest.mark.parametrize("successes", [0, 20])
def test_no_successes_or_no_failures_at_all(prior, successes):
    found = shrunk(make_table(100).assign(s=successes, n=20), **RATES, prior=prior)
    # The rule of three bounds the common rate of 2,000 such trials by 0.0015.
    np.testing.assert_allclose(found.posterior_mean, successes / 20, atol=0.0015)
    assert found[["posterior_mean", "lower", "upper"]].stack().between(0, 1).all()


def test_a_row_without_trials_gets_the_prior():
    table = rate_table(3000, 0.1, [300])
    table.loc[0, ["s", "n"]] = 0
    row = shrunk(table, **RATES, prior="normal").loc[0]
    strength = row.prior_mean * (1 - row.prior_mean) / row.prior_variance - 1
    prior = stats.beta(row.prior_mean * strength, (1 - row.prior_mean) * strength)
    assert (row.status, row.shrinkage) == ("prior_only", 1)
    assert (row.lower, row.upper) == pytest.approx(prior.interval(0.95), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("decimals", [20, 4])
def test_a_rows_own_binomial_error_does_not_undo_the_shrinkage(decimals):
    table, random = make_table(2000), np.random.default_rng(1)
    table["truth"] = 0.05 + 0.02 * table.x1 + random.normal(0, 0.005, 2000)
    table["xn"] = random.integers(200, 900, 2000)
    table["z"] = random.binomial(table.xn, table.truth) / table.xn
    table["se"] = np.sqrt(table.z * (1 - table.z) / table.xn).round(decimals)
    result = fit(table, learner="auto")
    assert codes(result) == ["se_from_estimate"]
    assert error(result.to_pandas(), table) < 0.3 * error(table, table, "z")
