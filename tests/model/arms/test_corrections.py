"""Pooled, small and negative controls, planned splits, and arms without a control."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from ebdask.model.arms.controls import Arms
from ebdask.model.arms.lifts import lifts_of
from ebdask.model.noise import noise_of
from ebdask.model.noise.protocol import PRIOR_ONLY, Estimates
from pipelines.benchmarks.distorted_worlds import ARMS, conversions
from tests.tables import codes, message

QUICK = {"learner": "mean", "prior": "normal"}
COUNTS = ARMS | QUICK | {"successes": "k", "trials": "n"}
BESIDE = QUICK | {"successes": "k", "trials": "n", "control": "successes=kc,trials=nc"}


def drawn(rows=300, **options):
    return conversions(rows, np.random.default_rng(0), **options).table.reset_index(drop=True)


def arms_of(table, **options):
    return ebdask.shrink(table, **COUNTS | options).to_pandas().query("status != 'control'")


def beside(table):
    controls = table[table.is_control]
    return table[~table.is_control].assign(kc=controls.k.to_numpy(), nc=controls.n.to_numpy())


@pytest.mark.parametrize("form", ["counts", "se", "sd"])
def test_several_controls_are_one_with_all_their_users(form):
    split = drawn(100, controls=2)
    merged = split.groupby(["test", "is_control"], as_index=False).agg(
        {"k": "sum", "n": "sum", "arm": "max"}
    )
    noise = {"counts": {}, "se": {"se": "se"}, "sd": {"sd": 0.2, "count": "n"}}[form]
    if noise:
        noise |= {"estimate": "z", "successes": None, "trials": None}
    found, expected = (
        arms_of(table.assign(z=table.k / table.n, se=0.2 / table.n**0.5), **noise)
        for table in (split, merged)
    )
    columns = ["estimate", "se", "posterior_mean", "posterior_sd", "prob_best"]
    np.testing.assert_allclose(found[columns], expected[columns], rtol=2e-3, atol=1e-5)


def test_a_control_that_is_written_twice_counts_once_and_is_noted():
    table = drawn(100)
    twice = pd.concat([table, table[table.is_control]])
    np.testing.assert_allclose(arms_of(twice).se, arms_of(table).se)
    assert "pooled for 100 arms" in ebdask.shrink(twice, **COUNTS).summary["notes"][0]


@pytest.mark.parametrize(("arm", "control"), [(44, 6), (44, 0), (9, 0)])
def test_a_small_control_does_not_cost_an_arm_its_data(arm, control):
    table = drawn(events=40)
    table.loc[:1, ["k", "n"]] = [[control, 4053], [arm, 4085]]
    found = ebdask.shrink(table, **COUNTS).to_pandas()[:2]
    assert found.status.tolist() == ["control", "ok"]
    assert found.prob_best[1] > 0.8
    assert np.isfinite(found.loc[:, "estimate":"prob_best"]).all(axis=None)


@pytest.mark.parametrize(("arm", "control"), [(12, 4), (19, 0), (0, 19), (44, 6), (30, 1)])
def test_few_events_are_no_surer_than_their_score_test(arm, control):
    """The logarithm of a count near 0 lies far out, and would pass for a huge and certain lift."""
    counts, noise = np.array([control, arm]), noise_of("poisson")
    own = Estimates(counts / 1e4, np.full(2, 1e-4), [], np.zeros(2, np.int8), noise)
    keys = np.ones(2, np.uint64)
    lifts = lifts_of(Arms(keys, keys, np.array([True, False]), own, None), True)
    z = lifts.estimate[1] / np.sqrt(lifts.ancillary[0][1] * lifts.ancillary[3][1])
    assert z == pytest.approx((arm - control) / np.sqrt(arm + control), rel=0.15)


def test_no_arm_of_upworthy_is_lost(data_folder):
    arms = pd.read_parquet(data_folder / "upworthy/packages.parquet")
    test = next(name for name in arms if "test" in name)
    arms["first"] = ~arms.duplicated(test)
    options = {"successes": "clicks", "trials": "impressions", "lift": "relative"} | QUICK
    result = ebdask.shrink(arms, group=test, control_arm="first", **options)
    has_clicks = arms.clicks + arms.groupby(test).clicks.transform("first") > 0
    assert not result.to_pandas().status[has_clicks].eq("prior_only").any()


@pytest.mark.parametrize("seed", range(6))
def test_a_few_huge_errors_do_not_overflow(seed):
    random = np.random.default_rng(seed)
    sd = 0.2 * random.lognormal(0, 0.5, (2, 200)) * np.where(random.random((2, 200)) < 0.04, 1e3, 1)
    means, errors = random.normal(10, sd), sd * np.sqrt(random.chisquare(2, sd.shape) / 2)
    table = pd.DataFrame(dict(zip(("a", "c", "sa", "sc"), [*means, *errors], strict=True)))
    options = {"estimate": "a", "se": "sa", "df": 2, "control": "estimate=c,se=sc"}
    found = ebdask.shrink(table, lift="relative", learner="mean", **options).to_pandas()
    assert found.upper.max() < 2 * max(found.estimate.max(), 1)


def test_an_older_model_keeps_its_rules_for_controls():
    """One experiment has a negative control, and the other has two."""
    z, is_control = np.array([-10, -9, 10, 12, 11.0]), np.array([1, 0, 1, 1, 0], bool)
    own = Estimates(z, np.full(5, 1e-4), [], np.zeros(5, np.int8), noise_of("gaussian"))
    arms = Arms(np.array([1, 1, 2, 2, 2], np.uint64), np.zeros(5, np.uint64), is_control, own, None)
    older, current = lifts_of(arms, True, is_before_format_3=True), lifts_of(arms, True)
    assert (older.ratio[1], older.status[4]) == (pytest.approx(-0.1), PRIOR_ONLY)
    assert current.ratio[[1, 4]] == pytest.approx([0.1, 0], abs=1e-12)


@pytest.mark.parametrize("layout", ["rows", "beside", "both shares beside"])
def test_allocation_sets_aside_what_pearsons_test_rejects(layout):
    table = drawn(broken=0.1).assign(share=lambda t: np.where(t.is_control, 0.8, 0.2))
    table.loc[table.is_control, ["k", "n"]] *= 4
    pairs = beside(table)
    sizes = pairs[["nc", "n"]].to_numpy().T
    p_values = stats.chisquare(sizes, np.outer([0.8, 0.2], sizes.sum(axis=0))).pvalue
    if layout == "rows":
        found = arms_of(table, allocation="share")
    else:
        control = {"control": BESIDE["control"] + ",allocation=0.8"} if "both" in layout else {}
        found = ebdask.shrink(pairs, **BESIDE | control, allocation="share").to_pandas()
    assert 20 < np.sum(p_values < 0.001) < 60
    assert found.status.eq("prior_only").tolist() == (p_values < 0.001).tolist()


def test_only_sizes_that_miss_every_usual_split_are_a_mismatch():
    table, random = drawn(), np.random.default_rng(1)
    assert "50/50" in message(
        ebdask.shrink(beside(drawn(broken=0.1)), **BESIDE), "sample_ratio_mismatch"
    )
    is_uneven = ~table.is_control & (table.test % 5 == 0)
    table.loc[is_uneven, ["k", "n"]] = random.binomial(table.loc[is_uneven, ["k", "n"]], 1 / 9)
    observed = table.assign(n=table.n * random.uniform(1, 2, len(table)) // 1)
    for each in (table, observed):
        assert not {"sample_ratio_mismatch", "unusable_control"} & {
            *codes(ebdask.shrink(each, **COUNTS))
        }


@pytest.mark.parametrize(("between", "better"), [(0, "higher"), (1, "lower")])
def test_arms_without_a_control_have_the_oracles_prob_best(between, better):
    random, test = np.random.default_rng(0), np.repeat(np.arange(500), 3)
    truth = random.normal(0, between, 500)[test] + random.normal(0, 0.4, 1500)
    table = pd.DataFrame({"test": test, "z": random.normal(truth, 0.4)})
    options = {"estimate": "z", "se": 0.4, "group": "test"} | QUICK
    found, plain = (ebdask.shrink(table, **options, better=b).to_pandas() for b in (better, None))
    pd.testing.assert_frame_equal(found.drop(columns="prob_best"), plain)
    # With one σ the test's level cancels, and differences are those of independent posteriors.
    draws = random.normal(table.z / 2, 0.4 / 2**0.5, (2000, 1500)).reshape(2000, 500, 3)
    best = draws.argmax(axis=2) if better == "higher" else draws.argmin(axis=2)
    expected = (best[..., None] == np.arange(3)).mean(axis=0).ravel()
    assert np.abs(found.prob_best - expected).mean() < 0.025
    np.testing.assert_allclose(found.prob_best.groupby(test).sum(), 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["counts", "joint"])
def test_prob_best_without_a_control_is_the_share_that_win(kind):
    random, row = np.random.default_rng(0), np.arange(4000)
    if kind == "counts":
        truth = random.gamma(10, 0.1, 4000)
        table = pd.DataFrame({"id": row, "metric": 0, "k": random.poisson(8 * truth), "n": 8})
        options = {"events": "k", "exposure": "n"}
    else:
        truth = random.normal(0, 1, 2000)[row // 2] + random.normal(0, 0.5, 4000)
        table = pd.DataFrame({"id": row // 2, "metric": row % 2, "z": random.normal(truth)})
        options = {"estimate": "z", "se": 1, "noise_correlation": 0}
    table = table.assign(test=table.id // 4, truth=truth)
    options |= {"id": "id", "metric": "metric", "group": "test", "better": "higher"}
    found = ebdask.shrink(table, **options).to_pandas().prob_best
    contests = [table.test, table.metric]
    np.testing.assert_allclose(found.groupby(contests).sum(), 1)
    misses = found - (table.truth == table.truth.groupby(contests).transform("max"))
    assert misses.groupby(np.digitize(found, [0.1, 0.3, 0.6])).mean().abs().max() < 0.04
