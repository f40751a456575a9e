"""The first pass: open a table, check every row, and draw the training sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, unzip
from ebdask.errors import InputError, counted
from ebdask.ingest import open_dataset
from ebdask.ingest.source import Source
from ebdask.learn.choose import is_built_in
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.prepare.block import Block
from ebdask.prepare.encoder import MIN_ROWS, Encoder, fit_encoder
from ebdask.prepare.hashing import FoldRule
from ebdask.prepare.roles import Roles, resolve_roles
from ebdask.prepare.survey import Survey, survey_chunk

PILOT_ROWS = 400_000
#: Rows times covariates that one worker holds as a sample.
SAMPLE_CELLS = 32_000_000


@dataclass(frozen=True)
class Intake:
    source: Source
    roles: Roles
    survey: Survey
    sample_cap: int
    #: The sampled rows of each partition, and the share of usable rows that they are.
    sample: Partitions[Block]
    share: float

    @property
    def sample_rows(self) -> int:
        return round(self.share * self.survey.usable)

    def pilot(self) -> Partitions[Block]:
        """The first of the sampled rows, in one partition."""
        rows = min(PILOT_ROWS, SAMPLE_CELLS // max(len(self.roles.covariates), 1))
        share = rows / max(self.survey.usable, 1)
        return self.sample.map(_below, share).merged(Block.concat, fan_in=64).map(in_priority_order)


def open_table(data: Any, options: Options, engine: Engine) -> tuple[Source, Roles]:
    dataset = open_dataset(data, options, engine)
    roles = resolve_roles(options, dataset.columns)
    if not is_built_in(options) and not roles.covariates:
        raise InputError("A regressor needs covariates. Name some, or use learner 'mean'.")
    source = dataset.load(roles.wanted(dataset.columns))
    return source, roles.typed(source.schema)


def take_in(source: Source, roles: Roles, options: Options) -> Intake:
    rule, with_frame = FoldRule(options.folds, options.seed), not is_built_in(options)
    cap = options.max_train_rows or default_cap(source, roles)
    share = min(cap / max(source.rows, 1), 1)
    survey, sample = scan(source, roles, rule, share, with_frame)
    if share < 1 and survey.usable < 0.8 * source.rows:
        share = min(cap / max(survey.usable, 1), 1)
        survey, sample = scan(source, roles, rule, share, with_frame)
    return Intake(source, roles, survey, cap, sample, share)


def default_cap(source: Source, roles: Roles) -> int:
    """More rows train on a longer table and on a larger cluster, as far as memory allows."""
    workers = source.chunks.engine.workers
    by_table = int(np.clip(source.rows // 12, 400_000, 1_500_000))
    by_memory = SAMPLE_CELLS // max(len(roles.covariates), 1)
    return min(by_table, by_memory) * max(workers // 2, 1)


def scan(
    source: Source, roles: Roles, rule: FoldRule, share: float, with_frame: bool
) -> tuple[Survey, Partitions[Block]]:
    scanned = source.chunks.map(survey_chunk, roles, rule, source.rows, share, with_frame).keep()
    surveys, sample = unzip(scanned)
    [survey] = surveys.merged(Survey.merge).map(Survey.closed).collect()
    return survey, sample


def refuse_bad_rows(survey: Survey, options: ReadOptions) -> None:
    if survey.problems and options.bad_rows == "error":
        found = " ".join(map(str, survey.problems[:3]))
        raise InputError(
            f"{found} To give such rows the prior alone, set bad_rows to 'prior_only'."
        )


def build_encoder(
    intake: Intake, pilot: Partitions[Block], options: Options
) -> tuple[Encoder, list[str]]:
    """Also the last refusals before training."""
    survey = intake.survey
    refuse_bad_rows(survey, options)
    if survey.usable < MIN_ROWS:
        raise InputError(
            f"The input has {counted(survey.usable, 'usable row')} of {survey.rows:,}, and at "
            f"least {MIN_ROWS} are needed. A usable row has both an estimate and its noise."
        )
    rule = FoldRule(options.folds, options.seed)
    encoder, notes = pilot.map(fit_encoder, survey, intake.roles, rule).collect()[0]
    return encoder, [*intake.source.notes, *notes]


def in_priority_order(block: Any) -> Any:
    """A random order that does not depend on the input's, so that any prefix is a sample."""
    return block.take(np.argsort(block.priority))


def _below(block: Block, share: float) -> Block:
    assert block.priority is not None
    return block if block.priority.max(initial=0) < share else block.take(block.priority < share)
