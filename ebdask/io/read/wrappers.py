"""Datasets that change what another loads: with structs' fields, and without missing values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.arrow.missing import without_missing_values
from ebdask.base.arrow.structs import Path, fields_of, holders_of, paths_to, picked
from ebdask.io.read.source import Source, Wanted, Wrapper


@dataclass(frozen=True)
class WithFields(Wrapper):
    @cached_property
    def _paths(self) -> dict[str, Path]:
        return paths_to(self.dataset.columns, self.dataset.structs)

    @property
    def columns(self) -> Sequence[str]:
        return list(self._paths)

    @property
    def structs(self) -> Mapping[str, pa.DataType]:
        inner = {
            name: kind
            for name, (path, kind) in fields_of(self.dataset.structs).items()
            if pa.types.is_struct(kind) and self._paths[name] == path
        }
        return {**self.dataset.structs, **inner}

    def load(self, wanted: Wanted) -> Source:
        paths = {name: self._paths[name] for name in wanted.columns}
        source = self.dataset.load(replace(wanted, columns=holders_of(paths)))
        schema = picked(Chunk(source.schema.empty_table(), 0), paths).table.schema
        return replace(source, schema=schema, chunks=source.chunks.map(picked, paths))


@dataclass(frozen=True)
class WithoutMissing(Wrapper):
    missing: Sequence[str]

    def load(self, wanted: Wanted) -> Source:
        source, keys = self.dataset.load(wanted), wanted.ids | wanted.groups
        return replace(source, chunks=source.chunks.map(without_missing_values, self.missing, keys))
