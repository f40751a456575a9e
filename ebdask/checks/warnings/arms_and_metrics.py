"""Warnings about controls and metrics, and those of all metrics as the run's own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtr, pdtrc

from ebdask.base.arrays import Integers
from ebdask.base.errors import counted
from ebdask.base.summary import RunWarning, WarningCode
from ebdask.checks.warnings import in_order
from ebdask.model.arms.allocation import BIN_WIDTH, P_VALUE, USUAL_RATIOS
from ebdask.model.arms.comparisons import LEAST_EVENTS
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.level_text import near_twins

NO_LIFT = "Those arms have no lift, and get the prior alone."
#: By flaw: what is wrong with an arm, and what follows.
FLAW_MESSAGES = {
    "missing": ("no control in the experiment", f"{NO_LIFT} Check 'control_arm' and 'group'."),
    "several": (
        "more than one control in the experiment",
        f"{NO_LIFT} This model is of an older ebdask. A new fit pools the controls.",
    ),
    "unusable": ("a control that lacks an estimate or its noise", NO_LIFT),
    "near_zero": (
        "a control within about 3 standard errors of 0, or noise that swamps its level",
        f"A ratio to it could be anything. {NO_LIFT} Set lift to 'absolute' to use them.",
    ),
    "differing": (
        "a control that differs from another in its group",
        "Each is compared with its own control, as if it shared no noise with the others. If they "
        "are looks at one experiment, keep one look.",
    ),
}
NAMED_METRICS = 5
#: In simulations, intervals fail once about this share of the arms has next to no events.
MANY_RARE = 0.2
#: By flaw: what was done about it, which needs only a note.
FLAW_NOTES = {
    "pooled": "Several controls were pooled for {arms} (first: {first}).",
    "mismatched": "For {arms}, the experiment's sizes contradict 'allocation' (first: {first}). "
    "Such arms take no part in the fit, and get the prior alone. Chance does this to "
    f"{P_VALUE:.1%} of sound experiments.",
}
#: The others keep a split if this share of all arms is nearest to it, at a median distance of at
#: most this many standard errors. Where sizes are random as planned, that median is 0.67.
USUAL_SHARE, MOST_MEDIAN_Z, CHANCE_MEDIAN_Z = 0.4, 1.1, 0.6745
#: A miss is this far out, as one arm in 100,000 is by chance. Their count must be rarer still.
MISS_Z, MISSES_P_VALUE = 4.4, 0.005
#: Fewer misses than this share of the arms spoil their own results, but not the run's.
MANY_MISSES = 0.02


def about_the_controls(census: Census) -> Iterator[tuple[WarningCode, str]]:
    flaws, rows = census.flaws, census.rows
    for flaw, (fault, consequence) in FLAW_MESSAGES.items():
        if found := flaws.get(flaw):
            arms = counted(found.arms, "arm")
            yield (
                "unusable_control",
                f"Found {arms} with {fault} (first: {found.first}). {consequence}",
            )
    if (found := flaws.get("few_events")) and found.arms > MANY_RARE * rows:
        yield (
            "few_events",
            f"In {found.arms:,} of {rows:,} arms, the arm or its control expects fewer than "
            f"{LEAST_EVENTS:.0f} events (first: {found.first}). Their lifts are far from Gaussian, "
            "so the intervals are too narrow. Merge small experiments, or leave the control "
            "options out to shrink the rates themselves, whose noise is modelled exactly.",
        )
    if census.splits.any():
        yield from _about_the_splits(census.splits)


def notes_on_the_controls(census: Census) -> Iterator[str]:
    for flaw, note in FLAW_NOTES.items():
        if found := census.flaws.get(flaw):
            yield note.format(arms=counted(found.arms, "arm"), first=found.first)


def _about_the_splits(counts: Integers) -> Iterator[tuple[WarningCode, str]]:
    usual, arms = int(counts.sum(axis=1).argmax()), int(counts.sum())
    edges, reached = BIN_WIDTH * np.arange(counts.shape[1] + 1), np.cumsum([0, *counts[usual]])
    median = float(np.interp(reached[-1] / 2, reached, edges))
    if reached[-1] < USUAL_SHARE * arms or median > MOST_MEDIAN_Z:
        return
    is_miss = edges[:-1] >= MISS_Z * max(median / CHANCE_MEDIAN_Z, 1) - BIN_WIDTH / 2
    misses = int(counts[:, is_miss].sum())
    if misses and pdtrc(misses - 1, 2 * ndtr(-MISS_Z) * arms) < MISSES_P_VALUE:
        larger = 100 * USUAL_RATIOS[usual] / (1 + USUAL_RATIOS[usual])
        yield (
            "sample_ratio_mismatch" if misses >= MANY_MISSES * arms else "unusable_control",
            f"Most arms and their controls are split {larger:.0f}/{100 - larger:.0f}, but the "
            f"sizes of {misses:,} of {arms:,} are far from that and from any other usual split. If "
            "users were lost from one side, those lifts are biased. Set 'allocation' to 'equal', "
            "or to a column of planned shares, and such experiments get the prior alone.",
        )


def small_metric(reason: str) -> tuple[WarningCode, str]:
    return "small_metric", f"{reason} Its estimates are kept as they are, without shrinkage."


def notes_on_the_names(metrics: Iterable[str]) -> Iterator[str]:
    if twins := near_twins(frozenset(metrics)):
        yield (
            f"Some metrics differ only in case or spaces, such as {twins[0]!r:.60} and "
            f"{twins[1]!r:.60}. They are kept apart."
        )


def warnings_of_all(by_metric: Mapping[str, Sequence[RunWarning]]) -> list[RunWarning]:
    """For each code, the messages of the first metric that has it, and the names of the others."""
    holders: dict[WarningCode, dict[str, list[str]]] = {}
    for name, warnings in by_metric.items():
        for warning in warnings:
            holders.setdefault(warning["code"], {}).setdefault(name, []).append(warning["message"])
    found = []
    for code, messages in holders.items():
        first, *others = messages
        also = f" This warning is also raised for {_named(others)}." if others else ""
        found += [(code, f"For {_named([first])}: {text}{also}") for text in messages[first]]
    return in_order(found)


def notes_of_all(by_metric: Mapping[str, Sequence[str]]) -> list[str]:
    """Each note once, with the metrics that have it unless all do."""
    holders: dict[str, list[str]] = {}
    for name, notes in by_metric.items():
        for note in notes:
            holders.setdefault(note, []).append(name)
    return [
        note if len(names) == len(by_metric) else f"For {_named(names)}: {note}"
        for note, names in holders.items()
    ]


def _named(names: Sequence[str]) -> str:
    listed = ", ".join(f"{name!r:.80}" for name in names[:NAMED_METRICS])
    rest = f" and {len(names) - NAMED_METRICS:,} more" if len(names) > NAMED_METRICS else ""
    return f"metric{'s' * (len(names) > 1)} {listed}{rest}"
