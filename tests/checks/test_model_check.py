"""The check of the whole model: what it withdraws, what it names, and what it leaves alone."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from ebdask.checks.model_check.blur import _excess
from ebdask.model import probe
from pipelines.benchmarks import broken_worlds as broken
from pipelines.benchmarks.broken_worlds import KNOWN, Case
from pipelines.benchmarks.experiment_worlds import experiments
from tests.experiments import fit_arms
from tests.tables import codes, message

pytestmark = pytest.mark.usefixtures("one_thread")
QUICK = {"learner": "linear"}


def random(seed=0):
    return np.random.default_rng([seed, 11])


def coverage(result):
    found = result.to_pandas()
    return found.truth.between(found.lower, found.upper).mean()


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("tests stopped early", "'sequential'"),
        ("running totals", "'latest'"),
        ("overlapping windows", "'window'"),
        ("totals among their parts", "totals of the rows"),
        ("rows kept for their size", "left out"),
        ("gaps filled with 0", "imputed"),
        ("correlations", "'fisher'"),
        ("adjusted p-values", "Adjusted p-values"),
        ("one-sided p-values", "one-sided"),
        ("scored after a drift", "fit again"),
        ("scored in units 100 times smaller", "units"),
        ("scored in units 100 times larger", "units"),
    ],
)
def test_each_kind_is_withdrawn_with_its_remedy(name, remedy):
    draw, code = KNOWN[name]
    result = draw(2000, random()).run(**QUICK)
    assert result.summary["trusted"] is False
    assert codes(result)[0] == code
    assert remedy in message(result, code)


def test_the_remedy_for_running_totals_works():
    case = broken.running_totals(2000, random())
    assert case.run(id="test", latest="day", **QUICK).summary["trusted"]


def test_a_table_larger_than_the_sample_is_checked_alike_in_any_partitions(monkeypatch):
    monkeypatch.setattr(probe, "MOST_ROWS", 2000)
    table = broken.overlapping_windows(20_000, random()).table
    one, many = (Case(dd.from_pandas(table, n)).run(prior="normal", **QUICK) for n in (1, 7))
    assert codes(one) == ["shared_noise"]
    assert one.summary["warnings"] == many.summary["warnings"]


@pytest.mark.parametrize("most_rows", [1000, 20_000])
@pytest.mark.parametrize(
    "keys", [["z"], ["p"], ["lower"], ["rough"], ["team", "p"], ["se"], ["x"], ["truth"]]
)
def test_sorting_a_clean_table_withdraws_nothing(keys, most_rows, monkeypatch):
    monkeypatch.setattr(probe, "MOST_ROWS", most_rows)
    table = broken.mostly_null(4000, generator := random(), 0.8).eval(
        "p = -abs(z) / se\nlower = z - 2 * se"
    )
    table["team"], table["x"] = generator.choice(list("abcdefgh"), 4000), generator.random(4000)
    table["rough"] = table.z + generator.standard_normal(4000)
    result = Case(table.sort_values(keys)).run(covariates=["team", "x"], prior="sparse", **QUICK)
    assert result.summary["trusted"]


def test_a_significant_misfit_that_does_not_matter_is_let_pass():
    model = Case(broken.with_covariate(5000, random()), {"covariates": "x"}).run(**QUICK).model
    slight, great = (
        model.score(broken.with_covariate(20_000, random(1), level)) for level in (0.12, 0.6)
    )
    assert stats.ttest_1samp(slight.to_pandas().eval("estimate - prior_mean"), 0).pvalue < 1e-9
    assert slight.summary["trusted"]
    assert coverage(slight) > 0.93
    stated = message(great, "stale_model").split("cover about ")[1][:2]
    assert int(stated) / 100 == pytest.approx(coverage(great), abs=0.03)


def test_a_scored_table_without_effects_is_withdrawn_for_its_false_signs():
    model = Case(broken.measured(random().normal(0, 1, 3000), random(1))).run(**QUICK).model
    scored = model.score(broken.measured(np.zeros(3000), random(2)))
    assert coverage(scored) > 0.95
    assert codes(scored) == ["stale_model"]


def rates(factor, seed):
    rate = 0.05 * factor * random(seed).lognormal(0, 0.2, 1500)
    size = random(seed).integers(50, 800, 1500)
    mean = random(seed + 9).normal(20 * rate, 2 * size**-0.5)
    sd = 2 * np.sqrt(random(seed + 5).chisquare(4, 1500) / 4)
    return pd.DataFrame(
        {"k": random(seed + 7).binomial(size, rate), "n": size, "z": mean, "sd": sd}
    )


@pytest.mark.parametrize(
    "form",
    [
        {"successes": "k", "trials": "n"},
        {"events": "k", "exposure": "n"},
        {"estimate": "z", "sd": "sd", "count": "n", "df": 4},
        {"estimate": "z", "count": "n"},
    ],
)
def test_every_family_of_noise_tells_a_stale_model_from_a_fresh_one(form):
    model = ebdask.shrink(rates(1, 0), **form, learner="mean").model
    assert model.score(rates(1, 1)).summary["trusted"]
    assert codes(model.score(rates(1.5, 1))) == ["stale_model"]


def test_each_metric_is_trusted_on_its_own_and_the_run_only_if_all_are():
    table = experiments(600, 0)
    both = pd.concat([table.assign(metric="a"), table.assign(metric="b")])
    fit = fit_arms(both, metric="metric")
    assert fit.summary["trusted"]
    moved = fit.model.score(both.assign(z=both.z + 2 * ((both.metric == "b") & (both.arm > 0))))
    assert [own["trusted"] for own in moved.summary["metrics"].values()] == [True, False]
    assert not moved.summary["trusted"]


def test_ratings_and_rare_clicks_are_not_spikes():
    count = random().integers(1, 12, 3000)
    liking = np.repeat(random(1).normal(3.5, 0.5, 3000), count)
    stars = pd.Series(random(2).normal(liking, 0.9).round().clip(1, 5))
    means = stars.groupby(np.repeat(np.arange(3000), count)).mean()
    ratings = pd.DataFrame({"z": means, "se": 0.85 / np.sqrt(count), "truth": 0})
    trials = random().integers(200, 400, 3000)
    shares = random(1).binomial(trials, random(2).gamma(4, 0.002, 3000)) / trials
    clicks = pd.DataFrame({"z": shares, "se": np.sqrt(0.008 / trials), "truth": 0})
    assert all(Case(table).run(**QUICK).summary["trusted"] for table in (ratings, clicks))


def test_the_test_of_a_bend_is_the_likelihood_ratio_at_the_bound():
    counts, bound = np.array([5.0, 40, 12]), 2.0
    moves = np.linspace(0, 19, 400_001)
    fitted = counts[:, None] + np.outer([1, -2, 1], moves)
    first = np.argmax(fitted[1] ** 2 <= bound * fitted[0] * fitted[2])
    statistic = stats.power_divergence(counts, fitted[:, first], lambda_=0).statistic
    found = _excess(counts[:, None], bound)
    assert np.ravel(found) == pytest.approx([statistic**0.5, 2 * moves[first]], rel=1e-3)


def test_errors_that_were_rounded_to_zero_count_as_noise():
    se = random().lognormal(-4.7, 0.5, 2000)
    truth = random(1).normal(0, 0.01, 2000)
    table = pd.DataFrame({"z": random(2).normal(truth, se), "se": se}).round(2).assign(truth=truth)
    result = Case(table).run(**QUICK)
    assert (table.se == 0).mean() > 0.1
    assert result.summary["rows_by_status"]["exact"] == 0
    assert coverage(result) > 0.93
    assert result.summary["trusted"]


def test_separated_rows_are_named_and_leave_the_others_as_they_were():
    table = broken.mostly_null(1500, random(), 0.5).assign(id=range(1500))
    huge = table[:150].assign(z=20 * np.sign(table.z[:150]), se=random().uniform(3e3, 2e4, 150))
    result = Case(pd.concat([huge, table[150:]])).run(id="id", **QUICK)
    found, alone = result.to_pandas(), Case(table[150:]).run(id="id", **QUICK).to_pandas()
    assert codes(result) == ["separation"]
    assert set(found.status[:150]) == {"prior_only"}
    assert np.abs(found.posterior_mean[150:] - alone.posterior_mean).max() < 0.02
