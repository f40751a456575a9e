"""A table's columns, and how each is found in a file that was written under an older schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.types import as_viewless

FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class TableField:
    name: str
    #: As the table's library gives it. Its nested fields may carry the library's own marks.
    declared: pa.DataType
    #: It outlasts a rename. None if the table finds its columns by name alone.
    id: int | None
    #: What it is called in files that have no ids.
    stored_names: Sequence[str]
    #: A struct's fields, a list's item, or a map's key and value.
    children: Sequence["TableField"]
    #: Its value in files that are older than it.
    default: Any = None

    @cached_property
    def type(self) -> pa.DataType:
        if pa.types.is_struct(self.declared):
            return pa.struct([(child.name, child.type) for child in self.children])
        if pa.types.is_map(self.declared):
            return pa.map_(*(child.type for child in self.children))
        return pa.list_(self.children[0].type) if self.children else self.declared

    def found_in(self, fields: Sequence[pa.Field]) -> int | None:
        """Its place among a file's columns, or among the fields of one of its structs."""
        ids = [id_of(field) for field in fields]
        if self.id is not None and any(found is not None for found in ids):
            return ids.index(self.id) if self.id in ids else None
        for spelled in (str, str.casefold):
            names = set(map(spelled, self.stored_names))
            for place, field in enumerate(fields):
                if spelled(field.name) in names:
                    return place
        return None

    def projected(self, values: pa.Array) -> pa.Array:
        """Stored values, with the fields, names and types that the table has now."""
        [values] = as_viewless(pa.chunked_array([values], values.type)).chunks
        if not self.children or pa.types.is_null(values.type):
            return values.cast(self.type)
        is_null = values.is_null()
        if pa.types.is_struct(self.declared):
            places = [child.found_in(list(values.type)) for child in self.children]
            members = [
                child.filler(len(values)) if place is None else child.projected(values.field(place))
                for child, place in zip(self.children, places, strict=True)
            ]
            return pa.StructArray.from_arrays(members, fields=list(self.type), mask=is_null)
        if pa.types.is_fixed_size_list(values.type):
            values = values.cast(pa.list_(values.type.value_field))
        # A null start marks a null list. Unlike a mask, that also serves a slice.
        ends = values.offsets.cast(pa.int32())
        offsets = pc.if_else(pa.concat_arrays([is_null, pa.array([False])]), None, ends)
        if pa.types.is_map(self.declared):
            keys, items = (c.projected(values.values.field(i)) for i, c in enumerate(self.children))
            return pa.MapArray.from_arrays(offsets, keys, items)
        return pa.ListArray.from_arrays(offsets, self.children[0].projected(values.values))

    def filler(self, rows: int) -> pa.Array:
        return pa.repeat(self.scalar(self.default), rows)

    def scalar(self, value: Any) -> pa.Scalar:
        return pa.scalar(value, self.type)


def id_of(field: pa.Field) -> int | None:
    found = (field.metadata or {}).get(FIELD_ID)
    return None if found is None else int(found)


def children_of(kind: pa.DataType) -> list[pa.Field]:
    if pa.types.is_map(kind):
        return [kind.key_field, kind.item_field]
    return [kind.field(place) for place in range(kind.num_fields)]
