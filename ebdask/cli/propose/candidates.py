"""Every way in which a table's columns might hold an estimate and its noise."""

import re
from collections.abc import Iterator
from itertools import chain, permutations

import numpy as np

from ebdask.checks.mislabelled import words_of
from ebdask.cli.propose.evidence import is_nested_count, share_within
from ebdask.cli.propose.names import KEY_WORDS, Guess, Names

#: The American Community Survey's variables, whose margins are at 90%.
SURVEY_MARGIN = re.compile(r"[A-Z]{1,2}\d{2,5}[A-Z]*(_C\d\d)?_\d+P?M")
CONTROL, TREATMENT = ("c", "control", "ctrl"), ("t", "treatment", "treated", "test")
ARM_FORMS = (
    ("estimate", "variance", "count"),
    ("estimate", "sd", "count"),
    ("estimate", "se"),
    ("successes", "trials"),
)
EFFECT = re.compile("effect|estimate|beta|yi|coef|lift")
#: Names that only tables of genetic variants or of differential expression have.
GENETIC = re.compile(
    r"\b(snp|rs ?id|allele|a [12]|[em]af|marker ?name|chrom|log (2 )?(fold change|fc)|lfc)\b"
)
#: More columns of whole numbers than this would hold one within another by chance.
MOST_COUNT_COLUMNS = 12


def candidates(names: Names) -> list[Guess]:
    """By the columns' names, the likeliest first."""
    if arms := list(_arms(names)):
        return arms
    forms = (_errors, _counts, _means, _limits, _variances, _tests)
    return [guess for form in forms for guess in form(names)]


def is_arbitrary_in_sign(guess: Guess, names: Names) -> bool:
    """As with the choice of an allele, or the order of two conditions."""
    if "estimate" not in guess or "count" in guess:
        return False
    headings = [
        re.sub(r"(?<=\D)(?=\d)", " ", " ".join(words_of(n))) for n in names.table.schema.names
    ]
    has_genes = any("gene" in text.split() for text in headings)
    is_signed = bool((names.values(guess["estimate"]) < 0).any())
    return any(map(GENETIC.search, headings)) or (has_genes and is_signed)


def _arms(names: Names) -> Iterator[Guess]:
    for form in ARM_FORMS:
        arm, control = (
            [next(filter(None, (names.find(o, s) for s in side)), None) for o in form]
            for side in (TREATMENT, CONTROL)
        )
        if all(arm) and all(control):
            options = [name.replace("variance", "sample_variance") for name in form]
            pairs = ",".join(f"{o}={c}" for o, c in zip(options, control, strict=True))
            yield dict(zip(options, arm, strict=True)) | {"control": pairs}


def _errors(names: Names) -> Iterator[Guess]:
    for option in ("se", "margin"):
        for name, subject in names.saying(option):
            yield from ({"estimate": e, option: name} for e in names.estimates_for(name, subject))
    for margin in filter(SURVEY_MARGIN.fullmatch, names.said):
        if (estimate := f"{margin[:-1]}E") in names.said:
            yield {"estimate": estimate, "margin": margin, "margin_level": "0.9"}


def _counts(names: Names) -> Iterator[Guess]:
    for above, below in (("successes", "trials"), ("events", "exposure")):
        for name, subject in names.saying(above):
            if other := names.find(below, subject):
                yield {above: name, below: other}


def unnamed_counts(names: Names) -> Iterator[Guess]:
    """Such as `proficient` out of `tested`, which only their values give away."""
    amounts = [name for name, text in names.said.items() if KEY_WORDS.isdisjoint(text.split())]
    whole = [name for name in amounts if not (np.mod(names.values(name), 1) > 0).any()]
    called = dict(chain(names.saying("successes"), names.saying("trials")))
    whole.sort(key=lambda name: name not in called)
    for part, size in permutations(whole if len(whole) <= MOST_COUNT_COLUMNS else [], 2):
        if is_nested_count(names.values(part), names.values(size)):
            yield {"successes": part, "trials": size}


def _means(names: Names) -> Iterator[Guess]:
    for says, option in (("sd", "sd"), ("variance", "sample_variance")):
        for name, subject in names.saying(says):
            count = names.find("count", subject) or names.find("count", "")
            for estimate in names.estimates_for(name, subject) if count else ():
                text = names.said[estimate]
                if re.search("mean|average", text) or (says == "sd" and not EFFECT.search(text)):
                    yield {"estimate": estimate, option: name, "count": count}


def _limits(names: Names) -> Iterator[Guess]:
    for lower, subject in names.saying("ci_lower"):
        level = _level(names.said[lower])
        for upper, about in names.saying("ci_upper"):
            if about == subject and _level(names.said[upper]) == level:
                limits = {"ci_lower": lower, "ci_upper": upper, **level}
                order = list(names.said)
                before = [name for name in order[: order.index(lower)] if name in names.free]
                nearest = (
                    name
                    for name in (*names.estimates_of(subject), *reversed(before), *names.free)
                    if name not in (lower, upper) and share_within(name, limits, names) > 0.9
                )
                estimate = next(nearest, None)
                yield ({"estimate": estimate} if estimate else {}) | limits


def _variances(names: Names) -> Iterator[Guess]:
    """Beside an effect rather than a mean, a variance or an sd is that of the estimate itself."""
    of_means = {name for guess in _means(names) for name in guess.values()}
    for says, option in (("variance", "variance"), ("sd", "se")):
        for name, subject in names.saying(says):
            for estimate in names.estimates_for(name, subject) if name not in of_means else ():
                if says == "variance" or EFFECT.search(names.said[estimate]):
                    yield {"estimate": estimate, option: name}


def _tests(names: Names) -> Iterator[Guess]:
    for option in ("statistic", "p_value"):
        for name, subject in names.saying(option):
            yield from ({"estimate": e, option: name} for e in names.estimates_of(subject))


def _level(text: str) -> Guess:
    found = re.search(r"\b(9\d)(?: ([1-9]))?\b", text)
    level = f"0.{found[1]}{found[2] or ''}".rstrip("0") if found else "0.95"
    return {} if level == "0.95" else {"margin_level": level}
