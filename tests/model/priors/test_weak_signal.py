"""Noise must not pass for signal, in the prior means or in the spread."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pipelines.benchmarks.worlds import faint
from tests.tables import fit, make_table, shrunk

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "tables"),
    [
        ({"learner": "auto"}, 8),
        ({"learner": "linear"}, 60),
        ({"learner": "knn", "learner_params": {"k": 5}}, 10),
        ({"folds": 1}, 60),
        *(
            ({"prior": prior}, 15)
            for prior in ("varying", "heavy_tailed", "sparse", "nonparametric")
        ),
    ],
    ids=str,
)
def test_almost_no_signal_selects_next_to_nothing(options, tables):
    runs = (fit(faint(500, seed), **options) for seed in range(tables))
    assert sum(run.select(false_sign_rate=0.05).count for run in runs) <= 2


@pytest.mark.slow
def test_an_overfitted_prior_mean_does_not_make_signs_sure():
    """The effects are real, so only the mean's own error stands in the way."""
    chosen = []
    for seed in range(16):
        table = faint(1000, seed, spread=0.5)
        result = fit(table, learner="knn", learner_params={"k": 3}, keep="truth")
        chosen.append(result.select(false_sign_rate=0.05).to_pandas())
    chosen = pd.concat(chosen)
    assert len(chosen) > 100
    assert (chosen.truth <= 0).mean() < 0.07


def test_real_signal_is_selected_as_the_oracle_would():
    table = make_table(2000).eval("z = z - 2\nmean = mean - 2")
    kept = 1 / (1 + table.se**2)
    wrong = np.sort(
        norm.cdf(0, table["mean"] + kept * (table.z - table["mean"]), table.se * kept**0.5)
    )
    most = np.sum(np.cumsum(wrong) <= 0.05 * np.arange(1, 2001))
    assert fit(table, learner="auto").select(false_sign_rate=0.05).count > 0.95 * most


def test_a_precise_row_keeps_its_sign_in_a_table_without_signal():
    table = faint(500, 0)
    new = table[:1].assign(z=0.1, se=0.001)
    assert fit(table).model.score(new).to_pandas().prob_above[0] > 0.999


@pytest.mark.parametrize("prior", ["normal", "heavy_tailed", "sparse"])
def test_a_gross_outlier_shows_the_prior_variance_of_its_neighbours(prior):
    table = make_table()
    found = shrunk(table.assign(z=table.z.mask(table.id == 0, 1e7)), prior=prior)
    assert found.prior_variance[0] < 2 * found.prior_variance[1:].max()
    assert (found.posterior_mean[0], found.prob_above[0]) == pytest.approx((1e7, 1))


def test_doubt_about_any_signal_takes_nothing_from_a_point_mass():
    found = shrunk(faint(500, 0), prior="sparse")
    assert (found.prob_above + found.prob_null <= 1 + 1e-9).all()
    assert (found.lfsr >= found.prob_null - 1e-9).all()
