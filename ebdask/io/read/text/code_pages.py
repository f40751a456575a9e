"""Text that is not UTF-8, in a file that does not say what it is."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.errors import InputError

# Western text has an accent here and there. Other scripts, read as Windows-1252, give long runs
# of accents, or signs in the middle of a word.
NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[À-ÿ]{3}|[ƒ†‡ˆ‹›˜¤¦¨¬¯¶¸\ufffd]|[^\W\d][£¥¹³¼½¾±¿][^\W\d]"
    r"|^[^A-Za-z]*[^\x00-\x7f]{2}[^A-Za-z]*$"
)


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
