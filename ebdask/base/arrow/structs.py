"""A struct's fields as columns named `a.b`, beside the struct itself."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.io.read.source import Chunk, Dataset, Source, Wanted

#: A column, and then the fields that lead down from it.
Path = tuple[str, ...]


@dataclass(frozen=True)
class WithFields:
    dataset: Dataset

    @cached_property
    def _fields(self) -> dict[str, tuple[Path, pa.DataType]]:
        """A column of the same name comes first."""
        fields = fields_of(self.dataset.structs).items()
        return {name: field for name, field in fields if name not in self.dataset.columns}

    @property
    def columns(self) -> Sequence[str]:
        return [*self.dataset.columns, *self._fields]

    @property
    def structs(self) -> Mapping[str, pa.DataType]:
        inner = {name: kind for name, (_, kind) in self._fields.items() if pa.types.is_struct(kind)}
        return {**self.dataset.structs, **inner}

    def load(self, wanted: Wanted) -> Source:
        paths = {n: self._fields[n][0] if n in self._fields else (n,) for n in wanted.columns}
        holders = tuple(dict.fromkeys(path[0] for path in paths.values()))
        source = self.dataset.load(replace(wanted, columns=holders))
        schema = _picked(Chunk(source.schema.empty_table(), 0), paths).table.schema
        return replace(source, schema=schema, chunks=source.chunks.map(_picked, paths))


def fields_of(structs: Mapping[str, pa.DataType]) -> dict[str, tuple[Path, pa.DataType]]:
    """At every depth, by dotted name."""
    found = (field for name, kind in structs.items() for field in _below((name,), kind))
    return {".".join(path): (path, kind) for path, kind in found}


def _below(path: Path, kind: pa.DataType) -> Iterator[tuple[Path, pa.DataType]]:
    for field in kind if pa.types.is_struct(kind) else ():
        yield (*path, field.name), field.type
        yield from _below((*path, field.name), field.type)


def _picked(chunk: Chunk, paths: Mapping[str, Path]) -> Chunk:
    columns = {
        name: pc.struct_field(chunk.table[column], fields) if fields else chunk.table[column]
        for name, (column, *fields) in paths.items()
    }
    return replace(chunk, table=pa.table(columns))
