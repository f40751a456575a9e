"""A finished fit or scoring, whether new or read from a folder."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from ebdask.base.summary import RunSummary
from ebdask.checks.exhibits import Exhibits
from ebdask.engine.partitions import Partitions
from ebdask.model.fitted import AnyModel


@dataclass(frozen=True)
class Run:
    tables: Partitions[pa.Table]
    schema: pa.Schema
    summary: RunSummary
    exhibits: Exhibits
    #: A stored model is only loaded when it is wanted, since that may need consent.
    load_model: Callable[[], AnyModel]
    #: The index of a pandas input.
    index: Any = None
    #: With arms, beside each table: each row's `experiment`, and the `loading` of its posterior
    #: error on what that experiment's arms share.
    shared_errors: Partitions[pa.Table] | None = None
