"""Apply a model to every row. A fit and a scoring both end here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ebdask.base.arrays import merge_by_key
from ebdask.base.progress import Stages
from ebdask.checks.metric_summary import FitFindings
from ebdask.checks.model_check import CheckFindings, check_metrics, rows_to_check
from ebdask.checks.model_check.rows import CheckedRows
from ebdask.checks.sharing import Effects, sampled_effects, sharing
from ebdask.checks.tally import TableTally, tally_chunk
from ebdask.engine.partitions import Partitions
from ebdask.engine.shuffle import Gathered, Gathering
from ebdask.io.read.source import Source
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, ObservedChunk
from ebdask.model.output import output_schema, output_table
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.chunks import ParsedChunk
from ebdask.model.probe import draw_probes
from ebdask.model.rebuild import further_columns, further_names
from ebdask.model.structure.protocol import Blocks
from ebdask.pipeline.ranks import with_ranks
from ebdask.pipeline.scan import ScannedTable
from ebdask.pipeline.summarise import summarise


@dataclass(frozen=True)
class ObservedTable:
    source: Source
    censuses: dict[str, Census]
    #: Kept, so no later pass reads the input.
    chunks: Partitions[ObservedChunk]
    #: For a structure: the same rows as `Members`, with each block in one partition.
    blocks: Gathered | None


def observe(
    table: ScannedTable, model: FittedModel, blocks: Blocks | None, leading: Sequence[str]
) -> ObservedTable:
    """The last pass that needs the learners or the covariates, of which these matter most."""
    usable = {n: census.usable for n, census in table.censuses.items() if n in model.metrics}
    chunks = table.chunks.map(_observe, model, usable, tuple(leading)).keep()
    gathered = blocks and gather(chunks, blocks, table.gatherings.get(blocks))
    return ObservedTable(table.source, table.censuses, chunks, gathered)


def gather(
    chunks: Partitions[ObservedChunk], blocks: Blocks, known: Gathering | None = None
) -> Gathered:
    members = chunks.map(ObservedChunk.members)
    return (known or Gathering.by(members.map(blocks))).gather(members)


def conditioned(
    chunks: Partitions[ObservedChunk], blocks: Gathered, model: FittedModel
) -> Partitions[ObservedChunk]:
    assert model.structure is not None
    conditionals = blocks.returned(blocks.parts.map(model.structure.condition, model.priors))
    return chunks.map_with(ObservedChunk.conditioned, conditionals.tasks)


def apply(
    model: FittedModel,
    table: ObservedTable,
    findings: Mapping[str, FitFindings],
    unfitted: Mapping[str, str],
    of_job: Mapping[str, Any],
    stages: Stages,
) -> Run:
    """Condition and assess every row. The output itself is computed when it is asked for.

    Each metric has its fit's `findings` or, in `unfitted`, the reason why it has no fit. `of_job`
    has the keys of `run.json` that describe the training and the options.
    """
    chunks, light, source = table.chunks, model.without_learners(), table.source
    if table.blocks is not None:
        with stages("pool"):
            chunks = conditioned(chunks, table.blocks, model)
    with stages("assess"):
        assessed = _assess(chunks, light, table.censuses, findings)
        of_job = {**of_job, **_sharing(chunks, light, table.censuses)}
    schema = output_schema(model, source.schema)
    of_job = {**of_job, "seconds": stages.seconds}
    summary, exhibits = summarise(
        model, source, table.censuses, *assessed, findings, unfitted, of_job
    )
    tables = (with_ranks(chunks, light) if model.reporting.rank_sign else chunks).map(
        output_table, light, schema
    )
    names = further_names(model)
    further = chunks.map(further_columns, light) if names else None
    return Run(tables, schema, further, names, summary, exhibits, lambda **_: model, source.index)


def _assess(
    chunks: Partitions[ObservedChunk],
    model: FittedModel,
    censuses: Mapping[str, Census],
    findings: Mapping[str, FitFindings],
) -> tuple[TableTally, dict[str, CheckFindings]]:
    """The sums over every row and, in the same pass, the model check. Its rows stay on a worker."""
    usable = {name: census.usable for name, census in censuses.items()}
    tallied = chunks.map(tally_chunk, model, usable).merged(TableTally.merge)
    rows = chunks.map(rows_to_check, model).merged(partial(merge_by_key, merge=CheckedRows.concat))
    checked = rows.map(check_metrics, model, {name: fit.assumed for name, fit in findings.items()})
    tally, checks = chunks.engine.compute([tallied.tasks[0], checked.tasks[0]])
    return tally, checks


def _sharing(
    chunks: Partitions[ObservedChunk], model: FittedModel, censuses: Mapping[str, Census]
) -> dict[str, Any]:
    structure, names = model.structure, list(model.metrics)
    if structure is None or not any(structure.role_of(m).is_joint for m in range(len(names))):
        return {}
    effects = chunks.map(sampled_effects, model, [census.rows for census in censuses.values()])
    return {"sharing": effects.merged(Effects.concat).map(sharing, names).collect()[0]}


def _observe(
    chunk: ParsedChunk, model: FittedModel, usable: Mapping[str, int], leading: Sequence[str]
) -> ObservedChunk:
    return replace(model.observe(chunk), probes=draw_probes(chunk, model.roles, usable, leading))
