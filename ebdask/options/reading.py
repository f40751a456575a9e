"""Options for reading a table."""

from dataclasses import dataclass
from typing import Any

from ebdask.options.base import MAPPING, OptionGroup, one_of, option


@dataclass(frozen=True)
class ReadOptions(OptionGroup):
    """How to reach and read a table, whether for a fit or for scoring."""

    bad_rows: str = option(
        "error", one_of("error", "prior_only"), "What to do with rows that hold impossible values."
    )
    storage_options: dict[str, Any] | None = option(
        None, MAPPING, "Passed to fsspec for every URL. Never recorded.", secret=True
    )
