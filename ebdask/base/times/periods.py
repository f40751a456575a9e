"""Months, weeks and quarters, such as 2026-09, 12.2025 or 2026Q1, and their order in time."""

import re
from collections.abc import Collection

from ebdask.base.errors import InputError

YEAR = r"(?P<year>(19|20)\d\d)"
SPELLINGS = (
    re.compile(rf"{YEAR}([-/.]|[- ]?[MWQ])(?P<period>\d\d?)", re.I),
    re.compile(rf"[MWQ]?(?P<period>\d\d?)[-/. ]{YEAR}", re.I),
)
#: More distinct values are no periods.
MOST_PERIODS = 20_000


def order_of_periods(
    texts: Collection[str], column: str, were_numbers: bool
) -> dict[str, int] | None:
    """A number for each text that rises with time. None if they are not all periods.

    Once a column `were_numbers`, 2026.10 can no longer be told from 2026.1.
    """
    for spelling in SPELLINGS:
        matches = {text: found for text in texts if (found := spelling.fullmatch(text.strip()))}
        if matches and len(matches) == len(texts):
            break
    else:
        return None
    periods = {match["period"] for match in matches.values()}
    if spelling is SPELLINGS[0] and all("." in text for text in texts):
        short, long = ({p for p in periods if len(p) == digits} for digits in (1, 2))
        # In one width either reading gives one order. 2026.25 and 2026.05 are fractions of a year.
        if not short or long <= {"25", "75"} or any(p.startswith("0") for p in periods):
            return None
        is_clear = max(map(int, long)) <= 12 or any(p.endswith("0") for p in long)
        if not is_clear or (were_numbers and "1" in short):
            raise InputError(
                f"In column {column!r}, values such as {max(texts)!r} may be numbers or periods, "
                "which sort differently. Write them as text, such as 2026-09."
            )
    return {
        text: 100 * int(match["year"]) + int(match["period"]) for text, match in matches.items()
    }
