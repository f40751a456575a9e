"""`where`, with DuckDB as the oracle."""

import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import ebdask
from ebdask.base.errors import InputError
from ebdask.io.read.parquet import reading
from tests.experiments import fit_metrics, metrics_table
from tests.harness import job_file, succeed, write_input
from tests.io.lakehouse import Delta
from tests.io.read.reading import load
from tests.io.read.test_folders import WRITERS, saved
from tests.tables import codes, fit, make_table

WORDS = ["", "NO", "no", "SE", "it's", "a%b", "a_b", "a\\b", "Å", "z" * 80]
DAYS = [date(2026, 1, 1) + timedelta(days) for days in range(6)]
MOMENTS = [datetime(2026, 1, 1) + timedelta(hours=9 * k, microseconds=k) for k in range(12)]
#: For each column: its type, its values in order, and its kind.
COLUMNS = {
    "n": (pa.int8(), list(range(-4, 9)), "number"),
    "big": (pa.int64(), [-(2**60), 0, 3, 2**53, 2**53 + 1], "exact"),
    "huge": (pa.uint64(), [0, 3, 2**63, 2**64 - 1], "exact"),
    "x": (pa.float64(), [-1.5, -0.0, 0.1, 0.3, 2.0, 3.0, 1e9], "number"),
    "single": (pa.float32(), [-1.5, 0.1, 0.3, 3.0], "exact"),
    "price": (pa.decimal128(6, 2), [Decimal(t) for t in ("-1.5", "0.1", "0.3", "3")], "exact"),
    "word": (pa.string(), sorted(WORDS), "text"),
    "level": (pa.dictionary(pa.int32(), pa.string()), ["NO", "SE", "no"], "text"),
    "seen": (pa.timestamp("us"), MOMENTS, "moment"),
    "sent": (pa.timestamp("ns", "UTC"), [m.replace(tzinfo=UTC) for m in MOMENTS], "moment"),
    "flag": (pa.bool_(), [False, True], "flag"),
    "day": (pa.date32(), DAYS, "day"),
    "country": (pa.string(), ["DK", "NO", "SE"], "text"),
}
NUMBERS = ["-4", "0", "3", "2.0", "0.1", "0.3", "-1.5", "2.5", "300", "9007199254740993"]
LITERALS = {
    "number": [*NUMBERS[:-1], "3e0", "'3'"],
    "exact": [*NUMBERS, "18446744073709551615"],
    "text": ["'{}'".format(word.replace("'", "''")) for word in WORDS],
    "moment": [*(f"'{m}'" for m in MOMENTS), "'2026-01-03'", "date '2026-01-02'"],
    "day": [*(f"'{d}'" for d in DAYS), "date '2026-01-02'", "timestamp '2026-01-02 12:00:00'"],
    "flag": ["true", "false"],
}
SIGNS = ["=", "<>", "!=", "<", "<=", ">", ">=", "is distinct from", "is not distinct from"]
DERIVED = [
    "n + 1 > x",
    "n * 2 - 1 = 3",
    "-n < abs(x)",
    "n / 2 = 1.5",
    "n % 3 = -1",
    "n = x",
    "big >= huge",
    "price < x",
    "word = level",
    "country <= word",
    "seen > day",
    "lower(word) = 'no'",
    "upper(level) = country",
    "length(word) = 1",
    "coalesce(n, 3) = 3",
    "coalesce(word, country, 'NO') = 'NO'",
    "cast(seen as date) = day",
    "sent::date = '2026-01-02'",
    "day(seen) + month(day) = 3",
    "year(day) = 2026",
    "n in (x, 1)",
    "flag",
    "flag is true",
    "flag is not false",
    "(n > 0) = flag",
    "null",
    "true",
    "1 = 2",
    "N > 2",
]


def sample(rows=600):
    """Values rise along the table, with strays and runs of nulls, so that bounds can prune."""
    chance, columns = np.random.default_rng(0), {"id": np.arange(rows)}
    for name, (kind, values, _) in COLUMNS.items():
        places = np.roll(np.arange(rows) * len(values) // rows, chance.integers(rows))
        strays = (chance.random(rows) < 0.01) & (name not in ("day", "country"))
        places[strays] = chance.integers(len(values), size=strays.sum())
        start = chance.integers(rows - 60)
        is_null = (np.arange(rows) - start) % rows < 60
        columns[name] = pa.array([values[p] for p in places], kind).take(
            pa.array(range(rows), mask=is_null)
        )
    return pa.table(columns)


def condition(chance, names, depth=0):
    if depth < 3 and chance.random() < 0.55:
        first, second = (condition(chance, names, depth + 1) for _ in range(2))
        forms = "{} and {}", "({} or {})", "not ({} and {})", "not ({} or {})", "({}) is null or {}"
        return chance.choice(forms).format(first, second)
    name, negation = chance.choice(names), chance.choice(["", "not "])
    kind = COLUMNS[name][2]
    a, b, c = (chance.choice([*LITERALS[kind] * 3, "null"]) for _ in range(3))
    sign, pattern = chance.choice(SIGNS), chance.choice(["N%", "_", "a_b", "a\\b", "%'' %", "%o"])
    forms = [f"{name} {sign} {a}", f"{name} {sign} {b}", f"({a}) {sign} {name}"]
    forms += [f"{name} is {negation}null", f"{name} {negation}in ({a}, {b}, {c})"]
    forms += [f"{name} {negation}between {a} and {b}"]
    if kind == "text":
        forms += [f"{name} {negation}{chance.choice(['like', 'ilike'])} '{pattern}'"]
    return f"({chance.choice(forms)})"


def assert_agrees(table, data, conditions):
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute("set TimeZone = 'UTC'")
    database.register("arrow", table)
    database.execute("create table t as from arrow")
    sizes = set()
    for where in conditions:
        expected = [row for (row,) in database.sql(f"select id from t where {where}").fetchall()]
        if expected:
            assert sorted(load(data, ["id"], where=where).data["id"]) == sorted(expected), where
        else:
            with pytest.raises(InputError, match="left out all"):
                load(data, ["id"], where=where)
        sizes.add(len(expected))
    assert len(sizes) > 15


def conditions(seed, count, names=tuple(COLUMNS)):
    chance = random.Random(seed)
    return [condition(chance, names) for _ in range(count)]


@pytest.mark.slow
def test_it_agrees_with_duckdb_on_row_groups(tmp_path):
    pq.write_table(sample(), tmp_path / "t.parquet", row_group_size=25)
    assert_agrees(
        sample(), tmp_path, [*DERIVED, *(f"not ({d})" for d in DERIVED), *conditions(0, 250)]
    )


def test_it_agrees_with_duckdb_on_hive_folders(tmp_path):
    pq.write_to_dataset(sample(), tmp_path, ["day", "country"], row_group_size=25)
    names = ["day", "country", "n", "word"]
    assert_agrees(sample(), tmp_path, [*DERIVED, *conditions(1, 80, names)])


def test_it_agrees_with_duckdb_on_a_delta_table(tmp_path):
    table = sample().drop_columns(["huge", "level", "sent"])
    for start in range(0, len(table), 150):
        Delta(tmp_path).append(table[start : start + 150], partition_by=["day"])
    assert_agrees(table, tmp_path, conditions(2, 60, table.column_names[1:]))


@pytest.mark.parametrize("suffix", WRITERS)
def test_excluded_folders_are_not_opened(tmp_path, suffix):
    contents = {
        "day=2026-01-01/shop=007": b"junk",
        "day=2026-01-02/shop=8": saved(suffix, x=[1, 2]),
    }
    for folder, content in contents.items():
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / f"part.{suffix}").write_bytes(
            b"\0\xff" + content if content == b"junk" else content
        )
    found = load(tmp_path, ["x", "shop"], where="day > '2026-01-01' and x > 1")
    # Types come from all the folders.
    assert found.data == {"x": [2], "shop": ["8"]}
    assert found.notes == "Option 'where' left out 1 row, and 1 file that it did not need to open."


def test_excluded_row_groups_are_not_read(tmp_path, monkeypatch):
    pq.write_table(pa.table({"x": range(100)}), tmp_path / "t.parquet", row_group_size=10)
    groups, read = [], reading._read_span
    monkeypatch.setattr(reading, "_read_span", lambda s, f: groups.extend(s.groups) or read(s, f))
    found = load(tmp_path, where="x in (5, 72) or not x < 95")
    assert found.data["x"] == [5, 72, 95, 96, 97, 98, 99]
    assert (groups, found.notes) == ([0, 7, 9], "Option 'where' left out 93 rows.")


def test_a_stored_column_outranks_a_folder_of_its_name(tmp_path):
    for day in (1, 2):
        (folder := tmp_path / f"at=2026-01-0{day}").mkdir()
        pq.write_table(pa.table({"at": [datetime(2026, 1, day, 18)]}), folder / "a.parquet")
    assert len(load(tmp_path, where="\"at\" > '2026-01-01 12:00'").table) == 2


def test_nan_and_the_missing_values_are_null(tmp_path):
    table = pa.table({"id": [0, 1, 2], "x": [1.0, np.nan, 1.0], "n": [-999, -999, 5]})
    pq.write_table(table, tmp_path / "t.parquet", row_group_size=2)
    cases = {"x is null": [1], "x <> 2": [0, 2], "n is null": [0, 1], "n < 9": [2]}
    for where, ids in cases.items():
        assert load(tmp_path, ["id"], where=where, missing=[-999]).data["id"] == ids
    assert load(tmp_path, ["id"], where="x is null").data["id"] == [1]


@pytest.mark.parametrize("kind", ["pandas", "dask", "arrow", "polars", "csv", "parquet"])
def test_a_fit_is_that_of_the_rows_that_pass(kind, tmp_path):
    table = make_table().set_axis([f"row {i}" for i in range(400)])
    table.loc["row 3", ["se", "xlevel"]] = -1, "c"
    table.to_csv(tmp_path / "t.csv", index=False)
    table.to_parquet(tmp_path / "t.parquet", index=False)
    frames = {"pandas": table, "dask": dd.from_pandas(table, 3, sort=False)}
    frames |= {"arrow": pa.table(table), "polars": pl.from_pandas(table)}
    data = frames.get(kind, tmp_path / f"t.{kind}")
    passing = table[(table.xlevel != "c") & (table.truth > 0)]
    # Without an id, a row's fold comes from its place among those that pass.
    result = fit(data, id=None, where="xlevel <> 'c' and truth > 0")
    expected = fit(passing, id=None).to_pandas()
    expected = expected if kind == "pandas" else expected.reset_index(drop=True)
    pd.testing.assert_frame_equal(result.to_pandas(), expected)
    assert result.summary["excluded_rows"] == 400 - len(passing)


@pytest.mark.slow
def test_with_metrics_and_on_a_cluster(client):
    table = metrics_table(100)
    result = fit_metrics(table, where="metric <> 'm0'")
    assert "m0" not in result.summary["metrics"]
    assert result.summary["excluded_rows"] == (table.metric == "m0").sum() > 0


@pytest.mark.parametrize(
    ("where", "warns"),
    [("x1 > 0 and Z > -1", True), ("z is not null and se < 1.4", False), ("abs(z) < 99", False)],
)
def test_choosing_rows_by_their_estimates_voids_the_stated_risk(where, warns):
    table = make_table()
    metrics = pd.concat([table.assign(metric="a"), table.assign(metric="b")])
    scored = fit(table).model.score(table, where=where)
    for result in (fit(table, where=where), fit(metrics, metric="metric", where=where), scored):
        assert ("selected_on_significance" in codes(result)) == warns
        assert ("chooses rows by 'z'" in repr(result)) == warns


def test_a_condition_that_leaves_nothing_says_so():
    with pytest.raises(InputError, match="'where' left out all 400 rows"):
        fit(make_table(), where="x1 > 5")
    with pytest.raises(InputError, match="'where' left out all 400 rows"):
        fit(make_table()).model.score(make_table(), where="x1 > 5")


def test_a_tested_column_may_be_only_in_excluded_folders(tmp_path):
    for day, columns in ((1, {"id": [1]}), (2, {"id": [2], "new": [0]})):
        (tmp_path / f"day={day}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"day={day}/a.parquet")
    assert load(tmp_path, ["id"], where="day = 1 and new is null").data == {"id": [1]}
    with pytest.raises(InputError, match="left out all 2 files"):
        load(tmp_path, ["new"], where="day = 3")


def test_another_condition_is_another_refresh(tmp_path):
    write_input(tmp_path)
    for query in ("1", "2"):
        job = job_file(tmp_path, where=f"id < 200 and kind <> 'http://a/b?c={query}'")
        assert "Published" in succeed("refresh", job).out
    assert ebdask.read(tmp_path / "out").summary["rows"] == 200


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("wrod = 'a'", "names 'wrod', which is not a column. Did you mean 'word'"),
        ('word = "Oslo"', "Text goes in single quotes"),
        ("word = 7", "compares text with a number. Put a value in single quotes"),
        ("day > '1/2/2026'", "is not a date"),
        ("day > 2026-01-02", "compares a date with a number"),
        ("n = 'many'", "cannot be read as its int8"),
        ("n", "needs true or false, but has a number"),
        ("n like '1%'", "needs text"),
        ("big * big > 0", "overflow"),
        ("n >", "not a valid SQL condition"),
        ("word = 'a", "not a valid SQL condition"),
        ("n > 1 order by n", "not a valid SQL condition"),
        ("n > 1; drop table t", "condition"),
        ("n in (select 1)", "cannot use"),
        ("random() < 0.5", "cannot use"),
        ("day > current_date", "cannot use"),
        ("word like 'a!%' escape '!'", "cannot use"),
        ("__import__('os').getpid() > 0", "cannot use"),
        (" + ".join("n" * 100) + " > 0", "nested too deeply"),
        ("(" * 2000 + "flag" + ")" * 2000, "nested too deeply"),
        (" ", "must be a SQL condition"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_condition_is_explained(where, message):
    with pytest.raises(InputError, match=message):
        load(sample(), ["id"], where=where)


def test_division_by_zero_is_null():
    table = pa.table({"n": [0, 2]})
    assert load(table, where="4 / n is null and 4 % n is null").data == {"n": [0]}


def test_long_lists_and_chains(tmp_path):
    pq.write_table(pa.table({"id": range(3000)}), tmp_path / "t.parquet", row_group_size=100)
    ids = list(range(0, 3000, 2))
    for where in (f"id in {tuple(ids)}", " or ".join(f"id = {i}" for i in ids)):
        assert load(tmp_path, where=where).data["id"] == ids
