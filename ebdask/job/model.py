"""Everything that turns a partition of the input into a partition of the output."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ebdask.arrays import Sized
from ebdask.assess.risk import GrandMean
from ebdask.ingest.source import Chunk
from ebdask.learn.choose import PriorMeans
from ebdask.noise.protocol import PRIOR_ONLY, STATUSES
from ebdask.noise.scales import SCALES
from ebdask.numerics.fillers import Fillers
from ebdask.posterior.columns import EFFECT_COLUMNS, Reporting, posterior_columns
from ebdask.prepare.encoder import Encoder
from ebdask.prepare.parsing import parse_chunk, row_numbers
from ebdask.prepare.roles import Roles
from ebdask.priors.prior import Prior
from ebdask.priors.surface import Surfaces
from ebdask.rows import Observed


@dataclass(frozen=True)
class Predicted(Sized):
    """A partition with its prior means. The input is not needed again."""

    rows: Observed
    #: The id and `keep` columns.
    carried: pa.Table
    #: By covariate: the rows whose level the fit did not meet.
    unseen: Counter[str]


@dataclass(frozen=True)
class FittedModel:
    roles: Roles
    encoder: Encoder
    means: PriorMeans
    prior: Prior
    reporting: Reporting
    #: Only to state what shrinkage without covariates would have gained.
    grand_mean: GrandMean
    fillers: Fillers

    def renamed(self) -> dict[str, str]:
        """New names for the carried columns that clash with ours, in any letter case."""
        ours = {*self.reporting.columns, "fold", "status", *([] if self.roles.id else ["row"])}
        taken, names = ours | {name.casefold() for name in self.roles.carried}, {}
        for name in self.roles.carried:
            if name.casefold() in ours:
                names[name] = f"input_{name}"
                while names[name].casefold() in taken:
                    names[name] = f"input_{names[name]}"
                taken.add(names[name].casefold())
        return names

    def output_schema(self, source: pa.Schema) -> pa.Schema:
        renamed = self.renamed()
        return pa.schema(
            [
                *([] if self.roles.id else [("row", pa.int64())]),
                *(
                    (renamed.get(name, name), source.field(name).type)
                    for name in self.roles.carried
                ),
                *((name, pa.float64()) for name in self.reporting.columns),
                ("fold", pa.int32()),
                ("status", pa.string()),
            ]
        )


def predict_chunk(
    chunk: Chunk,
    roles: Roles,
    encoder: Encoder,
    means: PriorMeans,
    surfaces: Surfaces | None,
    fillers: Fillers,
) -> Predicted:
    known = encoder.known_levels(roles)
    rows = encoder.encode(parse_chunk(chunk, roles, known)[0])
    if fillers.values:
        status = np.where(fillers.with_value(rows), np.int8(PRIOR_ONLY), rows.status)
        rows = replace(rows, status=status)
    unseen = Counter(dict(zip(known, (rows.codes < 0).sum(axis=1).tolist(), strict=True)))
    mean, carried = means.predict(rows), chunk.table.select(roles.carried)
    if not roles.id:
        carried = pa.table([row_numbers(chunk), *carried.columns], ["row", *roles.keep])
    return Predicted(
        surfaces.observe(rows, mean) if surfaces else rows.about(mean), carried, unseen
    )


def output_table(
    part: Predicted, prior: Prior, reporting: Reporting, scale: str, schema: pa.Schema
) -> pa.Table:
    numbers = posterior_columns(part.rows, prior, reporting)
    for name in EFFECT_COLUMNS:
        numbers[name] = SCALES[scale].reported(numbers[name])
    for name in ("estimate", "se"):
        numbers[name] = pa.array(numbers[name], from_pandas=True)
    labels = part.rows.fold.astype(np.int32), pa.array(STATUSES).take(part.rows.status)
    return pa.Table.from_arrays([*part.carried.columns, *numbers.values(), *labels], schema=schema)
