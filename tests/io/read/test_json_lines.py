import gzip

import pytest

from ebdask.base.errors import InputError
from tests.io.read.reading import load

LINES = (
    '{"id": 18446744073709551615, "x": 1.234, "on": true}\n\n{"x": "2,5", "id": 7, "on": null}\n'
)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", LINES),
        ("a.json", LINES.replace("\n", "\r\n").encode("utf-16")),
        ("a.ndjson.gz", gzip.compress(LINES.encode("utf-8-sig"))),
        ("no_suffix", LINES),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_numbers_keep_their_digits_and_their_decimal_point(write, name, content):
    loaded = load(write(content, name), labels=["id"])
    assert loaded.data == {"id": [2**64 - 1, 7], "x": [1.234, 2.5], "on": [True, None]}


def test_a_key_or_a_type_may_first_appear_on_the_last_line(write, small_blocks):
    loaded = load(write('{"id": 1}\n' * 200 + '{"id": "007", "late": 2}', "a.jsonl"), labels=["id"])
    assert len(loaded.chunks) > 2
    assert loaded.data == {"id": ["1"] * 200 + ["007"], "late": [None] * 200 + [2]}


def test_nested_objects_become_dotted_columns(write):
    loaded = load(write('{"lift": {"mean": 0.5, "se": NaN}, "tags": [1, "a"]}', "a.jsonl"))
    assert loaded.data == {"lift.mean": [0.5], "lift.se": [None], "tags": ['[1, "a"]']}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n{"a": ', "Line 2 of a.jsonl is not one whole JSON object"),
        ('{"a": 1}{"a": 2}', "Line 1 "),
        ('[{"a": 1}]', "not JSON Lines"),
        ('{"a": 1, "a": 2}', "key 'a' twice"),
        ('{"a": ' + "[" * 100_000, "Line 1 "),
        ('{"a": "' + "x" * 5 * 2**20, "limit of 4 MiB"),
    ],
    ids=["truncated", "two objects", "array", "repeated key", "deep", "long"],
)
def test_broken_lines_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content, "a.jsonl"))
