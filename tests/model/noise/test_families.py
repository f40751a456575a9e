"""Estimated errors, Poisson counts and counts alone, against their oracles."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import ebdask
from pipelines.benchmarks.noise_worlds import count_alone, few_degrees, poisson
from tests.tables import codes, error, message

pytestmark = pytest.mark.usefixtures("one_thread")

WORLDS = {
    "df": lambda rows: few_degrees(4, rows, 0),
    "events": lambda rows: poisson(3, rows, 0),
    "count": lambda rows: count_alone(rows, 0),
}
PRIORS = ["auto", "normal", "varying", "heavy_tailed", "sparse", "nonparametric"]
COUNTS = {
    "rates": {"successes": "hits", "trials": "tries"},
    "events": {"events": "hits", "exposure": "tries"},
}
each_world = pytest.mark.parametrize("name", WORLDS)
each_count = pytest.mark.parametrize("form", COUNTS.values(), ids=COUNTS)


def fit(world, table=None, **options):
    table = world.table if table is None else table
    return ebdask.shrink(table, id="id", **{"learner": "linear"} | world.options | options)


def judged(world, **options):
    result, table = fit(world, **options), world.table
    found, risk = result.to_pandas(), result.summary["risk"]["shrunk"]
    chosen = result.select(false_sign_rate=0.05).to_pandas().id
    return {
        "error": error(found, table),
        "oracle": error(table, table, "oracle"),
        "coverage": table.truth.between(found.lower, found.upper).mean(),
        "chosen": len(chosen),
        "false": (table.truth[chosen] <= world.options.get("threshold", 0)).sum(),
        "miss": (risk["value"] - error(found, table)) / risk["se"],
        "warnings": len(codes(result)),
    }


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [2, 4, 10])
def test_few_degrees_of_freedom_reach_the_oracle(degrees):
    runs = pd.DataFrame([judged(few_degrees(degrees, 6000, seed)) for seed in range(5)])
    assert runs.error.sum() < 1.05 * runs.oracle.sum()
    assert runs.false.sum() <= 0.07 * runs.chosen.sum()
    assert abs(runs.miss.sum()) < 2.5 * np.sqrt(5)
    assert (runs.coverage > 0.94).all()
    assert runs.warnings.sum() == 0


@pytest.mark.parametrize(("degrees", "seed"), [(2, 18), (2, 67), (10, 82)])
def test_a_few_real_effects_that_are_skewed_by_chance_still_get_a_rich_prior(degrees, seed):
    """Under the normal prior these tables have 2.6 to 5 times the oracle's error."""
    run = judged(few_degrees(degrees, 500, seed))
    assert run["error"] < 1.3 * run["oracle"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw", [lambda *a: poisson(0.3, *a), lambda *a: poisson(5, *a), count_alone]
)
def test_counts_reach_the_oracle(draw):
    runs = pd.DataFrame([judged(draw(10_000, seed)) for seed in range(3)])
    assert runs.error.sum() < 1.03 * runs.oracle.sum()
    assert 0.93 < runs.coverage.mean() < 0.98
    assert abs(runs.miss.sum()) < 2.5 * np.sqrt(3)
    assert runs.warnings.sum() == 0


@pytest.mark.slow
@each_world
@pytest.mark.parametrize(
    "options",
    [
        *({"learner": learner} for learner in ("auto", "xgboost", "knn", "mean", Ridge())),
        *({"prior": prior} for prior in PRIORS[1:]),
        {"interval": "robust"},
        {"folds": 1},
        {"criterion": "ml"},
    ],
    ids=str,
)
def test_every_option_works_with_every_family(name, options):
    world = WORLDS[name](500)
    table = world.table.assign(x=world.table.get("x", world.table.id % 7))
    outcome = world.options.get("estimate", "cases")
    table[outcome] = table[outcome].mask(table.id < 3)
    result = fit(world, table, covariates="x", **options)
    found = result.to_pandas()
    assert found.status.tolist() == ["prior_only"] * 3 + ["ok"] * 497
    assert np.isfinite(found.drop(columns=["estimate", "se", "status"])).all(axis=None)
    assert table.truth.between(found.lower, found.upper).mean() > 0.88
    assert (found.posterior_sd > 0).all()
    pd.testing.assert_frame_equal(result.model.score(table).to_pandas(), found)
    forecast = result.model.score(table[["id", "x"]][:3]).to_pandas()
    assert (forecast.lower < forecast.upper).all()


@each_world
def test_a_run_is_stored_with_its_report(name, tmp_path):
    world = WORLDS[name](300)
    fit(world).write(tmp_path / "run")
    stored = ebdask.read(tmp_path / "run")
    pd.testing.assert_frame_equal(stored.model.score(world.table).to_pandas(), stored.to_pandas())
    subject = {"events": "cases / expected"}.get(name, "z")
    assert f"report: {subject}<" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("name", ["events", "count"])
def test_prior_means_ignore_their_own_fold(name):
    world = WORLDS[name](400)
    before, outcome = fit(world, learner="auto").to_pandas(), world.options.get("estimate", "cases")
    inside = before.fold == 2
    spoilt = world.table.assign(**{outcome: world.table[outcome].mask(inside, lambda v: 3 * v + 1)})
    after = fit(world, spoilt, learner="auto").to_pandas()
    assert after.prior_mean[inside].tolist() == before.prior_mean[inside].tolist()
    assert (after.prior_mean != before.prior_mean)[~inside].all()


@pytest.mark.slow
@each_world
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_other_units_give_the_same_answer(name, unit):
    world = WORLDS[name](500)
    factors = {"z": unit, "se": unit, "expected": 1 / unit}
    table = world.table.apply(lambda column: column * factors.get(column.name, 1))
    found, expected = (fit(world, t, threshold=0, prior="normal") for t in (table, world.table))
    for column in ("posterior_mean", "upper"):
        pair = found.to_pandas()[column] / unit, expected.to_pandas()[column]
        np.testing.assert_allclose(*pair, rtol=2e-3, atol=1e-4)


def test_errors_that_were_pooled_already_are_not_pooled_again():
    random = np.random.default_rng(0)
    se = random.choice([1.0, 1.2], 2000)
    table = pd.DataFrame({"z": random.normal(0, 2, 2000), "se": se})
    found = ebdask.shrink(table, estimate="z", se="se", df=6, learner="mean").to_pandas()
    np.testing.assert_allclose(found.se, se * np.sqrt(6.5 / 4.5), rtol=0.02)


def test_counts_that_hardly_differ_leave_the_noise_unclear():
    world = count_alone(300, 0)
    result = fit(world, world.table.assign(n=50 + world.table.id % 3))
    assert "Give 'sd' too" in message(result, "unclear_noise")
    assert "cannot be judged" in result.summary["verdict"]


@pytest.mark.slow
@each_count
@pytest.mark.parametrize("prior", PRIORS[:4])
@pytest.mark.parametrize("seed", range(3))
def test_the_one_row_with_an_event_comes_first(form, prior, seed):
    table = pd.DataFrame({"hits": np.arange(50) == 7, "tries": 60}).astype(int)
    found = ebdask.shrink(table, **form, prior=prior, seed=seed).to_pandas()
    assert found.posterior_mean.idxmax() == 7
    assert found.posterior_mean.drop(7).between(1e-4, 1e-3).all()
    assert (found.upper > 1 / 1500).all()


@pytest.mark.slow
@each_count
@pytest.mark.parametrize("prior", PRIORS[:4])
@pytest.mark.parametrize("learner", ["auto", "xgboost", "linear"])
def test_without_any_event_the_limits_follow_the_rule_of_three(form, prior, learner):
    table = pd.DataFrame({"hits": 0, "tries": 60, "x": range(50)})
    found = ebdask.shrink(table, **form, prior=prior, learner=learner, covariates="x").to_pandas()
    assert found.upper.between(0.8 * 3 / 3000, 3 / 60).all()


def mostly_null_rates(rows=2000):
    random = np.random.default_rng(0)
    truth = random.beta(2, 18, rows) * (random.random(rows) < 0.3)
    return pd.DataFrame({"hits": random.binomial(60, truth), "tries": 60, "truth": truth})


@each_count
def test_a_null_rate_is_not_above_zero(form):
    table = mostly_null_rates()
    result = ebdask.shrink(table, **form, prior="sparse", learner="mean")
    found = result.to_pandas()
    np.testing.assert_allclose(found.prob_above, 1 - found.prob_null, atol=1e-9)
    assert (found.prob_null[table.hits > 0] == 0).all()
    chosen = result.select(false_sign_rate=0.05).to_pandas().row
    assert len(chosen) > 500
    assert (table.truth[chosen] == 0).mean() < 0.07


@each_count
def test_the_sparse_prior_is_steady_under_rounding(form):
    table = mostly_null_rates().assign(x=np.random.default_rng(1).random(2000))
    first, second = (
        ebdask.shrink(t, **form, prior="sparse", learner="linear", covariates="x").to_pandas()
        for t in (table, table.assign(tries=60 * (1 + 1e-9)))
    )
    assert ((first.posterior_mean - second.posterior_mean).abs() / first.se).max() < 1e-3


@each_count
def test_counts_follow_the_criterion_and_state_the_variance_applied(form):
    table, stated = mostly_null_rates(), {}
    for criterion in ("sure", "ml"):
        result = ebdask.shrink(table, **form, prior="normal", criterion=criterion, learner="mean")
        stated[criterion] = [fold["prior_variance"] for fold in result.summary["folds"]]
        applied = result.to_pandas().groupby("fold").prior_variance.mean()
        np.testing.assert_allclose(stated[criterion], applied)
        stated[criterion, "risk"] = result.summary["risk"]["shrunk"]["value"]
    assert stated["sure"] != pytest.approx(stated["ml"], rel=0.05)
    assert stated["sure", "risk"] < stated["ml", "risk"]


def test_selecting_rates_above_zero_points_to_the_threshold():
    world = poisson(3, 100, 0)
    assert "'threshold'" in str(fit(world, threshold=0).select(false_sign_rate=0.05))
    assert "'threshold'" not in str(fit(world).select(false_sign_rate=0.05))
