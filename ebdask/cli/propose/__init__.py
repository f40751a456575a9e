"""Guess a run's options from a table's first rows. Covariates are never guessed."""

from dataclasses import dataclass

import pyarrow as pa

from ebdask.cli.propose.keys import propose_keys
from ebdask.cli.propose.noise import Guess, mixes_scales, propose_noise

NO_NAMES = (
    "No names suggest an estimate and its noise. Give them, as in --estimate COLUMN --se COLUMN. "
    "`ebdask run --help` lists the other forms."
)
MIXED_SCALES = (
    "By their limits, some rows of {!r} are ratios and others are differences, which cannot be "
    "shrunk together. Check again with the rows of one outcome and without its summary, as in "
    """--where '"Outcome Number" = 1 and SE is not null'."""
)


@dataclass(frozen=True)
class Proposal:
    #: Empty if no column looks like an estimate with its noise.
    options: Guess
    #: Other estimates, or other ways to give the noise.
    alternatives: list[Guess]
    #: Why there are no options, if there are none.
    reason: str = ""


def propose(table: pa.Table) -> Proposal:
    if not (guesses := propose_noise(table)):
        return Proposal({}, [], NO_NAMES)
    best, *others = guesses
    if any(mixes_scales(g, table) for g in guesses if g.get("estimate") == best.get("estimate")):
        return Proposal({}, [], MIXED_SCALES.format(best["estimate"]))
    return Proposal(propose_keys(table, best) | best, others)
