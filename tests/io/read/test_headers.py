"""Headers of several rows, omitted fields and stacked tables, as text and as sheets."""

import pytest

import ebdask
from ebdask.base.errors import InputError
from tests.io.read.reading import EXPECTED, HEADER, ROWS, TABLE, load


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


@pytest.mark.parametrize(
    "titles",
    [
        "Region,All,Sex\n\n",
        "Date,2024-01-05,\nYear,2020,\n",
        "Run,7,3\n",
        "Report,Areas,\n2023,,\n",
    ],
)
def test_the_header_is_the_row_that_best_names_the_data(either, titles):
    assert load(either(titles + TABLE)).data == EXPECTED


def test_some_names_may_be_numbers(either):
    assert load(either("Draws\nterm,2.5%,97.5%,n\na,1.5,2.5,7\nb,3,4,8\n")).data["97.5%"] == [
        2.5,
        4,
    ]


def test_a_near_tie_is_refused_with_the_option_that_settles_it(either):
    path = either(",rate\narea,deaths\nAyr,1.5\nOban,2.5\n")
    with pytest.raises(InputError, match=r"two ways.*'header_row' to 1 or to 2"):
        load(path)
    assert load(path, header_row=2).data["deaths"] == [1.5, 2.5]
    assert load(path, header_row=1).data["column_1"] == ["area", "Ayr", "Oban"]


def test_a_half_empty_table_is_not_taken_for_the_titles_of_the_next(either):
    rows = "".join(f"u{n}{',' * (n % 5 + 1)}0.5{',' * (4 - n % 5)}\n" for n in range(10))
    with pytest.raises(InputError, match="tables one below another"):
        load(either(f"id,aa,bb,cc,dd,ee\n{rows}\nsite,ff,gg,hh,ii,jj\n{rows}"))


@pytest.mark.parametrize("detail", ["Setting {}:,1", "Setting {},1", "Setting {},15,", "#set{},1"])
def test_a_long_list_of_settings_is_no_table(either, detail):
    details = "".join(detail.format(letter) + "\n" for letter in "abcdefghijkl")
    assert len(load(either(f"{details}\n{HEADER}{ROWS * 10}")).table) == 30


@pytest.mark.parametrize("first", [",1987,2044", ",,2044"])
def test_counts_that_look_like_years_are_no_labels(either, first):
    assert len(load(either(f"shop,orders,visits\n{first}\nBute,150,900\nAyr,3,70\n")).table) == 3


@pytest.mark.parametrize("names", ["2019,2020r", "2020*,2021*", "6h,24h"])
def test_a_name_may_be_a_number_with_a_suffix(either, names):
    assert list(load(either(f"area,{names}\n{ROWS}")).data) == ["area", *names.split(",")]


def test_a_bad_value_after_a_break_starts_no_table(either):
    assert len(load(either(f"{TABLE}Perth,,\nLeith,closed,\n{ROWS}")).table) == 8
