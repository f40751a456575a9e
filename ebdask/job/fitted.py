"""Everything that turns a partition of the input into a partition of the output."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ebdask.arrays import Sized, stored
from ebdask.assess.risk import GrandMean
from ebdask.ingest.source import Chunk
from ebdask.learn.choose import PriorMeans
from ebdask.posterior.columns import Reporting, posterior_columns
from ebdask.prepare.block import STATUSES, parse_chunk, row_numbers
from ebdask.prepare.encoder import Encoder, Rows
from ebdask.prepare.roles import Roles
from ebdask.priors.observed import Observed
from ebdask.priors.prior import Prior


@dataclass(frozen=True)
class Predicted(Sized):
    """A partition with its prior means. The input is not needed again."""

    rows: Observed
    #: The id and `keep` columns.
    carried: pa.Table


@stored
@dataclass(frozen=True)
class Fitted:
    roles: Roles
    #: Whether the learner sees the covariates as they came.
    with_frame: bool
    encoder: Encoder
    means: PriorMeans
    prior: Prior
    reporting: Reporting
    #: Only to state what shrinkage without covariates would have gained.
    grand_mean: GrandMean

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


def encode_chunk(chunk: Chunk, roles: Roles, encoder: Encoder, with_frame: bool) -> Rows:
    return encoder.encode(parse_chunk(chunk, roles, with_frame)[0])


def predict_chunk(chunk: Chunk, fitted: Fitted) -> Predicted:
    roles = fitted.roles
    rows = encode_chunk(chunk, roles, fitted.encoder, fitted.with_frame)
    carried = chunk.table.select(roles.carried)
    if not roles.id:
        carried = pa.table([row_numbers(chunk), *carried.columns], ["row", *roles.keep])
    return Predicted(fitted.prior.observe(rows, fitted.means.predict(rows), roles.is_rate), carried)


def output_table(
    part: Predicted, prior: Prior, reporting: Reporting, schema: pa.Schema
) -> pa.Table:
    numbers = posterior_columns(part.rows, prior, reporting)
    for name in ("estimate", "se"):
        numbers[name] = pa.array(numbers[name], from_pandas=True)
    labels = part.rows.fold.astype(np.int32), pa.array(STATUSES).take(part.rows.status)
    return pa.Table.from_arrays([*part.carried.columns, *numbers.values(), *labels], schema=schema)
