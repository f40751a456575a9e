"""The column names of many files, which may differ in order, letter case and presence."""

from collections.abc import Iterable, Sequence

from ebdask.base.errors import InputError, counted
from ebdask.io.read.files import InputFile
from ebdask.io.read.source import Wanted

Header = tuple[str, ...]


class Headers:
    """Every file's column names, with one spelling for each column."""

    def __init__(self, headers: Iterable[tuple[InputFile, Header]]) -> None:
        self._files: dict[Header, list[InputFile]] = {}
        for file, header in headers:
            self._files.setdefault(header, []).append(file)
        self._respelled = _respell(list(self._files))
        #: The columns stored within the files, as opposed to in folder names.
        self.stored = list(dict.fromkeys(n for names in self._respelled.values() for n in names))

    def positions(self, header: Header, columns: Sequence[str]) -> dict[str, int]:
        """Where those of `columns` that it has are, in a file with this header."""
        places = {name: place for place, name in enumerate(self._respelled[header])}
        return {name: places[name] for name in columns if name in places}

    def check(self, wanted: Wanted, *, may_lack_numbers: bool = False) -> list[str]:
        """Refuse repeated or absent columns that matter; return notes on the rest."""
        notes = []
        for column in wanted.columns:
            lacking = []
            for header, files in self._files.items():
                count = self._respelled[header].count(column)
                if count > 1:
                    raise InputError(
                        f"File {files[0].name} has {count} columns named {column!r}. "
                        "Rename all but one."
                    )
                if count == 0:
                    lacking += [file.name for file in files if column not in file.hive_values]
            if not lacking:
                continue
            found = (
                f"Column {column!r} is absent from {counted(len(lacking), 'file')} "
                f"(first: {lacking[0]})"
            )
            if column in wanted.numeric and not may_lack_numbers:
                raise InputError(f"{found}. Add it there, or leave those files out with a glob.")
            notes.append(f"{found}, and is missing in those rows.")
        return notes


def _respell(headers: Sequence[Header]) -> dict[Header, Header]:
    """Names take their first spelling, unless some file tells two spellings apart."""
    first: dict[str, str] = {}
    told_apart = set()
    for header in headers:
        own: dict[str, str] = {}
        for name in header:
            first.setdefault(folded(name), name)
            if own.setdefault(folded(name), name) != name:
                told_apart.add(folded(name))
    return {
        header: tuple(n if folded(n) in told_apart else first[folded(n)] for n in header)
        for header in headers
    }


def folded(name: str) -> str:
    return name.strip().casefold()
