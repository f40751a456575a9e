"""Find the columns that a name or a pattern means."""

from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatchcase
from glob import has_magic

from ebdask.base.arrow.frames import UNNAMED_INDEX
from ebdask.base.errors import InputError, did_you_mean


def find_column(name: str, columns: Sequence[str]) -> str:
    """The column of that name, or else the only one that differs just in case or spaces."""
    found = spellings(name, columns)
    if not found and spellings(f"{name}_2", columns):  # A header's repeated names are numbered.
        found = spellings(f"{name}_1", columns) and [f"{name}_1", f"{name}_2"]
    if len(found) > 1:
        raise InputError(f"{name!r} could mean {found[0]!r} or {found[1]!r}. Spell it exactly.")
    if not found:
        columns = [column for column in columns if not UNNAMED_INDEX.fullmatch(column)]
        listed = ", ".join(map(repr, columns[:12])) + (", ..." if len(columns) > 12 else "")
        hint = did_you_mean(name, columns) or f" It has {listed or 'no columns'}."
        raise InputError(f"No column {name!r} in the input.{hint}")
    return found[0]


def spellings(name: str, columns: Sequence[str]) -> list[str]:
    if name in columns:
        return [name]
    return [column for column in columns if loosely(column) == loosely(name)]


def loosely(name: str) -> str:
    """As an option's name is matched: runs of spaces within count as one, too."""
    return " ".join(name.split()).casefold()


def split_names(names: Iterable[str], columns: Sequence[str]) -> list[str]:
    """Commas separate names, unless the whole is a column."""
    pieces = ([name] if spellings(name, columns) else name.split(",") for name in names)
    return [name for piece in pieces for name in piece if name.strip() or name in columns]


def matching_columns(
    names: Iterable[str],
    columns: Sequence[str],
    skip: Collection[str],
    unmatched: Collection[str] = (),
) -> tuple[str, ...]:
    """Patterns and structs leave out what is to `skip`, and patterns the `unmatched` too."""
    found: list[str] = []
    for name in split_names(names, columns):
        fields = [c for c in columns if loosely(c).startswith(f"{loosely(name)}.")]
        if fields and not spellings(name, columns):  # A struct, even one that came flattened.
            found.extend(each for each in fields if each not in skip)
            continue
        if spellings(name, columns) or not has_magic(name):
            found.append(find_column(name, columns))
            continue
        matches = [column for column in columns if fnmatchcase(column, name.strip())]
        matches = matches or [c for c in columns if fnmatchcase(loosely(c), loosely(name))]
        matches = [column for column in matches if not UNNAMED_INDEX.fullmatch(column)]
        if not matches:
            raise InputError(f"No column in the input matches the pattern {name!r}.")
        found.extend(column for column in matches if column not in skip and column not in unmatched)
    return distinct(found)


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))
