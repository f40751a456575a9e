import math
from datetime import UTC, date, datetime

import pyarrow as pa
import pytest

from ebdask.base.errors import InputError
from tests.io.read.reading import load


@pytest.fixture
def column(write):
    def column(cells, mark="\t", **settings):
        rows = "".join(f'{i}{mark}"{cell}"\n' for i, cell in enumerate(cells))
        return load(write(f"row{mark}x\n{rows}"), ["x"], **settings)

    return column


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", "-0,25", "1,234", "3"], [1.5, -0.25, 1.234, 3]),
        (["1,234.5", "1,234", "12,34,567"], [1234.5, 1234, 1234567]),
        (["1.234,5", "1.234", "1.234.567"], [1234.5, 1234, 1234567]),
        (["1\u00a0234,5", "1 234", "1'234.5"], [1234.5, 1234, 1234.5]),
        (["12.3%", "-0.7 %", "1e2%"], [0.123, -0.007, 1]),
        (["−1.5", "2e−3", "+4", "１２"], [-1.5, 0.002, 4, 12]),
        (["(1.5)", "2.5-", "-$3", "$1,000.50"], [-1.5, -2.5, -3, 1000.5]),
        (["1.5", "NA", "n/a", "?", "#DIV/0!", ".", "NULL", "nan", ""], [1.5] + [None] * 8),
        (["Inf", "-inf", "1,5"], [math.inf, -math.inf, 1.5]),
        (["9007199254740993", "NA"], [9007199254740993, None]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["NA", "US", " DE ", ""], ["NA", "US", "DE", None]),
        (["NA", "NA"], ["NA", "NA"]),
        (["007", "12"], ["007", "12"]),
        (["1" * 25, "2"], ["1" * 25, "2"]),
        (["0x10", "1"], ["0x10", "1"]),
        (["1.2.10", "1.3.11"], ["1.2.10", "1.3.11"]),
        (["10²", "1,2,3", "(5", "$1", "€1"], ["10²", "1,2,3", "(5", "$1", "€1"]),
        (["e\u0301", "\u00e9"], ["\u00e9", "\u00e9"]),
        (["2024-02-31", "2024-02-01"], ["2024-02-31", "2024-02-01"]),
    ],
)
def test_values(column, cells, expected):
    assert column(cells).data["x"] == expected


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        (["-5", str(2**63 - 1), ""], pa.int64(), [-5, 2**63 - 1, None]),
        (["5", str(2**64 - 1)], pa.uint64(), [5, 2**64 - 1]),
        (["-5", str(2**64 - 1)], pa.string(), None),
        (["007", "7"], pa.string(), None),
        (["1", "NA"], pa.string(), None),
        (["1.10", "1.1", "1e3"], pa.string(), None),
        (["true", "false"], pa.string(), None),
    ],
)
def test_labels_stay_as_typed(column, cells, kind, expected):
    found = column(cells, labels=["x"]).table["x"]
    assert (found.type, found.to_pylist()) == (kind, expected or cells)


def test_a_numeric_role_with_text_arrives_with_its_numbers_in_plain_notation(column):
    loaded = column(["1.234,5", "pending", "NA", "−2,5"], numeric=["x"])
    assert loaded.data["x"] == ["1234.5", "pending", None, "-2.5"]


def test_a_numeric_role_reads_padded_numbers_and_may_be_all_missing(column):
    assert column(["007", "12"], numeric=["x"]).data["x"] == [7, 12]
    assert column(["NA", ""], numeric=["x"]).table["x"].type == pa.float64()


def test_a_stray_word_among_numbers_is_noted_and_can_be_declared_missing(column):
    cells = ["1.5", "2", "-999", "tbd"]
    assert "1 other value (first: 'tbd')" in column(cells).notes
    assert column(cells, missing=["tbd", -999]).data["x"] == [1.5, 2, None, None]


@pytest.mark.parametrize(
    ("cells", "mark", "point", "comma"),
    [
        (["1,234", "5"], "\t", 1234, 1.234),
        (["1.234", "5"], ";", 1.234, 1234),
        (["1,234", "1.5", "2,5"], ",", 1234, 1.234),
    ],
)
def test_a_doubtful_decimal_mark_needs_the_option(column, cells, mark, point, comma):
    with pytest.raises(InputError, match=rf"'{cells[0]}'.*option 'decimal'"):
        column(cells, mark)
    assert column(cells, mark, decimal="point").data["x"][0] == point
    assert column(cells, mark, decimal="comma").data["x"][0] == comma


def test_other_columns_settle_a_doubtful_decimal_mark(write):
    loaded = load(write("lift;n;se\n0,5;1.234;1,234\n"))
    assert loaded.data == {"lift": [0.5], "n": [1234], "se": [1.234]}
    assert "'1.234' is read as having a thousands separator" in loaded.notes


@pytest.mark.parametrize(
    ("usual", "last", "first_value"),
    [
        ("1", "0.5", 1.0),
        ("1", "007", "1"),
        ("1", "word", "1"),
        ("", "word", None),
        ("1.234", "0,5", 1234.0),
        ("01/02/2024", "01/13/2024", date(2024, 1, 2)),
        ("2024-01-02", "2024-01-02 10:00", datetime(2024, 1, 2)),
    ],
)
def test_the_last_row_counts_toward_the_type(column, small_blocks, usual, last, first_value):
    loaded = column([usual] * 200 + [last])
    assert len(loaded.chunks) > 2
    assert repr(loaded.data["x"][0]) == repr(first_value)


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-15", "2024/3/15", "15/03/2024", "3/15/2024", "3/15/24", "15.03.2024"),
        *("15.03.24", "15-03-2024", "15-Mar-24", "15MAR2024", "Mar 15, 2024", "15 March 2024"),
        "Friday, March 15th, 2024",
    ],
)
def test_dates(column, text):
    assert column([text, "NA"]).data["x"] == [date(2024, 3, 15), None]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024-03-15T13:05:09.25", datetime(2024, 3, 15, 13, 5, 9, 250_000)),
        ("3/15/2024 12:05 AM", datetime(2024, 3, 15, 0, 5)),
        ("2024-03-15T13:05:00Z", datetime(2024, 3, 15, 13, 5, tzinfo=UTC)),
        ("15.03.2024 13:05 -01:30", datetime(2024, 3, 15, 14, 35, tzinfo=UTC)),
    ],
)
def test_times(column, text, expected):
    assert column([text]).data["x"] == [expected]


def test_a_doubtful_date_order_needs_the_option(column):
    with pytest.raises(InputError, match=r"'01/02/2024'.*'date_order'"):
        column(["01/02/2024"])
    assert column(["01/02/2024"], date_order="dmy").data["x"] == [date(2024, 2, 1)]
    assert column(["01/02/2024"], date_order="mdy").data["x"] == [date(2024, 1, 2)]
    assert column(["01/02/03"], date_order="ymd").data["x"] == [date(2001, 2, 3)]
    assert "no one order" in column(["13/01/2024", "01/13/2024"]).notes
