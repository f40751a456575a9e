import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from pipelines import tasks
from pipelines.paper import crime, friedman, movielens, study

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tmp_path, capsys):
    def run(module, *arguments):
        """One draw of a study: the measured and published errors of its table's first case."""
        plot = tmp_path / "plots" / "study.png"
        module.main([*map(str, arguments), "--draws", "1", "--plot", str(plot)])
        assert imread(plot)[..., :3].std() > 0.05
        rows = re.findall(
            r"(Unbiased|XGBoost|SURE|EBCF) +([\d.]+) +([\d.]+) ±", capsys.readouterr().out
        )
        return [{row[0]: float(row[column]) for row in rows[:4]} for column in (1, 2)]

    return run


def test_friedman_is_near_the_published_errors(run, data_folder):
    measured, published = run(friedman, data_folder, "--rows", 725, "--prior-variances", 4)
    assert published == {"Unbiased": 4.001, "XGBoost": 7.723, "SURE": 3.494, "EBCF": 2.644}
    assert measured == pytest.approx(published, rel=0.15)
    assert min(measured, key=measured.get) == "EBCF"


def test_crime_ranks_the_methods_as_the_paper_does(run, data_folder):
    measured, published = run(crime, data_folder, "--sampled", 200)
    assert published["EBCF"] == 152.0
    assert measured == pytest.approx(published, rel=0.15)
    assert sorted(measured, key=measured.get) == ["EBCF", "SURE", "Unbiased", "XGBoost"]


def test_movielens_keeps_the_noise_of_the_truth_in_its_error(run, data_folder):
    folder = data_folder / "movielens-small"
    measured, _ = run(movielens, folder, "--user-share", 0.2)
    table = tasks.movielens(folder, 0.2, seed=0).table
    assert measured["Unbiased"] == pytest.approx(np.mean((table.z - table.truth) ** 2), abs=6e-4)
    assert measured["EBCF"] < measured["SURE"] < min(measured["Unbiased"], measured["XGBoost"])


@pytest.mark.parametrize(
    ("module", "source"),
    [(crime, "archive.ics.uci.edu"), (movielens, "grouplens.org")],
)
def test_without_data_a_study_says_where_to_get_it(module, source, tmp_path):
    with pytest.raises(SystemExit, match=source):
        module.main([str(tmp_path)])


def test_friedman_runs_without_the_published_errors(tmp_path, capsys):
    small = ["--rows", "100", "--prior-variances", "0", "--draws", "1"]
    friedman.main([str(tmp_path), *small, "--plot", str(tmp_path / "plot.png")])
    printed, task = capsys.readouterr(), tasks.friedman(100, 0, seed=0)
    assert "EBCrossFitPaper" in printed.err
    assert re.search(rf"Unbiased +{task.error(task.table.z):.3f} *\n", printed.out)


def test_the_table_averages_draws_and_leaves_unpublished_cases_blank():
    errors = {"unbiased": [1.0, 3.0, 5.0], "xgboost": 1.0, "sure": 1.0, "ebcf": 1.0}
    measured = study.average(pd.DataFrame({"B": [200, 200, 7], **errors}), ["B"])
    lines = [
        " ".join(line.split()) for line in study.table(measured, crime.PUBLISHED, 1).split("\n")
    ]
    assert "200 Unbiased 2.0 ± 2.0 223.9 ± 16.8 0.009" in lines
    assert "7 Unbiased 5.0" in lines


def test_loess_follows_a_bend_and_is_exact_on_a_line():
    x, grid = np.linspace(0, 1, 200), np.array([0, 0.2, 0.8, 1])
    np.testing.assert_allclose(movielens.loess(x, np.abs(x - 0.5), grid, 0.3), np.abs(grid - 0.5))
