"""Schemaless files as typed partitions: parse once, survey the text, decide types, convert."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate
from typing import Any, Generic, TypeVar

import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed
from fsspec import AbstractFileSystem

from ebdask.base.arrays import Sized
from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, shared, task
from ebdask.io.read.files import FILES_PER_TASK, InputFile, in_batches
from ebdask.io.read.schemas import Headers
from ebdask.io.read.source import Source, Wanted
from ebdask.io.read.text.blocks import Block, fits
from ebdask.io.read.text.streams import Cursor
from ebdask.io.read.text.table.names import Names, as_asked
from ebdask.io.read.text.table.notes import UNCERTAIN_FOOTER
from ebdask.io.read.values.decide import Rule, decide
from ebdask.io.read.values.numbers import POINT_IN_DOUBT
from ebdask.io.read.values.survey import Survey, merge_surveys, survey, tidy
from ebdask.options.reading import ReadOptions

IN_DOUBT = re.compile(f"-?{POINT_IN_DOUBT}")
TOTAL = re.compile(r'[\s,;|"]*((grand )?totals?|sum|overall):? *($|[\t,;|"])', re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What opening one file tells. A file with nothing in it has no columns."""

    file: InputFile
    names: Names = ()
    #: Sentences by topic. Of many files, the first speaks for a topic.
    notes: Mapping[str, str] = field(default_factory=dict)
    #: None until the whole file has been scanned.
    blocks: tuple[Block, ...] | None = ()
    seekable: bool = True
    delimiter: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(spellings[0] for spellings in self.names)

    def ends_with(self, block: Block) -> bool:
        return block in (self.blocks or ())[-1:]


@dataclass(frozen=True)
class Cells:
    """The wanted columns of one block, as text."""

    columns: dict[str, pa.Array]
    rows: int
    notes: Mapping[str, str] = field(default_factory=dict)


FileLayout = TypeVar("FileLayout", bound=Layout)


@dataclass(frozen=True)
class Reader(ABC, Generic[FileLayout]):
    filesystem: AbstractFileSystem
    options: ReadOptions

    #: Whether the format leaves out a column that has no values.
    omits_empty_columns = False

    @abstractmethod
    def inspect(self, file: InputFile) -> FileLayout:
        """The file's columns, reading no more than is needed to know them."""

    def cut(self, layout: FileLayout) -> FileLayout:
        """With its blocks, for a layout that has none yet."""
        return layout

    @abstractmethod
    def read(
        self,
        layout: FileLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        """The columns at `positions`, without the rows that are wholly empty."""

    def bytes_of(self, layout: FileLayout, block: Block, cursor: Cursor) -> bytes:
        stay_open = not layout.seekable and not layout.ends_with(block)
        data = cursor.read(
            self.filesystem, layout.file, self.options.encoding, block.span, stay_open=stay_open
        )
        return data.removesuffix(b"\x1a")


def note_on_total(last_row: str, name: str) -> dict[str, str]:
    """A row of totals looks like any other, and no row is ever dropped."""
    if not (match := TOTAL.match(last_row)):
        return {}
    return {
        "total": f"The last row of {name} starts with {match[1]!r}, and is read as one more unit. "
        "If it sums up the others, leave it out with option 'where' or 'last_row'."
    }


def note_on_last_row(last_row: int | None, name: str) -> dict[str, str]:
    if last_row is None:
        return {}
    return {"footer": f"Option 'last_row' left out anything below row {last_row:,} of {name}."}


def beyond_doubt(number: str) -> str:
    """A number that the format typed as one, spelled so that 1.234 cannot pass for thousands."""
    return number + "0" if number[-4:-3] == "." and IN_DOUBT.fullmatch(number) else number


@dataclass(frozen=True)
class Piece:
    """One block of one file, and where the wanted columns are in it."""

    layout: Layout
    block: Block
    positions: Mapping[str, int]

    @property
    def continues_stream(self) -> bool:
        """Whether it is best read by whatever read the block before it."""
        return not self.layout.seekable and self.block != (self.layout.blocks or ())[0]


@dataclass(frozen=True)
class Parsed(Sized):
    """A partition whose columns are still text."""

    table: pa.Table
    origins: list[tuple[str, int]]
    notes: dict[str, str]


@dataclass(frozen=True)
class TextSurvey:
    rows: list[int]
    notes: dict[str, str]
    surveys: dict[str, Survey]
    #: The columns with a value that is not in square brackets.
    unbracketed: set[str]


class TextDataset:
    def __init__(
        self,
        files: Sequence[InputFile],
        folder_types: Mapping[str, pa.DataType],
        reader: Reader[Any],
        expected: Collection[str],
        engine: Engine,
    ) -> None:
        """A column with several names takes the one that is `expected`."""
        self._folder_types, self._reader, self._engine = folder_types, reader, engine
        batches = in_batches(files, lambda file: file.size)
        layouts = Partitions.of(engine, _inspect, batches, reader).collect()
        named = cache(lambda names: tuple((name,) for name in as_asked(names, expected)))
        filled = (layout for batch in layouts for layout in batch if layout.names)
        self._layouts = [replace(layout, names=named(layout.names)) for layout in filled]
        if not self._layouts:
            raise InputError(f"File {files[0].name} is empty: it has no header and no rows.")
        self.headers = Headers((layout.file, layout.columns) for layout in self._layouts)
        self.columns = list(dict.fromkeys([*self.headers.stored, *folder_types]))
        # JSON's objects are flattened as they are read.
        self.structs: Mapping[str, pa.DataType] = {}

    def load(self, wanted: Wanted) -> Source:
        absences = self.headers.check(wanted, may_lack_numbers=self._reader.omits_empty_columns)
        self._cut_into_blocks()
        parsed = self._parse(wanted).keep()
        found = parsed.reduce(_survey, _merge, wanted, self._reader.options.date_order)
        delimiters = {layout.delimiter for layout in self._layouts}
        from_folders = {
            key: Rule("cast", kind)
            for key, kind in self._folder_types.items()
            if key not in self.headers.stored
        }
        surveys = {name: s for name, s in found.surveys.items() if name not in from_folders}
        decided, decisions = decide(surveys, wanted, self._reader.options, delimiters)
        rules = {name: from_folders.get(name) or decided[name] for name in wanted.columns}
        starts = [0, *accumulate(found.rows)]
        topics = _first_on_each_topic([*(layout.notes for layout in self._layouts), found.notes])
        doubt = topics.pop(UNCERTAIN_FOOTER, None)
        return Source(
            pa.schema([(name, rule.type) for name, rule in rules.items()]),
            parsed.map_with(_convert, starts[:-1], rules).keep(),
            starts[-1],
            (*topics.values(), *absences, *decisions),
            warnings=((UNCERTAIN_FOOTER, doubt),) if doubt else (),
            bracketed=frozenset(n for n, s in surveys.items() if s.filled) - found.unbracketed,
            coded=frozenset(name for name, s in surveys.items() if "withheld" in s.traits),
        )

    def _parse(self, wanted: Wanted) -> Partitions[Parsed]:
        reader, columns = shared(self._reader), shared(wanted)
        steps: list[Delayed] = []
        for pieces in _pack(self._pieces(wanted)):
            previous = steps[-1] if pieces and pieces[0].continues_stream else None
            steps.append(task(_parse_text, pieces, reader, columns, previous))
        return Partitions(self._engine, steps).map(_without_cursor)

    def _cut_into_blocks(self) -> None:
        uncut = [layout for layout in self._layouts if layout.blocks is None]
        batches = in_batches(uncut, lambda layout: layout.file.size)
        cuts = Partitions.of(self._engine, _cut, batches, self._reader).collect()
        scanned = (layout for batch in cuts for layout in batch)
        self._layouts = [next(scanned) if old.blocks is None else old for old in self._layouts]

    def _pieces(self, wanted: Wanted) -> Iterator[Piece]:
        for layout in self._layouts:
            positions = self.headers.positions(layout.columns, wanted.columns)
            blocks = layout.blocks or ()
            # A task needs to know only which blocks are the first and the last.
            brief = replace(layout, blocks=blocks[:1] + blocks[-1:])
            yield from (Piece(brief, block, positions) for block in blocks)


def _inspect(files: Sequence[InputFile], reader: Reader[Any]) -> list[Layout]:
    return [reader.inspect(file) for file in files]


def _cut(layouts: Sequence[Layout], reader: Reader[Any]) -> list[Layout]:
    return [reader.cut(layout) for layout in layouts]


def _pack(pieces: Iterator[Piece]) -> Iterator[list[Piece]]:
    packed: list[Piece] = []
    size = lines = 0
    for piece in pieces:
        size, lines = size + len(piece.block.span), lines + piece.block.lines
        if packed and (not fits(size, lines) or len(packed) == FILES_PER_TASK):
            yield packed
            packed, size, lines = [], len(piece.block.span), piece.block.lines
        packed.append(piece)
    yield packed


def _parse_text(
    pieces: Sequence[Piece],
    reader: Reader[Any],
    wanted: Wanted,
    previous: tuple[Parsed, Cursor] | None,
) -> tuple[Parsed, Cursor]:
    cursor = previous[1] if previous else Cursor()
    parts: dict[str, list[pa.Array]] = {name: [] for name in wanted.columns}
    origins, notes = [], []
    for piece in pieces:
        cells = reader.read(piece.layout, piece.block, piece.positions, wanted.labels, cursor)
        in_folders = piece.layout.file.hive_values
        for name, arrays in parts.items():
            if name in cells.columns:
                arrays.append(cells.columns[name])
            else:
                arrays.append(pa.repeat(pa.scalar(in_folders.get(name), pa.string()), cells.rows))
        origins.append((piece.layout.file.name, cells.rows))
        notes.append(cells.notes)
    # An id may well equal a code such as 9999, and is never missing.
    missing = {name: () if name in wanted.ids else reader.options.missing for name in parts}
    columns = {
        name: tidy(pa.chunked_array(arrays, pa.string()).combine_chunks(), missing[name])
        for name, arrays in parts.items()
    }
    return Parsed(pa.table(columns), origins, _first_on_each_topic(notes)), cursor


def _without_cursor(step: tuple[Parsed, Cursor]) -> Parsed:
    return step[0]


def _survey(parsed: Parsed, wanted: Wanted, date_order: str | None) -> TextSurvey:
    surveys = {
        name: survey(
            parsed.table[name].combine_chunks(),
            is_label=name in wanted.labels,
            is_numeric=name in wanted.numeric,
            date_order=date_order,
        )
        for name in wanted.columns
    }
    unbracketed = {name for name in wanted.columns if not _is_bracketed(parsed.table[name])}
    return TextSurvey([sum(rows for _, rows in parsed.origins)], parsed.notes, surveys, unbracketed)


def _is_bracketed(texts: pa.ChunkedArray) -> bool:
    """The first few values spare most columns the search."""
    matches = (pc.match_substring_regex(some, r"(?s)^(\[.*\])?$") for some in (texts[:20], texts))
    return all(pc.all(found, min_count=0).as_py() for found in matches)


def _merge(parts: list[TextSurvey]) -> TextSurvey:
    return TextSurvey(
        [rows for part in parts for rows in part.rows],
        _first_on_each_topic([part.notes for part in parts]),
        {name: merge_surveys([part.surveys[name] for part in parts]) for name in parts[0].surveys},
        set().union(*(part.unbracketed for part in parts)),
    )


def _convert(parsed: Parsed, first_row: int, rules: Mapping[str, Rule]) -> Chunk:
    columns = {
        name: rule.apply(parsed.table[name].combine_chunks()) for name, rule in rules.items()
    }
    return Chunk(pa.table(columns), first_row, parsed.origins)


def _first_on_each_topic(notes: Sequence[Mapping[str, str]]) -> dict[str, str]:
    first: dict[str, str] = {}
    for topic, sentence in (item for each in notes for item in each.items()):
        first.setdefault(topic, sentence)
    return first
