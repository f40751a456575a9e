import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

from ebdask.report.page import render_card, render_page
from tests.report.odd_runs import ODD_RUNS, fit, table
from tests.report.pages import Page, number, report_of

SECTIONS = ["top", "leading", "spread", "effects", "trust"]
SECTIONS += ["errors", "shrinkage", "sure", "calibration", "covariates", "corrections", "settings"]
LEFT_OUT = {
    "no_covariates": {"effects", "covariates"},
    "constant": {"covariates"},
    "all_exact": {"spread", "shrinkage", "sure", "calibration", "corrections"},
    "sequential": {"errors", "sure", "calibration"},
    "selected": {"errors", "sure", "calibration"},
    "withheld": {"errors", "sure", "calibration"},
    "symmetric": {"effects"},
    "scored": {"sure", "covariates"},
    "scored_one_row": {"sure", "covariates"},
    "scored_without_data": set(SECTIONS) - {"top", "leading", "effects", "trust", "settings"},
}
MARKUP = "<b>$\\frac{1$</b> & 価格 قيمة"


def test_the_findings_come_first_and_then_whether_to_trust_them(run):
    summary, exhibits = run
    summary["warnings"] = [{"code": "repeated_ids", "message": "Found 3 rows."}]
    page = Page(render_page(summary, exhibits))
    assert list(page.sections) == SECTIONS
    assert {summary["verdict"], "repeated_ids", "Found 3 rows."} <= set(page.sections["trust"])
    assert "1 warning" in page.sections["top"]
    assert "No warnings" not in page.text


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("sequential", "tests may have stopped early"),
        ("selected", "the rows were selected"),
        ("withheld", "small counts are withheld"),
        ("scored_without_data", "no row has data"),
    ],
)
def test_an_unknown_error_has_its_reason(name, reason, tmp_path):
    assert f"unknown {reason}" in Page(report_of(ODD_RUNS[name](), tmp_path)).text


def test_each_method_is_labelled_with_its_own_error_and_two_standard_errors(run):
    summary, exhibits = run
    stated = {
        "raw": (2, 0.05),
        "grand_mean": (1.5, 0.1),
        "regression": (1, 0.2),
        "shrunk": (0.5, 0.01),
    }
    summary["risk"] = {name: {"value": value, "se": se} for name, (value, se) in stated.items()}
    expected = (
        "Raw estimates 2.00 ± 0.10 Shrunk, no covariates 1.50 ± 0.20 "
        "Prior mean alone 1.00 ± 0.40 Shrunk (this run) 0.500 ± 0.020"
    )
    assert expected in Page(render_page(summary, exhibits)).text
    assert expected in Page(render_card(summary)).text


@pytest.mark.parametrize("name", ["tiny", "huge", "offset", "rates"])
def test_the_corrections_are_the_largest_and_are_legible_at_any_scale(name, tmp_path):
    result = ODD_RUNS[name]()
    rows = result.to_pandas().eval("change = posterior_mean - estimate")
    rows = rows.loc[rows.change.abs().nlargest(10).index]
    cells = Page(report_of(result, tmp_path)).sections["corrections"][-60:]
    columns = ["estimate", "prior_mean", "posterior_mean", "change"]
    assert cells[::6] == [str(key) for key in rows.id]
    for position, column in zip((1, 3, 4, 5), columns, strict=True):
        shown = [number(cell) for cell in cells[position::6]]
        assert shown == pytest.approx(list(rows[column]), abs=rows.change.abs().min() / 50, rel=0)


def test_the_covariate_that_matters_is_first(run):
    *_, first, rise, second, no_rise = Page(render_page(*run)).sections["covariates"]
    assert (first, second) == ("x", "idle")
    assert number(rise[:-1]) > 100
    assert abs(number(no_rise[:-1])) < 2


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ODD_RUNS)
def test_an_odd_run_gets_every_section_that_it_has_data_for(name, tmp_path):
    result = ODD_RUNS[name]()
    html = report_of(result, tmp_path)
    page, card = Page(html), Page(result._repr_html_())
    assert list(page.sections) == [s for s in SECTIONS if s not in LEFT_OUT.get(name, ())]
    assert result.summary["verdict"] in card.text
    assert not re.search(r"\b(nan|inf|None)\b", html + card.text)


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_and_ids_stay_text(tmp_path):
    data = table().assign(id=lambda t: MARKUP + t.id.astype(str), leak=lambda t: t.z)
    data = data.rename(columns=lambda name: name + MARKUP)
    roles = {"id": "id" + MARKUP, "estimate": "z" + MARKUP, "se": "se" + MARKUP}
    result = fit(data, **roles, covariates=["x" + MARKUP, "leak" + MARKUP])
    page, card = Page(report_of(result, tmp_path)), Page(result._repr_html_())
    assert "x" + MARKUP in page.sections["covariates"]
    assert sum(cell.startswith(MARKUP) for cell in page.sections["corrections"]) == 10
    assert sum(cell.startswith(MARKUP) for cell in page.sections["leading"]) == 15
    assert "leak" + MARKUP in page.sections["effects"]
    assert repr("leak" + MARKUP) in card.text
    assert "b" not in page.tags + card.tags


def test_the_page_needs_nothing_outside_itself(run):
    html = render_page(*run)
    page = Page(html)
    ids = [value for name, value in page.attributes if name == "id"]
    links = {value for name, value in page.attributes if name.endswith(("href", "src"))}
    assert links | set(re.findall(r"url\((.*?)\)", html)) <= {f"#{name}" for name in ids}
    assert len(ids) == len(set(ids))
    assert not {"script", "link", "img", "image"} & set(page.tags)


def test_the_page_is_small_however_long_or_wide_the_table(tmp_path, run):
    assert len(report_of(fit(table(100_000), prior="normal"), tmp_path).encode()) < 600_000
    summary, exhibits = run
    names = [f"{index}{'価' * 2000}" for index in range(5000)]
    summary["covariates"] = summary["options"]["covariates"] = summary["notes"] = names
    exhibits["importances"] = dict.fromkeys(names, 0.1)
    html = render_page(summary, exhibits)
    assert len(html.encode()) < 600_000
    assert "and 4,960 more" in html


def test_a_refresh_is_compared_with_the_run_before(run):
    summary, exhibits = run
    summary["comparison"] = {
        "previous_run": "20260101T000000Z",
        "rows": {"previous": 1600, "current": 2000},
        "prior_variance": {"previous": 0.0, "current": 0.5},
        "risk": {"previous": None, "current": 0.25},
        "movement": None,
    }
    text = " ".join(Page(render_page(summary, exhibits)).sections["comparison"])
    assert "20260101T000000Z" in text
    assert (
        "Rows 1,600 2,000 +25.0% Prior variance 0 0.5 – Estimated mean squared error – 0.25" in text
    )
    assert "No rows were matched" in text

    summary["comparison"]["movement"] = {
        "matched_rows": 1500,
        "mean_absolute_change": 0.1,
        "root_mean_square_change": 0.2,
        "largest_change": 0.9,
    }
    text = Page(render_page(summary, exhibits)).text
    assert "Among 1,500 rows matched" in text
    assert "moved by 0.1 on average (root mean square 0.2), and by 0.9" in text


def test_threads_draw_the_same_page_and_leave_the_users_style_alone(run):
    plain = render_page(*run)
    with matplotlib.rc_context({"axes.grid": True, "text.usetex": True, "svg.fonttype": "path"}):
        before = matplotlib.rcParams.copy()
        with ThreadPoolExecutor(3) as threads:
            pages = list(threads.map(lambda _: render_page(*run), range(3)))
        assert matplotlib.rcParams.copy() == before
    assert {page == plain for page in pages} == {True}


def test_the_card_cannot_restyle_a_notebook(run):
    card = Page(render_card(run[0]))
    assert not {"style", "script", "link"} & set(card.tags)
    assert {name for name, _ in card.attributes} == {"style", "colspan"}


def test_only_the_page_imports_matplotlib_and_never_pyplot(written):
    code = """
import json, pathlib, sys
from ebdask.report.page import render_card, render_page
folder, names = pathlib.Path(sys.argv[1]), ("run.json", "model/exhibits.json")
summary, exhibits = (json.loads((folder / name).read_bytes()) for name in names)
render_card(summary)
print("matplotlib" in sys.modules)
render_page(summary, exhibits)
print("matplotlib" in sys.modules, "matplotlib.pyplot" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code, written[1]], text=True)
    assert printed.split() == ["False", "True", "False"]
