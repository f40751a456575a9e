"""The values of `dispersion`, `selected_by` and `withheld`, and what they say of the likelihood."""

import math
import re
from typing import Any

from ebdask.options.base import COLUMN_OR_NUMBER, TEXT, Kind

#: Each costs a withheld row one more likelihood.
MOST_WITHHELD_COUNTS = 200
_RULE = re.compile(r"(?P<name>abs\(\w+\)|\|\w+\||[\w-]+)(?P<way>[<>]=?|[≤≥])(?P<value>.+)")
_QUANTITIES = {"z": "z", "t": "z", "estimate": "estimate"}
_QUANTITIES |= dict.fromkeys(("p", "p_value", "p-value", "pvalue"), "p")


def selection_parameters(rule: str) -> dict[str, float]:
    """The side, which is 0 for both, and the limit on z, p or the estimate."""
    if not (match := _RULE.fullmatch("".join(rule.lower().split()))):
        raise ValueError
    name = match["name"].removeprefix("abs(").strip("|)")
    is_above, limit = match["way"][0] in ">≥", float(match["value"].replace("−", "-"))
    quantity, is_absolute = _QUANTITIES.get(name), name != match["name"]
    if quantity == "p":
        is_valid = not is_above and not is_absolute and 0 < limit < 1
    else:
        is_valid = quantity is not None and (not is_absolute or (is_above and limit > 0))
    if not is_valid or not math.isfinite(limit):
        raise ValueError
    side = 0 if is_absolute or quantity == "p" else 1 if is_above else -1
    return {"selected_side": side, f"selected_{quantity}": limit}


def withheld_parameters(counts: str) -> dict[str, float]:
    least, most = map(int, re.split("[-–]", counts))
    if not 0 <= most - least < MOST_WITHHELD_COUNTS:
        raise ValueError
    return {"least_withheld": least, "most_withheld": most}


def _rule(value: Any) -> str:
    selection_parameters(text := TEXT.parse(value))
    return str(text)


def _counts(value: Any) -> str:
    withheld_parameters(text := TEXT.parse(value))
    return str(text)


def _dispersion(value: Any) -> Any:
    if isinstance(parsed := COLUMN_OR_NUMBER.parse(value), float) and parsed <= 0:
        raise ValueError
    return parsed


DISPERSION = Kind("COLUMN|NUMBER", "a column name, a positive number or 'estimate'", _dispersion)
RULE = Kind(
    "RULE",
    "a rule such as 'abs(z) > 5.45', 'z > 1.96', 'p < 0.05' or 'abs(estimate) > 0.25'",
    _rule,
)
COUNTS = Kind("LOW-HIGH", f"a range of up to {MOST_WITHHELD_COUNTS} counts, such as '1-9'", _counts)
