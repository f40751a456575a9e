"""The distribution of true effects, and each row's rank in it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from pipelines.benchmarks.answer_worlds import coverages, distribution_errors
from pipelines.benchmarks.real_answers import CLASSICAL, against_metafor
from tests.experiments import both_table, fit_arms
from tests.tables import fit, make_table


def test_the_pooled_effect_and_i_squared_are_metafors(data_folder):
    gaps = against_metafor(data_folder).abs()
    assert len(gaps) > 45
    assert gaps["sd"].max() < 0.02
    assert gaps.drop(columns="sd").max(axis=None) < 0.003


def test_with_equal_variances_the_pooled_effect_is_the_textbooks():
    z = np.random.default_rng(0).normal(2, 3, 30)
    found = ebdask.shrink(pd.DataFrame({"z": z}), estimate="z", se=2, **CLASSICAL).distribution()
    variance = z.var(ddof=1)
    assert (found.mean, found.sd**2) == pytest.approx((z.mean(), variance - 4), rel=1e-5)
    assert found.mean_upper - found.mean == pytest.approx(1.96 * (variance / 30) ** 0.5, rel=1e-4)
    assert found.i_squared == pytest.approx(1 - 4 / variance, rel=1e-5)


def test_it_is_the_average_of_the_rows_posteriors():
    result = fit(make_table(3000), prior="normal", threshold=1)
    found, rows = result.distribution(), result.to_pandas()
    points = np.linspace(-4, 8, 25)
    expected = stats.norm.cdf(points[:, None], rows.posterior_mean, rows.posterior_sd).mean(axis=1)
    assert found.cdf(points) == pytest.approx(expected, abs=1e-3)
    assert found.cdf(found.quantile([0.01, 0.5])) == pytest.approx([0.01, 0.5])
    assert (found.mean, found.share_above, found.share_below) == pytest.approx(
        tuple(rows[["posterior_mean", "prob_above", "prob_below"]].mean())
    )
    assert (found.cdf(-np.inf), found.cdf(np.inf)) == (0, 1)
    with pytest.raises(ebdask.InputError, match="between 0 and 1"):
        found.quantile(95)


def test_ratios_are_described_as_ratios():
    table = make_table().assign(ratio=lambda t: np.exp(t.z))
    logs, ratios = (
        fit(table).distribution(),
        fit(table, estimate="ratio", scale="log").distribution(),
    )
    assert (ratios.mean, ratios.quantile(0.9)) == pytest.approx(
        np.exp([logs.mean, logs.quantile(0.9)]), rel=1e-4
    )
    assert (ratios.sd, ratios.cdf(np.e)) == pytest.approx((logs.sd, logs.cdf(1)), rel=1e-4)
    assert ratios.cdf(-1) == 0


@pytest.mark.parametrize("world", ["sparse", "two humps", "Laplace", "80% zeros, sd 3"])
def test_the_distribution_function_is_near_the_true_one(world):
    error, ratio = distribution_errors(world, 0)
    assert error < 0.05
    assert ratio == pytest.approx(1, abs=0.05)


def test_copies_of_a_row_in_one_group_do_not_narrow_the_pooled_interval():
    table = make_table(300)
    once, copied = (
        fit(each, id=None, group="id").distribution() for each in (table, pd.concat([table] * 6))
    )
    assert copied.mean_upper - copied.mean_lower == pytest.approx(
        once.mean_upper - once.mean_lower, rel=0.15
    )


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_ranks_follow_the_posterior_means_within_each_metric(better, tmp_path):
    table = both_table(300).sample(frac=1, random_state=0)
    for place in range(3):
        table[place::3].to_parquet(tmp_path / f"{place}.parquet")
    options = {"metric": "metric", "ranks": True, "better": better}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ebdask.io.read.source.PARTITION_CELLS", 5000)
        result = fit_arms(tmp_path, **options)
    assert result.estimates.npartitions > 1
    rows = result.to_pandas()
    arms = rows.query("status != 'control'")
    expected = arms.groupby("metric").posterior_mean.rank("min", ascending=better == "lower")
    assert arms["rank"].tolist() == expected.tolist()
    assert rows.query("status == 'control'")["rank"].isna().all()
    predicted = result.model.predict(pd.read_parquet(tmp_path))
    columns = ["rank", "rank_lower", "rank_upper"]
    pd.testing.assert_frame_equal(predicted[columns].reset_index(drop=True), rows[columns], atol=1)


def test_exact_rows_have_exact_ranks():
    rows = fit(make_table(50).assign(se=0.0), ranks=True).to_pandas()
    assert (rows["rank"] == rows.estimate.rank(ascending=False)).all()
    assert (rows.rank_upper - rows.rank_lower).max() <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("one_thread")
@pytest.mark.parametrize("kind", ["independent rows", "states as a covariate", "arms", "units"])
def test_every_interval_covers(kind):
    """A figure with one interval for each table has a standard error of 3 points here."""
    found = pd.DataFrame([coverages(kind, seed, learner="linear") for seed in range(50)]).mean()
    many = ["ranks", "by state", "weighted, by state", "top, by state"]
    assert found[many].between(0.92, 0.98).all()
    assert (found.drop(many) >= 0.86).all()
