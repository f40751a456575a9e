import zipfile
from datetime import date

import pytest
import xlsxwriter
from openpyxl import Workbook

from ebdask.base.errors import InputError
from ebdask.io.read.text.workbook import MAX_HELD_BYTES, MAX_UNPACKED_BYTES
from tests.io.read.reading import load

ROWS = [["id", "lift"], [1, 1.234], [2, 2.345], [3, 3.456]]
EXPECTED = {"id": [1, 2, 3], "lift": [1.234, 2.345, 3.456]}


def workbook(**sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def save(tmp_path):
    def save(book):
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_cells_of_every_kind_below_a_title(save):
    book = workbook(
        data=[
            ["Results"],
            [],
            ["id", " lift ", "day", "on", "country"],
            [7, 1.234, date(2024, 1, 2), True, "NA"],
            [],
            ["010", "0,5", "2024-01-03", False, "US"],
            [12, "#DIV/0!", None, None, None],
        ]
    )
    book["data"]["A4"].number_format = "000"
    assert load(save(book), labels=["id"]).data == {
        "id": ["007", "010", "12"],
        "lift": [1.234, 0.5, None],
        "day": [date(2024, 1, 2), date(2024, 1, 3), None],
        "on": [True, False, None],
        "country": ["NA", "US", None],
    }


def test_the_one_visible_table_is_found_among_other_sheets(save):
    book = workbook(about=[["Made in March"]], old=ROWS, data=ROWS, blank=[])
    book["old"].sheet_state = "hidden"
    loaded = load(save(book))
    assert loaded.data == EXPECTED
    assert "sheet 'data'" in loaded.notes


def test_several_tables_need_the_option(save):
    path = save(workbook(march=[*ROWS, [4, 0]], april=ROWS))
    with pytest.raises(InputError, match=r"'march', 'april'.*option 'sheet'"):
        load(path)
    with pytest.raises(InputError, match="Did you mean 'april'"):
        load(path, sheet="apil")
    assert load(path, sheet="April").data == EXPECTED


def test_a_formula_without_a_result_is_not_taken_for_missing(save):
    path = save(workbook(data=[*ROWS, [4, "=B2*2"]]))
    with pytest.raises(InputError, match=r"Cell B5 .* formula"):
        load(path)
    assert load(path, ["id"]).data["id"] == [1, 2, 3, 4]


def test_a_stray_distant_cell_is_harmless(save):
    book = workbook(data=ROWS)
    book["data"]["XFD50000"] = "x"
    assert load(save(book)).data == EXPECTED


def test_a_truncated_workbook_is_named(save, write):
    content = save(workbook(data=ROWS)).read_bytes()
    with pytest.raises(InputError, match=r"cut\.xlsx is truncated"):
        load(write(content[:-200], "cut.xlsx"))


def test_text_saved_under_a_workbook_name_is_read(write):
    assert load(write("a,b\n1,2\n", "export.xlsx")).data == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    ("part", "limit"),
    [("xl/worksheets/sheet2.xml", MAX_UNPACKED_BYTES), ("xl/strings.xml", MAX_HELD_BYTES)],
)
def test_an_oversized_workbook_is_refused(save, part, limit):
    path = save(workbook(data=ROWS))
    with (
        zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open(part, "w") as member,
    ):
        for _ in range(limit >> 20):
            member.write(b" " * 2**20)
    with pytest.raises(InputError, match=f"limit of {limit >> 20} MiB"):
        load(path)


def test_a_long_text_counts_for_each_cell_that_repeats_it(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "small.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, list("abcdefghijk"))
        for row in range(1, 900):
            sheet.write_row(row, 0, [row, *["a" * 32_000] * 10])
    assert path.stat().st_size < 50_000
    with pytest.raises(InputError, match="limit of 256 MiB of text in a sheet's cells"):
        load(path)


def test_a_row_of_totals_is_noted(save):
    assert "starts with 'Total'" in load(save(workbook(data=[*ROWS, ["Total", 7]]))).notes
