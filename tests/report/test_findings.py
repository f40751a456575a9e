"""What a report leads with agrees with the output."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from pipelines.benchmarks import unit_worlds, worlds
from pipelines.benchmarks.experiment_worlds import conversions
from tests.experiments import both_table, fit_arms
from tests.report.odd_runs import ODD_RUNS, fit, table
from tests.report.pages import Page, number, report_of


def clear(rows):
    return (rows.prob_above >= 0.95).sum(), (rows.prob_below >= 0.95).sum()


def test_relative_lifts_lead_as_percentages_and_their_corrections_are_the_largest(tmp_path):
    counts = {"estimate": None, "se": None, "successes": "converted", "trials": "users"}
    result = fit_arms(
        conversions(300, 0, 300, lift_sd=0.3), **counts, lift="relative", covariates=[]
    )
    page, rows = Page(report_of(result, tmp_path)), result.to_pandas().query("status != 'control'")
    assert (
        "Of 900 arms, {} are clearly above 0% and {} below.".format(*clear(rows))
        in page.sections["top"]
    )
    best, cells = rows.loc[rows.posterior_mean.idxmax()], page.sections["leading"]
    assert cells[2] == str(best.id)
    assert f"{best.id} leads, at {cells[3]}" in " ".join(page.sections["top"])
    assert number(cells[3].strip("+%")) == pytest.approx(100 * best.posterior_mean, abs=1)
    moved = rows.loc[(rows.posterior_mean - rows.estimate).abs().nlargest(10).index]
    assert page.sections["corrections"][-60::6] == [str(key) for key in moved.id]


def test_a_small_table_lists_every_row_and_its_pooled_effect(tmp_path):
    result = fit(table(25), better="lower")
    page, found = Page(report_of(result, tmp_path)), result.distribution()
    order = result.to_pandas().sort_values("posterior_mean").id
    assert page.sections["leading"][2:77:3] == [str(key) for key in order]
    assert f"I² is {found.i_squared:.0%}" in " ".join(page.sections["spread"])


def test_rates_are_compared_with_their_average(tmp_path):
    assert "clearly above the average of" in Page(report_of(ODD_RUNS["rates"](), tmp_path)).text


def test_a_run_that_is_not_trusted_leads_with_that(tmp_path):
    top = " ".join(Page(report_of(ODD_RUNS["negative_risk"](), tmp_path)).sections["top"])
    assert "cannot be trusted yet" in top
    assert "clearly" not in top.split("Do not act")[0]


def test_each_metric_has_its_counts_over_all_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr("ebdask.io.read.source.PARTITION_CELLS", 5000)
    whole = both_table(300)
    (tmp_path / "in").mkdir()
    for place in range(3):
        whole[place::3].to_parquet(tmp_path / "in" / f"{place}.parquet")
    result = fit_arms(tmp_path / "in", metric="metric")
    assert result.estimates.npartitions > 1
    page = Page(report_of(result, tmp_path))
    for place, (name, rows) in enumerate(
        result.to_pandas().query("status != 'control'").groupby("metric"), 1
    ):
        assert "{} {} {} {} 0".format(name, len(rows), *clear(rows)) in " ".join(
            page.sections["counts"]
        )
        assert str(rows.id[rows.posterior_mean.idxmax()]) in page.sections[f"findings-{place}"]


def test_a_panel_shows_units_by_name(tmp_path):
    panel = unit_worlds.units(60, 0, drift=0.3).assign(unit=lambda t: "<i>" + t.unit.astype(str))
    html = report_of(ebdask.shrink(panel, **unit_worlds.OPTIONS, time="time"), tmp_path)
    page = Page(html)
    assert sum(piece.startswith("<i>") for piece in page.sections["paths"]) == 2
    assert html.split('id="paths"')[1].split("</section>")[0].count("<circle") == 2 * 12
    assert "i" not in page.tags


@pytest.mark.parametrize("rows", [500, 3000])
def test_the_verdict_rests_on_no_useless_covariate(rows):
    random = np.random.default_rng(0)
    truth = random.normal(0, 4, rows) * (random.random(rows) < 0.1)
    columns = {"id": range(rows), "z": random.normal(truth), "se": 1, "x": random.random(rows)}
    summary = ebdask.shrink(pd.DataFrame(columns), **worlds.OPTIONS).summary
    assert summary["risk"]["shrunk"]["value"] < 0.7 * summary["risk"]["grand_mean"]["value"]
    assert "assuming" not in summary["verdict"]
