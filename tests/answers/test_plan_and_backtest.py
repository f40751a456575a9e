"""Looking ahead to a new experiment, and back from later data."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from pipelines.benchmarks.answer_worlds import planned_and_simulated
from pipelines.benchmarks.experiment_worlds import conversions
from pipelines.benchmarks.real_answers import asos_fading
from tests.experiments import fit_arms
from tests.tables import fit, make_table


def test_under_a_normal_prior_a_plan_has_a_closed_form():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"z": random.normal(0, 5**0.5, 200_000)})
    result = ebdask.shrink(table, estimate="z", se=1, symmetric=True, prior="normal")
    found, variance = (
        result.plan(se=[0.5, 2], certainty=0.9),
        result.to_pandas().prior_variance.mean(),
    )
    cutoff = stats.norm.ppf(0.9) * found.se / variance**0.5
    spread = variance / np.sqrt(variance + found.se**2)
    assert found.prob_ship.tolist() == pytest.approx(stats.norm.sf(cutoff), rel=0.01)
    assert found.expected_gain.tolist() == pytest.approx(
        list(spread * stats.norm.pdf(cutoff)), rel=0.01
    )
    assert found["size"].isna().all()
    with pytest.raises(ebdask.InputError, match="does not know its rows' sizes"):
        result.plan(size=100)
    for asked in ({}, {"se": 1, "size": 1}, {"se": [1, -1]}):
        with pytest.raises(ebdask.InputError, match="'se'"):
            result.plan(**asked)


def test_a_size_is_that_of_each_arm():
    counts = {"estimate": None, "se": None, "successes": "converted", "trials": "users"}
    result = fit_arms(conversions(600, 0, 5000), **counts, lift="relative", covariates=[])
    found = result.plan(size=[2000, 50_000])
    assert found.se.tolist() == pytest.approx(np.sqrt(2 * 0.95 / 0.05 / found["size"]), rel=0.05)
    assert result.plan(se=found.se)["size"].tolist() == pytest.approx([2000, 50_000])


@pytest.mark.slow
@pytest.mark.parametrize("world", ["sparse", "varying"])
def test_a_plan_comes_true(world):
    for planned, simulated in planned_and_simulated(world, 0, (0.5, 1.5)):
        assert planned.tolist()[:2] == pytest.approx(simulated.tolist()[:2], rel=0.1)
        assert planned.false_sign_rate == pytest.approx(simulated.false_sign_rate, abs=0.003)


def again(table, seed=1):
    return table.assign(z=np.random.default_rng(seed).normal(table.truth, table.se))


def test_a_backtest_measures_the_true_errors():
    table = make_table(40_000)
    result = fit(table, learner="auto")
    later = again(table)[["id", "z", "se"]].sample(frac=1, random_state=0)
    [found], rows = result.backtest(later).itertuples(), result.to_pandas()
    top = rows.posterior_mean.nlargest(4000).index
    assert found.rows == 40_000
    assert found.raw_error == pytest.approx(np.mean((table.z - table.truth) ** 2), rel=0.04)
    assert found.error == pytest.approx(np.mean((rows.posterior_mean - table.truth) ** 2), rel=0.06)
    assert found.stated_error == result.summary["risk"]["shrunk"]["value"]
    assert found.coverage == pytest.approx(0.95, abs=0.005)
    expected = table.z[top].sum(), rows.posterior_mean[top].sum(), later.z[top].sum()
    assert (found.top_claimed, found.top_corrected, found.top_later) == pytest.approx(expected)


def test_running_totals_are_compared_by_what_is_new_in_them():
    table = make_table(2000)
    result, new = fit(table), again(table)
    totals = table.assign(z=(table.z + new.z) / 2, se=table.se / 2**0.5)
    pd.testing.assert_frame_equal(result.backtest(totals, cumulative=True), result.backtest(new))
    assert result.backtest(table, cumulative=True).rows[0] == 0


def test_only_ids_that_each_table_has_once_are_compared():
    table = make_table()
    result, later = fit(table), again(table)
    later = pd.concat([later[100:], later[-10:], later[:5].assign(id=lambda t: t.id + 1000)])
    assert result.backtest(later.astype({"id": str})).rows[0] == 290
    nothing = result.backtest(table.assign(id=table.id + 1000)).iloc[0]
    assert (nothing.rows, np.isnan(nothing.error)) == (0, True)
    with pytest.raises(ebdask.InputError, match="'se'"):
        result.backtest(table.drop(columns="se"))
    with pytest.raises(ebdask.InputError, match="has no 'z'"):
        result.backtest(table[["id"]])
    with pytest.raises(ebdask.InputError, match="negative"):
        result.backtest(table.assign(se=-1))


def test_a_comparison_that_cannot_be_right_is_refused_or_pointed_out(caplog):
    table = make_table()
    with pytest.raises(ebdask.InputError, match="no 'id'"):
        fit(table, id=None).backtest(again(table)[5:])
    fit(table).backtest(table)
    assert "For running totals, set 'cumulative'" in caplog.text
    fit(table).backtest(again(table), cumulative=True)
    assert "No rows were compared" in caplog.text


def test_a_replication_of_selected_rows_is_not_itself_selected():
    table = make_table(3000).query("z > 1.96 * se")
    found = fit(table, selected_by="z > 1.96").backtest(again(table)).iloc[0]
    assert found.rows == len(table)
    assert found.error < found.raw_error


def test_effects_on_asos_fade_after_the_first_week(data_folder):
    found = asos_fading(data_folder)
    assert found.metric.tolist() == ["1", "2", "3", "4"]
    assert (found.top_later < 0.7 * found.top_corrected).all()
    assert (found.error > 3 * found.stated_error).all()
