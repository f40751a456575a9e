"""Propose a run's options from a table's first rows. Covariates are never guessed.

`scope` chooses the rows that belong together. `candidates` finds estimates with their noise by the
columns' names, and `evidence` tests each against the values. `keys` says what a row is, and `trial`
runs the proposal and takes the advice of its warnings.
"""

from dataclasses import dataclass

import pyarrow as pa

from ebdask.cli.propose.candidates import candidates, is_arbitrary_in_sign, unnamed_counts
from ebdask.cli.propose.evidence import sift
from ebdask.cli.propose.keys import propose_keys
from ebdask.cli.propose.names import Guess, Names
from ebdask.cli.propose.scope import limits_in_rows, rows_that_belong

NO_NAMES = (
    "No names suggest an estimate and its noise. Give them, as in --estimate COLUMN --se COLUMN. "
    "`ebdask run --help` lists the other forms."
)
BY_VALUES = (
    "No names suggest an estimate. These counts were chosen because one never exceeds the other, "
    "so make sure that their ratio is what you want."
)


@dataclass(frozen=True)
class Proposal:
    #: Empty if no column looks like an estimate with its noise.
    options: Guess
    #: Other estimates, or other ways to give the noise.
    alternatives: list[Guess]
    #: Why there are no options, or why they are in doubt.
    reason: str = ""


def propose(table: pa.Table) -> Proposal:
    scope, table = rows_that_belong(table)
    names = Names(table)
    named = candidates(names)
    guesses, objections = sift(named or list(unnamed_counts(names)), names)
    if not guesses:
        return Proposal({}, [], limits_in_rows(names) or "\n".join(objections[:2]) or NO_NAMES)
    best, *others = guesses
    options = propose_keys(table, best, scope.get("metric")) | scope | best
    if "control" not in options and "control_arm" not in options:
        options |= {"symmetric": True} if is_arbitrary_in_sign(best, names) else {}
    return Proposal(options, others, "" if named else BY_VALUES)
