"""Numbers as people write them: 1,234.5 and 1.234,5 and 12% and (3.0)."""

import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import MISSING
from ebdask.base.arrow.types import PROBE, try_cast

CURRENCIES = "$€£¥₹"
MARKS = ("point", "comma")

POINT_IN_DOUBT = r"[1-9]\d{0,2}\.\d{3}"
COMMA_IN_DOUBT = r"[1-9]\d{0,2},\d{3}"
SPACED = r"[1-9]\d{0,2}([ ']\d{3})+"
WITH_POINT = (
    rf"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|{SPACED}(\.\d*)?|[1-9]\d{{0,2}}(,\d\d)*(,\d{{3}})+(\.\d*)?"
)
WITH_COMMA = rf"(\d+,\d*|,\d+)([eE][-+]?\d+)?|{SPACED},\d+|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d+)?"
LOOKALIKES = {
    "[−–‒‐‑－]": "-",
    "[\u00a0\u202f\u2009]": " ",
    "’": "'",
    "．": ".",
    "，": ",",
    "％": "%",
    "∞": "inf",
    **{chr(0xFF10 + digit): str(digit) for digit in range(10)},
}
DECORATED = (
    rf"^(?P<open>\(?)(?P<sign>[-+]?) ?(?P<before>[{CURRENCIES}]?) ?(?P<inner>-?)"
    r"(?P<digits>(?:[\d.,][\d.,' ]*)?[\d.,](?:[eE][-+]?\d+)?|(?i:inf|infinity))"
    rf" ?(?P<after>[%{CURRENCIES}]?)(?P<close>[-)]?)$"
)


def without_missing(texts: pa.Array) -> pa.Array:
    is_missing = pc.is_in(pc.ascii_lower(texts), pa.array(sorted(MISSING)))
    return pc.if_else(is_missing, None, texts) if pc.any(is_missing).as_py() else texts


def matches(texts: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$")


def first_where(texts: pa.Array, mask: pa.Array) -> str | None:
    index = pc.index(mask, True).as_py()
    return None if index < 0 else str(texts[index].as_py())


class Numbers:
    """A column's texts taken apart into sign, digits and unit."""

    def __init__(self, texts: pa.Array) -> None:
        self._texts = texts
        parts = pc.extract_regex(_in_ascii(texts), DECORATED)
        part = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))
        self._digits = part["digits"]
        self._unit = _join(part["before"], part["after"])
        self._signs = _join(part["open"], part["sign"], part["inner"], part["close"])
        self._with_point = matches(self._digits, f"{WITH_POINT}|(?i:inf|infinity)")
        self._with_comma = matches(self._digits, WITH_COMMA)
        sound = pc.and_(
            pc.is_in(self._signs, pa.array(["", "+", "-", "()"])),
            pc.less(pc.utf8_length(self._unit), 2),
        )
        self.valid = pc.and_(sound, pc.or_(self._with_point, self._with_comma)).fill_null(False)

    def traits(self, among: pa.Array) -> dict[str, str]:
        """Each habit of writing that occurs `among` these texts, with its first example."""
        only_point = pc.and_not(self._with_point, self._with_comma)
        masks = {
            "point": pc.and_(only_point, pc.match_substring_regex(self._digits, "[.,]")),
            "comma": pc.and_not(self._with_comma, self._with_point),
            "point in doubt": matches(self._digits, POINT_IN_DOUBT),
            "comma in doubt": matches(self._digits, COMMA_IN_DOUBT),
            "padded": matches(self._digits, r"0\d+"),
            "brackets": pc.equal(self._signs, "()"),
            **{unit: pc.equal(self._unit, unit) for unit in f"%{CURRENCIES}"},
        }
        counted = pc.and_(among, self.valid)
        found = {
            trait: first_where(self._texts, pc.and_(mask, counted)) for trait, mask in masks.items()
        }
        return {trait: example for trait, example in found.items() if example is not None}

    def plain(self, decimal: str) -> pa.Array:
        """Plain notation, or null for what is no number. `decimal` settles the doubtful."""
        uses_comma = self._with_comma
        if decimal == "point":
            uses_comma = pc.and_not(uses_comma, self._with_point)
        digits = pc.if_else(
            uses_comma,
            pc.replace_substring(pc.replace_substring(self._digits, ".", ""), ",", "."),
            pc.replace_substring(self._digits, ",", ""),
        )
        digits = pc.replace_substring(pc.replace_substring(digits, " ", ""), "'", "")
        sign = pc.if_else(pc.is_in(self._signs, pa.array(["-", "()"])), "-", "")
        plain = pc.if_else(self.valid, _join(sign, digits), None)
        is_percent = pc.equal(self._unit, "%")
        return pc.if_else(is_percent, _hundredths(plain), plain) if is_percent.true_count else plain


def plain_floats(texts: pa.Array, decimal: str) -> pa.Array | None:
    """The quick way: None unless all are bare numbers with this decimal mark."""
    if decimal == "comma":
        if any(pc.match_substring(part, ".").true_count for part in (texts[:PROBE], texts)):
            return None
        texts = pc.replace_substring(texts, ",", ".")
    return try_cast(texts, pa.float64())


def plain_traits(texts: pa.Array, decimal: str) -> dict[str, str]:
    """`Numbers.traits`, more quickly, for texts that `plain_floats` accepts."""
    mark, doubt = (".", POINT_IN_DOUBT) if decimal == "point" else (",", COMMA_IN_DOUBT)
    has_mark = pc.match_substring(texts, mark)
    in_doubt = matches(texts, f"[-+]?{doubt}")
    found = {
        decimal: first_where(texts, pc.and_not(has_mark, in_doubt)),
        f"{decimal} in doubt": first_where(texts, in_doubt),
    }
    whole = texts.filter(pc.invert(has_mark))
    found["padded"] = first_where(whole, matches(whole, r"[-+]?0\d+"))
    return {trait: example for trait, example in found.items() if example is not None}


def _in_ascii(texts: pa.Array) -> pa.Array:
    foreign = pc.unique(texts.filter(pc.invert(pc.string_is_ascii(texts))))
    for pattern, replacement in LOOKALIKES.items():
        if len(foreign) and pc.match_substring_regex(foreign, pattern).true_count:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _hundredths(plain: pa.Array) -> pa.Array:
    """An exponent gives exactly the nearest float, which a division might miss."""
    divided = pc.divide(plain.cast(pa.float64()), 100.0).cast(pa.string())
    return pc.if_else(pc.match_substring_regex(plain, "[eEnN]"), divided, _join(plain, "e-2"))


def _join(*texts: pa.Array | str) -> pa.Array:
    return pc.binary_join_element_wise(*texts, "")
