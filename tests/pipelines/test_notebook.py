import re
from html import unescape
from io import StringIO
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import ebdask
from tests.docs.examples import is_alike

pytestmark = pytest.mark.slow

NOTEBOOK = Path(__file__).parents[2] / "pipelines" / "ship_decision.ipynb"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def executed(folder):
    notebook = nbformat.read(NOTEBOOK, 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(folder))
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return notebook


@pytest.fixture(scope="module")
def outputs(executed):
    return results_of(executed)


def results_of(notebook):
    """What each code cell shows but for its progress, by its id."""
    return {
        cell.id: [output for output in cell.outputs if output.output_type != "display_data"]
        for cell in notebook.cells
        if cell.cell_type == "code"
    }


def test_it_is_committed_with_its_outputs(outputs):
    committed = results_of(nbformat.read(NOTEBOOK, 4))
    assert [id_ for id_, shown in committed.items() if not shown] == ["cluster"]
    assert is_alike(committed["decide"][0].text, outputs["decide"][0].text)


def test_progress_leaves_one_line_and_nothing_empty(executed):
    [cell] = (cell for cell in executed.cells if cell.id == "shrink")
    progress, _ = cell.outputs
    assert re.fullmatch(r"ebdask worked for \d+ s\.", progress.data["text/plain"])
    every = [output for cell in executed.cells for output in cell.get("outputs", [])]
    assert all(output.get("data") or output.get("text") for output in every)


def test_the_result_and_its_plot_each_display_once(outputs):
    [card], [plot] = outputs["shrink"], outputs["plot"]
    assert int(re.search(r"(\d+)% less error", card.data["text/html"])[1]) > 70
    assert plot.data["image/png"].startswith("iVBOR")


def test_the_decision_beats_significance_and_its_forecast_holds(outputs):
    [shown] = outputs["check"]
    table = pd.read_csv(StringIO(shown.data["text/plain"]), sep=r"\s+")
    ours, usual = table.loc["ebdask"], table.loc["significant"]
    assert f"ship {ours.shipped:.0f}," in outputs["decide"][0].text
    assert ours.fell_short < 0.2
    by_surface = pd.read_csv(StringIO(outputs["total"][0].data["text/plain"]), sep=r"\s+")
    assert by_surface.total.sum() == pytest.approx(ours.true_total, rel=0.1)
    assert ours.forecast_total == pytest.approx(ours.true_total, rel=0.1)
    assert usual.forecast_total > 2 * usual.true_total
    assert ours.true_total > 1.5 * usual.true_total


def test_it_leaves_a_run_with_its_report(outputs, folder):
    report = folder / outputs["save"][-1].text.strip()
    page = unescape(report.read_text(encoding="utf-8"))
    assert ebdask.read(report.parent).summary["verdict"] in page
