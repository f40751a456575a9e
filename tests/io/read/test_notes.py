"""Comments above a table and notes below it, as text and as sheets."""

import gzip
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ebdask
from ebdask.base.errors import InputError
from tests.io.read.reading import EXPECTED, HEADER, ROWS, TABLE, load
from tests.io.read.test_properties import SEEDED, as_text, cut_every

FOOTERS = [
    '"---"\n"Dataset: Deaths, 1999-2020"\n"Group By: Area; Year"\n"as of 2014."\n',
    "Source: Registry, 2023\n",
    "Source: Registry, 2023, 2024\n",
    "Source: Registry,,\n",
    "\nNotes:\n1. Per 1,000, by area, sex, age, cause, day, race and year.\n2. Provisional\n",
    "\nCounts below five were left out\nSee the methods\n",
    ",,\nCounts below five were left out,,\n",
    "Figures for the last year are provisional.\n",
    "* Provisional\n† Revised in 2021\n",
    "(1) Includes the islands\n",
    "1 Estimates are based on the last census\n2 Revised\n",
    "\nhttps://example.org/data\n",
    "# made by tool 2.1\n",
    ",,Source: Registry\n",
    "#a,b,c,d,e,f,g\n",
    "\nSpecial value\n:,not available\n",
    "# mean,sd,n\n",
    "\n\nFootnotes:\n1,Includes the islands\n",
    "# seed,7\n",
    "Rows:,3\n",
    "(3 rows)\n",
]
COMMENTS = [
    "# made by tool 2.1, with seed 7, on two cores, in March, at noon\n",
    "# one,two,three\n",
    "#one,two,three\n#\n",
    "## rows,3,4\n\n",
    '# it says,"hello\n',
    "# a;b;c;d\n# e;f;g;h\n# i;j;k;l\n# m;n;o;p\n# q;r;s;t\n",
    "# setting,1,on\n" * 150,
    "Deaths by area, sex, age, cause, and year\n",
]


@pytest.mark.parametrize("footer", FOOTERS[:-3])
def test_notes_below_the_table_are_left_out_and_noted(either, footer):
    loaded = load(either(TABLE + footer), list(EXPECTED))
    assert loaded.data == EXPECTED
    assert "of notes below the table" in loaded.notes


@pytest.mark.parametrize("comments", COMMENTS, ids=lambda text: text[:20])
@pytest.mark.parametrize("header_row", [False, True])
def test_comments_above_the_table_may_hold_the_delimiter(write, comments, header_row):
    options = {"header_row": comments.count("\n") + 1} if header_row else {}
    assert load(write(comments + TABLE), **options).data == EXPECTED


@pytest.mark.parametrize(
    "row",
    [
        "#7,1,2",
        "# of visits,1,2",
        "#7,,",
        "#N/A,1,2",
        "Source,,",
        "Note: new site,1,2",
        "Isle of Arran,,",
        "Wick,Suppressed,Suppressed",
        "Wick,oops,oops",
        "1. FC Wick,NA,NA",
        "Test 7: new checkout,,",
        "1 High Street Medical Centre,,",
        "Acme Holdings Inc.,,",
        "Updated checkout,,",
        "#7 Main Street,,",
        "#7,<5,<5",
        "*NSYNC,,",
        "\nWick,Inf,Inf",
        "\nWick,1,2",
        "\nNew Wick,,",
        "Source: Registry,,\nWick,1,2",
    ],
)
def test_a_last_row_of_data_is_never_taken_for_a_note(either, row):
    loaded = load(either(f"{TABLE}{row}\n"), labels=["area"])
    assert loaded.data["area"][-1] == row.splitlines()[-1].split(",")[0]
    assert "notes below" not in loaded.notes


@pytest.mark.parametrize(
    "end",
    [
        "Wic",
        "Isle of Ar",
        "Wick,4",
        "Wick,4\n\nSource: Registry\n",
        "\nWick,4\n",
        "#7,4\n",
        "Acme Holdings Co.",
        "Mission: Impossible",
        "\nAyr, North, 1.2, 0.3\n",
    ],
)
def test_a_row_cut_short_is_no_note(write, end):
    with pytest.raises(InputError, match=r"Line [56] of table.csv has"):
        load(write(TABLE + end))


def test_a_way_to_start_that_the_data_share_marks_no_note(write):
    with pytest.raises(InputError, match="Line 4"):
        load(write("test,lift\nCart: red,1\nCart: blue,2\nCart: gre"))


@pytest.mark.parametrize(
    ("text", "lifts"),
    [
        ("test,lift\n3 Red,1\n2 Blue,2\n1 Move the button to the top of the page,\n", [1, 2, None]),
        ("test,lift\nRed,1\nGreen,\nBlue,2\nMove the button to the top.,\n", [1, None, 2, None]),
        ("lift,test\n1,Red\n2,Blue\n,Move the button to the top.\n", [1, 2, None]),
    ],
)
def test_a_name_that_reads_like_a_note_is_told_by_the_other_rows(either, text, lifts):
    assert load(either(text)).data["lift"] == lifts


@pytest.mark.parametrize(
    ("end", "is_in_doubt"),
    [
        ("Move the button to the top of the page.,,\n", True),
        ("* Isle of Arran,,\n", True),
        (",,\nIsle of Arran,,\n", True),
        ("Source: Registry,,\n", False),
        (",,\nNotes:,,\nIsle of Arran,,\n", False),
    ],
)
def test_a_name_that_is_left_out_as_a_note_raises_a_warning(either, end, is_in_doubt):
    path, options = either(TABLE + end), {"id": "area", "estimate": "rate", "se": "se"}
    summary = ebdask.shrink(path, **options).summary
    doubts = [w["message"] for w in summary["warnings"] if w["code"] == "uncertain_footer"]
    assert (summary["rows"], len(doubts)) == (3, is_in_doubt)
    for message in doubts:
        keeping, confirming = map(int, re.findall(r"to (\d+)", message))
        for last_row, rows in ((keeping, 4), (confirming, 3)):
            summary = ebdask.shrink(path, **options, last_row=last_row).summary
            assert (summary["rows"], "uncertain_footer" in str(summary)) == (rows, False)


def test_last_row_ends_a_table_wherever_the_user_says(either):
    path = either(TABLE + "Provisional\nTotal,7.5,1\n")
    assert load(path, last_row=4).data == EXPECTED
    assert len(load(either(TABLE + "Source: unknown,,\n"), last_row=5).table) == 4


def test_the_advice_on_an_unknown_footer_works(write, small_blocks):
    path = write(gzip.compress((HEADER + ROWS * 99 + "Provisional\n").encode()), "a.csv.gz")
    with pytest.raises(InputError, match="set option 'last_row' to 298"):
        load(path)
    assert len(load(path, last_row=298).table) == 297


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("#CHROM\tBETA\n1\t0.5\n2\t0.7\n", {"#CHROM": [1, 2], "BETA": [0.5, 0.7]}),
        ("## v2\n#id,x\n#1,0.5\nb,0.7\n", {"#id": ["#1", "b"], "x": [0.5, 0.7]}),
        ("#,x\n#1,0.5\n#2,0.7\n", {"#": ["#1", "#2"], "x": [0.5, 0.7]}),
        ("#id,x\na,\nb,0.7\n", {"#id": ["a", "b"], "x": [None, 0.7]}),
        ("#c,id,x\nX,rs1,1\n2,2:7,3\n", {"#c": ["X", "2"], "id": ["rs1", "2:7"], "x": [1, 3]}),
        ("#id,t,x\na,2020,\nb,2020,1\n", {"#id": ["a", "b"], "t": [2020] * 2, "x": [None, 1]}),
        ("#id,team\na,red\nb,red\n", {"#id": ["a", "b"], "team": ["red", "red"]}),
        ("my score\n1.5\n2\n", {"my score": [1.5, 2]}),
        ("# x y\n1 0.5\n2 0.7\n", {"x": [1, 2], "y": [0.5, 0.7]}),
        ("# made\nid,2019,2020\na,1,2\n", {"id": ["a"], "2019": [1], "2020": [2]}),
    ],
)
def test_a_header_or_an_id_may_start_like_a_comment(write, text, columns):
    assert load(write(text)).data == columns


IDS = st.sampled_from(["u{}", "{}", "Site {} North", "#{}", "Test: {}", "St. Ann {}", "Note {}"])
NUMBERS = st.sampled_from(["0", "17", "-0.25", "3.5e-3", "2019", "NA"])


@st.composite
def tables(draw):
    """A delimiter, and rows with a header."""
    name, width = draw(IDS), draw(st.integers(2, 5))
    values = draw(st.lists(st.lists(NUMBERS, min_size=width, max_size=width), min_size=3))
    rows = [[name.format(i), f"{i}.5", *row] for i, row in enumerate(values)]
    return draw(st.sampled_from(",;\t| ")), [["id", *"abcdef"[: width + 1]], *rows]


def lines_of(rows, delimiter, padding=0):
    lines = as_text(rows, delimiter=delimiter, lineterminator="\n").splitlines(keepends=True)
    if '"' in "".join(lines):
        return lines
    return [line.replace(delimiter, delimiter + " " * padding) for line in lines]


def notes_in(delimiter, choices):
    def spelled(text):
        is_fields = ",," in text or (", " not in text and not text.startswith('"'))
        return text.replace(",", delimiter) if is_fields else text

    plain = [text for text in choices if ",," not in text and "Rows:" not in text]
    return st.sampled_from(["", *map(spelled, plain)])


@pytest.mark.slow
@settings(SEEDED, max_examples=80)
@given(table=tables(), padding=st.integers(0, 3), size=st.integers(60, 900), data=st.data())
def test_a_footer_comments_and_padding_never_change_the_rows(
    write, monkeypatch, table, padding, size, data
):
    delimiter, rows = table
    plain = load(write(as_text(rows)), labels=["id"]).data
    assert len(plain["id"]) == len(rows) - 1
    above = data.draw(notes_in(delimiter, COMMENTS[:-1]))
    # Among ids that start with #, such a line could be a row.
    footers = [text for text in FOOTERS if text[:2] != "#a" or rows[1][0] != "#0"]
    below = data.draw(notes_in(delimiter, footers))
    cut_every(monkeypatch, size)
    path = write(above + "".join(lines_of(rows, delimiter, padding)) + below)
    assert load(path, labels=["id"]).data == plain


@pytest.mark.slow
@settings(SEEDED, max_examples=80)
@given(table=tables(), padding=st.integers(0, 3), data=st.data())
def test_a_row_cut_short_is_refused_wherever_it_is(write, table, padding, data):
    delimiter, rows = table
    lines = lines_of(rows, delimiter, padding)
    place = data.draw(st.sampled_from([1, 2, len(lines) - 1]))
    without_last_field = lines[place].rpartition(delimiter)[0].rstrip()
    lines[place] = without_last_field[: data.draw(st.integers(1, len(without_last_field)))] + "\n"
    below = data.draw(notes_in(delimiter, FOOTERS))
    with pytest.raises(InputError):
        load(write("".join(lines) + below), ["a"], numeric=["a"])
