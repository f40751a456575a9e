"""The output table: its columns, and a partition of it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import merge_by_key
from ebdask.base.arrow.chunk import Chunk
from ebdask.model.arms.lifts import lifts_of
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.noise.protocol import CONTROL, STATUSES
from ebdask.model.noise.scales import RELATIVE, SCALES
from ebdask.model.posterior.columns import (
    EFFECT_COLUMNS,
    as_relative_lifts,
    posterior_columns,
    unshrunk_columns,
)
from ebdask.model.posterior.ranks import (
    RANK_COLUMNS,
    Contenders,
    Ranks,
    places_by_metric,
    rank_tables,
)
from ebdask.model.posterior.sketch import EffectSketch
from ebdask.model.prepare.chunks import parse_chunk
from ebdask.model.prepare.expansions import expand
from ebdask.model.prepare.parsing import refuse_bad_rows


def numeric_columns(model: FittedModel) -> tuple[str, ...]:
    return (
        model.reporting.columns
        + ("prob_best",) * model.roles.ranks_arms
        + RANK_COLUMNS * bool(model.reporting.rank_sign)
    )


def renamed_columns(model: FittedModel) -> dict[str, str]:
    """New names for the carried columns that clash with ours, in any letter case."""
    roles = model.roles
    ours = {*numeric_columns(model), "fold", "status", *([] if roles.id else ["row"])}
    taken, names = ours | {name.casefold() for name in roles.carried}, {}
    for name in roles.carried:
        if name.casefold() in ours:
            names[name] = f"input_{name}"
            while names[name].casefold() in taken:
                names[name] = f"input_{names[name]}"
            taken.add(names[name].casefold())
    return names


def output_schema(model: FittedModel, source: pa.Schema) -> pa.Schema:
    roles, renamed = model.roles, renamed_columns(model)
    return pa.schema(
        [
            *([] if roles.id else [("row", pa.int64())]),
            *((renamed.get(name, name), source.field(name).type) for name in roles.carried),
            *((name, pa.float64()) for name in numeric_columns(model)),
            ("fold", pa.int32()),
            ("status", pa.string()),
        ]
    )


def output_table(chunk: ObservedChunk, model: FittedModel, schema: pa.Schema) -> pa.Table:
    """A control's own row has zeros. A metric without a fit keeps its estimates as they are."""
    rows, reporting, nullable = chunk.rows, model.reporting, {"estimate", "se", "prob_best"}
    numbers = {name: np.zeros(len(rows)) for name in reporting.columns}
    ranks = np.full((len(RANK_COLUMNS), len(rows) if reporting.rank_sign else 0), np.nan)
    for metric, positions, posterior in model.posteriors(chunk):
        for name, values in posterior_columns(posterior, reporting).items():
            numbers[name][positions] = values
        if chunk.ranks is not None:
            ranks[:, positions] = chunk.ranks.columns(metric, positions, posterior, reporting)
        if model.roles.units:  # Like `prior_mean`, it is what the covariates alone say.
            own = model.metrics[metric].prior
            numbers["prior_variance"][positions] = own.variance(posterior.given)
    unfitted = np.empty(0, np.intp)
    if chunk.links is not None:
        unfitted = np.flatnonzero((chunk.links.metric < 0) & (rows.status != CONTROL))
    if len(unfitted):
        for name, values in unshrunk_columns(rows.take(unfitted), reporting).items():
            numbers[name][unfitted] = values
        nullable.update(reporting.columns)
    if chunk.ratio is not None:
        numbers = as_relative_lifts(numbers)
        numbers["estimate"] = np.where(rows.status == CONTROL, 0, chunk.ratio)
        numbers["posterior_mean"][unfitted] = chunk.ratio[unfitted]
    if chunk.conditional is not None and chunk.conditional.prob_best is not None:
        numbers["prob_best"] = chunk.conditional.prob_best
    if reporting.rank_sign:
        numbers |= dict(zip(RANK_COLUMNS, ranks, strict=True))
        nullable.update(RANK_COLUMNS)
    for name in EFFECT_COLUMNS:
        numbers[name] = SCALES[model.roles.scale].reported(numbers[name])
    columns = (pa.array(values, from_pandas=name in nullable) for name, values in numbers.items())
    labels = rows.fold.astype(np.int32), pa.array(STATUSES).take(rows.status)
    return pa.Table.from_arrays([*chunk.carried.columns, *columns, *labels], schema=schema)


def sketches_and_contenders(
    chunk: ObservedChunk, model: FittedModel
) -> tuple[dict[str, EffectSketch], Contenders]:
    """What ranks need. Controls, and metrics without a fit, have no sketch and the metric −1."""
    rows, places = len(chunk.rows), {name: place for place, name in enumerate(model.metrics)}
    found, sketches = Contenders(np.zeros(rows), np.full(rows, -1, np.int16)), []
    for name, positions, posterior in model.posteriors(chunk):
        sketches.append({name: model.metrics[name].sketch(posterior)})
        mean = posterior.mean
        if model.roles.is_relative:
            mean, _ = RELATIVE.reported_moments(mean, posterior.sd)
        found.score[positions] = model.reporting.rank_sign * mean
        found.metric[positions] = places[name]
    return merge_by_key(sketches, EffectSketch.merge), found


def output_in_memory(chunk: Chunk, model: FittedModel, bad_rows: str) -> pa.Table:
    """The steps of `pipeline/` for a table that is one partition, which needs no shuffle."""
    roles = model.roles
    parsed = parse_chunk(expand(chunk, roles.expansions), roles, model.known_levels)
    refuse_bad_rows((problem for problem in parsed.problems if not problem.oddity), bad_rows)
    if roles.has_arms:
        parsed = parsed.with_lifts(lifts_of(parsed.arms(), *roles.lift_rules))
    observed = model.observe(parsed)
    if model.structure is not None:
        observed = observed.conditioned(model.structure.condition(observed.members(), model.priors))
    if model.reporting.rank_sign:
        sketches, contenders = sketches_and_contenders(observed, model)
        ranks = Ranks(places_by_metric(contenders).place, rank_tables(sketches))
        observed = replace(observed, ranks=ranks)
    return output_table(observed, model, output_schema(model, chunk.table.schema))
