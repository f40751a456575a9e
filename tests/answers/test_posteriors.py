"""Each row's posterior, rebuilt from a run: against its own output, and against known truth."""

import numpy as np
import pytest
from scipy import stats

import ebdask
from ebdask.answers.posteriors import posteriors_of
from ebdask.io.read import frames
from ebdask.model.noise.scales import RELATIVE, SCALES
from pipelines.benchmarks.experiment_worlds import experiments
from tests.experiments import both_table, fit_arms, fit_both, fit_metrics, metrics_table
from tests.io.store.stored_runs import FOLDER
from tests.tables import fit, make_table

RUNS = sorted(path.parent for path in FOLDER.glob("*/*/run.json"))
#: Older formats lack an estimated error's degrees of freedom, how arms share a control, and the
#: varying spread of a prior that is not centred.
ONLY_MOMENTS = {
    1: {"mean"},
    2: {"mean", "ratios", "experiments", "rates", "shaped_rates", "count_alone"},
}


def each_row(result, read):
    """`read(posterior)` for every row, in the output's order. NaN where there is no posterior."""
    found, pieces = posteriors_of(result._run), []
    for chunk in found.chunks.collect():
        pieces.append(np.full(len(chunk.rows), np.nan))
        for _, positions, posterior in found.model.posteriors(chunk):
            pieces[-1][positions] = read(posterior)
    return np.concatenate(pieces)


def assert_rebuilds_its_output(result):
    output, options = result.to_pandas(), result.summary["options"]
    scale = (
        RELATIVE if options.get("lift") == "relative" else SCALES[options.get("scale", "identity")]
    )
    is_arm = output.status != "control"
    above = each_row(result, lambda p: p.sides(float(scale.working(options["threshold"])))[0])
    np.testing.assert_allclose(above[is_arm], output.prob_above[is_arm], atol=1e-5)
    assert np.isnan(above[~is_arm]).all()
    if options["interval"] != "robust":
        upper = scale.reported(each_row(result, lambda p: p.quantile(0.975)))
        upper = np.maximum(upper, output.posterior_mean)
        np.testing.assert_allclose(upper[is_arm], output.upper[is_arm], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}/{run.name}")
def test_a_stored_run_gives_its_posteriors_or_says_what_it_lacks(run):
    result = ebdask.read(run)  # A pickled regressor is not needed, and nor is consent.
    caveat = posteriors_of(result._run).caveat
    if run.name not in ONLY_MOMENTS.get(result.summary["format_version"], ()):
        assert caveat is None
        assert_rebuilds_its_output(result)
        return
    assert "not its exact shape" in caveat
    output = result.to_pandas().query("status != 'control'")
    mean, sd = (each_row(result, read)[output.index] for read in (lambda p: p.mean, lambda p: p.sd))
    if run.name == "experiments":
        mean, sd = RELATIVE.reported(mean), sd * np.maximum(np.exp(mean), 0.25)
    np.testing.assert_allclose(
        np.exp(mean) if run.name == "ratios" else mean, output.posterior_mean
    )
    np.testing.assert_allclose(sd, output.posterior_sd, atol=1e-12)


def test_an_old_run_that_is_written_again_still_says_so(tmp_path):
    ebdask.read(FOLDER / "format-2/experiments").write(tmp_path / "again")
    assert posteriors_of(ebdask.read(tmp_path / "again")._run).caveat


@pytest.mark.parametrize(
    ("shrink", "table", "options"),
    [
        (fit_arms, experiments(150, 0, shape="t3"), {"prior": "heavy_tailed"}),
        (fit_metrics, metrics_table(150), {"noise_correlation": 0.4, "df": 8}),
        (fit_both, both_table(80), {"lift": "relative", "id": ["test", "arm"]}),
    ],
    ids=["arms", "metrics", "both"],
)
def test_blocks_that_span_partitions(shrink, table, options, tmp_path, monkeypatch):
    monkeypatch.setattr(frames, "partition_rows", lambda *_: 200)
    table = table.assign(z=table.z.mask(table.index % 19 == 1)).sample(frac=1, random_state=0)
    result = shrink(table, **options)
    result.write(tmp_path / "run")
    for each in (result, ebdask.read(tmp_path / "run")):
        assert_rebuilds_its_output(each)


def test_a_plain_run_stores_nothing_beside_its_output(tmp_path):
    result = fit(make_table(), prior="normal")
    result.write(tmp_path / "run")
    assert not [name for name in result.summary["files"] if "further" in name]


def test_the_truth_is_uniform_under_its_posterior():
    table = make_table(8000)
    result = fit(table.assign(x4=table.x2**2))
    levels = each_row(result, lambda posterior: posterior.cdf(table.truth.to_numpy()))
    assert stats.kstest(levels, "uniform").pvalue > 0.01
