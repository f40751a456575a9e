"""Dates and times in their common spellings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.types import PROBE, try_cast

ORDERS = ("dmy", "mdy", "ymd")
MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTHS = {
    name[:length]: number for number, name in enumerate(MONTH_NAMES, 1) for length in (3, 4, 9)
}
# Two-digit years below this are in the 2000s, as POSIX has it.
CENTURY_PIVOT = 69

CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?\s?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
YEAR = r"(?P<y>\d{4}|\d\d)"
IN_DIGITS = re.compile(
    rf"(?P<a>\d{{4}}|\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<c>\d{{4}}|\d\d?){CLOCK}", re.I
)
IN_WORDS = tuple(
    re.compile(WEEKDAY + spelling + CLOCK, re.I)
    for spelling in (
        rf"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]{{3,9}})\.?,?[-/ ]?{YEAR}",
        rf"(?P<m>[a-z]{{3,9}})\.?[-/ ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ]{YEAR}",
        r"(?P<y>\d{4})[-/ ](?P<m>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
    )
)
ISO_TYPES = (pa.date32(), pa.timestamp("us"), pa.timestamp("us", "UTC"))


@dataclass(frozen=True)
class Dates:
    """What a column's values have in common as dates."""

    #: The orders of day, month and year under which every value is a date.
    orders: frozenset[str] = frozenset(ORDERS)
    #: A value whose meaning depends on the order.
    example: str | None = None
    has_times: bool = False
    has_zones: bool = False

    def merge(self, other: "Dates") -> "Dates":
        return Dates(
            self.orders & other.orders,
            self.example or other.example,
            self.has_times or other.has_times,
            self.has_zones or other.has_zones,
        )

    @property
    def type(self) -> pa.DataType:
        return ISO_TYPES[self.has_times + self.has_zones]


def survey_dates(texts: pa.Array, declared: str | None) -> Dates | None:
    """None unless every value is a date in some order. `texts` has no nulls."""
    for place, kind in enumerate(ISO_TYPES):
        if try_cast(texts, kind) is not None:
            return Dates(has_times=place > 0, has_zones=place > 1)
    orders, example, has_times, has_zones = set(ORDERS), None, False, False
    for text in _distinct(texts):
        match = _match(text)
        readings = _readings(match, declared) if match else {}
        if not match or not readings:
            return None
        orders &= readings.keys()
        if example is None and (len(readings) < len(ORDERS) or len(set(readings.values())) > 1):
            example = text
        has_times |= match["hour"] is not None
        has_zones |= match["zone"] is not None
    return Dates(frozenset(orders), example, has_times, has_zones)


def is_date(text: str, declared: str | None) -> bool:
    return bool((match := _match(text)) and _readings(match, declared))


def to_dates(texts: pa.Array, kind: pa.DataType, order: str) -> pa.Array:
    if (direct := try_cast(texts, kind)) is not None:
        return direct
    coded = pc.dictionary_encode(texts)
    found = map(_match, coded.dictionary.to_pylist())
    moments = [_readings(match, order)[order] if match else None for match in found]
    return pa.array(moments, pa.timestamp("us", "UTC")).cast(kind).take(coded.indices)


def _distinct(texts: pa.Array) -> Iterator[str]:
    # Most text is no date, which its first values show.
    yield from texts[:PROBE].to_pylist()
    yield from pc.unique(texts[PROBE:]).to_pylist()


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(text) for pattern in (IN_DIGITS, *IN_WORDS))), None)


def _readings(match: re.Match[str], declared: str | None) -> dict[str, datetime]:
    """The moment meant under each order that makes sense of the text."""
    if match.re is not IN_DIGITS:
        moment = _moment(match["y"], MONTHS.get(match["m"].lower(), 0), match["d"], match)
        return dict.fromkeys(ORDERS, moment) if moment else {}
    a, b, c, mark = match.group("a", "b", "c", "mark")
    if len(a) == 4:
        moment = _moment(a, int(b), c, match)
        return dict.fromkeys(ORDERS, moment) if moment else {}
    if mark == "." and len(c) < 4 and len(a + b + c) < 6:
        return {}  # A version, such as 1.2.10.
    usual = {".": ORDERS[:1], "/": ORDERS[:2], "-": ORDERS}[mark]
    fields = {"dmy": (c, int(b), a), "mdy": (c, int(a), b), "ymd": (a, int(b), c)}
    moments = {o: _moment(*fields[o], match) for o in ORDERS if o in usual or o == declared}
    return {order: moment for order, moment in moments.items() if moment}


def _moment(year: str, month: int, day: str, clock: re.Match[str]) -> datetime | None:
    hour, minute, second = (int(clock[name] or 0) for name in ("hour", "minute", "second"))
    if len(year) == 1 or (clock["half"] and hour > 12):
        return None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].upper() == "PM" else 0)
    century = 0 if len(year) == 4 else 2000 if int(year) < CENTURY_PIVOT else 1900
    micro = int((clock["fraction"] or "").ljust(6, "0")[:6])
    try:
        local = datetime(century + int(year), month, int(day), hour, minute, second, micro, UTC)
        return local - _offset(clock["zone"] or "")
    except (ValueError, OverflowError):
        return None


def _offset(zone: str) -> timedelta:
    if not zone.startswith(("+", "-")):
        return timedelta()
    size = timedelta(hours=int(zone[1:3]), minutes=int(zone[3:].lstrip(":") or 0))
    return -size if zone[0] == "-" else size
