"""Choose each column's type from the survey of the whole input, or name what is in doubt."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import decoded
from ebdask.base.errors import InputError, counted
from ebdask.base.times.dates import Dates, to_dates
from ebdask.io.read.source import Wanted
from ebdask.io.read.values.numbers import CURRENCIES, MARKS, Numbers, plain_floats, without_missing
from ebdask.io.read.values.survey import MOST_LOWER_BOUNDS, Survey
from ebdask.options.reading import ReadOptions

COMBINING = r"[\p{M}\x{1160}-\x{11FF}]"
ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
#: Three digits after a mark are thousands.
FRACTION = re.compile(r"[.,](?!\d{3}-|0+-)\d+-$")
HABITS = {
    "comma": "has decimal commas, as in {!r}",
    "%": "has percentages, read as fractions: {!r} is divided by 100",
    "brackets": "has numbers in brackets, read as negative, as in {!r}",
}


@dataclass(frozen=True)
class Rule:
    action: Literal["cast", "text", "exact", "number", "date"]
    type: pa.DataType
    #: The decimal mark of a number, or the order of a date.
    convention: str = ""
    #: Set for numbers among which agencies' codes stand: the signs that end a bound.
    bound_signs: str = ""
    is_measured: bool = False

    def apply(self, texts: pa.Array) -> pa.Array:
        if self.action == "cast":
            return texts.cast(self.type)
        if self.action == "text":
            return _composed(texts)
        values = without_missing(texts)
        if self.action == "exact":
            return values.cast(self.type)
        if self.action == "date":
            return to_dates(values, self.type, self.convention)
        if self.bound_signs:
            values = decoded(values, self.bound_signs, is_measured=self.is_measured)
        direct = plain_floats(values, self.convention) if self.type == pa.float64() else None
        if direct is not None:
            return direct
        return pc.coalesce(Numbers(values).plain(self.convention), values).cast(self.type)


TEXT = Rule("text", pa.string())


def _composed(texts: pa.Array) -> pa.Array:
    """One form for accented letters, which macOS stores as two characters."""
    foreign = texts.filter(pc.invert(pc.string_is_ascii(texts)))
    if not pc.match_substring_regex(foreign, COMBINING).true_count:
        return texts
    coded = pc.dictionary_encode(texts)
    composed = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
    return pa.array(composed, pa.string()).take(coded.indices)


def decide(
    surveys: Mapping[str, Survey],
    wanted: Wanted,
    options: ReadOptions,
    delimiters: Collection[str | None],
) -> tuple[dict[str, Rule], list[str]]:
    """A rule for each column, and notes on what was assumed."""
    surveys = {
        name: found
        if name in wanted.numeric and _has_lower_bounds(found)
        else replace(found, traits={**found.minus_traits, **found.traits})
        for name, found in surveys.items()
    }
    in_roles = _marks_shown(found for name, found in surveys.items() if name in wanted.numeric)
    in_any = _marks_shown(found for found in surveys.values() if _is_numbers(found))
    judge = _Judge(options, delimiters, in_roles or in_any)
    rules = {}
    for name, found in surveys.items():
        if name in wanted.numeric:
            rules[name] = judge.numbers(name, found, is_measured=True)
        elif name in wanted.labels:
            rules[name] = Rule("cast", (found.filled and _integer_type(found)) or pa.string())
        elif name in wanted.copied and (found.coded or _has_lower_bounds(found)):
            rules[name] = TEXT
        else:
            rules[name] = judge.inferred(name, found)
    return rules, judge.notes


class _Judge:
    def __init__(
        self, options: ReadOptions, delimiters: Collection[str | None], marks_elsewhere: set[str]
    ) -> None:
        self._options, self._delimiters, self._elsewhere = options, delimiters, marks_elsewhere
        self._habits_noted: set[str] = set()
        self.notes: list[str] = []

    def inferred(self, name: str, found: Survey) -> Rule:
        if not found.values or (found.coded and "number" not in found.traits):
            return TEXT if found.filled else Rule("exact", pa.float64())
        if "bool" in found.exact:
            return Rule("exact", pa.bool_())
        if "long integer" in found.exact and not _integer_type(found):
            return TEXT
        if _is_numbers(found):
            return self.numbers(name, found, is_measured=False)
        if found.dates is not None:
            return self._dates(name, found.dates)
        if "text" in found.traits and 2 * found.numbers > found.values:
            self.notes.append(
                f"Column {name!r} is read as text, since beside its numbers it has "
                f"{counted(found.values - found.numbers, 'other value')} (first: "
                f"{found.traits['text'][:40]!r}). Option 'missing' can name such values as missing."
            )
        elif found.numbers == found.values:
            reason = "zero-padded codes" if "padded" in found.traits else "several currencies"
            self.notes.append(f"Column {name!r} is read as text, since it has {reason}.")
        return TEXT

    def numbers(self, name: str, found: Survey, *, is_measured: bool) -> Rule:
        if found.values and (kind := _integer_type(found)):
            return Rule("exact", kind)
        if len(amounts := _currency_examples(found)) > 1:
            raise InputError(
                f"Column {name!r} mixes currencies, as in {amounts[0]!r} and {amounts[1]!r}. "
                "Convert it to one."
            )
        for habit, sentence in HABITS.items():
            if habit in found.traits and (habit != "comma" or habit not in self._habits_noted):
                self._habits_noted.add(habit)
                self.notes.append(f"Column {name!r} {sentence.format(found.traits[habit])}.")
        kind = pa.float64() if found.numbers == found.values else pa.string()
        signs = self._bound_signs(name, found, is_measured)
        return Rule("number", kind, self._decimal(name, found), signs, is_measured)

    def _bound_signs(self, name: str, found: Survey, is_measured: bool) -> str:
        """Empty for a column without agencies' codes."""
        has_lower, minus = _has_lower_bounds(found), min(found.trailing_minus, default=None)
        readings = (
            ("codes", found.traits.get("withheld"), "missing"),
            ("bounds", found.traits.get("bound"), "missing" if is_measured else "their limits"),
            ("bounds", minus, "missing") if has_lower else ("numbers", minus, "negative"),
        )
        self.notes += (
            f"In column {name!r}, {noun} such as {example!r} are read as {reading}."
            for noun, example, reading in readings
            if example
        )
        return "-+" if has_lower else "+" * bool(found.coded)

    def _decimal(self, name: str, found: Survey) -> str:
        """The mark that settles values such as 1,234. All others speak for themselves."""
        doubts = {
            m: found.traits[f"{m} in doubt"] for m in MARKS if f"{m} in doubt" in found.traits
        }
        if not doubts:
            return "comma" if "comma" in found.traits else "point"
        if self._options.decimal:
            return self._options.decimal
        own = _marks_shown([found])
        shown = own or self._elsewhere
        example = doubts.get("comma") or doubts["point"]
        if not shown:
            is_usual = "comma" not in doubts and ";" not in self._delimiters
            shown = {"point"} if is_usual or set(self._delimiters) == {","} else set()
        elif not own and "point" in doubts and "," in self._delimiters:
            # Between commas, an unquoted 1.234 may well have a decimal point whatever else has.
            shown = shown | {"point"}
        if len(shown) != 1:
            raise InputError(
                f"In column {name!r}, {example!r} may have a decimal mark or a thousands "
                "separator. Set option 'decimal' to 'point' or 'comma'."
            )
        (mark,) = shown
        if grouped := doubts.get("comma" if mark == "point" else "point"):
            self.notes.append(
                f"In column {name!r}, {grouped!r} is read as having a thousands separator. "
                "Option 'decimal' changes that."
            )
        elif not own and not self._elsewhere and set(self._delimiters) != {","}:
            self.notes.append(
                f"In column {name!r}, {example!r} is read as having a decimal point. "
                "Option 'decimal' changes that."
            )
        return mark

    def _dates(self, name: str, dates: Dates) -> Rule:
        declared = self._options.date_order
        if dates.example is None:
            return Rule("date", dates.type, "ymd")
        if declared in dates.orders:
            return Rule("date", dates.type, str(declared))
        if not dates.orders:
            self.notes.append(
                f"Column {name!r} is read as text, since no one order of day and month fits all "
                f"its values, such as {dates.example!r}."
            )
            return TEXT
        if len(dates.orders) > 1:
            choices = " or ".join(f"{o!r} ({ORDER_NAMES[o]})" for o in sorted(dates.orders))
            raise InputError(
                f"In column {name!r}, the order of dates such as {dates.example!r} is in doubt. "
                f"Set option 'date_order' to {choices}."
            )
        (order,) = dates.orders
        self.notes.append(
            f"In column {name!r}, dates such as {dates.example!r} are read {ORDER_NAMES[order]}."
        )
        return Rule("date", dates.type, order)


def _integer_type(found: Survey) -> pa.DataType | None:
    return next((pa.type_for_alias(n) for n in ("int64", "uint64") if n in found.exact), None)


def _has_lower_bounds(found: Survey) -> bool:
    """Accounts write -3 as 3-. An agency's bounds are few and whole, or stand among its codes."""
    are_whole = not any(FRACTION.search(text) for text in found.trailing_minus)
    are_few = len(found.trailing_minus) <= MOST_LOWER_BOUNDS
    return bool(found.trailing_minus) and (found.coded > 0 or (are_few and are_whole))


def _is_numbers(found: Survey) -> bool:
    is_uniform = "padded" not in found.traits and len(_currency_examples(found)) < 2
    return found.numbers == found.values and is_uniform


def _currency_examples(found: Survey) -> list[str]:
    return [found.traits[symbol] for symbol in CURRENCIES if symbol in found.traits]


def _marks_shown(surveys: Iterable[Survey]) -> set[str]:
    return {mark for found in surveys for mark in MARKS if mark in found.traits}
