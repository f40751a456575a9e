"""Warnings about controls and metrics, and those of all metrics as the run's own."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from ebdask.base.errors import counted
from ebdask.base.summary import RunWarning, WarningCode
from ebdask.checks.warnings import in_order
from ebdask.model.arms.lifts import LEAST_EVENTS
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.level_text import near_twins

NO_LIFT = "Those arms have no lift, and get the prior alone."
#: By flaw: what is wrong with an arm, and what follows.
FLAW_MESSAGES = {
    "missing": ("no control in the experiment", f"{NO_LIFT} Check 'control_arm' and 'group'."),
    "several": (
        "more than one control in the experiment",
        f"{NO_LIFT} Merge the controls' rows, or add what tells them apart to 'group' or 'metric'.",
    ),
    "unusable": ("a control that lacks an estimate or its noise", NO_LIFT),
    "near_zero": (
        "a control within about 3 standard errors of 0",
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
