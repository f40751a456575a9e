"""JSON Lines: one object on each line.

Arrow's parser is not used: it rounds long integers, and refuses a key whose type varies.
"""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ebdask.base.errors import InputError
from ebdask.io.read.files import InputFile
from ebdask.io.read.text.blocks import Block, joined, whole_records
from ebdask.io.read.text.dataset import Cells, Layout, Reader, beyond_doubt
from ebdask.io.read.text.streams import Cursor, Decoder, open_text
from ebdask.io.read.text.table.names import check_width, column_names

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class JsonLayout(Layout):
    #: The columns as the file spells them.
    keys: tuple[str, ...] = ()


class _RepeatedKeyError(Exception):
    pass


class JsonLinesReader(Reader[JsonLayout]):
    omits_empty_columns = True

    def inspect(self, file: InputFile) -> JsonLayout:
        """A key may first appear on the last line, so the whole file is read."""
        keys: dict[str, None] = {}
        runs = []
        decoder = Decoder(file.name, self.options.encoding)
        with open_text(self.filesystem, file, self.options.encoding) as text:
            for run, data in whole_records(text, file.name, 1, None):
                runs.append(run)
                for record in _records(data, run.first_line, file.name, decoder, CHECKING):
                    if not record.keys() <= keys.keys():
                        keys.update(dict.fromkeys(record))
                        check_width(len(keys), file.name)
        return JsonLayout(
            file=file,
            names=column_names([list(keys)], 0, file.name) if keys else (),
            notes={**decoder.notes, **_near_twins(list(keys), file.name)},
            blocks=joined(runs),
            seekable=text.seekable,
            keys=tuple(keys),
        )

    def read(
        self,
        layout: JsonLayout,
        block: Block,
        positions: Mapping[str, int],
        labels: frozenset[str],
        cursor: Cursor,
    ) -> Cells:
        name = layout.file.name
        data = self.bytes_of(layout, block, cursor)
        keys = [layout.keys[place] for place in positions.values()]
        decoder = Decoder(name, self.options.encoding)
        rows = [
            tuple(map(record.get, keys))
            for record in _records(data, block.first_line, name, decoder, PLAIN)
        ]
        columns = {
            column: _column([row[place] for row in rows], column in labels)
            for place, column in enumerate(positions)
        }
        return Cells(columns, len(rows))


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise _RepeatedKeyError(Counter(key for key, _ in pairs).most_common(1)[0][0])
    return record


# Numbers are kept as typed. They come as bytes, which tells them from strings.
AS_TYPED: dict[str, Any] = dict.fromkeys(("parse_float", "parse_int", "parse_constant"), str.encode)
PLAIN = json.JSONDecoder(strict=False, **AS_TYPED)
CHECKING = json.JSONDecoder(strict=False, object_pairs_hook=_without_repeats, **AS_TYPED)


def _records(
    data: bytes, first_line: int, name: str, decoder: Decoder, parser: json.JSONDecoder
) -> Iterator[Record]:
    for line, raw in enumerate(data.splitlines(), first_line):
        text = decoder.text(raw, f"line {line}").strip("\ufeff\x1a\x1e \t")
        if not text:
            continue
        try:
            record, end = parser.raw_decode(text)
            if not isinstance(record, dict) or end < len(text):
                raise ValueError
            yield dict(_flattened(record, "")) if text.count("{") > 1 else record
        except _RepeatedKeyError as error:
            raise InputError(
                f"Line {line} of {name} has the key {error.args[0]!r} twice. Remove one."
            ) from None
        except (ValueError, RecursionError):
            raise InputError(
                f"Line {line} of {name} is not one whole JSON object: {text[:60]!r}. The file is "
                "truncated or malformed, or is not JSON Lines, which has one object on each line."
            ) from None


def _flattened(record: Record, prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _column(values: list[Any], is_label: bool) -> pa.Array:
    texts = [_text(value, is_label) for value in values]
    try:
        return pa.array(texts, pa.string())
    except UnicodeEncodeError:
        # JSON can spell half of a surrogate pair, which UTF-8 cannot.
        escaped = [text and text.encode(errors="backslashreplace") for text in texts]
        return pa.array(escaped, pa.string())


def _text(value: Any, is_label: bool) -> str | None:
    if isinstance(value, bytes):
        if is_label:
            return None if value == b"NaN" else value.decode()
        return None if value == b"NaN" else beyond_doubt(value.decode())
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, default=json.loads)


def _near_twins(keys: list[str], name: str) -> dict[str, str]:
    first: dict[str, str] = {}
    for key in keys:
        if (twin := first.setdefault(key.strip().casefold(), key)) != key:
            return {"keys": f"{name} has both {twin!r} and {key!r}, read as separate columns."}
    return {}
