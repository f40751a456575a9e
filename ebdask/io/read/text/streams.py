"""A file as a stream of UTF-8, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError
from ebdask.io.read.files import InputFile
from ebdask.io.read.unchanged import open_unchanged

#: Large enough to hide the cost of a call, and small beside a block.
PIECE_BYTES = 2**20
# UTF-32's marks come first, since one of them starts with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)
# Western text has an accent here and there. Other scripts, read as Windows-1252, give long runs
# of accents, or signs in the middle of a word.
NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[À-ÿ]{3}|[ƒ†‡ˆ‹›˜¤¦¨¬¯¶¸\ufffd]|[^\W\d][£¥¹³¼½¾±¿][^\W\d]"
    r"|^[^A-Za-z]*[^\x00-\x7f]{2}[^A-Za-z]*$"
)


class TextStream:
    """UTF-8 bytes, after any byte-order mark. Undeclared code pages pass through unchanged."""

    def __init__(self, stream: IO[bytes], name: str, encoding: str | None) -> None:
        self._name = name
        self._source = _decompressed(stream, name)
        self._is_compressed = self._source is not stream
        head = self._read_source(64)
        mark, self._encoding = _marked_encoding(head, encoding)
        self._mark_bytes = len(mark)
        is_utf8 = self._encoding in ("utf-8", "utf-8-sig")
        self._decoder = None if is_utf8 else codecs.getincrementaldecoder(self._encoding)()
        #: Whether any position can be reached without reading all before it.
        self.seekable = is_utf8 and not self._is_compressed
        self.position = 0
        self._buffer = self._transcoded(head[len(mark) :])

    def read(self, size: int) -> bytes:
        """Exactly `size` bytes, or fewer at the end."""
        pieces, held = [self._buffer], len(self._buffer)
        while held < size:
            piece = self._read_source(size - held + (0 if self._decoder is None else 4096))
            pieces.append(self._transcoded(piece))
            held += len(pieces[-1])
            if not piece:
                break
        data = b"".join(pieces)
        self._buffer = data[size:]
        self.position += min(size, held)
        return data[:size]

    def advance_to(self, position: int) -> None:
        if self.seekable:
            self._source.seek(self._mark_bytes + position)
            self._buffer, self.position = b"", position
        while self.position < position and self.read(min(position - self.position, PIECE_BYTES)):
            pass

    def _read_source(self, size: int) -> bytes:
        try:
            return bytes(self._source.read(size))
        except DAMAGE as error:
            # A decompressor's OSError has no number, unlike that of a disk or a network.
            if not self._is_compressed or getattr(error, "errno", None):
                raise
            raise _damaged(self._name) from error

    def _transcoded(self, piece: bytes) -> bytes:
        if self._decoder is None:
            return piece
        try:
            return self._decoder.decode(piece, final=not piece).encode()
        except UnicodeError:
            raise InputError(
                f"File {self._name} is truncated, or is not {self._encoding} text. "
                "Give its true encoding with option 'encoding'."
            ) from None


@contextmanager
def open_text(
    filesystem: AbstractFileSystem, file: InputFile, encoding: str | None
) -> Iterator[TextStream]:
    with open_unchanged(filesystem, file) as stream:
        yield TextStream(stream, file.name, encoding)


class Cursor:
    """Keeps a stream open from one block's task to the next, so that it is unpacked only once.

    It pickles as a new cursor: a task that moves to another worker reopens the file.
    """

    def __init__(self) -> None:
        self._held: list[tuple[ExitStack, TextStream]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Cursor, ()

    def read(
        self,
        filesystem: AbstractFileSystem,
        file: InputFile,
        encoding: str | None,
        span: range,
        *,
        stay_open: bool,
    ) -> bytes:
        with ExitStack() as stack:
            text = self._resume(stack, span.start)
            if text is None:
                text = stack.enter_context(open_text(filesystem, file, encoding))
                text.advance_to(span.start)
            data = text.read(len(span))
            if stay_open:
                self._held.append((stack.pop_all(), text))
            return data

    def _resume(self, stack: ExitStack, position: int) -> TextStream | None:
        try:
            opened, text = self._held.pop()
        except IndexError:
            return None
        stack.enter_context(opened)
        return text if text.position == position else None


def _marked_encoding(head: bytes, declared: str | None) -> tuple[bytes, str]:
    """A byte-order mark outranks the option, so that marked files can sit among others."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return mark, encoding
    if declared not in (None, "utf-16"):
        return b"", str(declared)
    for zeros, letters, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if head[zeros::2].count(0) > len(head) / 4 and head[letters::2].count(0) <= 1:
            return b"", encoding
    return b"", "utf-16-le" if declared else "utf-8"


def _decompressed(stream: IO[bytes], name: str) -> Any:
    magic = stream.read(10)
    stream.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream, mode="rb")
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", magic):
        return bz2.BZ2File(stream)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(stream)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(stream, "zstd")
    if magic.startswith(b"\x04\x22\x4d\x18"):
        return pa.CompressedInputStream(stream, "lz4")
    return _only_member(stream, name) if magic.startswith(b"PK\x03\x04") else stream


def _only_member(stream: IO[bytes], name: str) -> IO[bytes]:
    try:
        archive = zipfile.ZipFile(stream)
        members = [m for m in archive.namelist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", m)]
        if len(members) == 1:
            return archive.open(members[0])
    except zipfile.BadZipFile as error:
        raise _damaged(name) from error
    except RuntimeError:
        raise InputError(f"Archive {name} is encrypted or oddly packed. Unpack it first.") from None
    raise InputError(f"Archive {name} holds {len(members)} files, not one. Unpack it first.")


def _damaged(name: str) -> InputError:
    return InputError(f"Compressed file {name} is truncated or damaged. Write it again.")


class Decoder:
    """Reads UTF-8, and failing that Windows-1252 where the result looks like Western text."""

    def __init__(self, file_name: str, declared: str | None) -> None:
        self._file_name, self._declared = file_name, declared
        self.notes: dict[str, str] = {}

    def text(self, raw: bytes, place: str) -> str:
        try:
            return raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
        if self._declared or NOT_WESTERN.search(text):
            raise InputError(
                f"File {self._file_name} is not UTF-8: {place} has the bytes {raw[:24]!r}. "
                "Give its code page with option 'encoding', such as 'cp1252', 'cp1251' or 'cp932'."
            )
        self.notes.setdefault(
            "encoding",
            f"{self._file_name} is not UTF-8, and was read as Windows-1252. "
            f"If {text[:40]!r} looks wrong, set option 'encoding'.",
        )
        return text

    def column(self, raw: pa.Array, name: str) -> pa.Array:
        try:
            return raw.cast(pa.string())
        except pa.ArrowInvalid:
            coded = pc.dictionary_encode(raw)
        texts = [self.text(value, f"column {name!r}") for value in coded.dictionary.to_pylist()]
        return pa.array(texts, pa.string()).take(coded.indices)
