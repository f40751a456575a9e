"""Reasons to keep a finished run from being published."""

from collections.abc import Iterator

from ebdask.base.summary import RunSummary
from ebdask.options.lake import LakeOptions


def objections(
    summary: RunSummary, previous_rows: int | None, options: LakeOptions
) -> Iterator[str]:
    for warning in summary["warnings"]:
        if warning["code"] in options.reject_warnings:
            yield f"It has the warning {warning['code']!r}: {warning['message']}"
    if previous_rows and options.max_row_drop is not None:
        drop = (previous_rows - summary["rows"]) / previous_rows
        if drop > options.max_row_drop:
            yield (
                f"Its rows fell by {drop:.1%}, from {previous_rows:,} to {summary['rows']:,}, "
                f"and 'max_row_drop' allows {options.max_row_drop:.1%}."
            )
