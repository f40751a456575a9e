import re
from html import unescape
from io import StringIO
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import ebdask

NOTEBOOK = Path(__file__).parents[2] / "pipelines" / "ship_decision.ipynb"


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """What each code cell shows, by its id."""
    notebook, folder = nbformat.read(NOTEBOOK, 4), tmp_path_factory.mktemp("notebook")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder))
        NotebookClient(notebook, timeout=300).execute()
    return {
        cell.id: [output for output in cell.outputs if output.get("data") or output.get("text")]
        for cell in notebook.cells
        if cell.cell_type == "code"
    }


def test_it_is_committed_without_outputs():
    assert [cell.id for cell in nbformat.read(NOTEBOOK, 4).cells if cell.get("outputs")] == []


def test_the_result_and_its_plot_each_display_once(outputs):
    [card], [plot] = outputs["shrink"], outputs["plot"]
    assert int(re.search(r"(\d+)% less error", card.data["text/html"])[1]) > 70
    assert plot.data["image/png"].startswith("iVBOR")


def test_the_decision_beats_significance_and_its_forecast_holds(outputs):
    [shown] = outputs["check"]
    table = pd.read_csv(StringIO(shown.data["text/plain"]), sep=r"\s+")
    ours, usual = table.loc["ebdask"], table.loc["significant"]
    selected = re.search(r"Selected ([\d,]+) rows", outputs["decide"][0].text)[1]
    assert 0.5 < ours.shipped / int(selected.replace(",", "")) < 1
    assert ours.fell_short == pytest.approx(0.1, abs=0.04)
    assert ours.forecast_total == pytest.approx(ours.true_total, rel=0.1)
    assert usual.forecast_total > 2 * usual.true_total
    assert ours.true_total > 1.5 * usual.true_total


def test_it_leaves_a_run_with_its_report(outputs):
    report = Path(outputs["save"][-1].text.strip())
    page = unescape(report.read_text(encoding="utf-8"))
    assert ebdask.read(report.parent).summary["verdict"] in page
