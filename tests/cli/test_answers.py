"""The commands that answer a question give what the methods give."""

import pandas as pd
import pytest

import ebdask
from tests.experiments import both_table, fit_arms
from tests.harness import command, succeed


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("answers"), both_table(150)
    table = table.assign(team=table.test.map(lambda test: f"=team {test % 4}"))
    table.to_parquet(folder / "later.parquet")
    fit_arms(table, metric="metric", keep="team", prior="normal").write(folder / "run")
    return folder / "run"


def answers(result, later):
    rules = {"goal": "m0", "guardrails": ["m1 < 30", "m2 > -90"]}
    return {
        ("total", "--metric", "m1", "--by", "team,fold"): result.total(
            metric="m1", by=["team", "fold"]
        ),
        ("plan", "--metric", "m0", "--se", "0.2,1"): result.plan(metric="m0", se=[0.2, 1]),
        ("backtest", later): result.backtest(later),
        (
            "decide",
            "--goal",
            "m0",
            "--guardrails",
            "m1 < 30",
            "--guardrails",
            "m2 > -90",
        ): result.decide(**rules).to_pandas(),
        ("decide", "--goal", "m0", "--guardrails", "m1 < 30, m2 > -90"): result.decide(
            **rules
        ).to_pandas(),
    }


def test_each_writes_its_table(run, tmp_path):
    output = tmp_path / "out.parquet"
    for (name, *flags), expected in answers(ebdask.read(run), run.parent / "later.parquet").items():
        printed = succeed(name, run, *flags, "--output", output, "--overwrite").out
        assert expected.columns[-1] in printed
        pd.testing.assert_frame_equal(pd.read_parquet(output), expected)


def test_explain_prints_all_three_for_each_metric(run, tmp_path):
    printed = succeed("explain", run, "--output", tmp_path / "out.csv").out
    assert printed.count("The pooled effect is") == printed.count("intercept") == 3
    assert printed.count("cause") == 1
    written = pd.read_csv(tmp_path / "out.csv").query("metric == 'm1'").groupby("kind").estimate
    result = ebdask.read(run)
    assert written.get_group("coefficient").tolist() == pytest.approx(
        list(result.coefficients("m1").estimate)
    )
    assert written.get_group("effect").tolist() == pytest.approx(list(result.effects("m1").effect))


def test_a_label_is_no_formula_in_a_spreadsheet(run, tmp_path):
    succeed("total", run, "--metric", "m0", "--by", "team", "--output", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").team[0] == "'=team 0"


@pytest.mark.parametrize(
    "words",
    [("total",), ("decide", "--goal", "m9"), ("plan", "--se", "x"), ("explain", "--metric", "m9")],
)
def test_a_wrong_question_ends_with_status_2(run, words):
    refused = command(words[0], run, *words[1:])
    assert (refused.status, "Traceback" in refused.err) == (2, False)


@pytest.mark.slow
def test_a_cluster_gives_the_same_answers(run, request):
    def ask():
        result = ebdask.read(run)
        chosen = result.select(metric="m0", top=20, threshold=0.3, one_per_group=True).to_pandas()
        found = answers(result, run.parent / "later.parquet")
        return result.distribution("m2").mean_upper, [chosen, *found.values()]

    upper, frames = ask()
    request.getfixturevalue("client")
    on_cluster, others = ask()
    assert on_cluster == pytest.approx(upper)
    for frame, other in zip(frames, others, strict=True):
        pd.testing.assert_frame_equal(frame, other)
