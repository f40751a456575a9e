"""Choose the listed files that a run opens, and open them with their format's reader."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import pyarrow as pa
from fsspec import AbstractFileSystem

from ebdask.base.arrow.structs import fields_of
from ebdask.base.errors import InputError, counted
from ebdask.engine.executor import Engine
from ebdask.io.read.files import FileList, InputFile
from ebdask.io.read.hive import folder_bounds, hive_types
from ebdask.io.read.parquet.dataset import ParquetDataset
from ebdask.io.read.schemas import folded
from ebdask.io.read.source import Dataset, Source, Wanted, Wrapper
from ebdask.io.read.typed.dataset import TypedDataset, TypedReader
from ebdask.io.read.unchanged import open_unchanged
from ebdask.io.read.where.pruning import may_match
from ebdask.io.read.where.rows import nothing_passes
from ebdask.io.read.where.terms import Term, columns_of
from ebdask.options.reading import ReadOptions

NEVER_DATA = re.compile(
    r"\.(md|rst|html|pdf|png|log|toml|ya?ml|ini|py|r|sql|ipynb|md5|sha\d*)$"
    r"|(^|/)(readme|license|manifest|thumbs)(\.txt|\.json|\.db)?$"
)
#: What writers and desktops leave beside the data.
MARKERS = re.compile(
    r"(^|/)(_SUCCESS|_(common_)?metadata$|_(committed|started)_|_spark_metadata/|~\$|\._|\.DS_Store)"
)
DATA_IF_ALONE = (".txt", ".json")
PARQUET, DELIMITED, JSON_LINES, WORKBOOK = "Parquet", "delimited text", "JSON Lines", "a workbook"
ARROW = "Arrow"
#: With pyreadstat's name for each.
PACKAGES = {
    "Stata": "dta",
    "SAS": "sas7bdat",
    "SAS transport": "xport",
    "SPSS": "sav",
    "SPSS portable": "por",
}
BY_SUFFIX = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), PARQUET),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), DELIMITED),
    **dict.fromkeys((".jsonl", ".ndjson"), JSON_LINES),
    **dict.fromkeys((".xlsx", ".xlsm"), WORKBOOK),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), ARROW),
    **{".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS transport"},
    **{".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable"},
}
BY_MARK = {
    rb"PAR1[\x00-\x08\x15]": PARQUET,
    rb"ARROW1\0|FEA1\0|\xff{4}": ARROW,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "Stata",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{3}": "SAS transport",
    rb"\$FL[23]@": "SPSS",
}
COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$")
UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"SQLite format": "an SQLite database",
    b"%PDF-": "a PDF",
    b"Obj\x01": "an Avro file",
}


def open_files(
    listed: FileList,
    options: ReadOptions,
    condition: Term | None,
    expected: Sequence[str],
    engine: Engine,
) -> Dataset:
    """Files whose folders' names rule out the condition are not opened."""
    files, notes = _data_files(listed.files)
    notes += _on_hidden_files(listed.hidden, files)
    types = hive_types(files)

    def opened(chosen: tuple[InputFile, ...]) -> Any:
        files = FileList(listed.filesystem, chosen)
        return open_format(files, types, options, condition, expected, engine)

    if condition is None:
        return _Listed(opened(files), notes)
    matches = may_match(condition, [folder_bounds(file, types) for file in files], types)
    # If none matches, one file must still show that the folders are to be believed.
    found = opened(chosen := tuple(compress(files, matches)) or files[:1])
    tested, keys = {folded(name) for name in columns_of(condition)}, set(map(folded, types))
    known = set(map(folded, [*found.columns, *fields_of(found.structs)]))
    # A stored column outranks a folder of its name, and may say more, such as the time of day.
    is_outranked = not (tested & keys).isdisjoint(map(folded, found.headers.stored))
    if len(chosen) < len(files) and (is_outranked or not tested <= known):
        return _Listed(opened(files), notes)
    if not (matches.any() or is_outranked) and tested <= known:
        raise nothing_passes(f"Option 'where' left out all {counted(len(files), 'file')}.")
    return _Listed(found, notes, len(files) - len(chosen))


@dataclass(frozen=True)
class _Listed(Wrapper):
    """A dataset with notes on the files that were left out."""

    notes: tuple[str, ...]
    unopened_files: int = 0

    def load(self, wanted: Wanted) -> Source:
        source = self.dataset.load(wanted)
        notes = (*self.notes, *source.notes)
        return replace(source, notes=notes, unopened_files=self.unopened_files)


def _data_files(files: tuple[InputFile, ...]) -> tuple[tuple[InputFile, ...], tuple[str, ...]]:
    """The files that hold rows, and a note on any documents left out."""
    possible = [file for file in files if not NEVER_DATA.search(file.name.lower())] or files
    chosen = [file for file in possible if suffix_of(file) not in DATA_IF_ALONE] or possible
    filled = tuple(file for file in chosen if file.size != 0)
    if not filled:
        raise InputError(f"File {chosen[0].name} is empty. Export it again.")
    notes = []
    if documents := sorted({file.name for file in files} - {file.name for file in chosen}):
        notes.append(
            f"Left out {counted(len(documents), 'non-data file')} (first: {documents[0]})."
        )
    if empty := [file.name for file in chosen if file.size == 0]:
        notes.append(f"Left out {counted(len(empty), 'empty file')} (first: {empty[0]}).")
    return filled, tuple(notes)


def _on_hidden_files(hidden: Sequence[InputFile], read: Sequence[InputFile]) -> tuple[str, ...]:
    """A note on those with the suffix of a data format, or of the files that are read."""
    suffixes = {*BY_SUFFIX, *map(suffix_of, read)} if hidden else set()
    names = [
        file.name
        for file in hidden
        if file.size and suffix_of(file) in suffixes and not MARKERS.search(file.name)
    ]
    if not names:
        return ()
    return (
        f"Left out {counted(len(names), 'data file')} whose name or folder starts with '_' or '.' "
        f"(first: {names[0]}).",
    )


def open_format(
    listed: FileList,
    folder_types: Mapping[str, pa.DataType],
    options: ReadOptions,
    condition: Term | None,
    expected: Sequence[str],
    engine: Engine,
) -> Dataset:
    kind = _common_format(listed.files, listed.filesystem, options)
    if kind == PARQUET:
        return ParquetDataset(listed, folder_types, condition, expected, engine)
    if kind == ARROW or kind in PACKAGES:
        typed = _typed_reader(kind, listed.filesystem, options)
        return TypedDataset(listed.files, folder_types, typed, engine)

    from ebdask.io.read.text import dataset, delimited, json_lines, workbook

    readers: dict[str, Any] = {
        DELIMITED: delimited.DelimitedReader,
        JSON_LINES: json_lines.JsonLinesReader,
        WORKBOOK: workbook.WorkbookReader,
    }
    reader = readers[kind](listed.filesystem, options)
    return dataset.TextDataset(listed.files, folder_types, reader, expected, engine)


def _typed_reader(kind: str, filesystem: AbstractFileSystem, options: ReadOptions) -> TypedReader:
    if kind == ARROW:
        from ebdask.io.read.typed.arrow_files import ArrowReader

        return ArrowReader(filesystem)
    from ebdask.io.read.typed.package_files import PackageReader

    return PackageReader(filesystem, PACKAGES[kind], options.encoding)


def suffix_of(file: InputFile) -> str:
    return posixpath.splitext(COMPRESSED.sub("", file.name.lower()))[1]


def _common_format(
    files: tuple[InputFile, ...], filesystem: AbstractFileSystem, options: ReadOptions
) -> str:
    """One file of each named format is looked at, and one whose name tells nothing."""
    samples: dict[str | None, InputFile] = {}
    for file in files:
        samples.setdefault(BY_SUFFIX.get(suffix_of(file)), file)
    found = {
        named if named == PARQUET else _by_content(file, named, filesystem, options): file
        for named, file in samples.items()
    }
    if len(found) > 1:
        listing = " but ".join(f"{file.name} is {kind}" for kind, file in found.items())
        raise InputError(
            f"The input mixes formats: {listing}. Choose one with a glob, such as 'folder/*.csv'."
        )
    return next(iter(found))


def _by_content(
    file: InputFile, named: str | None, filesystem: AbstractFileSystem, options: ReadOptions
) -> str:
    from ebdask.io.read.text.streams import open_text

    with open_unchanged(filesystem, file) as stream:
        magic = stream.read(16)
    for pattern, kind in BY_MARK.items():
        if re.match(pattern, magic):
            return kind
    if named == ARROW or named in PACKAGES:
        if COMPRESSED.search(file.name.lower()):
            raise InputError(f"File {file.name} is compressed, as only text may be. Unpack it.")
        return named
    if magic.startswith(b"PK\x03\x04") and not file.name.lower().endswith(".zip"):
        return WORKBOOK
    for mark, description in UNSUPPORTED.items():
        if magic.startswith(mark):
            raise InputError(
                f"File {file.name} is {description}, which cannot be read. "
                "Save it as Parquet, CSV or plain xlsx."
            )
    if named in (DELIMITED, JSON_LINES):
        return named
    with open_text(filesystem, file, options.encoding) as text:
        is_json = re.match(rb'\s*(\[\s*)?\{\s*["}]', text.read(4096))
    return JSON_LINES if is_json or suffix_of(file) == ".json" else DELIMITED
