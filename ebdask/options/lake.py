"""Options for refreshing a lake."""

from dataclasses import dataclass, field
from typing import Annotated, Any

from ebdask.options.base import (
    COLUMNS,
    MAPPING,
    NUMBER,
    TEXT,
    Kind,
    Option,
    OptionGroup,
    one_of,
    whole,
)
from ebdask.summary import WARNING_CODES


def _codes(value: Any) -> tuple[str, ...]:
    listed = value.split(",") if isinstance(value, str) else COLUMNS.parse(value)
    return tuple(one_of(*WARNING_CODES).parse(code.strip()) for code in listed if code)


def _share(value: Any) -> float:
    if not 0 <= NUMBER.parse(value) < 1:
        raise ValueError
    return float(value)


@dataclass(frozen=True, kw_only=True)
class LakeOptions(OptionGroup):
    keep_runs: Annotated[int, Option("How many runs the lake keeps.", whole(2))] = 5
    reject_warnings: Annotated[
        tuple[str, ...],
        Option(
            "Do not publish a run that has one of these warnings.",
            Kind("CODES", f"warning codes, from {', '.join(WARNING_CODES)}", _codes),
        ),
    ] = ()
    max_row_drop: Annotated[
        float | None,
        Option(
            "Do not publish a run whose rows fell by more than this share.",
            Kind("SHARE", "at least 0 and below 1, such as 0.1", _share),
        ),
    ] = None
    delta_table: Annotated[
        str | None, Option("Also commit the estimates to this Delta table.", TEXT)
    ] = None
    delta_storage_options: Annotated[
        dict[str, Any] | None,
        Option("Passed to deltalake. Default: from storage_options, for S3.", MAPPING),
    ] = field(default=None, repr=False)
    lease: Annotated[
        int,
        Option("Seconds until the claim of a refresh that died on another host expires.", whole(5)),
    ] = 300
