"""What the names of a table's columns say that they hold."""

import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from ebdask.base.arrays import Floats
from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_number_type, is_string
from ebdask.checks.mislabelled import words_of

#: Options, with their values as a flag takes them.
Guess = dict[str, Any]
#: What a name may say of its column, for each option. The rest of the name is its subject.
SAYS = {
    "se": r"(standard|std) err(or)?|stderr|sei?|sem|sebeta(hat)?|shat",
    "margin": r"margins? of error|moe|margin",
    "ci_lower": r"lower|low|lo|lcl|lci|lb|l (?=9\d)|ci (start|low)|cilow",
    "ci_upper": r"upper|higher|high|hi|ucl|uci|ub|u (?=9\d)|ci end|upp|ciupp",
    "variance": r"variance|var(beta|dir)?|vi",
    "sd": r"(standard|std) dev(iation)?|sd|std|stddev|stdev",
    "statistic": r"(test )?([zt]( (score|value|stat(istic)?))?|zscore|stat(istic)?)",
    "p_value": r"p( ?val(ue)?)?(?! \d)",
    "count": r"count|ni?|(?<!effect )(sample )?size|users|nobs",
    "successes": r"successes|conversions|converted|clicks|orders|hits|opens",
    "trials": r"trials|visitors|impressions|impr|users|sessions|attempts|at bats|delivered|sent",
    "events": r"events|deaths|cases|observed|count|numerator",
    "exposure": r"exposure|population|person years|expected|denominator",
    "estimate": r"effect size|(effect )?estimate|est|effect|beta(hat)?|b(hat)?|coef(ficient)?|theta"
    r"|yi|lift|mean|average|(?<![pzt] )val(ue)?|direct|log (2 )?(fold change|fc)|lfc|or|hr|rr"
    r"|(odds|hazard|risk) ratio",
}
#: A column whose name has one of these roles is no estimate, whatever else the name says.
NOT_ESTIMATES = ("se", "margin", "variance", "sd", "p_value")
#: What is derived from an estimate or its noise, and so is neither.
DERIVED = re.compile(
    r"\b(rank|inv(erse)?|precision|weight|posterior|e?blup|shrunk(en)?|smoothed|predicted|fitted"
    r"|cv|rse|(relative|rel) (standard error|se))\b"
)
#: The words of a limit's name that are not its subject.
ABOUT_LIMITS = re.compile(r"\b(9\d( \d)?|ci|conf(idence)?|interval|limit|bound)\b")

#: The words of a likely id, the surest first.
ID_WORDS = (
    {"id", "rsid", "snp", "geoid", "fips", "key", "marker", "gene", "study", "keyword", "provider"},
    {"code", "name", "experiment", "test", "variant", "arm", "campaign", "area"},
)
TIME_WORDS = {"time", "day", "date", "week", "month", "year", "period", "quarter", "look"}
TEST_WORDS = {"test", "experiment", "exp", "trial", "campaign"}
SEGMENT_WORDS = {"segment", "subgroup", "slice", "cohort", "country", "device", "platform"}
ARM_WORDS = {"variant", "variation", "arm", "treatment"}
#: A column of numbers is a key only by its name, since a count may be unique too.
KEY_WORDS = TIME_WORDS.union(*ID_WORDS, SEGMENT_WORDS, ARM_WORDS) | {
    *(
        "metric",
        "unit",
        "grade",
        "age",
        "sex",
        "county",
        "zip",
        "chrom",
        "chromosome",
        "chr",
        "urn",
    ),
    *("pos", "position", "bp", "location"),
}


class Names:
    """A table's columns of numbers, by what they are called."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table
        numeric = [name for name in table.column_names if _is_numeric(table[name])]
        #: For each, its words and numbers with spaces between.
        self.said = {name: _said(name, numeric) for name in numeric}
        limits = {name for name, _ in self.saying("ci_lower")}
        limits |= {name for name, _ in self.saying("ci_upper")}
        others = {name for option in NOT_ESTIMATES for name, _ in self.saying(option)}
        others |= {name for name in limits if ABOUT_LIMITS.search(self.said[name])}
        others |= {name for name, subject in self.saying("count") if not subject}
        #: Those that may hold an estimate.
        self.free = [n for n in numeric if n not in others and not DERIVED.search(self.said[n])]

    def values(self, name: str) -> Floats:
        return to_numbers(self.table[name])[0]

    def saying(self, option: str) -> Iterator[tuple[str, str]]:
        """Each column whose name suits the option, with its subject."""
        for name in self.free if option == "estimate" else self.said:
            text = self.said[name]
            rest, found = re.subn(rf"\b(?:{SAYS[option]})\b", "", text, count=1)
            is_other = option == "sd" and re.search(rf"\b(?:{SAYS['se']})\b", text)
            if found and not is_other and not DERIVED.search(text):
                rest = ABOUT_LIMITS.sub("", rest) if option.startswith("ci_") else rest
                yield name, " ".join(rest.split())

    def find(self, option: str, subject: str) -> str | None:
        return next((name for name, about in self.saying(option) if about == subject), None)

    def estimates_of(self, subject: str) -> list[str]:
        """The column that is the subject, and those that are called its estimate."""
        named = [name for name in self.free if self.said[name] == subject]
        return named + [name for name, about in self.saying("estimate") if about == subject]

    def estimates_for(self, noise: str, subject: str) -> list[str]:
        """Those of its subject, or else the last before the noise that could be one."""
        if found := self.estimates_of(subject):
            return found
        called, order = [name for name, _ in self.saying("estimate")], list(self.said)
        for name in [name for name in order[: order.index(noise)] if name in self.free][-1:]:
            words = set(self.said[name].split())
            if name in called or (set(subject.split()) <= words and words.isdisjoint(KEY_WORDS)):
                return [name]
        return [] if subject else called


def holds_words(kind: pa.DataType) -> bool:
    """Text, but not bytes."""
    return is_string(kind.value_type if pa.types.is_dictionary(kind) else kind)


def _said(name: str, names: list[str]) -> str:
    """`chdse` is split if there is also a `chdbeta`."""
    glued = re.fullmatch(r"(\w+?)(se|beta)", name)
    if glued and {f"{glued[1]}se", f"{glued[1]}beta"} <= set(names):
        name = " ".join(glued.groups())
    return " ".join(re.findall(r"\d+|[^\W\d_]+", " ".join(words_of(name))))


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return is_number_type(column.type) and column.null_count < len(column)
