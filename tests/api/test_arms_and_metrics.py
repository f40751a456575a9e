"""Arms and metrics through the commands, a stored model, a lake and the report."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.report.page import render_page
from pipelines.benchmarks.experiment_worlds import as_comparisons
from tests.cli.test_commands import command
from tests.cli.test_proposals import proposed_command
from tests.experiments import both_table, errors, fit_both, fit_metrics, metrics_table
from tests.report.pages import Page, report_of
from tests.tables import codes

FLAGS = shlex.split(
    "--id test,arm --group test --metric metric --estimate z --se se "
    "--learner linear --covariates x"
)


@pytest.mark.slow
def test_a_simulated_lake_goes_from_counts_to_a_selection(tmp_path):
    made = command("simulate", tmp_path / "lake", "--rows", 18_000, "--arms", 3, "--metrics", 3)
    flags = [*shlex.split(made.stdout.splitlines()[-1]), "--learner", "linear"]
    assert command("run", tmp_path / "lake", tmp_path / "run", *flags).exit_code == 0
    lake, result = pd.read_parquet(tmp_path / "lake"), ebdask.read(tmp_path / "run")
    found = result.to_pandas()
    is_order = (found.metric == "order") & (found.status == "ok")
    raw, shrunk = (
        ((found[c] - lake.true_lift)[is_order] ** 2).mean() for c in ("estimate", "posterior_mean")
    )
    assert shrunk < 0.1 * raw
    shown = command(
        "select", tmp_path / "run", "--metric", "click", "--direction", "down", "--top", 5
    )
    assert str(result.select(metric="click", direction="down", top=5)) in shown.stdout
    assert "prob_best" in shown.stdout


def test_a_job_file_and_flags_say_the_same(tmp_path):
    as_comparisons(both_table(60)).to_csv(tmp_path / "in.csv", index=False)
    job = 'control = {estimate = "z_c", se = "se_c"}\n[noise_correlation]\nm0 = {m1 = 0.4}\n'
    (tmp_path / "job.toml").write_text(job)
    spelled = "--control", "estimate=z_c,se=se_c", "--noise-correlation", '{"m1": {"m0": 0.4}}'
    for name, more in (("file", ("--config", tmp_path / "job.toml")), ("flags", spelled)):
        assert command("run", tmp_path / "in.csv", tmp_path / name, *FLAGS, *more).exit_code == 0
    first, second = (ebdask.read(tmp_path / name) for name in ("file", "flags"))
    pd.testing.assert_frame_equal(first.to_pandas(), second.to_pandas())
    assert first.summary["noise_correlation"]["m1"] == {"m0": 0.4, "m1": 1, "m2": 0}


def test_check_shows_controls_and_small_metrics(tmp_path):
    table = both_table(60).query(
        "(metric != 'm2' or (test == 0 and arm < 3)) and not (test == 5 and arm == 0)"
    )
    table.to_parquet(tmp_path / "in.parquet")
    shown = command("check", tmp_path / "in.parquet", *FLAGS, "--control-arm", "arm=0")
    assert shown.exit_code == 0
    for text in (
        f"{table.arm.eq(0).sum()} control)",
        "id, control_arm",
        "no control",
        "'m2': It has",
    ):
        assert text in shown.stdout
    assert (
        command("check", tmp_path / "in.parquet", *FLAGS, "--control-arm", "arm=A").exit_code == 2
    )


def test_a_stored_model_scores_its_own_table_alike_and_a_new_one_well(tmp_path):
    table, new = both_table(1500), both_table(1500, seed=1)
    result = fit_both(table, noise_correlation="estimate", prior="heavy_tailed")
    result.write(tmp_path / "run")
    stored = ebdask.read(tmp_path / "run")
    assert stored.summary["metrics"] == result.summary["metrics"]
    assert (
        stored.select(top=99, metric="m0").corrected_lower
        == result.select(top=99, metric="m0").corrected_lower
    )
    pd.testing.assert_frame_equal(stored.model.score(table).to_pandas(), result.to_pandas())
    scored, refitted = stored.model.score(new).to_pandas(), fit_both(new).to_pandas()
    assert (errors(scored.posterior_mean, new) < 1.06 * errors(refitted.posterior_mean, new)).all()


def test_a_scored_table_may_lack_metrics_or_estimates_and_have_new_metrics(tmp_path):
    table = both_table(200)
    model = fit_both(table, prior="normal").model
    changed = table[table.metric != "m0"].replace({"metric": {"m1": "new"}})
    scored = model.score(changed)
    found = scored.to_pandas()[changed.metric == "new"]
    assert found.posterior_mean.tolist() == found.estimate.tolist()
    assert codes(scored) == ["small_metric"]
    scored.write(tmp_path / "scored")
    again = ebdask.read(tmp_path / "scored").model.score(table)
    pd.testing.assert_frame_equal(again.to_pandas(), model.score(table).to_pandas())
    planned = model.score(table.drop(columns=["z", "se"])).to_pandas()[table.arm > 0]
    assert planned.posterior_mean.to_numpy() == pytest.approx(planned.prior_mean.to_numpy())
    assert planned.prob_best.between(0, 1).all()


def test_a_refresh_compares_each_metric_and_gates_on_any(tmp_path):
    table, job = both_table(200), tmp_path / "job.toml"
    job.write_text(
        'input = "in.parquet"\noutput = "lake"\n'
        'control_arm = "arm=0"\nreject_warnings = ["se_too_large"]'
    )

    def refreshed(data):
        data.to_parquet(tmp_path / "in.parquet")
        return command("refresh", job, *FLAGS, "--force")

    assert refreshed(table).exit_code == 0
    is_moved = (table.metric == "m1") & (table.arm > 0)
    assert refreshed(table.assign(z=table.z + 5 * is_moved)).exit_code == 0
    result = ebdask.read(tmp_path / "lake")
    moved = {name: own["movement"] for name, own in result.summary["comparison"]["metrics"].items()}
    assert [own["mean_absolute_change"] for own in moved.values()] == pytest.approx(
        [0, 5, 0], abs=1e-3
    )
    assert moved["m1"]["matched_rows"] == is_moved.sum()
    run = json.loads((tmp_path / "lake/latest.json").read_text())["run"]
    assert (
        "m1"
        in Page((tmp_path / "lake/runs" / run / "report.html").read_text()).sections["comparison"]
    )
    assert (
        refreshed(table.assign(se=table.se * np.where(table.metric == "m2", 9, 1))).exit_code == 4
    )


def test_the_report_shows_each_metric_and_the_correlations_as_text(tmp_path):
    table = both_table(300).replace({"metric": {"m1": "<script>$x$"}})
    result = fit_both(table)
    page = Page(report_of(result, tmp_path))
    assert "script" not in page.tags + Page(result._repr_html_()).tags
    assert {"m0", "<script>$x$", "m2"} <= set(page.sections["metrics"])
    assert (
        f"{result.summary['effect_correlation']['m0']['m2']:.2f}" in page.sections["correlations"]
    )
    assert page.tags.count("figure") == 9
    ids = [value for name, value in page.attributes if name == "id"]
    assert len(ids) == len(set(ids))
    assert result.plot("<script>$x$")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_report_of_very_many_metrics_stays_small(tmp_path):
    result = fit_metrics(metrics_table(300, effect_sds=(1,) * 12), noise_correlation=0.4)
    metrics = result.summary["metrics"]
    warnings = [
        {"code": code, "message": "価" * 2000}
        for code in (
            "rows_without_data",
            "useless_covariates",
            "zero_prior_variance",
            "repeated_ids",
        )
    ]
    metrics |= {
        f"{n}{'価' * 500}": metrics["m0"] | {"rows": 9, "warnings": warnings} for n in range(4000)
    }
    html = report_of(result, tmp_path)
    assert len(html.encode()) < 600_000
    assert "most correlated" in Page(html).text
    exhibits = json.loads((tmp_path / "run/model/exhibits.json").read_bytes())
    for key in ("metrics", "findings"):
        exhibits[key] = dict.fromkeys(metrics, exhibits[key]["m0"])
    assert len(render_page(result.summary, exhibits).encode()) < 600_000


@pytest.mark.slow
def test_the_proposed_command_takes_asos_to_relative_lifts(data_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    looks = pd.read_parquet(path := data_folder / "asos/experiments.parquet")
    last = looks.groupby(["experiment_id", "variant_id"]).time_since_start.transform("max")
    table = looks[looks.time_since_start == last].reset_index(drop=True)
    shown = command(*proposed_command(path), "--lift", "relative")
    result = ebdask.read("experiments-shrunk")
    found, has_variance = result.to_pandas(), table.variance_t.notna()
    assert shown.exit_code == 0
    assert list(result.summary["metrics"]) == ["1", "2", "3", "4"]
    assert found.status.eq("ok").tolist() == has_variance.tolist()
    assert found.estimate[has_variance].to_numpy() == pytest.approx(
        (table.mean_t / table.mean_c - 1)[has_variance].to_numpy()
    )
    error = (
        np.sqrt(table.variance_t / table.count_t + table.variance_c / table.count_c) / table.mean_c
    )
    assert found.se[has_variance].to_numpy() == pytest.approx(
        error[has_variance].to_numpy(), rel=0.05
    )
