import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.checks.verdict import verdict
from tests.tables import codes, fit, make_table, message

pytestmark = pytest.mark.usefixtures("one_thread")

LEAKS = {
    "a copy": lambda z: z,
    "a noisy copy": lambda z: z + np.random.default_rng(1).normal(0, 0.3, len(z)),
    "a curve": np.exp,
    "a square": lambda z: (z - z.mean()) ** 2,
    "a wave": lambda z: np.sin(3 * z),
    "a flag": lambda z: z > 2,
    "a label": lambda z: np.where(z > 2, "won", "lost"),
}


@pytest.mark.parametrize("link", LEAKS)
def test_a_covariate_that_gives_the_estimate_away_is_named(link):
    table = make_table(1000)
    result = fit(table.assign(xleak=LEAKS[link](table.z)))
    assert codes(result).count("leaky_covariate") == 1
    assert "'xleak'" in message(result, "leaky_covariate")
    assert "cannot be judged" in result.summary["verdict"]


def test_a_covariate_that_is_the_truth_is_no_leak():
    assert "leaky_covariate" not in codes(fit(make_table(5000, spread=30).eval("xtruth = truth")))


def test_upworthys_click_rate_is_caught(data_folder):
    arms = pd.read_parquet(data_folder / "upworthy").query("impressions > 0")
    options = {
        "successes": "clicks",
        "trials": "impressions",
        "learner": "linear",
        "prior": "normal",
    }
    assert "'ctr'" in message(ebdask.shrink(arms, **options, covariates="ctr"), "leaky_covariate")
    assert "leaky_covariate" not in codes(ebdask.shrink(arms, **options, covariates="test_week"))


def test_errors_from_poisson_counts_or_a_fixed_share_are_caught():
    table, random = make_table(), np.random.default_rng(1)
    exposure = random.uniform(5, 50, 400)
    counts = random.poisson(exposure * (table.truth + 6))
    poisson = table.assign(z=counts / exposure, se=np.sqrt(counts) / exposure)
    assert "Poisson" in message(fit(poisson), "se_from_estimate")
    assert "rank correlation" in message(
        fit(table.assign(se=0.3 * table.z.abs())), "se_from_estimate"
    )


def test_a_variance_given_as_a_standard_error_is_caught():
    table = make_table()
    assert codes(fit(table.assign(z=5 * table.z, se=(5 * table.se) ** 2))) == ["se_too_large"]


def test_a_prior_variance_of_zero_is_pointed_out():
    table = make_table()
    assert codes(fit(table.assign(z=table.x1 + 0.95 * (table.z - table.truth)))) == [
        "zero_prior_variance"
    ]


@pytest.mark.parametrize("learner", ["linear", "auto"])
def test_useless_covariates_are_pointed_out(learner):
    assert codes(fit(make_table(1000), covariates="x3", learner=learner)) == ["useless_covariates"]


def test_many_rows_without_data_are_counted():
    result = fit(make_table().assign(z=lambda t: t.z.mask(t.id < 90)))
    assert codes(result) == ["rows_without_data"]
    assert "90 of 400" in message(result, "rows_without_data")


def test_ids_repeated_across_partitions_are_counted():
    table = make_table().assign(id=lambda t: t.id % 397)
    assert "3 rows" in message(fit(dd.from_pandas(table, 4)), "repeated_ids")


@pytest.mark.slow
def test_clean_tables_rarely_raise_any():
    sizes = [100, 300, 1000, 3000] * 50
    warned = [bool(codes(fit(make_table(rows, seed)))) for seed, rows in enumerate(sizes)]
    assert np.mean(warned) < 0.02


def test_the_verdict_says_when_shrinkage_did_harm():
    risk = {"raw": {"value": 1.0, "se": 0.01}, "shrunk": {"value": 1.3, "se": 0.05}}
    assert verdict(risk).startswith("Shrinkage did harm: 30% more error")


def test_the_verdict_states_the_gain_or_that_it_is_unknown():
    summary = fit(make_table(5000)).summary
    ratio = summary["risk"]["shrunk"]["value"] / summary["risk"]["raw"]["value"]
    assert summary["verdict"].startswith(f"The results have {1 - ratio:.0%} less error")
    assert f"as much as {1 / ratio:.1f} times the data would give." in summary["verdict"]
    few = make_table(12, spread=3)
    assert "precise" in fit(few, covariates=[]).summary["verdict"]
    assert "too noisy to tell" in fit(few.eval("se = 1.7 * se"), covariates=[]).summary["verdict"]


@pytest.mark.parametrize("slope", [0, -0.4])
def test_a_prior_mean_that_follows_the_sample_size_is_noted(slope):
    generator = np.random.default_rng(0)
    trials = np.exp(generator.uniform(2, 8, 600)).astype(int)
    rates = 0.3 * (trials / 7) ** slope * generator.gamma(30, 1 / 30, 600)
    table = pd.DataFrame({"clicks": generator.binomial(trials, rates), "views": trials})
    notes = ebdask.shrink(table, successes="clicks", trials="views").summary["notes"]
    assert any("its own precision" in note for note in notes) == bool(slope)
