"""`total`: by group, weighted, and of the rows that meet a condition."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from pipelines.benchmarks.answer_worlds import (
    PLAIN,
    errors_of_state_totals,
    fitted,
    holds,
    table_of,
)
from pipelines.benchmarks.real_answers import upworthy_trial
from tests.tables import fit, make_table


def test_a_total_is_the_sum_of_its_rows():
    table = make_table().assign(z=lambda t: t.z.mask(t.id < 5), n=lambda t: t.id % 7 + 1)
    result = fit(table, covariates=["x1", "xlevel"], keep=["xlevel", "n"])
    rows = (
        result.to_pandas()
        .query("se < 1.2")
        .assign(estimate=lambda t: t.estimate.fillna(t.posterior_mean))
    )
    sums = rows[["estimate", "posterior_mean"]].mul(rows.n, axis=0).groupby(rows.xlevel).sum()
    asked = {"where": "se < 1.2", "by": "xlevel", "weight": "n"}
    found, averages = result.total(**asked), result.total(**asked, average=True)
    assert found.columns.tolist() == ["xlevel", "rows", "claimed", "total", "lower", "upper"]
    assert dict(zip(found.xlevel, found.rows, strict=True)) == rows.xlevel.value_counts().to_dict()
    assert found[["claimed", "total"]].to_numpy() == pytest.approx(sums.to_numpy())
    weights = rows.groupby("xlevel").n.sum().to_numpy()
    assert averages.iloc[:, 2:].to_numpy() == pytest.approx(
        found.iloc[:, 2:].to_numpy() / weights[:, None]
    )


def test_a_selections_total_is_the_one_that_it_states():
    chosen = fit(make_table()).select(top=30)
    stated = (
        chosen.count,
        chosen.claimed_total,
        chosen.corrected_total,
        chosen.corrected_lower,
        chosen.corrected_upper,
    )
    assert chosen.total().iloc[0].tolist() == pytest.approx(stated)


@pytest.mark.parametrize("kind", ["independent rows", "states that the model lacks"])
def test_a_groups_total_is_as_good_as_the_better_of_two(kind):
    errors = pd.DataFrame(
        [errors_of_state_totals(kind, s, learner="linear") for s in range(10)]
    ).mean()
    better, worse = sorted(errors[["estimate", "posterior_mean"]])
    assert errors.total < 1.05 * better < worse / 2


def test_a_condition_that_names_a_group_gets_its_level_too(caplog):
    result, rows = fitted("states that the model lacks", 1, 20_000, learner="linear")
    sums = rows.groupby("state")[["truth", "posterior_mean"]].sum()
    state = (sums.truth - sums.posterior_mean).abs().idxmax()
    [found] = result.total(where=f"state = '{state}'").itertuples()
    assert found.lower < sums.truth[state] < found.upper
    assert "the model missed differences by 'state'" in caplog.text
    assert not found.lower < sums.posterior_mean[state] < found.upper


@pytest.mark.parametrize(
    "asked",
    [
        {"where": "shipped"},
        {"by": "shipped"},
        {"weight": "shipped"},
        {"where": "verdict = 'won'"},
        {"by": "verdict"},
        {"weight": "shipped_reach"},
        {"by": "shipped_on"},
    ],
    ids=str,
)
def test_a_choice_that_was_made_on_the_estimates_is_not_taken_for_a_group(asked):
    table = table_of("independent rows", 0).assign(score=lambda t: t.z / t.se)
    table["shipped"] = table.score + np.random.default_rng(0).normal(0, 1, len(table)) > 2
    table["verdict"] = np.where(table.score > 2, "won", "lost")
    table["shipped_reach"] = table.shipped * (1 + table.id % 2 / 1000)
    table["shipped_on"] = np.where(table.shipped, "2026-05-01", None)
    result = ebdask.shrink(table, **PLAIN, learner="linear", keep=["shipped*", "verdict"])
    found = result.total(**asked).nlargest(1, "claimed").iloc[0]
    truth = table.truth[table.shipped if "shipped" in str(asked) else table.score > 2].sum()
    assert abs(found.total - truth) < 0.75 * (found.upper - found.lower)
    assert found.upper < found.claimed - 100


def test_blank_and_clashing_labels_are_kept():
    table = make_table().assign(rows=lambda t: t.xlevel.mask(t.id < 9))
    found = fit(table, keep="rows").total(by="rows")
    assert found.input_rows.isna().tolist() == [False, False, False, True]
    assert found.rows.iloc[-1] == 9


def test_a_kept_column_that_is_named_like_ours_is_pointed_out(caplog):
    fit(make_table().assign(status="live"), keep="status").total(where="status = 'live'")
    assert "The input's is 'input_status'" in caplog.text


def test_nothing_totals_zero():
    result = fit(make_table())
    assert result.total(where="estimate > 99").iloc[0].tolist() == [0] * 5
    assert result.total(where="estimate > 99", by="fold").empty
    assert result.select(false_sign_rate=0.01, threshold=99).total(by="fold").empty


@pytest.mark.parametrize(
    ("asked", "advice"),
    [
        ({"by": "x1"}, "'by' names 'x1', which is not a column of the output.*'keep'"),
        ({"weight": "trafic"}, "Did you mean 'traffic'"),
        ({"weight": "status"}, "'weight' takes numbers"),
        ({"weight": "traffic"}, r"1 missing or infinite weight \(first: id 3\)"),
        ({"where": "status = ok"}, "single quotes"),
        ({"where": "status > 1"}, "compares text with a number"),
        ({"metric": "orders"}, "no metric 'orders'"),
    ],
)
def test_a_wrong_question_is_refused(asked, advice):
    result = fit(make_table().assign(traffic=lambda t: t.se.mask(t.id == 3)), keep="traffic")
    with pytest.raises(ebdask.InputError, match=advice):
        result.total(**asked)


def test_an_answer_from_a_run_that_is_not_trusted_says_so(caplog):
    result = fit(make_table().assign(se=20.0))
    assert not result.summary["trusted"]
    result.total()
    assert "Do not rely on this answer until 'se_too_large'" in caplog.text


@pytest.mark.slow
def test_one_half_of_upworthy_confirms_the_other(data_folder):
    found = upworthy_trial(data_folder, 0)
    assert found["error"] == pytest.approx(found["stated_error"], rel=0.1)
    assert found["coverage"] == pytest.approx(0.95, abs=0.01)
    assert found["lower"] < found["later"] < found["upper"] < found["claimed"] / 2


@pytest.mark.parametrize("shared", ["noise", "effects"])
def test_a_groups_total_allows_for_what_its_rows_share(shared):
    random, test = np.random.default_rng(0), np.arange(20_000) // 5
    own, common = random.standard_normal((2, 20_000)), random.standard_normal(4000)[test]
    parts = dict(zip(["noise", "effects"], own, strict=True))
    parts[shared] = (parts[shared] + common) / 2**0.5
    truth, se = 0.7 * parts["effects"], np.exp(random.normal(0, 0.5, 20_000))
    table = pd.DataFrame({"test": test, "z": truth + se * parts["noise"], "se": se})
    result = ebdask.shrink(table, estimate="z", se="se", group="test", keep="test", prior="normal")
    assert holds(result.total(by="test"), np.bincount(test, truth)) == pytest.approx(0.95, abs=0.02)
    if shared == "noise":  # With equal σ, the whole total errs by the sum of all the noise.
        table = table.assign(z=truth + parts["noise"], se=1.0)
        result = ebdask.shrink(table, estimate="z", se="se", group="test", prior="normal")
        whole = result.total().iloc[0]
        sd = np.sqrt(20_000 * (1 + 4 * 0.5))
        assert whole["upper"] - whole["lower"] == pytest.approx(2 * 1.96 * sd, rel=0.07)
