"""Guess a run's options from a table's first rows. Covariates are never guessed."""

from dataclasses import dataclass

import pyarrow as pa

from ebdask.propose.keys import propose_keys
from ebdask.propose.noise import Guess, propose_noise


@dataclass(frozen=True)
class Proposal:
    #: Empty if no column looks like an estimate with its noise.
    options: Guess
    #: Other estimates, or other ways to give the noise.
    alternatives: list[Guess]


def propose(table: pa.Table) -> Proposal:
    best, *others = propose_noise(table) or [{}]
    if not best:
        return Proposal({}, [])
    return Proposal(propose_keys(table, best) | best, others)
