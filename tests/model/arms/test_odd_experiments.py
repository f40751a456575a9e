"""Experiments that lack something, and options that make no sense together."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from pipelines.benchmarks.experiment_worlds import as_comparisons, experiments
from tests.experiments import (
    BESIDE,
    both_table,
    fit_arms,
    fit_both,
    fit_metrics,
    metrics_table,
)
from tests.tables import codes, message

TABLE = experiments(150, 0, arms=(2, 4))
IS_CONTROL, IN_TEST = (TABLE.test == 7) & (TABLE.arm == 0), TABLE.test == 7


@pytest.mark.parametrize(
    ("table", "options", "says"),
    [
        (TABLE[~IS_CONTROL], {}, "no control"),
        (TABLE.assign(z=TABLE.z.mask(IS_CONTROL)), {}, "lacks an estimate"),
        (TABLE.assign(se=TABLE.se.mask(IS_CONTROL, np.inf)), {}, "lacks an estimate"),
        (
            TABLE.assign(z=TABLE.z.mask(IS_CONTROL, 0.1)),
            {"lift": "relative"},
            "standard errors of 0",
        ),
        (TABLE.assign(z=TABLE.z.mask(IN_TEST, 0.0)), {"lift": "relative"}, "standard errors of 0"),
    ],
)
def test_arms_without_one_usable_control_get_the_prior_and_a_warning(table, options, says):
    result = fit_arms(table, **options)
    found, is_affected = result.to_pandas(), (table.test == 7) & (table.arm > 0)
    assert found.status.eq("prior_only").tolist() == is_affected.tolist()
    assert found.estimate.isna().tolist() == is_affected.tolist()
    assert np.isfinite(found.loc[:, "prior_mean":"prob_best"]).all(axis=None)
    # A control that has no row keeps its share.
    totals = found.prob_best.groupby(table.test).sum()
    assert totals.lt(0.99).tolist() == table.arm.groupby(table.test).min().gt(0).tolist()
    assert codes(result) == ["unusable_control"]
    assert says in message(result, "unusable_control")
    assert f"{is_affected.sum()} arms" in message(result, "unusable_control")
    assert f"id {table.id[is_affected].iloc[0]})" in message(result, "unusable_control")


def test_controls_that_differ_within_a_group_are_each_used_alone():
    pairs = as_comparisons(TABLE)
    pairs.loc[(pairs.test == 7) & (pairs.arm == 1), "z_c"] += 0.5
    result = fit_arms(pairs, **BESIDE)
    assert result.to_pandas().estimate.to_numpy() == pytest.approx((pairs.z - pairs.z_c).to_numpy())
    assert "differs from another" in message(result, "unusable_control")


def test_exact_arms_and_arms_without_data():
    table = TABLE.assign(
        se=TABLE.se.mask(IN_TEST, 0), z=TABLE.z.mask((TABLE.test > 100) & (TABLE.arm == 1))
    )
    found = fit_arms(table).to_pandas()
    exact = found[IN_TEST & ~IS_CONTROL]
    assert exact.status.eq("exact").all()
    assert exact.posterior_mean.tolist() == exact.estimate.tolist()
    assert found.prob_best[found.estimate[IN_TEST].idxmax()] == pytest.approx(1, abs=1e-3)
    # An arm that has not reported is forecast from its experiment's others.
    blank = found[table.z.isna()]
    assert blank.status.eq("prior_only").all()
    assert (blank.posterior_mean != blank.prior_mean).all()


def test_a_relative_lift_may_be_all_of_the_control_or_more():
    table = TABLE.assign(
        z=TABLE.z.mask(IN_TEST & (TABLE.arm == 1), 0).mask(IN_TEST & (TABLE.arm == 2), -20)
    )
    found = fit_arms(table, lift="relative").to_pandas()[IN_TEST]
    expected = [-1, -20 / TABLE.z[IS_CONTROL].item() - 1]
    assert found.estimate.iloc[1:3].tolist() == pytest.approx(expected)
    assert found.posterior_mean.iloc[1:3].tolist() == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("lift", ["absolute", "relative"])
@pytest.mark.parametrize("sd", [0, np.nan])
def test_an_arm_or_a_control_of_one_value_has_no_sd_of_its_own(lift, sd):
    is_single = IS_CONTROL | ((TABLE.test == 8) & (TABLE.arm == 1))
    table = TABLE.assign(n=np.where(is_single, 1, 9), sd=(3 * TABLE.se).mask(is_single, sd))
    found = fit_arms(table, se=None, sd="sd", count="n", lift=lift).to_pandas()
    assert np.isfinite(found.loc[:, "prior_mean":"prob_best"]).all(axis=None)
    doubtful = found[(IN_TEST | is_single) & ~IS_CONTROL]
    assert (doubtful.status.eq("prior_only") | (doubtful.se > found.se.median())).all()


def test_a_filler_among_the_arms_estimates_is_named():
    result = fit_arms(TABLE.assign(z=TABLE.z.mask(TABLE.id % 11 == 1, -999)))
    assert "-999" in message(result, "filler_values")


def test_a_small_metric_keeps_its_estimates():
    table = metrics_table(200)
    table = table[(table.metric != "m3") | (table.test < 3)].reset_index(drop=True)
    table.loc[3, "z"] = np.nan
    result = fit_metrics(table, noise_correlation=0.4)
    found = result.to_pandas()[table.metric == "m3"]
    kept, given = found.iloc[1:], table[table.metric == "m3"].iloc[1:]
    assert kept.posterior_mean.tolist() == given.z.tolist()
    assert (kept.upper - kept.lower).to_numpy() == pytest.approx(2 * 1.959964 * given.se.to_numpy())
    assert kept.prior_mean.isna().all()
    assert found.iloc[0][["status", "posterior_mean"]].fillna(-1).tolist() == ["prior_only", -1]
    assert [w["code"] for w in result.summary["metrics"]["m3"]["warnings"]] == ["small_metric"]
    assert "'m3'" in message(result, "small_metric")
    assert list(result.summary["effect_correlation"]) == ["m0", "m1", "m2"]
    with pytest.raises(ebdask.InputError, match="was not shrunk"):
        result.select(top=1, metric="m3")


def test_a_small_metric_of_counts_gets_jeffreys_interval():
    hits = np.random.default_rng(0).binomial(50, 0.2, 40) * (np.arange(40) > 0)
    table = pd.DataFrame({"hits": hits, "metric": ["rare"] + ["common"] * 39})
    found = ebdask.shrink(table, successes="hits", trials=50, metric="metric").to_pandas()
    assert found.loc[0, ["posterior_mean", "lower", "upper"]].tolist() == pytest.approx(
        [0, 0, 0.0488], abs=1e-4
    )


def test_a_repeated_metric_of_an_arm_is_left_out_of_the_joint_fit():
    table = both_table(300)
    doubled = pd.concat(
        [table, table[(table.test == 3) & (table.arm == 1) & (table.metric == "m0")]]
    )
    result = fit_both(doubled)
    twins = result.to_pandas().loc[doubled.index[-1]]
    assert twins.posterior_mean.iloc[0] == pytest.approx(twins.posterior_mean.iloc[1])
    assert [w["code"] for w in result.summary["metrics"]["m0"]["warnings"]] == ["repeated_ids"]
    assert result.summary["metrics"]["m1"]["warnings"] == []


def test_ids_that_never_have_two_metrics_are_shrunk_alone_with_the_reason():
    table = metrics_table(100)
    result = fit_metrics(table.assign(id=table.index), noise_correlation=0.4)
    assert "same 'id'" in message(result, "metrics_alone")
    assert "effect_correlation" not in result.summary


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"group": ()}, "needs 'group'"),
        ({"control": "estimate=z,se=se"}, "one way only"),
        ({"control_arm": "arm=A"}, "'arm' is never 'A'"),
        ({"control_arm": "arm"}, "must be true or false"),
        ({"control_arm": "amr=0"}, "Did you mean 'arm'"),
        ({"control_arm": None, "lift": "relative"}, "needs a control"),
        ({"control_arm": None, "control": "estimate=x"}, "control's own 'se'"),
        ({"control_arm": None, "control": "estimate=z,se=x"}, "control's own 'estimate'"),
        ({"control_arm": None, "control": "estimate=x,sd=se"}, "which the arms do not"),
        ({"control_arm": None, "control": "estimate=x,se=se"}, "cannot be a covariate"),
        ({"control_arm": None, "control": "x"}, "such as estimate=mean_c"),
        ({"scale": "log"}, "does not apply to arms"),
        ({"se": None, "count": "id", "lift": "relative"}, "give 'sd'"),
        ({"metric": None}, "give 'metric' too"),
        ({"id": ()}, "needs 'id'"),
        ({"noise_correlation": 1}, "between -1 and 1"),
        ({"noise_correlation": "estimated"}, "must be 'estimate'"),
        ({"noise_correlation": -0.6}, "not positive definite"),
        ({"noise_correlation": {"m0": {"m9": 0.1}}}, "names 'm9'"),
        ({"noise_correlation": {"m0": {"m1": 0.1}, "m1": {"m0": 0.2}}}, "two values"),
        (
            {"control_arm": None, "estimate": None, "se": None, "events": "arm", "exposure": 1},
            "only as lifts",
        ),
        ({"metric": "z"}, "largest metric"),
    ],
)
def test_what_makes_no_sense_is_refused(options, says):
    with pytest.raises(ebdask.InputError, match=says):
        fit_both(both_table(30), **options)


def test_a_row_without_a_metric_is_bad():
    table = metrics_table(50)
    table.loc[5, "metric"] = None
    with pytest.raises(ebdask.InputError, match="Every row needs a metric"):
        fit_metrics(table)
    result = fit_metrics(table, bad_rows="prior_only")
    assert result.to_pandas().status[5] == "prior_only"
    assert "bad_rows" in codes(result)
    assert result.summary["metrics"]["(missing)"]["rows"] == 1


def test_metrics_that_differ_only_in_case_are_noted():
    result = fit_metrics(metrics_table(30).replace({"metric": {"m1": "M0 "}}))
    assert "such as 'M0 ' and 'm0'" in result.summary["notes"][0]


@pytest.mark.parametrize("ids", [{}, {"id": []}], ids=["id", "row number"])
@pytest.mark.parametrize(
    "spelled",
    [
        lambda test: {"test": test},
        lambda test: {"test": test.astype("Int64").astype("string").fillna(" ")},
        lambda test: {"test": test.astype("category")},
        lambda test: {"test": test, "site": test % 2},
    ],
    ids=["null", "spaces", "category", "two columns"],
)
def test_an_arm_without_a_group_meets_no_other_experiments_control(ids, spelled):
    """The arm's id and its row number both equal the name of another test."""
    is_arm, is_control = TABLE.index == 1, (TABLE.test == 9) & (TABLE.arm == 0)
    columns = spelled(TABLE.test.mask(is_arm | is_control))
    result = fit_arms(TABLE.assign(**columns), group=list(columns), **ids)
    lacks_control = is_arm | ((TABLE.test == 9) & (TABLE.arm > 0))
    assert result.to_pandas().status.eq("prior_only").tolist() == lacks_control.tolist()
    assert "no control" in message(result, "unusable_control")


def test_an_arm_without_a_group_keeps_the_control_beside_it_and_its_fold():
    pairs = as_comparisons(TABLE).reset_index(drop=True)
    result = fit_arms(pairs.assign(test=pairs.test.mask(pairs.index < 5)), **BESIDE)
    assert codes(result) == []
    np.testing.assert_allclose(result.to_pandas().estimate, pairs.z - pairs.z_c)
    by_id = fit_arms(pairs, group=[], **BESIDE).to_pandas()
    assert result.to_pandas().fold[:5].tolist() == by_id.fold[:5].tolist()


def test_a_partly_blank_group_is_an_experiment_with_a_warning():
    result = fit_arms(TABLE.assign(site=np.where(IN_TEST, None, "north")), group=["test", "site"])
    assert not result.to_pandas().status.eq("prior_only").any()
    assert f"'site' has {IN_TEST.sum()} blank values" in message(result, "unusable_control")
