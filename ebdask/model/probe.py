"""The bounded sample of a table's rows that the model check examines, with their covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask
from ebdask.model.hashing import hash_column, mix
from ebdask.model.prepare.chunks import ParsedChunk
from ebdask.model.prepare.roles import Roles

#: Rows of each metric: enough to show a misfit that matters, and all metrics' together are bounded.
MOST_ROWS, LEAST_ROWS, ROWS_IN_ALL = 20_000, 1_000, 200_000
#: Rows that follow each other in the table are drawn in runs of about this length.
RUN_LENGTH = 128
MOST_COVARIATES = 30


@dataclass(frozen=True)
class Probe(Columns):
    """Two samples in one. Runs keep neighbours together, but would be lumpy in a sorted table."""

    #: Among the rows of its metric in its partition.
    position: Integers
    row_number: Integers
    is_scattered: Mask
    is_in_run: Mask
    #: Rows with one key are known to share noise.
    group: Hashes
    #: Numbers, or the hashes of levels. An id of several columns counts as levels too.
    columns: list[Floats]
    names: tuple[str, ...]


def draw_probes(
    chunk: ParsedChunk, roles: Roles, usable: Mapping[str, int], leading: Sequence[str]
) -> dict[str, Probe]:
    """For the metrics in `usable`, which counts their rows in the whole table."""
    rows, probes = chunk.rows, {}
    wanted = int(np.clip(ROWS_IN_ALL // max(len(usable), 1), LEAST_ROWS, MOST_ROWS))
    covariates = dict(zip([*roles.levels, *roles.numbers], rows.levels + rows.numbers, strict=True))
    owners, ranks = roles.owners, {name: rank for rank, name in enumerate(dict.fromkeys(leading))}
    names = sorted(covariates, key=lambda n: ranks.get(owners[n], len(ranks)))[:MOST_COVARIATES]
    ids = [name for name in roles.id if len(roles.id) > 1 and name not in names]
    groups = rows.fold_key
    if roles.units and roles.units.window == 1 and (roles.ranks_arms or not roles.group):
        groups = chunk.experiment  # A unit's rows share a fold, but no noise.
    for metric, positions, _ in chunk.by_metric():
        if metric not in usable:
            continue
        places, share = np.arange(len(rows))[positions], wanted / max(usable[metric], 1)
        number = (chunk.first_row + places).astype(np.uint64)
        is_scattered = mix(number) * 2.0**-64 < share
        is_in_run = mix(~(number // np.uint64(RUN_LENGTH * len(usable)))) * 2.0**-64 < share
        drawn = np.flatnonzero(is_scattered | is_in_run)
        at = places[drawn]
        columns = [covariates[name][at] for name in names]
        columns += [hash_column(chunk.carried[name].take(at)) for name in ids]
        where = drawn, chunk.first_row + at, is_scattered[drawn], is_in_run[drawn]
        probes[metric] = Probe(*where, groups[at], columns, (*names, *ids))
    return probes
