"""Selections in either direction, and the interval for their true total."""

import numpy as np
import pytest

import ebdask
from pipelines.benchmarks import worlds
from pipelines.benchmarks.experiment_worlds import experiments
from tests.experiments import fit_arms, fit_metrics, metrics_table
from tests.tables import fit, make_table


@pytest.mark.parametrize("prior", ["normal", "sparse"])
@pytest.mark.parametrize("how", [{"top": 40}, {"false_sign_rate": 0.1}])
def test_down_is_up_on_the_mirrored_table(prior, how):
    table = worlds.draw("sparse", 2000, 0).table
    options = worlds.OPTIONS | {"learner": "linear", "prior": prior}
    up = ebdask.shrink(table, **options).select(**how)
    down = ebdask.shrink(table.assign(z=-table.z), **options).select(**how, direction="down")
    assert sorted(down.to_pandas().id) == sorted(up.to_pandas().id)
    assert down.false_sign_rate == pytest.approx(up.false_sign_rate, abs=1e-3)
    assert (down.corrected_lower, down.corrected_upper) == pytest.approx(
        (-up.corrected_upper, -up.corrected_lower), rel=1e-3
    )


def test_both_takes_either_sign_at_its_rate():
    table = make_table(5000)
    # The rate holds where the learner can follow the mean, which is bent.
    result = fit(table, threshold=1.5, keep="truth", learner="auto")
    chosen = result.select(false_sign_rate=0.05, direction="both").to_pandas()
    signs = np.sign(chosen.posterior_mean - 1.5)
    assert 0.3 < (signs > 0).mean() < 0.7
    assert (signs != np.sign(chosen.truth - 1.5)).mean() == pytest.approx(0.05, abs=0.015)
    assert chosen.lfsr.is_monotonic_increasing
    distances = (result.to_pandas().posterior_mean - 1.5).abs()
    assert (
        result.select(top=9, direction="both").to_pandas().id.tolist()
        == distances.nlargest(9).index.tolist()
    )


def test_several_metrics_need_a_name():
    result = fit_metrics(metrics_table(30))
    with pytest.raises(ebdask.InputError, match="give 'metric': one of 'm0', 'm1'"):
        result.select(top=3)
    with pytest.raises(ebdask.InputError, match="Did you mean 'm1'"):
        result.select(top=3, metric="M1")
    with pytest.raises(ebdask.InputError, match="It has none"):
        fit(make_table()).select(top=3, metric="m1")


def total_scores(result, top):
    """The total's miss, in the interval's standard errors and in those of independent rows."""
    chosen = result.select(top=top)
    rows, (lower, upper) = chosen.to_pandas(), (chosen.corrected_lower, chosen.corrected_upper)
    assert lower <= chosen.corrected_total <= upper
    miss = rows.truth.sum() - (lower + upper) / 2
    return miss / (upper - lower) * 3.92, miss / np.sqrt(np.sum(rows.posterior_sd**2))


def weak(seed):
    return fit(make_table(1000, seed, spread=0.3).assign(x2=lambda t: t.x2**2), keep="truth")


def ratios(seed):
    table = make_table(500, seed)
    table = table.assign(z=np.exp(table.z / 3), se=table.se / 3, truth=np.exp(table.truth / 3))
    return fit(table, keep="truth", scale="log")


def arms(seed):
    table = experiments(60, seed, arms=(10, 20), arm_correlation=0.8)
    return fit_arms(table, keep="truth", prior="normal")


@pytest.mark.slow
@pytest.mark.parametrize("run", [weak, ratios, arms])
def test_the_totals_interval_includes_the_error_that_rows_share(run):
    ours, independent = np.sqrt(
        np.mean([np.square(total_scores(run(seed), 300)) for seed in range(40)], axis=0)
    )
    assert 0.6 < ours < 1.2
    assert independent > 1.3 * ours


def test_the_totals_interval_notices_a_bend_that_the_learner_missed():
    table = worlds.draw("weak", 50_000, 0).table
    result = ebdask.shrink(table, **worlds.OPTIONS | {"learner": "linear"}, keep="truth")
    ours, independent = total_scores(result, 500)
    assert abs(ours) < 2 < 4 < abs(independent)


def test_the_totals_interval_stays_narrow_without_signal_or_beside_a_gross_outlier():
    faint = make_table(20_000).assign(
        z=lambda t: 1.005 * t.se * np.random.default_rng(0).standard_normal(len(t))
    )
    slipped = make_table().assign(z=lambda t: t.z.mask(t.id == 0, -1e4))
    for table in (faint, slipped):
        chosen = fit(table).select(top=20)
        rows = chosen.to_pandas()
        assert chosen.corrected_upper - chosen.corrected_lower < (rows.upper - rows.lower).sum()


def test_an_empty_selection_totals_zero():
    chosen = fit(make_table(), threshold=100).select(false_sign_rate=0.01)
    assert (chosen.count, chosen.corrected_lower, chosen.corrected_upper) == (0, 0, 0)
