"""Text whose fields are parted by one space or many."""

import pytest

from ebdask.base.errors import InputError
from tests.io.read.reading import load


@pytest.mark.parametrize(
    "text",
    [
        "id x se\na 1.5 2\nb -3 4\n",
        " id     x   se \n  a   1.5    2 \n  b    -3    4 \n",
        "id x se\r\na\t1.5\t2\r\nb\t-3\t4\r\n",
        "id x se\na 1,5 2\nb -3 4\n",
        "Results by site\n\nid x se\na 1.5 2\nb -3 4\n",
        '"id" "x" "se"\n"a"   1.5 2\n"b" -3 4\n',
        "Results of the second run, by site\n\nid  x  se\na  1.5  2\nb  -3  4\n# done in 3 s\n",
    ],
)
def test_fields_parted_by_spaces(write, text):
    assert load(write(text, "plink.assoc")).data == {"id": ["a", "b"], "x": [1.5, -3], "se": [2, 4]}


@pytest.mark.parametrize("row", ["c      6", "c  5", "c  5  6  7", "c  5  6 700", "New York 5 6"])
def test_padding_hides_no_absent_or_extra_field(write, row):
    with pytest.raises(InputError, match="Line 4"):
        load(write(f"id  x  se\na  1  2\nb  3  4\n{row}\nd  7  8\n"))


@pytest.mark.parametrize("below", ["", "\nSource: Registry, 2023\n", "# done  in  March\n"])
@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("se", ["Ayr", "New Deer"]),
        ("std err", ["a", "b"]),
        ("std err", ["Site 1", "Site 2"]),
        ("se", ["A, UK", "B, UK"]),
    ],
)
def test_names_between_wide_gaps_may_hold_a_space(write, name, ids, below):
    rows = [("id", "x", name), (ids[0], 1.5, 2), (ids[1], -3, 4)]
    loaded = load(write("".join(f"{a:10}{b:>6}{c:>9}\r\n" for a, b, c in rows) + below))
    assert loaded.data == {"id": ids, "x": [1.5, -3], name: [2, 4]}
    assert "two or more spaces" in loaded.notes


def test_in_a_tight_table_one_space_is_enough(write):
    text = "id   n standard_error\n a 3.5            1.5\n b 7.5           12.5\n"
    assert load(write(text)).data == {
        "id": ["a", "b"],
        "n": [3.5, 7.5],
        "standard_error": [1.5, 12.5],
    }


def test_the_advice_on_a_late_name_with_a_space_works(write):
    path = write("id  x  se\n" + "a  1  2\n" * 150 + "New Deer  3  4\n")
    with pytest.raises(InputError, match="set option 'delimiter' to 'spaces'"):
        load(path)
    assert load(path, delimiter="spaces").data["id"][-2:] == ["a", "New Deer"]
    with pytest.raises(InputError, match="Line 4"):
        load(write("id  x  se\nNew Deer  1  2\nAyr  3  4\nOban  5\n"), delimiter="spaces")
