"""Effects of any shape, end to end, beside the Bayes rule that knows it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ebdask
from pipelines.benchmarks import worlds
from tests.tables import error


def judged(table, **options):
    result = ebdask.shrink(table, keep="truth", **options)
    found, chosen = result.to_pandas(), result.select(false_sign_rate=0.05).to_pandas()
    false_signs = np.mean(chosen.truth <= options.get("threshold", 0))
    return (
        result,
        error(found, table),
        found.truth.between(found.lower, found.upper).mean(),
        false_signs,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [*worlds.SHAPES, "skewed"])
def test_auto_comes_close_to_the_oracle(name):
    world = worlds.draw(name, 10_000, seed=0)
    result, loss, coverage, false_signs = judged(world.table, **worlds.OPTIONS)
    assert result.summary["prior"]["name"] == "nonparametric"
    assert loss < 1.05 * np.mean((world.oracle() - world.table.truth) ** 2)
    assert coverage > 0.93  # `test_intervals_cover` bounds it from above, over several draws.
    assert false_signs < 0.07
    risk = result.summary["risk"]["shrunk"]
    assert risk["value"] == pytest.approx(loss, abs=3 * risk["se"])


@pytest.mark.parametrize("prior", ["auto", "nonparametric"])
def test_normal_effects_cost_under_one_percent(prior):
    table, options = worlds.draw("normal", 10_000, 0).table, worlds.OPTIONS | {"learner": "linear"}
    assert (
        judged(table, **options, prior=prior)[1]
        < 1.01 * judged(table, **options, prior="normal")[1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_intervals_allow_that_a_hump_is_wider_than_it_looks(seed):
    """With one width alone, seeds 2, 3 and 5 would cover under 93%."""
    random, rows = np.random.default_rng(seed), 10_000
    x, se = random.random(rows), np.exp(random.normal(0, 0.3, rows))
    truth = x + random.choice([-2, 2], rows) + 0.3 * random.normal(size=rows)
    table = pd.DataFrame({"x": x, "se": se, "z": random.normal(truth, se), "truth": truth})
    assert 0.93 < judged(table, estimate="z", se="se", covariates="x", learner="linear")[2] < 0.98


def test_the_shape_is_scaled_by_a_varying_spread():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 6000)
    size = 2.5 * np.exp(0.7 * x)
    truth = 20 + size * random.choice([-1, 1], 6000)
    table = pd.DataFrame({"x": x, "z": random.normal(truth), "truth": truth})
    result, loss, coverage, _ = judged(table, estimate="z", se=1, covariates="x", learner="mean")
    assert "a spread that varies and a shape" in result.summary["prior"]["reason"]
    oracle = 20 + size * np.tanh(size * (table.z - 20))
    assert loss < np.mean((oracle - truth) ** 2) + 0.04
    assert coverage > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "student", "count alone"])
def test_two_humps_are_found_under_every_family_of_noise(family):
    random, rows = np.random.default_rng(0), 3000
    side, count = random.integers(2, size=rows), random.integers(10, 60, rows)
    humps = {"binomial": expit(np.array([-3, -1])), "poisson": np.array([0.3, 0.9])}.get(
        family, np.array([2, 3])
    )
    truth, sd = humps[side], 1.5 / np.sqrt(count)
    z, s = random.normal(truth, sd), sd * np.sqrt(random.chisquare(5, rows) / 5)
    values, options, law = {
        "binomial": (
            random.binomial(count, truth.clip(0, 1)),
            {"successes": "value", "trials": "count"},
            lambda mu: stats.binom(count, mu),
        ),
        "poisson": (
            random.poisson(count * truth),
            {"events": "value", "exposure": "count"},
            lambda mu: stats.poisson(count * mu),
        ),
        "student": (z, {"estimate": "value", "se": "s", "df": 5}, lambda mu: stats.norm(mu, sd)),
        "count alone": (z, {"estimate": "value", "count": "count"}, lambda mu: stats.norm(mu, sd)),
    }[family]
    table = pd.DataFrame({"value": values, "count": count, "s": s, "truth": truth})
    result, loss, coverage, _ = judged(table, **options, threshold=humps.mean())
    weights = [
        law(mu).pdf(values) if "estimate" in options else law(mu).pmf(values) for mu in humps
    ]
    oracle = np.mean((humps @ weights / np.sum(weights, axis=0) - truth) ** 2)
    normal = judged(table, **options, prior="normal")[1]
    assert result.summary["prior"]["name"] == "nonparametric"
    assert loss < oracle + 0.25 * (normal - oracle)
    assert coverage > 0.93


def test_a_stored_shape_scores_as_it_was_fitted(tmp_path):
    table = worlds.draw("two humps", 2000, 0).table
    result = ebdask.shrink(table, **worlds.OPTIONS, learner="linear", prior="nonparametric")
    result.write(tmp_path / "run")
    assert "nonparametric" in (tmp_path / "run/report.html").read_text()
    scored = ebdask.read(tmp_path / "run").model.score(table)
    pd.testing.assert_frame_equal(scored.to_pandas(), result.to_pandas())
