"""What tables and statistical agencies print for no number. docs/input-files.md has sources."""

import pyarrow as pa
import pyarrow.compute as pc

#: What stands for a missing value among numbers, dates or booleans, in lower case.
MISSING = frozenset(
    (
        *("na", "n/a", "n.a.", "<na>", "nan", "-nan", "+nan", "nat", "null", "(null)", "\\n"),
        *("none", "nil", "missing", ".", "..", "...", "?", "-", "--", "---", "–", "—", "−"),
        *("#n/a", "#na", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
    )
)
UNSIGNED = r"(\d+\.?\d*|\.\d+)(e[+-]?\d+)?"
PLAIN_NUMBER = rf"^[+-]?({UNSIGNED}|inf(inity)?)$"
#: In lower case. Among numbers, each is a missing value.
WITHHELD = frozenset(
    (
        *("suppressed", "unreliable", "withheld", "confidential", "no data", "not reported"),
        *("not available", "not applicable", "unavailable", "data not available", "…", ":"),
        *("data suppressed", "privacysuppressed", "redacted", "masked", "no data available"),
        *("not calculated", "not disclosed", "not published", "not recorded", "not shown"),
        *("insufficient data", "too few to report", "†", "‡"),
        *("*", "**", "***", "(x)", "(d)", "(s)", "(na)", "[c]", "[u]", "[w]", "[x]", "[z]"),
    )
)
#: Only in an estimate or its noise. Elsewhere X may be a chromosome, and F a grade.
WITHHELD_LETTERS = frozenset(("n", "x", "f"))
#: The Census Bureau's marks for an estimate that is fixed to a known total: its margin is 0.
CONTROLLED, CONTROLLED_CODE = "*****", -555555555
#: The numbers that its API gives for -, N, (X), **, *** and *****.
CENSUS_CODES = (-666666666, -999999999, -888888888, -222222222, -333333333, CONTROLLED_CODE)
#: CDC WONDER's flag on a rate that it prints nonetheless.
FLAGGED = r"(?i)(\d) ?\(unreliable\)$"
#: As margins are printed.
PLUS_OR_MINUS = r"^(?:±|\+/-) ?([$€£]?[\d.])"


def is_withheld(texts: pa.Array, *, letters: bool) -> pa.Array:
    words = WITHHELD | WITHHELD_LETTERS if letters else WITHHELD
    return pc.is_in(pc.ascii_lower(texts), pa.array(sorted(words), texts.type))


def is_bound(texts: pa.Array, signs: str = "-+") -> pa.Array:
    """A value in an open-ended class, such as 250,000+ or 2,500-."""
    return pc.match_substring_regex(texts, rf"^[$€£]?\d[\d,.]*[{signs}]$").fill_null(False)


def decoded(texts: pa.Array, bound_signs: str, *, is_measured: bool) -> pa.Array:
    """Numbers or nulls in place of the codes.

    A bound is no estimate, but as a covariate 250,000+ is best taken at its limit. 2,500- is not,
    since it might be negative after all.
    """
    texts = pc.replace_substring_regex(texts, FLAGGED, r"\1")
    texts = pc.replace_substring_regex(texts, PLUS_OR_MINUS, r"\1")
    nothing = pa.scalar(None, texts.type)
    if not is_measured:
        texts = pc.if_else(is_bound(texts, "+"), pc.utf8_rtrim(texts, "+"), texts)
    texts = pc.if_else(is_bound(texts, bound_signs), nothing, texts)
    controlled = pa.scalar(str(CONTROLLED_CODE), texts.type) if is_measured else nothing
    texts = pc.if_else(pc.equal(texts, CONTROLLED), controlled, texts)
    return pc.if_else(is_withheld(texts, letters=is_measured), nothing, texts)
