import datetime
import json
from collections import Counter
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from dask.sizeof import sizeof

import ebdask
from ebdask.cli import main
from ebdask.engine.spill import Budget, SpillStore
from ebdask.io.read.parquet import reading
from ebdask.model.fitted import ObservedChunk
from ebdask.model.means import auto
from ebdask.model.noise import noise_of
from ebdask.model.rows import Observed
from tests.tables import error, fit, make_table, shrunk

CONTRACT = [
    *("estimate", "se", "prior_mean", "prior_variance", "shrinkage", "posterior_mean"),
    *("posterior_sd", "lower", "upper", "prob_above", "lfsr", "prob_below", "fold", "status"),
]


def write_lake(folder, table, files):
    folder.mkdir()
    for index, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        table.iloc[rows].to_parquet(folder / f"part-{index}.parquet", index=False)
    return folder


def test_the_output_follows_the_contract(tmp_path):
    table = make_table().set_axis(np.arange(400)[::-1] // 2)
    result = fit(table, keep="truth")
    assert result.to_pandas().columns.tolist() == ["id", "truth", *CONTRACT]
    assert result.to_pandas().index.equals(table.index)
    pd.testing.assert_frame_equal(
        result.estimates.compute(), result.to_pandas().reset_index(drop=True)
    )
    assert shrunk(table, id=None).row.tolist() == list(range(400))
    result.write(tmp_path / "run")
    written = json.loads((tmp_path / "run" / "run.json").read_text())
    assert written == result.summary == ebdask.read(tmp_path / "run").summary
    assert (written["format_version"], written["rows"], written["training"]) == (3, 400, "local")
    assert list(written["risk"]) == ["raw", "grand_mean", "regression", "shrunk"]


def test_every_kind_of_input_and_any_order_give_the_same_numbers(tmp_path):
    table = make_table(300)
    expected, lake = shrunk(table, learner="auto"), write_lake(tmp_path / "lake", table, 12)
    shuffled = table.sample(frac=1, random_state=0).astype({"id": "int16", "xlevel": "category"})
    for data in (
        lake,
        f"{lake}/*.parquet",
        pa.table(table),
        dd.from_pandas(shuffled, 5, sort=False),
    ):
        found = shrunk(data, learner="auto").sort_values("id", ignore_index=True)
        # Predictions are float32 sums, whose last bit depends on a row's place in its batch.
        pd.testing.assert_frame_equal(found[CONTRACT], expected[CONTRACT], atol=1e-6)


@pytest.mark.parametrize("learner", ["auto", "xgboost", "linear"])
def test_empty_partitions_and_levels_that_differ_between_partitions(learner):
    table = make_table(600).sort_values("xlevel", ignore_index=True)
    table["xlevel"] = table.xlevel.map({"a": "東京", "b": "Zürich", "c": "Ωμέγα"})
    pieces = [table[:0], *(rows for _, rows in table.groupby("xlevel", sort=False)), table[:0]]
    frame = dd.from_map(
        lambda rows: rows.astype({"xlevel": "category"}), pieces, enforce_metadata=False
    )
    found = shrunk(frame, learner=learner)
    pd.testing.assert_frame_equal(found, shrunk(table, learner=learner), atol=1e-6)
    misses = (found.prior_mean - table["mean"]).groupby(table.xlevel).mean()
    assert misses.abs().max() < 0.5  # Levels lie 1 apart, so none is taken for another.


def test_carried_columns_keep_their_types(tmp_path):
    carried = {
        "big": pa.array([2**63 - 1, None] * 10),
        "small": pa.array([1, 2] * 10, pa.uint8()),
        "price": pa.array([Decimal("1.10"), None] * 10),
        "day": pa.array([datetime.date(2024, 1, 1)] * 20),
        "tags": pa.array([["a"], []] * 10),
    }
    table = pa.table(make_table(20).to_dict("list") | carried)
    result = fit(table, keep=list(carried))
    result.write(tmp_path / "run")
    assert pq.read_table(tmp_path / "run" / "estimates", columns=list(carried)) == pa.table(carried)
    for found in (result.to_pandas(), ebdask.read(tmp_path / "run").estimates.compute()):
        assert (found.big[0], found.price[0], found.small.dtype) == (
            2**63 - 1,
            Decimal("1.10"),
            "uint8",
        )
    frame = make_table(20).astype({"id": "Int32", "xlevel": "category"})
    assert shrunk(frame, keep="xlevel").dtypes[:2].equals(frame.dtypes[["id", "xlevel"]])


def test_pandas_intervals_are_levels():
    table = make_table()
    bins = pd.cut(table.x2, 4)
    found, expected = (shrunk(table.assign(xbin=b)) for b in (bins, bins.astype(str)))
    pd.testing.assert_frame_equal(found, expected, atol=1e-6)


def test_patterns_skip_columns_with_another_role_and_names_ignore_case():
    result = fit(make_table(), covariates="*", keep=["truth", "mean"], estimate=" Z")
    assert result.summary["covariates"] == ["x1", "x2", "x3", "xlevel"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["xlvel"]}, "No column 'xlvel' in the input. Did you mean 'xlevel'?"),
        ({"covariates": "y*"}, "matches the pattern"),
        ({"covariates": "z"}, "cannot be a covariate"),
        ({"covariate": "x1"}, "Did you mean 'covariates'?"),
        ({"prior": "heavy-tailed"}, "Did you mean 'heavy_tailed'?"),
        ({"level": 95}, "between 0 and 1"),
        ({"variance": "se"}, "one way only"),
        ({"se": None}, "Say how noisy"),
        ({"se": -1}, "not negative"),
        ({"folds": 1, "learner": "auto"}, "only valid for learner 'linear' or 'mean'"),
        ({"training": "distributed"}, "needs a cluster"),
    ],
)
def test_a_wrong_option_is_explained(options, words):
    with pytest.raises(ebdask.EbdaskError) as raised:
        fit(make_table(20), **options)
    assert words in str(raised.value)
    assert raised.value.exit_status == 2


@pytest.mark.parametrize(
    ("learner", "prior"),
    [("auto", "varying"), ("xgboost", "sparse"), ("knn", "heavy_tailed"), ("linear", "normal")],
)
def test_a_saved_model_scores_its_own_rows_as_the_fit_did(tmp_path, learner, prior):
    table = make_table(300).assign(xshop=lambda t: (t.id % 30).astype(str))
    result = fit(table, learner=learner, prior=prior)
    result.write(tmp_path / "run")
    some = table.sample(40, random_state=0)
    scored = ebdask.read(tmp_path / "run").model.score(some).to_pandas()
    pd.testing.assert_frame_equal(scored, result.to_pandas().loc[some.index], atol=1e-5)
    assert {path.suffix for path in (tmp_path / "run" / "model").iterdir()} <= {
        ".json",
        ".parquet",
        ".ubj",
    }


def test_a_saved_large_table_model_scores_its_own_rows_as_the_fit_did(tmp_path):
    table = make_table(8000).assign(xshop=lambda t: (t.id % 300).astype(str))
    table["z"] += 3 * (table.x1 * table.x3 > 0.2) + table.id % 300 / 100
    result = fit(table, learner="auto", max_train_rows=6000)
    result.write(tmp_path / "run")
    model = ebdask.read(tmp_path / "run").model
    assert all(p.trees and p.levels.factors for p in model._model.metrics[""].means.predictors)
    some = table.sample(500, random_state=0)
    expected = result.to_pandas().loc[some.index]
    pd.testing.assert_frame_equal(model.score(some).to_pandas(), expected, atol=1e-5)


def test_new_rows_may_have_unseen_levels_or_no_estimates_yet():
    model, new = fit(make_table(600), learner="auto").model, make_table(600, seed=1)
    new = new.assign(id=new.id + 1000, xlevel=new.xlevel.mask(new.xlevel == "b", "unseen"))
    found = model.score(new).to_pandas()
    assert error(found, new) < 0.6 * error(found, new, "estimate")
    planned = model.score(new.drop(columns=["z", "se"]).head(3)).to_pandas()
    assert planned.status.tolist() == ["prior_only"] * 3
    np.testing.assert_allclose(planned.posterior_mean, new["mean"][:3], atol=0.7)
    assert len(model.score(new[:0]).to_pandas()) == 0
    with pytest.raises(ebdask.InputError, match="No column 'x1'"):
        model.score(new.drop(columns="x1"))


@pytest.mark.parametrize(("covariates", "passes"), [("x1,xlevel", 2), ("x1,xshop,xtown", 3)])
def test_the_input_is_read_a_fixed_number_of_times(tmp_path, monkeypatch, covariates, passes):
    table = make_table(6000).assign(xshop=lambda t: t.id % 500, xtown=lambda t: t.id % 37)
    lake = write_lake(tmp_path / "lake", table.astype({"xshop": str, "xtown": str}), 3)
    reads, read_span = Counter(), reading._read_span

    def counting(span, filesystem):
        reads[span.file.name] += 1
        assert set(span.recipe.names) == {"id", "z", "se", *covariates.split(",")}
        return read_span(span, filesystem)

    monkeypatch.setattr(reading, "_read_span", counting)
    monkeypatch.setattr(auto, "STACKED_ROWS", 0)
    fit(lake, learner="auto", covariates=covariates, max_train_rows=1000).write(tmp_path / "run")
    assert list(reads.values()) == [passes] * 3


def test_partitions_beyond_the_memory_budget_come_back_from_disk():
    shelf, items = (
        SpillStore(Budget(10_000)),
        [(np.arange(1000) + i, pa.table({"a": [i]})) for i in range(4)],
    )
    back = [get() for get in [shelf.put(item) for item in items]]
    assert [found is item for found, item in zip(back, items, strict=True)] == [
        True,
        False,
        False,
        False,
    ]
    assert [(array[5], table["a"][0].as_py()) for array, table in back] == [
        (5 + i, i) for i in range(4)
    ]


def test_a_cluster_sees_the_true_size_of_a_partition():
    zeros = np.zeros(10_000)
    rows = Observed(zeros, zeros, [], zeros, noise_of("gaussian"), zeros, zeros)
    part = ObservedChunk(rows, pa.table({"id": np.arange(10_000)}))
    assert sizeof((part,)) == pytest.approx(480_000, rel=0.01)


def test_check_says_what_a_run_would_use(tmp_path):
    table = make_table(50).assign(xone=1)
    table.loc[[1, 2], "se"] = 0, np.nan
    table.to_parquet(tmp_path / "t.parquet")
    command = [
        "check",
        str(tmp_path / "t.parquet"),
        "--estimate",
        "z",
        "--covariates",
        "x*",
        "--se",
    ]
    lines = [
        " ".join(line.split())
        for line in CliRunner().invoke(main, [*command, "se"]).output.splitlines()
    ]
    assert "x1 covariate (number) double" in lines
    assert "xlevel covariate (3 levels) string" in [n.replace("large_", "") for n in lines]
    assert "Rows: 50 (48 ok, 1 exact, 1 prior_only)" in lines
    assert "Note: Covariate 'xone' is constant, and is not used." in lines
    assert CliRunner().invoke(main, [*command, "x1"]).exit_code == 2


@pytest.mark.parametrize(("null_share", "is_precise"), [(0, True), (0.8, False)])
def test_a_few_precise_rows_are_not_called_noisy(null_share, is_precise):
    generator = np.random.default_rng(0)
    effects = generator.normal(0, 50, 60) * (generator.random(60) >= null_share)
    table = pd.DataFrame({"z": effects + generator.normal(size=60)})
    verdict = ebdask.shrink(table, estimate="z", se=1).summary["verdict"]
    assert ("the estimates are precise" in verdict) == is_precise
