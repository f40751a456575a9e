"""Options for refreshing a lake."""

from dataclasses import dataclass
from typing import Any

from ebdask.assess.codes import CODES
from ebdask.options.base import (
    COLUMNS,
    MAPPING,
    NUMBER,
    TEXT,
    Kind,
    OptionGroup,
    one_of,
    option,
    whole,
)


def _codes(value: Any) -> tuple[str, ...]:
    listed = value.split(",") if isinstance(value, str) else COLUMNS.parse(value)
    return tuple(one_of(*CODES).parse(code.strip()) for code in listed if code)


def _share(value: Any) -> float:
    if not 0 <= NUMBER.parse(value) < 1:
        raise ValueError
    return float(value)


@dataclass(frozen=True)
class LakeOptions(OptionGroup):
    keep_runs: int = option(5, whole(2), "How many runs the lake keeps.")
    reject_warnings: tuple[str, ...] = option(
        (),
        Kind("CODES", f"warning codes, from {', '.join(CODES)}", _codes),
        "Do not publish a run that has one of these warnings.",
    )
    max_row_drop: float | None = option(
        None,
        Kind("SHARE", "at least 0 and below 1, such as 0.1", _share),
        "Do not publish a run whose rows fell by more than this share.",
    )
    delta_table: str | None = option(None, TEXT, "Also commit the estimates to this Delta table.")
    delta_storage_options: dict[str, Any] | None = option(
        None, MAPPING, "Passed to deltalake. Default: from storage_options, for S3.", secret=True
    )
    lease: int = option(
        300, whole(5), "Seconds until the claim of a refresh that died on another host expires."
    )
