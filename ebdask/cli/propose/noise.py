"""Which columns hold an estimate and its noise, by what they are called."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrow.codes import to_numbers
from ebdask.base.arrow.types import is_number_type
from ebdask.checks.mislabelled import RATIO_NAME, words_of

#: Options, with their values as a flag takes them.
Guess = dict[str, str]
#: What a name may say of its column, for each option. The rest of the name is its subject.
SAYS = {
    "se": r"(standard|std) err(or)?|stderr|sei?|sem|sebeta(hat)?|shat",
    "margin": r"margins? of error|moe|margin",
    "ci_lower": r"lower|low|lo|lcl|lci|lb|l (?=9\d)|ci start",
    "ci_upper": r"upper|higher|high|hi|ucl|uci|ub|u (?=9\d)|ci end",
    "variance": r"variance|var(beta|dir)?|vi",
    "sd": r"(standard|std) dev(iation)?|sd|std|stddev|stdev",
    "statistic": r"[zt]( (score|value|stat(istic)?))?|stat(istic)?",
    "p_value": r"p( ?val(ue)?)?",
    "count": r"count|n|(sample )?size|users|nobs",
    "successes": r"successes|conversions|clicks|orders|hits",
    "trials": r"trials|visitors|impressions|users|sessions|attempts|at bats",
    "events": r"events|deaths|cases|observed|count|numerator",
    "exposure": r"exposure|population|person years|expected|denominator",
    "estimate": r"(effect )?(estimate|size)|est|effect|beta(hat)?|b(hat)?|coef(ficient)?|theta|yi"
    r"|lift|mean|average|value|direct|log 2 fold change|log fc|or|hr|rr|(odds|hazard|risk) ratio",
}
#: The words of a limit's name that are not its subject.
ABOUT_LIMITS = re.compile(r"\b(9\d( \d)?|ci|conf(idence)?|interval|limit|bound)\b")
#: The American Community Survey's variables, whose margins are at 90%.
SURVEY_MARGIN = re.compile(r"[A-Z]{1,2}\d{2,5}[A-Z]*(_C\d\d)?_\d+P?M")
#: Limits must be this many times as even on the log scale, which those of a count are not.
EVENNESS = 10
#: Rounding may make this share of the rows look like the other kind.
STRAY_SHARE = 0.3
CONTROL, TREATMENT = ("c", "control", "ctrl"), ("t", "treatment", "treated", "test")


class _Names:
    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self.numeric = [field.name for field in table.schema if _is_numeric(table[field.name])]
        self.said = {name: _said(name, self.numeric) for name in self.numeric}

    def saying(self, option: str) -> Iterator[tuple[str, str]]:
        """Each column whose name suits the option, with its subject."""
        for name, text in self.said.items():
            rest, found = re.subn(rf"\b(?:{SAYS[option]})\b", "", text, count=1)
            is_other = option in ("sd", "estimate") and re.search(rf"\b(?:{SAYS['se']})\b", text)
            if found and not is_other:
                rest = ABOUT_LIMITS.sub("", rest) if option.startswith("ci_") else rest
                yield name, " ".join(rest.split())

    def find(self, option: str, subject: str) -> str | None:
        return next((name for name, about in self.saying(option) if about == subject), None)

    def estimate_for(self, noise: str, subject: str, *, must_match: bool) -> str | None:
        """The column that is the subject, or its estimate, or else the one just before."""
        named = next((name for name, text in self.said.items() if text == subject), None)
        if (found := named or self.find("estimate", subject)) or must_match:
            return found
        before = self.numeric[: self.numeric.index(noise)]
        estimates = [name for name, _ in self.saying("estimate")]
        for name in before[-1:]:
            if name in estimates or set(subject.split()) <= set(self.said[name].split()):
                return name
        return estimates[0] if estimates and not subject else None

    def between(self, lower: str, upper: str) -> str | None:
        """The nearest column before these limits whose values they hold."""
        for name in reversed(self.numeric[: self.numeric.index(lower)]):
            low, value, high = (to_numbers(self._table[n])[0] for n in (lower, name, upper))
            if not ((value < low) | (value > high)).any():
                return name
        return None


def propose_noise(table: pa.Table) -> list[Guess]:
    """The likeliest first."""
    names = _Names(table)
    if arms := list(_arms(names)):
        return arms
    found = (_errors, _counts, _means, _limits, _variances, _tests)
    guesses = [guess for each in found for guess in each(names)]
    ratios = {guess["estimate"] for guess in guesses if _is_ratio(guess, table)}
    return [
        guess | ({"scale": "log"} if guess.get("estimate") in ratios else {}) for guess in guesses
    ]


def _arms(names: _Names) -> Iterator[Guess]:
    forms = (
        ("estimate", "variance", "count"),
        ("estimate", "sd", "count"),
        ("estimate", "se"),
        ("successes", "trials"),
    )
    for form in forms:
        arm, control = (
            [next(filter(None, (names.find(o, s) for s in side)), None) for o in form]
            for side in (TREATMENT, CONTROL)
        )
        if all(arm) and all(control):
            options = [name.replace("variance", "sample_variance") for name in form]
            pairs = ",".join(f"{o}={c}" for o, c in zip(options, control, strict=True))
            yield dict(zip(options, map(str, arm), strict=True)) | {"control": pairs}


def _errors(names: _Names) -> Iterator[Guess]:
    yield from _beside_estimates(names, "se")
    yield from _beside_estimates(names, "margin")
    for margin in filter(SURVEY_MARGIN.fullmatch, names.numeric):
        if (estimate := f"{margin[:-1]}E") in names.numeric:
            yield {"estimate": estimate, "margin": margin, "margin_level": "0.9"}


def _counts(names: _Names) -> Iterator[Guess]:
    for above, below in (("successes", "trials"), ("events", "exposure")):
        for name, subject in names.saying(above):
            if other := names.find(below, subject):
                yield {above: name, below: other}


def _means(names: _Names) -> Iterator[Guess]:
    for says, option in (("sd", "sd"), ("variance", "sample_variance")):
        for name, subject in names.saying(says):
            estimate = names.estimate_for(name, subject, must_match=True)
            count = names.find("count", subject) or names.find("count", "")
            # Beside an effect rather than a mean, it is more likely the effect's own variance.
            if estimate and count and re.search("mean|average", names.said[estimate]):
                yield {"estimate": estimate, option: name, "count": count}


def _limits(names: _Names) -> Iterator[Guess]:
    uppers = list(names.saying("ci_upper"))
    for lower, subject in names.saying("ci_lower"):
        level = _level(names.said[lower])
        for upper, about in uppers:
            if about == subject and _level(names.said[upper]) == level:
                estimate = names.estimate_for(lower, subject, must_match=True)
                estimate = estimate or names.between(lower, upper)
                yield ({"estimate": estimate} if estimate else {}) | {
                    "ci_lower": lower,
                    "ci_upper": upper,
                    **level,
                }


def _variances(names: _Names) -> Iterator[Guess]:
    if not any(_means(names)):
        yield from _beside_estimates(names, "variance")


def _tests(names: _Names) -> Iterator[Guess]:
    if not any(_errors(names)):
        for option in ("statistic", "p_value"):
            yield from _beside_estimates(names, option, must_match=True)


def _beside_estimates(names: _Names, option: str, *, must_match: bool = False) -> Iterator[Guess]:
    for name, subject in names.saying(option):
        if estimate := names.estimate_for(name, subject, must_match=must_match):
            yield {"estimate": estimate, option: name}


def _is_ratio(guess: Guess, table: pa.Table) -> bool:
    """By its name, or by its limits."""
    if "estimate" not in guess or pc.min(table[guess["estimate"]]).as_py() <= 0:
        return False
    if RATIO_NAME.search(name := " ".join(words_of(guess["estimate"]))):
        return "log" not in name
    return _share_of_ratios(guess, table) > 1 - STRAY_SHARE


def mixes_scales(guess: Guess, table: pa.Table) -> bool:
    """Whether many of its rows are ratios, and some cannot be."""
    has_ratios = _share_of_ratios(guess, table) > STRAY_SHARE
    return has_ratios and bool(pc.min(table[guess["estimate"]]).as_py() <= 0)


def _share_of_ratios(guess: Guess, table: pa.Table) -> float:
    """The share of the rows with limits whose limits are even only on the log scale."""
    if not {"estimate", "ci_lower"} <= guess.keys():
        return 0.0
    given = (guess[name] for name in ("estimate", "ci_lower", "ci_upper"))
    estimate, lower, upper = (to_numbers(table[name])[0] for name in given)
    with np.errstate(divide="ignore", invalid="ignore"):
        in_logs = np.abs(np.log(lower / estimate) + np.log(upper / estimate))
        is_ratio = EVENNESS * in_logs < np.abs((lower + upper) / estimate - 2)
    return float(is_ratio.sum() / max(np.isfinite(estimate + lower + upper).sum(), 1))


def _level(text: str) -> Guess:
    found = re.search(r"\b(9\d)(?: ([1-9]))?\b", text)
    level = f"0.{found[1]}{found[2] or ''}".rstrip("0") if found else "0.95"
    return {} if level == "0.95" else {"margin_level": level}


def _said(name: str, names: list[str]) -> str:
    """A name's words and numbers, spaced. `chdse` is split if there is also a `chdbeta`."""
    glued = re.fullmatch(r"(\w+?)(se|beta)", name)
    if glued and {f"{glued[1]}se", f"{glued[1]}beta"} <= set(names):
        name = " ".join(glued.groups())
    return " ".join(re.findall(r"\d+|[^\W\d_]+", " ".join(words_of(name))))


def _is_numeric(column: pa.ChunkedArray) -> bool:
    return is_number_type(column.type) and column.null_count < len(column)
