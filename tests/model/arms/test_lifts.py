"""Lifts over a shared control, against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import ebdask
from pipelines import tasks
from pipelines.benchmarks.experiment_worlds import (
    as_comparisons,
    as_lifts,
    calibration_gap,
    conversions,
    experiments,
    is_best,
)
from tests.experiments import BESIDE, QUICK, coverage, errors, fit_arms
from tests.tables import COLUMNS, codes, message

COUNTS = {
    "estimate": None,
    "se": None,
    "successes": "converted",
    "trials": "users",
    "covariates": (),
}


@pytest.mark.parametrize("arm_correlation", [0, 0.4, 0.9])
def test_arms_reach_the_joint_oracle_and_say_what_they_know(arm_correlation):
    table = experiments(6000, 0, arm_correlation=arm_correlation)
    result = fit_arms(table)
    found, risk = result.to_pandas(), result.summary["risk"]["shrunk"]
    [error] = errors(found.posterior_mean, table)
    assert error < 1.01 * errors(table.oracle, table).item()
    assert 0.94 < coverage(found, table).item() < 0.96
    assert abs(risk["value"] - error) < 2 * risk["se"]
    assert calibration_gap(found.prob_best, is_best(table)) < 0.03
    assert found.prob_best.groupby(table.test).sum().to_numpy() == pytest.approx(1)
    assert result.summary["arm_correlation"] == pytest.approx(arm_correlation, abs=0.06)
    assert codes(result) == []


@pytest.mark.slow
def test_the_stated_risks_standard_error_allows_for_the_shared_control():
    scores = []
    for seed in range(30):
        table = experiments(60, seed, arms=(15, 25))
        result = fit_arms(table, prior="normal")
        risk = result.summary["risk"]["shrunk"]
        scores.append(
            (risk["value"] - errors(result.to_pandas().posterior_mean, table).item()) / risk["se"]
        )
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.35


def test_a_controls_row_has_zeros_and_counts_in_nothing():
    table = experiments(200, 0)
    result = fit_arms(table, prior="sparse")
    found, is_control = result.to_pandas(), table.arm == 0
    assert found.status.eq("control").tolist() == is_control.tolist()
    assert (found[is_control].loc[:, "estimate":"prob_null"] == 0).all(axis=None)
    assert result.summary["rows_by_status"] == {
        "ok": len(table) - 200,
        "exact": 0,
        "prior_only": 0,
        "control": 200,
    }
    lifts = as_lifts(table)
    assert found[~is_control][["estimate", "se"]].to_numpy() == pytest.approx(
        lifts[["z", "se"]].to_numpy()
    )
    assert result.summary["risk"]["raw"]["value"] == pytest.approx((lifts.se**2).mean())
    assert result.select(top=10**6, direction="both").count == len(lifts)
    assert found.fold.groupby(table.test).nunique().eq(1).all()


def with_every_form(table):
    random, users = np.random.default_rng(1), np.rint(400 / table.se**2)
    return table.assign(
        variance=table.se**2,
        low=table.z - norm.ppf(0.975) * table.se,
        high=table.z + norm.ppf(0.975) * table.se,
        users=users,
        sd=20 * np.sqrt(random.chisquare(50, len(table)) / 50),
        hits=random.binomial(users.astype(int), table.z / 200),
    )


FORMS = {
    "se": {"estimate": "z", "se": "se"},
    "variance": {"estimate": "z", "variance": "variance"},
    "limits": {"ci_lower": "low", "ci_upper": "high"},
    "df": {"estimate": "z", "se": "se", "df": 6},
    "sd": {"estimate": "z", "sd": "sd", "count": "users"},
    "count alone": {"estimate": "z", "count": "users"},
    "binomial": {"successes": "hits", "trials": "users"},
    "poisson": {"events": "hits", "exposure": "users"},
}


@pytest.mark.parametrize(
    ("form", "lift"),
    [
        (form, lift)
        for form in FORMS
        for lift in ("absolute", "relative")
        if (form, lift) != ("count alone", "relative")
    ],
)
def test_both_input_forms_agree_for_every_noise(form, lift):
    table, noise = with_every_form(experiments(300, 0)), FORMS[form]
    columns = {option: name for option, name in noise.items() if isinstance(name, str)}
    options = {"estimate": None, "se": None, "lift": lift} | noise
    by_rows = fit_arms(table, **options).to_pandas()[table.arm > 0]
    control = {option: f"{name}_c" for option, name in columns.items()}
    pairs = as_comparisons(table, tuple(columns.values()))
    beside = fit_arms(pairs, **options, control_arm=None, control=control).to_pandas()
    pd.testing.assert_frame_equal(beside, by_rows, rtol=1e-6)
    arm, base = (pairs.z, as_comparisons(table).z_c)
    if "hits" in columns.values():
        arm, base = pairs.hits / pairs.users, pairs.hits_c / pairs.users_c
    expected = arm - base if lift == "absolute" else arm / base - 1
    assert beside.estimate.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-12)


@pytest.mark.parametrize(
    ("column", "named"),
    [
        (lambda arm: arm == 0, "marker"),
        (lambda arm: arm == 0, "marker=True"),
        (lambda arm: (arm == 0).astype(int), "marker"),
        (lambda arm: np.where(arm == 0, " Yes", "no"), "marker"),
        (lambda arm: arm.astype(float), "marker=0"),
        (lambda arm: pd.Categorical(np.where(arm == 0, "a=1", "b")), " Marker = a=1"),
    ],
)
def test_the_control_may_be_marked_in_any_way(column, named):
    table = experiments(40, 0)
    found = fit_arms(table.assign(marker=column(table.arm)), control_arm=named).to_pandas()
    assert found.status.eq("control").tolist() == table.arm.eq(0).tolist()


def test_without_a_group_each_comparison_stands_alone():
    table = experiments(300, 0, arms=(1, 1))
    found = fit_arms(as_comparisons(table), **BESIDE, group=()).to_pandas()
    by_hand = ebdask.shrink(as_lifts(table), **COLUMNS | QUICK).to_pandas()
    pd.testing.assert_frame_equal(found, by_hand)


@pytest.mark.parametrize("prior", ["normal", "sparse"])
def test_a_lone_arm_is_best_as_often_as_it_is_above_zero(prior):
    table = experiments(500, 0, arms=(1, 1), shape="sparse", effect_sds=(1.5,))
    found = fit_arms(table, prior=prior).to_pandas()[table.arm > 0]
    assert found.prob_best.to_numpy() == pytest.approx(found.prob_above.to_numpy(), abs=0.005)


def test_lower_is_better_mirrors_the_table():
    table = experiments(300, 0)
    higher, lower = fit_arms(table), fit_arms(table.assign(z=-table.z), better="lower")
    assert lower.to_pandas().prob_best.to_numpy() == pytest.approx(
        higher.to_pandas().prob_best.to_numpy(), abs=1e-4
    )
    assert (
        lower.select(top=20).to_pandas().id.tolist()
        == higher.select(top=20).to_pandas().id.tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "axes", "gain"), [("t3", "eam", 0.93), ("sparse", "eam", 0.85), ("sparse", "e", 0.85)]
)
def test_large_effects_neither_spoil_their_neighbours_nor_lose_their_prior(shape, axes, gain):
    table = experiments(3000, 1, shape=shape, shape_axes=axes, effect_sds=(1.2,), arm_correlation=0)
    result, lifts = fit_arms(table), as_lifts(table)
    grouped = ebdask.shrink(lifts, **COLUMNS | QUICK, group="test").to_pandas()
    assert (
        errors(result.to_pandas().posterior_mean, table).item()
        < gain * errors(grouped.posterior_mean, lifts).item()
    )
    chosen = result.select(false_sign_rate=0.05).to_pandas()
    assert (table.set_index("id").truth[chosen.id] <= 0).mean() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize(("lift", "truth"), [("absolute", "difference"), ("relative", "truth")])
@pytest.mark.parametrize(("users", "lift_sd"), [(1500, 0.1), (3000, 0.3), (50_000, 0.03)])
def test_lifts_of_counts_are_unbiased_and_cover(lift, truth, users, lift_sd):
    table = conversions(4000, 0, users, lift_sd=lift_sd)
    table = table.assign(truth=table[truth])
    result = fit_arms(table, **COUNTS, lift=lift)
    found, risk = result.to_pandas(), result.summary["risk"]["shrunk"]
    misses = (found.posterior_mean - table.truth)[found.status == "ok"]
    assert abs(misses.mean()) < 0.1 * misses.std()
    assert 0.93 < coverage(found, table).item() < 0.97
    assert abs(risk["value"] - (misses**2).mean()) < 2.5 * risk["se"]


@pytest.mark.slow
@pytest.mark.parametrize("lift", ["absolute", "relative"])
def test_arms_of_three_values_keep_their_false_sign_rate(lift):
    table = experiments(3000, 0, shape="sparse", effect_sds=(1.3,), arm_correlation=0)
    sd = table.se * np.sqrt(3 * np.random.default_rng(0).chisquare(2, len(table)) / 2)
    result = fit_arms(table.assign(sd=sd), se=None, sd="sd", count=3, lift=lift)
    chosen = result.select(false_sign_rate=0.05).to_pandas()
    assert len(chosen) > 150
    assert (table.set_index("id").truth[chosen.id] <= 0).mean() < 0.08


def test_counts_with_next_to_no_events_withdraw_the_gain():
    result = fit_arms(conversions(500, 0, users=20), **COUNTS)
    assert "few_events" in codes(result)
    assert "cannot be judged" in result.summary["verdict"]


@pytest.mark.slow
def test_a_forgotten_group_is_named():
    lifts = as_lifts(experiments(400, 0, arms=(2, 5), effect_sds=(0.5,), arm_correlation=0.5))
    lifts, options = (
        lifts.assign(test="t" + lifts.test.astype(str)),
        COLUMNS | {"covariates": ["x", "test"]},
    )
    result = ebdask.shrink(lifts, **options)
    assert codes(result) == ["shared_noise"]
    assert all(name in message(result, "shared_noise") for name in ("'test'", "'group'"))
    assert "cannot be judged" in result.summary["verdict"]
    assert codes(ebdask.shrink(lifts, **options, group="test")) == []


@pytest.mark.slow
def test_levels_that_share_only_an_effect_are_not_taken_for_a_group():
    for seed in range(20):
        random, test = np.random.default_rng(seed), np.arange(600) // 4
        z = random.standard_normal(150)[test] + random.standard_normal(600)
        table = pd.DataFrame({"z": z, "test": test.astype(str)})
        result = ebdask.shrink(table, estimate="z", se=1, covariates="test", learner="linear")
        assert "shared_noise" not in codes(result)


@pytest.mark.slow
def test_upworthy_arms_beat_lifts_by_hand(data_folder):
    task = tasks.upworthy_lifts(data_folder, seed=0)
    table, is_arm = task.table, task.table.arm > 0
    by_hand = ebdask.shrink(table[is_arm], **task.options, group="test").to_pandas()
    found = fit_arms(
        table,
        **COUNTS
        | {
            "successes": "successes",
            "trials": "trials",
            "covariates": task.covariates,
            "learner": "auto",
        },
    )
    assert task.error(found.to_pandas().posterior_mean[is_arm]) < task.error(by_hand.posterior_mean)
