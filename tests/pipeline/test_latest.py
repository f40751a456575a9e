"""Option `latest`, against pandas."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.io.read import frames

OPTIONS = {"id": "test", "metric": "metric", "estimate": "z", "se": "se"}


@pytest.fixture
def looks(monkeypatch):
    monkeypatch.setattr(frames, "partition_rows", lambda *_: 90)
    generator = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [range(40), ["a", "b"], range(6)], names=["test", "metric", "day"]
    )
    table = index.to_frame(index=False).sample(frac=0.8, random_state=0)
    return table.assign(z=generator.normal(0, 2, len(table)), se=1 / np.sqrt(1 + table.day))


@pytest.mark.parametrize("as_date", [False, True])
def test_the_last_looks_give_what_they_give_alone(looks, as_date):
    last = looks[looks.day == looks.groupby(["test", "metric"]).day.transform("max")]
    if as_date:
        looks = looks.assign(day=[f"2026-01-{day + 8:02}" for day in looks.day])
    result = ebdask.shrink(looks, latest="day", **OPTIONS)
    expected = ebdask.shrink(last, **OPTIONS).to_pandas()
    pd.testing.assert_frame_equal(result.to_pandas(), expected, rtol=1e-6)
    assert result.summary["excluded_rows"] == len(looks) - len(last)
    assert result.model.score(looks).to_pandas().index.equals(last.index)
    assert len(result.model.score(looks.drop(columns="day")).to_pandas()) == len(looks)
    assert result.model.score(looks, latest="day").to_pandas().index.equals(last.index)


def test_it_follows_where_and_keeps_ties(looks):
    twice = pd.concat([looks, looks])
    result = ebdask.shrink(twice, latest="day", where="day < 3", keep="day", **OPTIONS)
    expected = looks[looks.day < 3].groupby(["test", "metric"]).day.max()
    assert sorted(result.to_pandas().day) == sorted([*expected, *expected])
    assert result.summary["excluded_rows"] == len(twice) - 2 * len(expected)
    assert "repeated_ids" in {warning["code"] for warning in result.summary["warnings"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latest": "day"}, "needs an 'id'"),
        ({"latest": "day", "id": "test,day"}, "without 'day'"),
        ({"latest": "z", "id": "test"}, "biased"),
        ({"latest": "metric", "id": "test"}, "numbers, dates or times"),
    ],
)
def test_refusals(looks, options, message):
    with pytest.raises(ebdask.InputError, match=message):
        ebdask.shrink(looks, estimate="z", se="se", **options)


def test_arms_must_end_with_their_control():
    levels = {"test": range(5), "arm": ["A", "B"], "day": [1, 2]}
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    table = table.assign(z=np.arange(20.0) ** 2).iloc[:-1]
    options = {"id": "test,arm", "group": "test", "control_arm": "arm=A", "latest": "day"}
    with pytest.raises(ebdask.InputError, match="earlier than its experiment's in 1 row"):
        ebdask.shrink(table, estimate="z", se=1, **options)
    result = ebdask.shrink(table, estimate="z", se=1, where="test < 4 or day = 1", **options)
    assert result.to_pandas().estimate.tolist()[-3:] == [15**2 - 13**2, 0, 18**2 - 16**2]


@pytest.mark.parametrize(
    "times",
    [
        ("11.2025", "12.2025", "01.2026"),
        ("12.2019", "01.2020", "02.2020"),
        ("2026.8", "2026.9", "2026.10"),
        ("2026.08", "2026.09", "2026.10"),
        ("2026.25", "2026.5", "2026.75"),
        ("2025-12", "2026-09", "2026-10"),
        ("2025Q4", "2026Q1", "2026Q2"),
    ],
)
def test_periods_are_ordered_in_time(times, tmp_path):
    rows = [(test, time, look + test / 100) for test in range(9) for look, time in enumerate(times)]
    table = pd.DataFrame(rows, columns=["test", "Month ", "z"])
    table.to_csv(path := tmp_path / "looks.csv", index=False)
    for data in (table, path):
        result = ebdask.shrink(data, id="test", estimate="z", se=1, latest="month", learner="mean")
        assert result.to_pandas().estimate.min() == 2
        assert result.model.score(data).summary["rows"] == 9


@pytest.mark.parametrize("times", [["2026.9", "2026.13"], [2026.9, 2026.1, 2026.11]])
def test_times_that_could_be_numbers_or_periods_are_refused(times):
    table = pd.DataFrame({"test": 1, "month": times, "z": 0.0})
    with pytest.raises(ebdask.InputError, match="numbers or periods"):
        ebdask.shrink(table, id="test", estimate="z", se=1, latest="month")
