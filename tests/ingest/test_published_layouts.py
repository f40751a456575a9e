"""Notes, comments, headers of two rows, padding and stacked tables, as text and as sheets."""

import csv
import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import ebdask
from ebdask.errors import InputError
from tests.ingest.reading import load
from tests.ingest.test_properties import SEEDED, as_text, cut_every

HEADER, ROWS = "area,rate,se\n", "Ayr,1.5,0.25\nNew Deer,2.5,0.5\nOban,3.5,0.75\n"
TABLE = HEADER + ROWS
EXPECTED = {"area": ["Ayr", "New Deer", "Oban"], "rate": [1.5, 2.5, 3.5], "se": [0.25, 0.5, 0.75]}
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


@pytest.fixture(params=["text", "sheet"])
def either(request, write, tmp_path):
    """Saves comma-separated text as it is, or as a spreadsheet would hold it."""

    def as_sheet(text):
        book = Workbook()
        for line in text.splitlines():
            is_prose = ", " in line and not line.startswith('"')
            book.active.append(
                [line] if is_prose else [c or None for c in next(csv.reader([line]))]
            )
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write if request.param == "text" else as_sheet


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


def test_rows_may_all_omit_their_last_fields(write):
    loaded = load(write("area,rate,se,flag,goal\n" + ROWS))
    assert loaded.data == EXPECTED | {"flag": [None] * 3, "goal": [None] * 3}
    assert "from 'flag' on are read as empty" in loaded.notes


@pytest.mark.parametrize(
    "text",
    [
        "area,rate,se,flag\n" + ROWS + "Wick,4\n",
        "area,rate,se,flag\n" + ROWS + "Wick, Bay,4,1\n",
        "area,rate,se,flag\nWick,4,1,low\n" + ROWS,
        "area,rate, crude,se\n" + ROWS,
        "area,rate (USD,2020),se\n" + ROWS,
    ],
)
def test_but_not_only_some_of_them(write, text):
    with pytest.raises(InputError, match=r"Line \d of table.csv has"):
        load(write(text))


def test_a_row_of_labels_gives_each_column_a_second_name(either):
    path = either('GEO,B1E,B1M\nArea,"Income,median",Margin\n' + ROWS)
    assert list(load(path).data.values()) == list(EXPECTED.values())
    for id_, estimate in (("GEO", "B1E"), ("area", "Income,median")):
        result = ebdask.shrink(path, id=id_, estimate=estimate, se="B1M", where="B1M > 0")
        assert result.to_pandas().estimate.tolist() == EXPECTED["rate"]
        assert result.model.score(path).to_pandas().columns[0].lower() == id_.lower()


@pytest.mark.parametrize("code", ["*****", "(X)"])
def test_labels_are_found_above_a_column_of_codes(either, code):
    rows = "".join(f"05US{n},{n + 900},{code}\n" for n in range(12))
    path = either(f"GEO,B1E,B1M\nGeography,Estimate!!Total,Margin!!Total\n{rows}")
    assert load(path).data["B1E"] == list(range(900, 912))


@pytest.mark.parametrize(
    "text",
    [
        " id | x | se \n----+---+----\n a | 1 | 2\n b | 3 | 4\n(2 rows)\n",
        "+--+-+--+\n|id|x|se|\n+--+-+--+\n|a|1|2|\n|b|3|4|\n+--+-+--+\n",
        "| id | x | se |\n| --- | ---: | ---: |\n| a | 1 | 2 |\n| b | 3 | 4 |\n",
        "id    x    se\n---   -    --\na     1    2\nb     3    4\n",
    ],
)
def test_a_line_under_the_header_is_no_row(write, text):
    loaded = load(write(text), ["id", "x", "se"])
    assert loaded.data == {"id": ["a", "b"], "x": [1, 3], "se": [2, 4]}
    assert "a line under the header" in loaded.notes


def test_dashes_for_missing_numbers_are_a_row(either):
    assert load(either("x,se\n---,---\n1,2\n3,4\n")).data == {"x": [None, 1, 3], "se": [None, 2, 4]}


def test_the_advice_on_unquoted_row_names_works(write):
    text = "logFC\tse\nTP53\t1.5\t2\nMYC\t3\t4\n"
    with pytest.raises(InputError, match="add a name for them at the start of the header"):
        load(write(text))
    assert load(write(f"gene\t{text}")).data["logFC"] == [1.5, 3]


@pytest.mark.parametrize(
    "row",
    [
        "u0,oops,1",
        "u0,oops,bad",
        "Wick,oops,oops",
        "Wick,**,(X)",
        "Wick,x,F",
        "Wick,Too Few to Report,Not Calculated",
        "Wick,12 €,¥3",
        "Wick,12 kg,3 kg",
        "Wick,-Inf,Inf",
        "Wick,<0.1,<0.01",
        "Wick,Ref,(ref)",
        "Wick,0.5**,0.1*",
        "Wick,2.5 (Unreliable),1 (Unreliable)",
    ],
)
def test_a_first_row_with_bad_values_is_no_row_of_labels(either, row):
    assert len(load(either(f"id,x,se\n{row}\nu1,1,2\nu2,3,4\n")).table) == 3


@pytest.mark.parametrize("header_row", [None, 2, 3])
@pytest.mark.parametrize(
    ("upper", "lower", "names"),
    [
        ("State,2023,,2022,", ",Mean,SE,Mean,SE", ["2023 Mean", "2023 SE", "2022 Mean", "2022 SE"]),
        (",Men,Men,All,All", "State,Mean,SE,Mean,SE", ["Men Mean", "Men SE", "All Mean", "All SE"]),
        (
            "State,Mean,,SE,",
            ",2022,2023,2022,2023",
            ["Mean 2022", "Mean 2023", "SE 2022", "SE 2023"],
        ),
    ],
)
def test_merged_headers_are_joined(either, upper, lower, names, header_row):
    path = either(f"Incomes\n{upper}\n{lower}\nOhio,1,2,3,4\nUtah,5,6,7,8\n")
    columns = [["Ohio", "Utah"], [1, 5], [2, 6], [3, 7], [4, 8]]
    expected = dict(zip(["State", *names], columns, strict=True))
    assert load(path, header_row=header_row).data == expected


@pytest.mark.parametrize("first", ["", "Notes,"])
def test_a_row_of_units_is_part_of_the_header(either, first):
    lines = [HEADER.strip(), ",%,%", *ROWS.splitlines()]
    text = first + f"\n{first[-1:]}".join(lines)
    assert load(either(text), list(EXPECTED)).data == EXPECTED


def test_a_header_of_three_rows(either):
    header = "Label,Ohio,,,,Utah,\n,Men,,All,,All,\n,Mean,SE,Mean,SE,Mean,SE\n"
    found = load(either(header + "Rent,1,2,3,4,5,6\nWage,7,8,9,1,2,3\n")).data
    assert (found["Ohio All SE"], found["Utah All Mean"]) == ([4, 1], [5, 2])


def test_repeated_names_are_numbered(either):
    path = either("area,se,se\n" + ROWS)
    assert load(path).data["se_2"] == EXPECTED["se"]
    with pytest.raises(InputError, match="'se' could mean 'se_1' or 'se_2'"):
        ebdask.shrink(path, estimate="se", se=1)


def test_stacked_tables_are_named_and_either_can_be_chosen(either):
    path = either(f"Crude\n{TABLE}Source: Registry\n\nAdjusted\n{HEADER}Ayr,9,1\nOban,8,1\n")
    with pytest.raises(InputError, match=r"'Crude'.*'Adjusted'.*'header_row' to 2 .* to 9 for"):
        load(path)
    first = load(path, header_row=2)
    assert first.data == EXPECTED
    assert "Another starts at row 9" in first.notes
    assert load(path, header_row=9).data["rate"] == [9, 8]


@pytest.mark.parametrize(
    "second", ["site,odds,sd\nA,9,1\nB,8,1", "site,odds,sd,n\nA,9,1,5\nB,8,1,5"]
)
def test_a_table_with_other_names_below(either, second):
    path = either(f"{TABLE}\n{second}\n")
    with pytest.raises(InputError, match=r"'last_row' to 4 for the first, or 'header_row' to 6"):
        load(path)
    assert load(path, list(EXPECTED), last_row=4).data == EXPECTED
    assert load(path, header_row=6).data["odds"] == [9, 8]


def test_a_second_table_headed_by_years_is_no_row(either):
    with pytest.raises(InputError, match="'header_row' to 7 for the next"):
        load(either(f"{TABLE},,\nWomen,,\narea,2022,2023\n{ROWS}"))


def test_missing_says_that_a_first_row_of_words_is_data(either):
    path = either(f"{HEADER}Wick,pending,unknown\n{ROWS}")
    assert len(load(path, missing=["pending", "unknown"]).table) == 4


def test_joined_files_lose_no_rows_to_header_row(either):
    with pytest.raises(InputError, match=r"Row 5 .* repeats the header"):
        load(either(TABLE + TABLE), header_row=1)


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
