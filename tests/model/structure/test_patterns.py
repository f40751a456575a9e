"""Mixtures of patterns across metrics, against plain linear algebra and against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import ebdask
from ebdask.model.structure.patterns.cells import Cells
from ebdask.model.structure.patterns.solver import Pattern, Solution
from pipelines.benchmarks.pattern_worlds import OPTIONS, WORLDS, blocks, draw, gtex


def fit(table, **options):
    return ebdask.shrink(table, **OPTIONS | options)


def over_the_oracle(found, table):
    return ((found.posterior_mean - table.truth) ** 2).sum() / (
        (table.oracle - table.truth) ** 2
    ).sum()


def false_signs(found, table):
    rates = found.lfsr.sort_values()
    chosen = rates.index[rates.expanding().mean() <= 0.05]
    return (found.posterior_mean * table.truth <= 0)[chosen].mean()


@pytest.mark.parametrize(
    ("metrics", "ranks"), [(2, (0, 0)), (5, (2, 1)), (4, (0, 3)), (16, (8, 4))]
)
@pytest.mark.parametrize("unique", [0, 1])
def test_the_solver_gives_the_textbook_posterior(metrics, ranks, unique):
    random, shape = np.random.default_rng(0), (metrics, 6)
    is_active, seen = np.arange(metrics) > 0, (random.random(shape) < 0.8) | (np.arange(6) < 2)
    seen[1] = True
    loadings = random.normal(0, 1, (metrics, ranks[0])) * is_active[:, None]
    pattern = Pattern(loadings, unique * is_active * random.random(metrics))
    noise = Pattern.of_correlations(random.uniform(-0.45, 0.45, (metrics, ranks[1])))
    estimate, centre = random.standard_normal((2, *shape))
    sd, blank = random.uniform(0.3, 2, shape), np.zeros(6, int)
    cells = Cells(blank, blank, 1.0 * seen, estimate * seen, sd, centre, None, (False,) * metrics)
    solution = Solution(cells, pattern, noise)
    means, variances = solution.moments()
    for i, has in enumerate(seen.T):
        prior, mean = pattern.covariance, centre[:, i] * pattern.is_active
        total = (prior + np.outer(sd[:, i], sd[:, i]) * noise.covariance)[np.ix_(has, has)]
        gain, residual = prior[:, has] @ np.linalg.inv(total), (estimate[:, i] - mean)[has]
        assert means[:, i] == pytest.approx(mean + gain @ residual)
        assert variances[:, i] == pytest.approx(np.diag(prior - gain @ prior[has]))
        density = (
            multivariate_normal(cov=total).logpdf(residual) + has.sum() * np.log(2 * np.pi) / 2
        )
        assert solution.log_likelihood[i] == pytest.approx(density)


UNEVEN = {"precision_spread": 0.4, "noise_correlation": 0.4, "missing": 0.2}


@pytest.mark.parametrize(
    ("patterns", "world", "options"),
    [
        (WORLDS["mixed"], {}, {"symmetric": True}),
        (WORLDS["block"], UNEVEN, {"noise_correlation": 0.4}),
        (WORLDS["mixed"], {"noise_correlation": 0.4}, {"noise_correlation": "estimate"}),
        (WORLDS["mixed"], {"tilt": 3}, {"covariates": "x", "learner": "linear"}),
        (blocks(2, 2), {}, {}),
        pytest.param(blocks(20, 4), {}, {}, marks=pytest.mark.slow),
    ],
    ids=["symmetric", "uneven", "estimated noise", "a covariate", "2 metrics", "20 metrics"],
)
def test_patterns_come_near_the_oracle_with_safe_signs(patterns, world, options):
    table = draw(patterns, 4000, 0, **world)
    result = fit(table, **options)
    found = result.to_pandas()
    assert over_the_oracle(found, table) < 1.04
    assert false_signs(found, table) < 0.07
    assert table.truth.between(found.lower, found.upper).mean() > 0.94
    assert result.summary["trusted"]
    stated = pd.DataFrame(result.summary["noise_correlation"]).to_numpy()[0, 1:]
    assert stated == pytest.approx(world.get("noise_correlation", 0), abs=0.06)


def test_patterns_lie_about_each_metrics_own_mean_and_in_its_own_units():
    table = draw(WORLDS["block"], 3000, 0)
    place = table.metric.str[1:].astype(int)
    mean, unit = 5 + place * table.x, 100.0 ** (place - 2)
    moved = table.assign(z=(table.z + mean) * unit, se=table.se * unit)
    found = fit(moved, covariates="x", learner="linear").to_pandas()
    assert (
        over_the_oracle(found.assign(posterior_mean=found.posterior_mean / unit - mean), table)
        < 1.05
    )


@pytest.mark.slow
def test_the_gtex_prior_is_learned_better_than_by_mashr(data_folder):
    """mashr 0.2.79 has an error of 0.0675 on this table."""
    table = draw(gtex(data_folder), 2000, 0)
    found = fit(table).to_pandas()
    assert ((found.posterior_mean - table.truth) ** 2).mean() < 0.98 * 0.0675
    assert false_signs(found, table) < 0.07


@pytest.mark.parametrize("given", [0.5, "estimate"])
def test_a_table_without_effects_selects_nothing(given):
    table = draw(WORLDS["no effects"], 1000, 0, noise_correlation=0.5)
    assert fit(table, noise_correlation=given).to_pandas().lfsr.min() > 0.05


def test_sharing_counts_the_clear_effects_that_are_alike():
    table = draw(WORLDS["block"], 1000, 0, missing=0.1)
    result = fit(table)
    for run, rows in ((result, table), (result.model.score(table[:1000]), table[:1000])):
        wide = run.to_pandas().pivot(index="id", columns="metric")
        for first, second in (("m00", "m01"), ("m00", "m03"), ("m04", "m02")):
            is_clear = (wide.lfsr[[first, second]] < 0.05).any(axis=1)
            ratio = (wide.posterior_mean[first] / wide.posterior_mean[second])[is_clear]
            expected = ratio.between(0.5, 2).mean()
            assert run.summary["sharing"][first][second] == pytest.approx(expected, abs=1e-5)
        assert len(wide) == rows.id.nunique()
    assert (
        result.summary["sharing"]["m00"]["m01"]
        > 0.9
        > 0.1
        > result.summary["sharing"]["m00"]["m03"]
    )
    assert "sharing" not in fit(table, noise_correlation=None).summary


def test_the_report_shows_the_leading_patterns(tmp_path):
    fit(draw(WORLDS["block"], 1500, 0)).write(tmp_path / "run")
    assert "Which patterns" in (tmp_path / "run" / "report.html").read_text()
    patterns = ebdask.read(tmp_path / "run")._run.exhibits["patterns"]
    shares = {}
    for pattern in patterns:
        active = tuple(np.flatnonzero(pattern["sizes"]))
        shares[active] = shares.get(active, 0) + pattern["share"]
    assert [shares[key] for key in ((), (0, 1), (2, 3, 4))] == pytest.approx(
        [0.5, 0.25, 0.25], abs=0.08
    )


def test_a_sparse_prior_gives_each_effects_chance_of_being_null():
    table = draw(WORLDS["block"], 2000, 0)
    found = fit(table, prior="sparse").to_pandas()
    assert found.prob_null.mean() == pytest.approx((table.truth == 0).mean(), abs=0.06)
    assert (table.truth[found.prob_null < 0.1] == 0).mean() < 0.05
