"""`decide`, and `select` at another threshold or with one arm for each experiment."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from pipelines.benchmarks.answer_worlds import shipped
from pipelines.benchmarks.experiment_worlds import ARMS, experiments
from pipelines.benchmarks.unit_worlds import PLATFORM, platform
from tests.experiments import both_table, fit_arms
from tests.io.store.stored_runs import FOLDER
from tests.report.odd_runs import ODD_RUNS
from tests.tables import fit, make_table

RULES = {"goal": "m0", "threshold": 0.1, "guardrails": ["m1 < 8", "'m2' > -100"], "certainty": 0.8}


@pytest.fixture(scope="module")
def result():
    table = both_table(400, effect_correlation=0.2)
    return fit_arms(table, metric="metric", prior="normal")


def test_another_threshold_selects_as_a_new_fit_would():
    table = make_table(2000)
    asked = {"false_sign_rate": 0.1, "direction": "both"}
    ours, refitted = (
        fit(table).select(**asked, threshold=2),
        fit(table, threshold=2).select(**asked),
    )
    pd.testing.assert_frame_equal(ours.to_pandas(), refitted.to_pandas(), atol=1e-6)
    assert ours.supported == refitted.supported


@pytest.mark.parametrize("joint", [{}, {"noise_correlation": 0.4}], ids=str)
@pytest.mark.parametrize("has_units", [False, True])
def test_one_metrics_posteriors_are_rebuilt_as_the_fit_had_them(has_units, joint):
    table, options = (platform(40, 0), PLATFORM) if has_units else (both_table(200), ARMS)
    result = ebdask.shrink(table, **options | joint | {"metric": "metric", "learner": "mean"})
    ours, stored = (
        result.select(top=10**6, metric="m1", threshold=each).to_pandas() for each in (1e-200, None)
    )
    # A point mass at 0 lies below the first threshold, which changes only the other two columns.
    assert ours.prob_above.tolist() == pytest.approx(stored.prob_above.tolist(), abs=1e-5)


@pytest.mark.parametrize("asked", [{"top": 10_000}, {"false_sign_rate": 0.1}])
def test_one_per_group_takes_only_an_experiments_best_arm(asked):
    table = experiments(200, 0)
    result = fit_arms(table)
    arms = result.to_pandas().assign(test=table.test).query("status != 'control'")
    best = arms.loc[arms.groupby("test").posterior_mean.idxmax()].sort_values("prob_above")[::-1]
    rate = (1 - best.prob_above).expanding().mean()
    expected = best[rate <= asked.get("false_sign_rate", 1)]
    assert set(result.select(**asked, one_per_group=True).to_pandas().id) == set(expected.id)
    with pytest.raises(ebdask.InputError, match="needs a run with 'group'"):
        fit(make_table()).select(top=1, one_per_group=True)


def test_decisions_follow_from_the_posteriors(result):
    rows = result.to_pandas().query("status != 'control'")
    mean, sd = (
        rows.pivot(index="id", columns="metric", values=n)
        for n in ("posterior_mean", "posterior_sd")
    )
    chances = stats.norm.cdf((mean - [0.1, 8, -100]) / sd * [1, -1, 1])
    arms = pd.DataFrame({"test": mean.index // 5, "gain": mean.m0, "sd": sd.m0})
    arms["ships"], arms["fails"] = (1 - chances).sum(axis=1) <= 0.2, chances.min(axis=1) <= 0.2
    tests = arms.groupby("test")
    expected = np.select([tests.ships.any(), tests.fails.all()], ["ship", "stop"], "continue")

    decision = result.decide(**RULES)
    found = decision.to_pandas()
    assert found.columns.tolist() == [
        "test",
        "id",
        "decision",
        "expected_gain",
        "expected_loss",
        "reason",
    ]
    assert found.decision.tolist() == expected.tolist()
    assert decision.counts == found.decision.value_counts().to_dict()
    ships = found.query("decision == 'ship'")
    assert ships.id.tolist() == arms[arms.ships].groupby("test").gain.idxmax().tolist()
    leaders = arms.loc[found.id]
    assert found.expected_gain.tolist() == pytest.approx(leaders.gain.tolist())
    draws = stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, leaders.gain, leaders.sd)
    assert found.expected_loss.tolist() == pytest.approx(
        (0.1 - draws).clip(0).mean(axis=0), abs=1e-4
    )
    assert decision.total().loc[0, ["rows", "total"]].tolist() == pytest.approx(
        [len(ships), ships.expected_gain.sum()]
    )
    stops = found.query("decision == 'stop'")
    named = stops.reason.str.extract(r"'m(\d)'")[0].astype(int)
    assert set(named) == {0, 1, 2}
    assert (chances[mean.index.get_indexer(stops.id), named] <= 0.2).all()


def test_the_order_and_the_partitions_of_the_rows_do_not_matter(result, tmp_path, monkeypatch):
    table = both_table(400, effect_correlation=0.2).sample(frac=1, random_state=0)
    monkeypatch.setattr("ebdask.io.read.source.PARTITION_CELLS", 5000)
    for place in range(3):
        table[place::3].to_parquet(tmp_path / f"{place}.parquet")
    scored = result.model.score(tmp_path)
    assert scored.estimates.npartitions > 1
    ours, theirs = (each.decide(**RULES) for each in (scored, result))
    pd.testing.assert_frame_equal(
        ours.to_pandas().sort_values("test", ignore_index=True), theirs.to_pandas()
    )
    pd.testing.assert_frame_equal(ours._leading(10), theirs._leading(10))
    assert ours.total().total[0] == pytest.approx(theirs.total().total[0])


def test_an_arm_without_data_for_a_rule_never_ships(result):
    table, ships = (
        both_table(400, effect_correlation=0.2),
        result.decide(**RULES).to_pandas().query("decision == 'ship'"),
    )
    blank, absent, bare = ships.test[:3]
    table.loc[(table.test == blank) & (table.metric == "m0"), "z"] = np.nan
    table = table[
        ~((table.test == absent) & (table.metric == "m1"))
        & ~((table.test == bare) & (table.arm > 0))
    ]
    found = result.model.score(table).decide(**RULES).to_pandas().set_index("test")
    assert found.decision[[blank, absent, bare]].tolist() == ["continue"] * 3
    assert "no usable estimate for the goal 'm0'" in found.reason[blank]
    assert "no usable estimate for the guardrail 'm1'" in found.reason[absent]
    assert "no arm besides the control" in found.reason[bare]


def test_a_run_that_is_not_trusted_ships_nothing_on_the_priors_word():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"z": random.normal(1, 1.02, 500), "variance": 1.0})
    result = ebdask.shrink(table, estimate="z", se="variance", prior="normal")
    assert not result.summary["trusted"]
    assert (result.to_pandas().prob_above > 0.95).sum() > 450
    decision = result.decide()
    supported = stats.false_discovery_control(stats.norm.sf(table.z)) <= 0.05
    assert 0 < supported.sum() < 100
    assert (decision.to_pandas().decision == "ship").tolist() == supported.tolist()
    assert "not trusted" in str(decision)


def test_where_lower_is_better_a_fall_is_a_gain():
    table = make_table()
    up, down = (
        fit(table).decide(threshold=1),
        fit(table.assign(z=-table.z), better="lower").decide(threshold=-1),
    )
    pd.testing.assert_frame_equal(
        *(each.to_pandas().drop(columns="reason") for each in (up, down)), atol=1e-3
    )


def test_nothing_ships_where_nothing_qualifies(result, tmp_path):
    decision = result.decide(goal="m0", threshold=99)
    assert decision.counts == {"ship": 0, "stop": 400, "continue": 0}
    assert decision.total().iloc[0].tolist() == [0] * 5
    decision.export(tmp_path / "all.csv")
    assert pd.read_csv(tmp_path / "all.csv").reason.tolist() == decision.to_pandas().reason.tolist()


@pytest.mark.parametrize(
    ("asked", "advice"),
    [
        ({"goal": None}, "give 'goal'"),
        ({"goal": "M0"}, "Did you mean 'm0'"),
        ({"guardrails": ["latency < 1"]}, "no metric 'latency'"),
        ({"guardrails": ["m1 = 1"]}, "such as 'latency < 0.01'"),
        ({"guardrails": ["m1 < 1%"]}, "such as 'latency < 0.01'"),
        ({"guardrails": [""]}, "such as 'latency < 0.01'"),
        ({"certainty": 95}, "between 0.5 and 1"),
    ],
)
def test_a_wrong_rule_is_refused(result, asked, advice):
    with pytest.raises(ebdask.InputError, match=advice):
        result.decide(**RULES | asked)


def test_metrics_without_an_id_cannot_be_decided_together():
    result = fit_arms(both_table(50), metric="metric", id=None)
    assert sum(result.decide(goal="m0").counts.values()) == 50
    with pytest.raises(ebdask.InputError, match="Fit with 'id'"):
        result.decide(**RULES)


def test_a_reason_never_states_a_chance_that_would_do(result):
    unsure = result.decide(**RULES).to_pandas().query("decision == 'continue'").reason
    assert unsure.str.contains("all rules together").any()
    assert (unsure.str.extract(r"(\d+)%")[0].astype(int) < 80).all()


def test_a_limit_that_tells_no_rates_apart_is_pointed_out(caplog):
    ODD_RUNS["rates"]().decide()
    assert "Every rate is above 0" in caplog.text


def test_a_released_run_with_arms_can_be_decided():
    found = ebdask.read(FOLDER / "format-2" / "experiments").decide(goal=0).to_pandas()
    assert found.test.tolist() == [0, 1, 2, 3]


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["normal", "sparse"])
def test_what_ships_meets_its_rules_as_often_as_is_stated(shape):
    count, wrong = np.sum(
        [shipped(seed, shape, 0.8, learner="linear") for seed in range(8)], axis=0
    )
    assert count > 400
    assert wrong / count < 0.2
