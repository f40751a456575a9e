"""Test a candidate against the values: its own, and those of the others for the same estimate."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from ebdask.base.arrays import Floats, Mask
from ebdask.checks.mislabelled import RATIO_NAME
from ebdask.cli.propose.names import Guess, Names
from ebdask.model.noise.ties import rank_correlation

MIXED_SCALES = (
    "By their limits, some rows of {!r} are ratios and others are differences, which cannot be "
    "shrunk together. Check again with the rows of one outcome and without its summary, as in "
    """--where '"Outcome Number" = 1 and SE is not null'."""
)
#: Limits must be this many times as even on the log scale, which those of a count are not.
EVENNESS = 10
#: Rounding may make this share of the rows look like the other kind.
STRAY_SHARE = 0.3
#: This share of the rows may break a rule, as by errors of entry.
ODD_SHARE = 0.1
#: With no effects at all, estimates typically lie 0.67 standard errors from their median.
LEAST_SCATTER = 0.15
#: Two ways to give one error agree if the logarithms typically differ by less.
AGREEMENT = 0.25
#: Fewer rows show no pattern.
LEAST_ROWS = 10


def sift(guesses: Sequence[Guess], names: Names) -> tuple[list[Guess], list[str]]:
    """The guesses that the values bear out, with their scale, and objections to the others."""
    with np.errstate(all="ignore"):
        ratios = {g["estimate"] for g in guesses if "estimate" in g and _is_ratio(g, names)}
        for guess in guesses:
            if guess.get("estimate") == guesses[0].get("estimate") and _mixes_scales(guess, names):
                return [], [MIXED_SCALES.format(guess["estimate"])]
        scaled = [g | {"scale": "log"} if g.get("estimate") in ratios else g for g in guesses]
        objections = [next(_objections(guess, names), None) for guess in scaled]
        sound = [g for g, objection in zip(scaled, objections, strict=True) if not objection]
        return _best_supported(sound, names), list(dict.fromkeys(filter(None, objections)))


def share_within(name: str, limits: Guess, names: Names) -> float:
    lower, value, upper = map(names.values, (limits["ci_lower"], name, limits["ci_upper"]))
    return _share((lower <= value) & (value <= upper), lower + value + upper)


def is_nested_count(part: Floats, size: Floats) -> bool:
    """Whether one count never exceeds the other, and grows with it at rates that vary."""
    is_within = _share((part >= 0) & (part <= size), part + size) > 0.999
    is_varied = len(np.unique(part)) > LEAST_ROWS
    return bool(is_within and is_varied and _rank_correlation(part, size) > 0.3)


def _objections(guess: Guess, names: Names) -> Iterator[str]:
    for option, column in guess.items():
        if option in ("se", "margin", "variance", "sd", "sample_variance", "p_value"):
            values, most = names.values(column), 1 if option == "p_value" else np.inf
            if _share((values < 0) | (values > most), values) > ODD_SHARE:
                yield f"Column {column!r} is named like {option!r}, but cannot hold such values."
    if "successes" in guess:
        part, size = names.values(guess["successes"]), names.values(guess["trials"])
        if _share(part > size, part + size) > ODD_SHARE:
            yield f"Column {guess['successes']!r} often exceeds column {guess['trials']!r}."
    if "ci_lower" in guess and share_within(guess["ci_lower"], guess, names) < 1 - ODD_SHARE:
        yield f"Column {guess['ci_lower']!r} often exceeds column {guess['ci_upper']!r}."
    if "estimate" not in guess or "control" in guess:
        return
    estimate, noise = _working_estimate(guess, names), list(guess.values())[1]
    if "statistic" in guess and _share(estimate * names.values(noise) < 0, estimate) > ODD_SHARE:
        yield f"Column {noise!r} does not have the signs of column {guess['estimate']!r}."
    if "p_value" in guess and _is_one_sided(estimate, names.values(noise)):
        yield (
            f"Column {noise!r} holds one-sided p-values, which are near 1 for large effects of the "
            "other sign. No standard error follows from them. Export standard errors or z values, "
            "as `mageck mle` writes them, or two-sided p-values from a z or t test."
        )
    distance = np.abs(estimate - _median(estimate)) / _errors(guess, names)
    if np.isfinite(distance).sum() >= LEAST_ROWS and _median(distance) < LEAST_SCATTER:
        yield (
            f"Column {guess['estimate']!r} varies far less than column {noise!r} would allow as "
            "its noise. That may be a precision, a percentage, or in other units."
        )
    count = names.find("count", "") if "variance" in guess else None
    if count and _rank_correlation(names.values(noise), names.values(count)) > 0.5:
        yield f"Column {noise!r} grows with column {count!r}, as a precision does and no variance."


def _best_supported(guesses: Sequence[Guess], names: Names) -> list[Guess]:
    """Of those for one estimate, the largest group that agrees. Counts beat the rate they give."""
    counts = [
        list(map(names.values, g.values()))
        for g in guesses
        if g.keys() & {"trials", "exposure"} and "control" not in g
    ]
    errors, kept = [np.log(_errors(guess, names)) for guess in guesses], list[Guess]()
    for place, guess in enumerate(guesses):
        if estimate := guess.get("estimate"):
            rates = (np.log(names.values(estimate) * size / part) for part, size in counts)
            if any(_median(np.abs(each - _median(each))) < 0.002 for each in rates):
                continue
            rivals = [i for i, other in enumerate(guesses) if other.get("estimate") == estimate]
            groups = [
                [j for j in rivals if not _median(np.abs(errors[i] - errors[j])) > AGREEMENT]
                for i in rivals
            ]
            if place not in max(groups, key=len):
                continue
        kept.append(guess)
    # A test says less than an error does, so it is only offered for want of one.
    return [g for g in kept if not g.keys() & {"statistic", "p_value"}] or kept


def _errors(guess: Guess, names: Names) -> Floats:
    """The standard errors that the guess implies, on its working scale. NaN for counts."""
    column = {o: names.values(name) for o, name in guess.items() if name in names.said}
    critical = ndtri((1 + float(guess.get("margin_level", 0.95))) / 2)
    if "ci_lower" in column:
        on_scale = np.log if guess.get("scale") else np.asarray
        return (
            np.asarray(on_scale(column["ci_upper"]) - on_scale(column["ci_lower"])) / 2 / critical
        )
    if "estimate" not in column:
        return np.full(len(names.table), np.nan)
    estimate, (option, noise) = np.abs(_working_estimate(guess, names)), list(column.items())[1]
    implied = {
        "margin": noise / critical,
        "variance": np.sqrt(noise),
        "sample_variance": np.sqrt(noise),
        "statistic": estimate / np.abs(noise),
        "p_value": estimate / -ndtri(noise / 2),
    }
    return np.asarray(implied.get(option, noise) / np.sqrt(column.get("count", 1)))


def _working_estimate(guess: Guess, names: Names) -> Floats:
    values = names.values(guess["estimate"])
    return np.log(values) if guess.get("scale") else values


def _is_one_sided(estimate: Floats, p_value: Floats) -> bool:
    """Two-sided p-values fall as the estimates move away from 0, on either side."""
    sides = (estimate > 0, estimate < 0)
    return any(_rank_correlation(np.abs(estimate[side]), p_value[side]) > 0.1 for side in sides)


def _is_ratio(guess: Guess, names: Names) -> bool:
    """By its name, or by its limits."""
    if (names.values(guess["estimate"]) <= 0).any():
        return False
    if RATIO_NAME.search(name := names.said[guess["estimate"]]):
        return "log" not in name
    return _share_of_ratios(guess, names) > 1 - STRAY_SHARE


def _mixes_scales(guess: Guess, names: Names) -> bool:
    """Whether many of its rows are ratios, and some cannot be."""
    has_ratios = _share_of_ratios(guess, names) > STRAY_SHARE
    return has_ratios and bool((names.values(guess["estimate"]) <= 0).any())


def _share_of_ratios(guess: Guess, names: Names) -> float:
    """The share of the rows with limits whose limits are even only on the log scale."""
    if not {"estimate", "ci_lower"} <= guess.keys():
        return 0.0
    estimate, lower, upper = (names.values(guess[n]) for n in ("estimate", "ci_lower", "ci_upper"))
    in_logs = np.abs(np.log(lower / estimate) + np.log(upper / estimate))
    is_ratio = EVENNESS * in_logs < np.abs((lower + upper) / estimate - 2)
    return _share(is_ratio, estimate + lower + upper)


def _share(holds: Mask, values: Floats) -> float:
    """Among the rows whose `values` are there."""
    return float((holds & np.isfinite(values)).sum() / max(np.isfinite(values).sum(), 1))


def _median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def _rank_correlation(first: Floats, second: Floats) -> float:
    known = np.isfinite(first + second)
    if known.sum() < LEAST_ROWS or not (np.ptp(first[known]) and np.ptp(second[known])):
        return 0.0
    return rank_correlation(first[known], second[known])
