"""A struct's fields as columns named `a.b`, beside the struct itself."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.chunk import Chunk

#: A column, and then the fields that lead down from it.
Path = tuple[str, ...]


def fields_of(structs: Mapping[str, pa.DataType]) -> dict[str, tuple[Path, pa.DataType]]:
    """At every depth, by dotted name."""
    found = (field for name, kind in structs.items() for field in _below((name,), kind))
    return {".".join(path): (path, kind) for path, kind in found}


def paths_to(columns: Sequence[str], structs: Mapping[str, pa.DataType]) -> dict[str, Path]:
    """To every column and then every field. A column hides a field of the same name."""
    fields = {name: path for name, (path, _) in fields_of(structs).items() if name not in columns}
    return {name: (name,) for name in columns} | fields


def holders_of(paths: Mapping[str, Path]) -> tuple[str, ...]:
    """The columns that must be read for these paths."""
    return tuple(dict.fromkeys(path[0] for path in paths.values()))


def _below(path: Path, kind: pa.DataType) -> Iterator[tuple[Path, pa.DataType]]:
    for field in kind if pa.types.is_struct(kind) else ():
        yield (*path, field.name), field.type
        yield from _below((*path, field.name), field.type)


def picked(chunk: Chunk, paths: Mapping[str, Path]) -> Chunk:
    columns = {
        name: pc.struct_field(chunk.table[column], fields) if fields else chunk.table[column]
        for name, (column, *fields) in paths.items()
    }
    return replace(chunk, table=pa.table(columns))
