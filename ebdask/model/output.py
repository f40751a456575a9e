"""The output table: its columns, and a partition of it."""

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats
from ebdask.model.fitted import Predicted
from ebdask.model.noise.protocol import STATUSES
from ebdask.model.noise.scales import SCALES
from ebdask.model.posterior.columns import EFFECT_COLUMNS, Reporting, posterior_columns
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.prior import Prior
from ebdask.model.rows import Observed


def numeric_columns(roles: Roles, reporting: Reporting) -> tuple[str, ...]:
    return reporting.columns + ("prob_best",) * (roles.has_arms and bool(roles.group))


def renamed_columns(roles: Roles, reporting: Reporting) -> dict[str, str]:
    """New names for the carried columns that clash with ours, in any letter case."""
    ours = {*numeric_columns(roles, reporting), "fold", "status", *([] if roles.id else ["row"])}
    taken, names = ours | {name.casefold() for name in roles.carried}, {}
    for name in roles.carried:
        if name.casefold() in ours:
            names[name] = f"input_{name}"
            while names[name].casefold() in taken:
                names[name] = f"input_{names[name]}"
            taken.add(names[name].casefold())
    return names


def output_schema(roles: Roles, reporting: Reporting, source: pa.Schema) -> pa.Schema:
    renamed = renamed_columns(roles, reporting)
    return pa.schema(
        [
            *([] if roles.id else [("row", pa.int64())]),
            *((renamed.get(name, name), source.field(name).type) for name in roles.carried),
            *((name, pa.float64()) for name in numeric_columns(roles, reporting)),
            ("fold", pa.int32()),
            ("status", pa.string()),
        ]
    )


def output_table(
    part: Predicted, prior: Prior, reporting: Reporting, scale: str, schema: pa.Schema
) -> pa.Table:
    numbers = posterior_columns(part.rows, prior, reporting)
    return as_table(part.carried, part.rows, numbers, scale, schema, ("estimate", "se"))


def as_table(
    carried: pa.Table,
    rows: Observed,
    numbers: dict[str, Floats],
    scale: str,
    schema: pa.Schema,
    nullable: tuple[str, ...],
) -> pa.Table:
    """From numbers on the working scale. In the `nullable` columns, NaN becomes null."""
    for name in EFFECT_COLUMNS:
        numbers[name] = SCALES[scale].reported(numbers[name])
    for name in nullable:
        numbers[name] = pa.array(numbers[name], from_pandas=True)
    labels = rows.fold.astype(np.int32), pa.array(STATUSES).take(rows.status)
    return pa.Table.from_arrays([*carried.columns, *numbers.values(), *labels], schema=schema)
