"""Several metrics, alone and jointly, against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from ebdask.io.read.parquet import spans
from ebdask.model.structure.correlations import Factors
from ebdask.model.structure.gaussian import metrics
from pipelines.benchmarks.experiment_worlds import calibration_gap, is_best
from tests.experiments import (
    both_table,
    coverage,
    errors,
    fit_both,
    fit_metrics,
    metrics_table,
)
from tests.tables import codes, message


@pytest.mark.parametrize(
    "options", [{}, {"learner": "auto", "folds": 2}, {"prior": "sparse", "interval": "robust"}]
)
def test_each_metric_gets_what_a_run_of_its_own_would(options):
    table = metrics_table(300, effect_sds=(0.5, 2))
    result = fit_metrics(table, **options)
    found = result.to_pandas()
    assert found.metric.tolist() == table.metric.tolist()
    assert found.fold.groupby(table.id).nunique().eq(1).all()
    for name, rows in table.groupby("metric"):
        own = fit_metrics(rows, metric=None, **options)
        pd.testing.assert_frame_equal(found.drop(columns="metric").loc[rows.index], own.to_pandas())
        for key in ("rows", "prior", "warnings", "verdict"):
            assert result.summary["metrics"][name][key] == own.summary[key]
        assert result.summary["metrics"][name]["risk"]["shrunk"] == pytest.approx(
            own.summary["risk"]["shrunk"]
        )
    assert result.summary["risk"]["shrunk"] == {"value": None, "se": None}


@pytest.mark.parametrize("names", [[1, 20], [1.0, 2.5], [False, True], ["añil", "<b>"]])
def test_metrics_are_named_as_text(names):
    table = metrics_table(40, effect_sds=(1, 1))
    result = fit_metrics(table.assign(metric=table.metric.map({"m0": names[0], "m1": names[1]})))
    texts = [
        str(name).removesuffix(".0").replace("False", "false").replace("True", "true")
        for name in names
    ]
    assert sorted(result.summary["metrics"]) == sorted(texts)
    assert result.select(top=99, metric=texts[0]).to_pandas().metric.tolist() == [names[0]] * 40


def test_a_warning_belongs_to_its_metric():
    table = metrics_table(400)
    result = fit_metrics(table.assign(se=table.se * np.where(table.metric == "m1", 4, 1)))
    by_metric = {
        name: [w["code"] for w in own["warnings"]]
        for name, own in result.summary["metrics"].items()
    }
    assert by_metric == {"m0": [], "m1": ["se_too_large"], "m2": [], "m3": []}
    assert message(result, "se_too_large").startswith("For metric 'm1'")
    assert "trusted" in str(result.select(top=5, metric="m1"))
    assert "trusted" not in str(result.select(top=5, metric="m2"))


@pytest.mark.parametrize("options", [{}, {"max_train_rows": 100, "noise_correlation": 0.4}])
def test_the_input_is_read_once(options, tmp_path, monkeypatch):
    reads, read = [], spans.read_parquet
    monkeypatch.setattr(spans, "read_parquet", lambda *plan: reads.append(1) or read(*plan))
    metrics_table(300).to_parquet(tmp_path / "table.parquet")
    fit_metrics(tmp_path / "table.parquet", **options).to_pandas()
    assert len(reads) == 1


@pytest.mark.parametrize(("given", "limit"), [(0.4, 1.02), ("estimate", 1.03)])
def test_joint_metrics_reach_the_joint_oracle(given, limit):
    table = metrics_table(5000)
    result = fit_metrics(table, noise_correlation=given)
    found, summary = result.to_pandas(), result.summary
    error = errors(found.posterior_mean, table)
    assert (error < limit * errors(table.oracle, table)).all()
    assert error["m0"] < 0.65 * errors(table.alone, table)["m0"]
    assert coverage(found, table).between(0.935, 0.965).all()
    for name, own in summary["metrics"].items():
        assert abs(own["risk"]["shrunk"]["value"] - error[name]) < 2.5 * own["risk"]["shrunk"]["se"]
    for key, truth in (("effect_correlation", 0.8), ("noise_correlation", 0.4)):
        matrix = pd.DataFrame(summary[key]).to_numpy()
        assert matrix == pytest.approx(truth + (1 - truth) * np.eye(4), abs=0.07)


@pytest.mark.parametrize("given", [0.4, "estimate"])
def test_arms_and_metrics_together_reach_the_joint_oracle(given):
    table = both_table(4000)
    found = fit_both(table, noise_correlation=given).to_pandas()
    assert (errors(found.posterior_mean, table) < 1.03 * errors(table.oracle, table)).all()
    assert coverage(found, table).between(0.935, 0.965).all()
    assert calibration_gap(found.prob_best, is_best(table)) < 0.03


@pytest.mark.parametrize("ids", [["test", "arm"], ["arm", "test"], ["test", "arm", "metric"]])
def test_an_arm_may_be_named_by_its_experiment_and_its_label(ids):
    table, options = both_table(300), {"learner": "mean", "prior": "normal"}
    expected = fit_both(table, **options).to_pandas().posterior_mean.to_numpy()
    found = fit_both(table, id=ids, **options).to_pandas().posterior_mean.to_numpy()
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_up_is_better_under_a_negative_control():
    """The same differences from a control of the opposite sign are the same relative lifts."""
    table = both_table(300, effect_sds=(0.6, 1))
    table["z"] += 200
    control = table.z.where(table.arm == 0).groupby([table.test, table.metric]).transform("max")
    lowered = table.assign(z=table.z - 2 * control * (table.metric == "m1"))
    options = {"lift": "relative", "learner": "linear", "prior": "normal"}
    expected, found = (fit_both(each, **options).to_pandas() for each in (table, lowered))
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate.to_numpy())
    assert (found.posterior_mean - expected.posterior_mean).std() < 0.1 * found.posterior_sd.mean()


def test_noise_that_cannot_be_told_from_effects_leaves_each_metric_alone():
    table = metrics_table(3000, precision_spread=0, effect_correlation=0, noise_correlation=0.6)
    result = fit_metrics(table, noise_correlation="estimate")
    pd.testing.assert_frame_equal(result.to_pandas(), fit_metrics(table).to_pandas())
    assert "too alike in precision" in message(result, "metrics_alone")
    assert "noise_correlation" not in result.summary


@pytest.mark.parametrize("seed", range(3))
def test_heavy_tails_do_not_pass_for_a_known_noise_correlation(seed):
    table = metrics_table(3000, seed, shape="t3", shape_axes="e")
    found = fit_metrics(table, noise_correlation="estimate").to_pandas()
    assert coverage(found, table).gt(0.91).all()


def test_an_unmeasured_metric_is_forecast_from_the_others():
    table = metrics_table(3000)
    is_blank = (table.metric == "m1") & (table.test % 4 == 0)
    blanked = table.assign(z=table.z.mask(is_blank))
    joint, alone = (
        fit_metrics(blanked, noise_correlation=q).to_pandas()[is_blank] for q in (0.4, None)
    )
    assert joint.status.eq("prior_only").all()
    assert joint.estimate.isna().all()
    assert (
        errors(joint.posterior_mean, table[is_blank]).item()
        < 0.6 * errors(alone.posterior_mean, table[is_blank]).item()
    )
    assert 0.93 < coverage(joint, table[is_blank]).item() < 0.97


def with_one_heavy_metric(table):
    """Its effects keep their ranks, and so their link to the other metrics."""
    is_heavy, mean = table.metric == "m2", (table.x - 0.4) * 240
    heavy = mean + 70 * stats.t.ppf(
        stats.norm.cdf((table.truth - mean) / 120).clip(1e-9, 1 - 1e-9), 2.5
    )
    truth = table.truth.mask(is_heavy, heavy)
    return table.assign(z=table.z + truth - table.truth, truth=truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        with_one_heavy_metric(metrics_table(4000)),
        metrics_table(4000, shape="t3", effect_correlation=0),
        metrics_table(4000, shape="t3", shape_axes="e"),
        metrics_table(4000, shape="sparse"),
    ],
    ids=["one heavy", "unrelated tails", "shared tails", "unrelated nulls"],
)
def test_borrowing_never_costs_a_metric_what_its_own_prior_gained(table):
    joint, alone = (fit_metrics(table, noise_correlation=q) for q in (0.4, None))
    assert joint.summary["metrics"]["m2"]["prior"]["name"] in ("heavy_tailed", "sparse")
    found = joint.to_pandas()
    assert (
        errors(found.posterior_mean, table) < 1.02 * errors(alone.to_pandas().posterior_mean, table)
    ).all()
    assert coverage(found, table).gt(0.92).all()


def test_a_metric_that_borrowing_harms_out_of_fold_stays_alone(monkeypatch):

    def misleading(scores, information):
        loadings = np.array([[-0.9], [0.9], [0.9], [0.9]])
        return Factors(loadings, [loadings] * 5)

    monkeypatch.setattr(metrics, "fit_factors", misleading)
    table = metrics_table(1000)
    result, is_first = (
        fit_metrics(table, noise_correlation=0.4, prior="normal"),
        table.metric == "m0",
    )
    assert not result.summary["metrics"]["m0"]["joint"]
    assert "worse out of fold" in result.summary["metrics"]["m0"]["notes"][0]
    pd.testing.assert_frame_equal(
        result.to_pandas()[is_first], fit_metrics(table, prior="normal").to_pandas()[is_first]
    )


@pytest.mark.slow
def test_a_hundred_metrics_borrow_through_a_few_factors():
    table = metrics_table(400, effect_sds=(0.6,) * 100, noise_correlation=0, effect_correlation=0.6)
    # Metrics run from common to rare.
    table = table[
        np.random.default_rng(0).random(len(table)) < 1 - table.metric.str[1:].astype(int) / 101
    ]
    result = fit_metrics(table, noise_correlation=0, prior="normal")
    found, units = result.to_pandas(), 10.0 ** (table.metric.str[1:].astype(int) % 4)
    joint, alone = (
        (((guess - table.truth) / units) ** 2).mean()
        for guess in (found.posterior_mean, table.alone)
    )
    assert joint < 0.75 * alone
    assert 0.93 < table.truth.between(found.lower, found.upper).mean() < 0.97
    # Even the rarest, with a handful of rows, has a fit.
    assert min(metric["rows"] for metric in result.summary["metrics"].values()) < 10
    assert "small_metric" not in codes(result)


def test_ratios_are_shrunk_jointly_on_their_log_scale():
    table = metrics_table(300, effect_sds=(0.5,))
    table = pd.concat(
        [table, table.assign(metric="m1", z=table.z * 0.8 + 0.3 * np.sin(table.test))],
        ignore_index=True,
    )
    logs = fit_metrics(table, noise_correlation=0.5).to_pandas()
    ratios = ebdask.shrink(
        table.assign(z=np.exp(table.z)),
        **fit_metrics(table).summary["options"]
        | {"scale": "log", "threshold": 1, "noise_correlation": 0.5},
    )
    assert np.log(ratios.to_pandas().posterior_mean).to_numpy() == pytest.approx(
        logs.posterior_mean.to_numpy(), abs=1e-5
    )
