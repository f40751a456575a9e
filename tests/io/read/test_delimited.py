import bz2
import csv
import gzip
import io
import lzma
import tracemalloc
import zipfile

import pyarrow as pa
import pytest

from ebdask.base.errors import InputError
from ebdask.io.read.text import streams
from ebdask.io.read.text.blocks import MAX_LINE_BYTES
from tests.io.read.reading import load

CLEAN = "id,town,lift\n1,Zürich,0.5\n2,Bern,-1.25\n3,Sion,2\n"
EXPECTED = {"id": [1, 2, 3], "town": ["Zürich", "Bern", "Sion"], "lift": [0.5, -1.25, 2.0]}


def zipped(data, names=("table.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": zipped,
}
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",Bern", ', "Bern"'),
    "title": "Results; draft, 2024\n\n" + CLEAN,
    "padded title": "Results,,\n,,\n" + CLEAN,
    "export details": "Author:,Ann\nRows:,3\n\n" + CLEAN,
    "group names": "Unit,Unit,Result\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n2", "\n\n  \n2") + "\n\n",
    "bare separators": CLEAN.replace("\n2", "\n,,\n2") + ",,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "empty columns in rows only": CLEAN.replace("\n", ",\n").replace("lift,", "lift"),
    "empty columns in header only": CLEAN.replace("lift", "lift,,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(write, form):
    assert load(write(FORMS[form]), list(EXPECTED)).data == EXPECTED


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed_files_are_read_and_truncated_ones_named(write, suffix):
    packed = COMPRESSORS[suffix](CLEAN.encode())
    assert load(write(packed, f"a.csv.{suffix}")).data == EXPECTED
    with pytest.raises(InputError, match=rf"b\.csv\.{suffix} is truncated"):
        load(write(packed[:-12], f"b.csv.{suffix}"))


def test_assumptions_are_noted(write):
    assert load(write(CLEAN)).notes == ""
    assert "Windows-1252. If 'Zürich' looks wrong" in load(write(FORMS["cp1252"])).notes
    assert "Row 3 of table.csv was taken as the header" in load(write(FORMS["title"])).notes


@pytest.mark.parametrize(
    ("town", "page"), [("Москва", "cp1251"), ("東京", "cp932"), ("北京", "gbk")]
)
def test_other_code_pages_need_naming_only_if_their_column_is_used(write, town, page):
    path = write(CLEAN.replace("Zürich", town).encode(page))
    with pytest.raises(InputError, match=r"column 'town'.*option 'encoding'"):
        load(path)
    assert load(path, encoding=page).data["town"] == [town, "Bern", "Sion"]
    assert load(path, ["lift"]).data["lift"] == EXPECTED["lift"]


@pytest.mark.parametrize("header", ['"","a","b"', '"a","b"'])
def test_row_names_from_r_become_a_first_column(write, header):
    loaded = load(write(f'{header}\n"x",NA,NA\n"y",1.5,2\n'))
    assert loaded.data == {"column_1": ["x", "y"], "a": [None, 1.5], "b": [None, 2]}


def test_a_file_without_a_header_does_not_lose_its_first_row(write):
    path = write("a,1.5,?\nb,2.5,3\n")
    with pytest.raises(InputError, match=r"no header.*'header_row'"):
        load(path)
    assert load(path, header_row=0).data["column_2"] == [1.5, 2.5]


def test_numbers_can_be_column_names(write):
    assert load(write("id,2019,2020\na,1,2\n")).data["2020"] == [2]
    assert load(write(",0,1\na,5,6\n")).data["1"] == [6]
    assert load(write("x\n\nid,0.25\na,1\n"), header_row=3).data["0.25"] == [1]


def test_a_row_empty_only_in_the_wanted_columns_is_kept(write):
    assert load(write("a,b\n1,x\n,y\n,\n3,z\n"), ["a"]).data == {"a": [1, None, 3]}


def test_a_header_alone_gives_no_rows(write):
    assert load(write("a,b\n")).data == {"a": [], "b": []}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n4,5", "Line 3 of table.csv has 2 fields.*truncated"),
        ("a,b\n1,2\n3,4,5\n", "Line 3 of table.csv has 3 fields.*quotes"),
        ("a,b\nx,1,5\ny,2,5\n", "Line 2 of table.csv has 3 fields"),
        ('a,b\n1,x\n2,"y\n3,z\n', "quote that opens on line 3"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "quote that opens on line 2"),
        ("", "is empty"),
        ("\n \n", "is empty"),
        (bytes(range(256)) * 9, "not a table of text"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or password-protected Excel"),
        (CLEAN.encode("utf-16")[:-1], "truncated, or is not utf-16"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "binary",
)
def test_broken_files_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        load(write(content))


def test_an_archive_of_several_files_is_refused(write):
    with pytest.raises(InputError, match="holds 2 files"):
        load(write(zipped(CLEAN, ["a.csv", "b.csv"]), "both.zip"))


def awkward_table(line_end="\n"):
    texts = ["two\nlines", 'say "hi", twice', "1,fake\r\n2,rows", "é" * 70, '"\n"', "plain"] * 20
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator=line_end, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [("id", "text"), *enumerate(texts)]
    )
    return buffer.getvalue(), {"id": list(range(len(texts))), "text": texts}


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_partitions_never_split_a_record(write, small_blocks, line_end, encoding, pack):
    text, expected = awkward_table(line_end)
    loaded = load(write(pack(text.encode(encoding))))
    assert len(loaded.chunks) > 10
    assert loaded.data == expected


def test_an_inch_mark_does_not_open_a_quote(write, small_blocks):
    loaded = load(write("size,note\n" + '5" disk,"a\nb"\n' * 99))
    assert loaded.data == {"size": ['5" disk'] * 99, "note": ["a\nb"] * 99}


def test_line_numbers_hold_in_late_partitions(write, small_blocks):
    with pytest.raises(InputError, match="Line 402 "):
        load(write("a,b\r\n" + '1,"x\r\ny"\r\n' * 200 + "3\r\n"))


def test_a_compressed_file_is_not_reopened_for_each_partition(write, small_blocks, monkeypatch):
    opened, original = [], streams._decompressed
    monkeypatch.setattr(streams, "_decompressed", lambda *a: opened.append(a) or original(*a))
    loaded = load(write(gzip.compress(awkward_table()[0].encode()), "once.csv.gz"))
    assert len(loaded.chunks) > 10
    # For the header, for the cuts and for the rows.
    assert [name for _, name in opened].count("once.csv.gz") == 3


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (b"", "Line 1 .* limit of 4 MiB"),
        (b"a,b\n" + b"1,2\n" * 30, "Line 32 .* limit of 4 MiB"),
        (b'a,b\n1,"', "quote that opens on line 2"),
    ],
    ids=["header", "row", "quote"],
)
def test_an_endless_line_is_refused_in_little_memory(write, start, message):
    path = write(gzip.compress(start) + gzip.compress(b"x" * 2**22) * 250, "bomb.csv.gz")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load(path)
        assert tracemalloc.get_traced_memory()[1] < 16 * MAX_LINE_BYTES
    finally:
        tracemalloc.stop()


def test_a_line_within_the_limit_is_read(write):
    long = "x" * (MAX_LINE_BYTES - 2)
    assert load(write(f"a,b\n1,{long}\n2,y\n")).data["b"] == [long, "y"]


def test_a_row_of_totals_is_kept_and_noted(write):
    loaded = load(write(CLEAN + ",Total,1.25\n,,\n"), ["lift"])
    assert loaded.data["lift"] == [0.5, -1.25, 2, 1.25]
    assert "last row of table.csv starts with 'Total'" in loaded.notes
