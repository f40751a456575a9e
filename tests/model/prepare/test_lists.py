"""Tags, embeddings and structs as covariates."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.linear_model import Ridge

import ebdask
from ebdask.model.prepare import expansions
from ebdask.pipeline import open as passes
from pipelines import tasks
from pipelines.benchmarks import lists
from tests.pipeline.test_guarantees import assert_own_fold_is_not_used
from tests.tables import COLUMNS, codes, error, fit, make_table, message, shrunk

TAGS = np.array(["Drama", "Sci-Fi, Fantasy", "it's", "北京"])


@pytest.fixture(scope="module")
def table():
    random, table = np.random.default_rng(0), make_table(300)
    held = random.random((300, len(TAGS))) < 0.4
    table["z"] += held @ [2, -1, 1, 3]
    table[[f"has {place}" for place in range(len(TAGS))]] = held
    return table.assign(
        tags=[TAGS[row].tolist() for row in held], pair=table[["x1", "x2"]].values.tolist()
    )


@pytest.fixture(scope="module")
def by_hand(table):
    return shrunk(table, covariates="has *,x1,x2").posterior_mean


def assert_same(result, expected):
    np.testing.assert_allclose(result.to_pandas().posterior_mean, expected, atol=1e-5)


@pytest.mark.parametrize(
    "form", ["pandas", "dask", "arrow", "parquet", "jsonl", "csv", "numpy csv"]
)
def test_lists_act_as_columns_made_by_hand_in_every_format(table, by_hand, form, tmp_path):
    path = tmp_path / f"t.{form.split()[-1]}"
    data = {"pandas": table, "arrow": pa.table(table)}.get(form, path)
    if form == "dask":
        data = dd.from_pandas(pa.table(table).to_pandas(types_mapper=pd.ArrowDtype), 3)
    elif form == "parquet":
        table.to_parquet(path)
    elif form == "jsonl":
        path.write_text("\n".join(map(json.dumps, table.to_dict("records"))))
    elif form == "csv":
        table.to_csv(path)
    elif form == "numpy csv":
        table.assign(tags=table.tags.map(np.array), pair=table.pair.map(np.array)).to_csv(path)
    result = fit(data, covariates=["tags", "pair"])
    assert_same(result, by_hand)
    assert result.summary["covariates"] == ["tags", "pair"]
    assert result.summary["leading_covariate"] == "tags"


@pytest.mark.parametrize("mark", ["|", " | ", ";"])
def test_text_is_split_at_its_strongest_mark(table, by_hand, mark):
    assert_same(
        fit(table.assign(tags=table.tags.map(mark.join)), covariates="pair", tags="tags"), by_hand
    )


def test_commas_separate_tags_and_whole_numbers_can_be_tags(table, by_hand, tmp_path):
    numbers = table.tags.map(lambda tags: [TAGS.tolist().index(tag) for tag in tags])
    assert_same(fit(table.assign(tags=numbers), covariates="tags,pair"), by_hand)
    table.assign(tags=numbers.map(lambda c: ",".join(map(str, c)))).to_csv(tmp_path / "t.csv")
    assert_same(fit(tmp_path / "t.csv", covariates="pair", tags="tags"), by_hand)


@pytest.mark.parametrize("form", ["pandas", "arrow", "parquet", "jsonl"])
@pytest.mark.parametrize("names", ["about", "about.*", "about.tags,about.at"])
def test_a_struct_stands_for_its_fields(table, by_hand, form, names, tmp_path):
    rows = [
        {
            "id": r.id,
            "lift": {"z": r.z, "se": r.se},
            "about": {"tags": r.tags, "at": {"x": r.x1, "y": r.x2}},
        }
        for r in table.itertuples()
    ]
    data = {"pandas": pd.DataFrame(rows), "arrow": pa.Table.from_pylist(rows)}.get(
        form, tmp_path / f"t.{form}"
    )
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(rows), data)
    elif form == "jsonl":
        data.write_text("\n".join(map(json.dumps, rows)))
    result = fit(data, estimate="lift.z", se="lift.se", covariates=names)
    assert_same(result, by_hand)
    assert result.summary["covariates"] == ["about.tags", "about.at.x", "about.at.y"]


def test_a_kept_struct_or_list_comes_out_whole_and_once(table):
    table = table.assign(about=[{"x": x} for x in table.x1])
    found = shrunk(table, covariates="about,tags", keep="about*,tags")
    assert found.columns[:4].tolist() == ["id", "about", "tags", "estimate"]
    assert found.about.tolist() == table.about.tolist()
    assert found.tags.map(list).tolist() == table.tags.tolist()


def test_a_field_that_older_files_lack_is_missing_there(table, tmp_path):
    table = table[[*COLUMNS.values(), "x1", "x2"]]
    for name, part, fields in (("a", table[:100], ["x1"]), ("b", table[100:], ["x2", "x1"])):
        part.assign(about=part[fields].to_dict("records")).to_parquet(tmp_path / f"{name}.parquet")
    expected = shrunk(table.assign(x2=table.x2.mask(table.index < 100))).posterior_mean
    assert_same(fit(tmp_path, covariates="about"), expected)


@pytest.mark.parametrize("learner", ["auto", "xgboost", "knn", Ridge()], ids=str)
def test_every_learner_scores_new_rows_as_it_fitted(table, learner, tmp_path):
    result = fit(table, covariates="tags,pair", learner=learner)
    result.write(tmp_path / "run")
    assert np.corrcoef(result.to_pandas().prior_mean, table.z)[0, 1] > 0.6
    # Other spellings of the names, text for lists, and a tag that the fit did not meet.
    new = table[:20].assign(TAGS=table.tags.map(lambda tags: "|".join([*tags, "new"])))
    model = ebdask.read(tmp_path / "run", allow_pickle=True).model
    assert_same(model.score(new.drop(columns="tags")), result.to_pandas().posterior_mean[:20])


def test_absent_lists_and_missing_numbers_keep_their_rows(table):
    odd = table.assign(
        tags=[None, [None, ""], *table.tags[2:]], pair=[None, [], [1.0, None], *table.pair[3:]]
    )
    plain = table.assign(x1=[None, None, 1, *table.x1[3:]], x2=[None] * 3 + [*table.x2[3:]])
    plain.loc[:1, plain.columns.str.startswith("has")] = False
    assert_same(
        fit(odd, covariates="tags,pair"), shrunk(plain, covariates="has *,x1,x2").posterior_mean
    )


def test_lists_that_have_no_reading_are_refused(table):
    refusals = {
        "lists of 1 to 2 numbers": {"pair": [[0.5], *table.pair[1:]]},
        "nested type": {"pair": [[pair] for pair in table.pair]},
        "the limit is 2,000": {"pair": [np.zeros(2001)] * 300},
    }
    for words, change in refusals.items():
        with pytest.raises(ebdask.InputError, match=words):
            fit(table.assign(**change), covariates="pair")
    with pytest.raises(ebdask.InputError, match="both 'categorical' and 'tags'"):
        fit(table, tags="tags", categorical="tags")
    with pytest.raises(ebdask.InputError, match="lists of 2 numbers, as in the fit"):
        fit(table, covariates="pair").model.score(table.assign(pair=[[1.0, 2, 3]] * 300))


def test_only_the_commonest_tags_are_used_and_a_note_says_so(table, monkeypatch):
    monkeypatch.setattr(expansions, "MOST_TAGS", 2)
    [note] = fit(table, covariates="tags").summary["notes"]
    assert note.startswith("Covariate 'tags' has 4 tags")
    assert note.endswith("The 2 commonest that recur are used.")


def test_wide_partitions_are_cut_and_still_name_a_bad_rows_file(
    table, by_hand, monkeypatch, tmp_path
):
    monkeypatch.setattr(passes, "PARTITION_CELLS", 400)
    table[:130].to_parquet(tmp_path / "a.parquet")
    table[130:].to_parquet(tmp_path / "b.parquet")
    result = fit(tmp_path, covariates="tags,pair")
    assert result.estimates.npartitions > 5
    assert_same(result, by_hand)
    table.assign(se=table.se.mask(table.id == 131, -1))[130:].to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ebdask.InputError, match=r"id 131, in b\.parquet"):
        fit(tmp_path, covariates="tags,pair")


@pytest.mark.slow
def test_lists_work_on_a_cluster_and_with_metrics(table, by_hand, client):
    both = pd.concat([table.assign(metric="a"), table.assign(metric="b", z=-table.z)])
    assert_same(fit(both, covariates="tags,pair", metric="metric"), [*by_hand, *-by_hand])


@pytest.mark.slow
@pytest.mark.parametrize("bend", [False, True])
def test_tags_and_an_embedding_come_close_to_the_oracle(bend):
    table = lists.draw(8000, seed=0, bend=bend)
    found = ebdask.shrink(table, **lists.OPTIONS).to_pandas()
    assert error(found, table) < 1.08 * error(table, table, "oracle")


@pytest.mark.slow
def test_a_wide_embedding_keeps_what_its_weak_dimensions_say(tmp_path):
    random = np.random.default_rng(0)
    x, slopes = random.normal(size=(4000, 600)), random.normal(0, 0.1, 600)
    truth = random.normal(x @ slopes, 1)
    table = make_table(4000).assign(x=list(x), truth=truth, z=random.normal(truth, 1), se=1.0)
    result = fit(table, covariates="x", learner="auto")
    # The oracle has 0.5, and a ridge regression on every dimension 0.59.
    assert error(result.to_pandas(), table) < 0.61
    result.write(tmp_path / "run")
    again = ebdask.load_model(tmp_path / "run").predict(table)
    np.testing.assert_allclose(again.prior_mean, result.to_pandas().prior_mean, atol=1e-4)


def test_too_wide_an_embedding_is_refused_by_its_first_partition(monkeypatch):
    monkeypatch.delattr(expansions.ListSurvey, "embedding_length")
    table = make_table(20).assign(x=list(np.random.default_rng(0).random((20, 2001))))
    with pytest.raises(ebdask.InputError, match="2,001 covariates, and the limit is 2,000"):
        fit(table, covariates="x")


@pytest.mark.slow
def test_an_embeddings_directions_ignore_their_own_fold():
    table = lists.draw(600, seed=0, bend=True)
    spoil = lambda t: t.assign(z=1 - 2 * t.z)  # noqa: E731
    assert_own_fold_is_not_used(table, spoil, covariates="embedding", learner="auto")


@pytest.mark.slow
def test_genres_as_they_come_do_as_well_as_indicators(data_folder):
    folder = data_folder / "movielens-small"
    task = tasks.movielens(folder, 0.2, seed=0)
    genres = task.table.id.map(pd.read_csv(folder / "movies.csv", index_col="movieId").genres)
    as_tags = {"covariates": ["year", "ratings"], "tags": "genres"}
    ours = ebdask.shrink(task.table.assign(genres=genres), **task.options | as_tags).to_pandas()
    theirs = ebdask.shrink(task.table, **task.options).to_pandas()
    assert task.error(ours.posterior_mean) < 1.005 * task.error(theirs.posterior_mean)


def test_a_pattern_skips_the_fields_of_a_kept_struct(table):
    table = table[["id", "z", "se", "x1"]].assign(
        meta=[{"later": z} for z in table.z], **{"meta.b": 1}
    )
    result = fit(table, covariates="*", keep=["meta", "meta.b"])
    assert result.summary["covariates"] == ["x1"]
    assert result.to_pandas().columns[:3].tolist() == ["id", "meta", "meta.b"]


def test_xgboosts_own_regressor_takes_the_names(table):
    odd = table.assign(tags=table.tags.map(lambda tags: [f"<{tag}]" for tag in tags]))
    found = shrunk(
        odd,
        covariates="tags,pair",
        learner="xgboost:XGBRegressor",
        learner_params={"n_estimators": 10},
    )
    assert np.corrcoef(found.prior_mean, table.z)[0, 1] > 0.6


def test_lists_as_numpy_writes_them_are_read_or_refused(table, by_hand, tmp_path):
    numbers = table.tags.map(lambda tags: np.array([TAGS.tolist().index(tag) for tag in tags], int))
    table.assign(tags=numbers, pair=table.pair.map(lambda p: list(np.array(p)))).to_csv(
        tmp_path / "t.csv"
    )
    assert_same(fit(tmp_path / "t.csv", covariates="tags,pair"), by_hand)
    table.assign(pair=[np.linspace(0, 1, 1001)] * 300).to_csv(tmp_path / "t.csv")
    with pytest.raises(ebdask.InputError, match="cut short"):
        fit(tmp_path / "t.csv", covariates="pair")


def test_bands_in_brackets_still_act_as_levels(table, tmp_path):
    bands = table.xlevel.map({"a": "[0,18]", "b": "[31,65]", "c": "[19,30]"})
    table.assign(band=bands).to_csv(tmp_path / "t.csv")
    assert_same(
        fit(tmp_path / "t.csv", covariates="band"),
        shrunk(table, covariates="xlevel").posterior_mean,
    )


def test_a_scoring_warns_of_tags_that_it_cannot_use_and_takes_empty_embeddings(table):
    model = fit(table, covariates="tags,pair").model
    assert codes(model.score(table.assign(pair=[[]] * 300))) == []
    scored = model.score(table.assign(tags=table.tags.map(lambda tags: ";".join([*tags, "new"]))))
    assert "100% of the tags in column 'tags'" in message(scored, "unseen_levels")


def test_a_scoring_of_metrics_warns_of_tags_too(table):
    model = fit(table.assign(kind=["a", "b"] * 150), covariates="tags", metric="kind").model
    scored = model.score(table.assign(kind="a", tags=[["new"]] * 300))
    assert "100% of the tags in column 'tags'" in message(scored, "unseen_levels")


def test_lists_of_mixed_types_in_pandas_are_tags(table):
    mixed, texts = (table.tags.map(lambda tags, n=n: [*tags, n, None]) for n in (7, "7"))
    assert_same(
        fit(table.assign(tags=mixed), covariates="tags"),
        shrunk(table.assign(tags=texts), covariates="tags").posterior_mean,
    )


def test_an_embedding_may_be_quoted_in_json(table, tmp_path):
    quoted = table.assign(pair=table.pair.map(lambda numbers: [str(n) for n in numbers]))
    quoted.to_json(tmp_path / "t.jsonl", orient="records", lines=True, double_precision=15)
    assert_same(
        fit(tmp_path / "t.jsonl", covariates="pair"),
        shrunk(table, covariates="pair").posterior_mean,
    )
