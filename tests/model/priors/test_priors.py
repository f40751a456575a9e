import numpy as np
import pandas as pd
import pytest

from pipelines.benchmarks import worlds
from tests.tables import error, fit, make_table, shrunk

pytestmark = pytest.mark.usefixtures("one_thread")


def known_mean(name, rows, seed=0):
    """A world's table with its mean as a covariate, so that a line is the right learner."""
    world = worlds.draw(name, rows, seed)
    return world, world.table.assign(xmean=world.mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior"), [("varying", "varying"), ("t3", "heavy_tailed"), ("sparse", "sparse")]
)
def test_each_richer_prior_closes_most_of_the_gap_to_the_oracle(name, prior):
    world, table = known_mean(name, 50_000)
    oracle = np.mean((world.oracle() - table.truth) ** 2)
    gap = error(shrunk(table, prior="normal"), table) - oracle
    for choice in (prior, "auto"):
        result = fit(table, prior=choice)
        assert result.summary["prior"]["name"] == prior
        assert error(result.to_pandas(), table) - oracle < 0.2 * gap


@pytest.mark.slow
def test_auto_costs_nothing_when_effects_are_normal():
    tables = [known_mean("normal", 1000, seed)[1] for seed in range(15)]
    auto, normal = (sum(error(shrunk(t, prior=p), t) for t in tables) for p in ("auto", "normal"))
    assert auto < 1.01 * normal


@pytest.mark.slow
def test_auto_is_steady_on_few_rows_with_very_unequal_variances():
    losses = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        truth, se = random.standard_normal(400), 10 ** random.uniform(-1, 1.5, 400)
        table = pd.DataFrame(
            {"id": range(400), "z": random.normal(truth, se), "se": se, "truth": truth}
        )
        found = [shrunk(table, covariates=[], prior=prior) for prior in ("auto", "normal")]
        losses.append(
            [*(error(f, table) for f in found), np.mean((table.z / (1 + se**2) - truth) ** 2)]
        )
    auto, sure, oracle = np.mean(losses, axis=0)
    assert auto < 1.04 * oracle < sure / 1.2


def test_auto_says_why_and_keeps_each_folds_sure_estimate():
    _, table = known_mean("t3", 5000)
    summary = fit(table).summary
    assert "heavy tails" in summary["prior"]["reason"]
    assert summary["folds"] == fit(table, prior="normal").summary["folds"]


def test_noise_that_follows_the_mean_is_not_taken_for_signal():
    table, random = make_table(5000), np.random.default_rng(1)
    table["z"] = random.normal(table["mean"], table.se * np.exp(0.8 * table.x1))
    assert fit(table).summary["prior"]["name"] == "normal"


def test_prob_null_is_calibrated_and_follows_a_covariate():
    table, random = make_table(30_000), np.random.default_rng(1)
    is_null = random.random(30_000) < np.where(table.x1 > 0, 0.95, 0.4)
    table["z"] = random.normal(np.where(is_null, 0, random.normal(0, 4, 30_000)), table.se)
    found = shrunk(table, prior="sparse").assign(is_null=is_null)
    for by in (pd.qcut(found.prob_null, 5), table.x1 > 0):
        means = found.groupby(by, observed=True)[["prob_null", "is_null"]].mean()
        np.testing.assert_allclose(means.prob_null, means.is_null, atol=0.05)
    assert "prob_null" not in shrunk(table)


@pytest.mark.slow
@pytest.mark.parametrize("name", worlds.WORLDS)
@pytest.mark.parametrize(("rows", "runs"), [(500, 25), (10_000, 5)])
def test_intervals_cover(name, rows, runs):
    """With the default learner, which has to find the mean, as a user's does."""
    tables = [worlds.draw(name, rows, seed).table for seed in range(runs)]
    found = pd.concat([shrunk(table, learner="auto", keep="truth") for table in tables])
    coverage = found.truth.between(found.lower, found.upper).mean()
    assert coverage > 0.93
    # For effects at exact points there is no ceiling: even the true prior's intervals cover 99.6%.
    assert coverage < 0.98 or name == "three points"


def test_intervals_do_not_collapse_when_the_prior_variance_is_zero():
    table = make_table(500, spread=0)
    table["z"] = table.x1 + 0.93 * (table.z - table.truth)
    found = shrunk(table, prior="normal").query("prior_variance == 0")
    assert len(found) > 100
    assert (found.posterior_mean == found.prior_mean).all()
    assert (found.upper - found.lower).min() > 0.4


def test_robust_intervals_cover_where_normal_ones_do_not():
    random = np.random.default_rng(0)
    truth = random.choice([0, -1.6, 1.6], 40_000, p=[0.9, 0.05, 0.05])
    table = pd.DataFrame(
        {"id": range(40_000), "z": random.normal(truth), "se": 1.0, "truth": truth}
    )
    options = {"covariates": [], "prior": "normal", "keep": "truth"}
    found = (shrunk(table, **options, interval=kind) for kind in ("posterior", "robust"))
    usual, robust = (f.truth.between(f.lower, f.upper).mean() for f in found)
    assert usual < 0.92
    assert robust > 0.945


@pytest.mark.slow
@pytest.mark.parametrize("name", ["t3", "varying"])
def test_small_effects_about_zero_are_not_taken_for_exactly_null(name):
    found = []
    for seed in range(25):
        world = worlds.draw(name, 500, seed)
        table = world.table.assign(
            z=world.table.z - world.mean, truth=world.table.truth - world.mean
        )
        found.append(shrunk(table, keep="truth"))
    found = pd.concat(found)
    assert 0.93 < found.truth.between(found.lower, found.upper).mean() < 0.98


@pytest.mark.slow
def test_null_effects_count_as_false_signs_on_small_tables():
    tables = (worlds.draw("sparse", 500, seed).table for seed in range(25))
    chosen = pd.concat(
        fit(t, keep="truth").select(false_sign_rate=0.05).to_pandas() for t in tables
    )
    assert (chosen.truth <= 0).mean() < 0.05 + 2 * np.sqrt(0.05 / len(chosen))
