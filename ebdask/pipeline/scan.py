"""The first pass: open a table, check every row, and draw the training sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebdask.base.arrow.chunk import Chunk
from ebdask.base.errors import InputError, counted
from ebdask.engine.executor import Engine
from ebdask.engine.partitions import Partitions, unzip
from ebdask.io.read import Input, open_dataset
from ebdask.io.read.source import Source
from ebdask.model.hashing import FoldRule
from ebdask.model.prepare.census import Census, take_census
from ebdask.model.prepare.encoder import Encoder, fit_encoder
from ebdask.model.prepare.parsing import NOT_A_NUMBER, ParsedRows, Problem, parse_chunk
from ebdask.model.prepare.roles import Roles, resolve_roles
from ebdask.model.rows import INDEPENDENT, DesignEffect
from ebdask.options.fitting import Options
from ebdask.options.reading import ReadOptions
from ebdask.pipeline.latest import load_latest
from ebdask.pipeline.lists import find_lists, with_lists_expanded

#: Two rows show one difference, which says next to nothing about how effects vary.
MIN_ROWS = 3
#: A mixture's intervals take its weights as known, which on fewer rows is far from true.
MIN_ROWS_FOR_A_RICHER_PRIOR = 10
#: One task fits the pilot in seconds. A larger sample only serves trees, with falling returns.
PILOT_ROWS, MOST_SAMPLE_ROWS = 400_000, 1_500_000
#: Rows times covariates that one worker holds as a sample: 128 MB in float32.
SAMPLE_CELLS = 32_000_000


@dataclass(frozen=True)
class Intake:
    """The rows of one fit: a table, or one of its metrics."""

    roles: Roles
    census: Census
    sample_cap: int
    #: The sampled rows of each partition, and the share of usable rows that they are.
    sample: Partitions[ParsedRows]
    share: float
    #: Every row. Each use is a pass over the table.
    everything: Partitions[ParsedRows]
    design_effect: DesignEffect = INDEPENDENT

    @property
    def sample_rows(self) -> int:
        return round(self.share * self.census.usable)

    @property
    def pilot_rows(self) -> int:
        """As many as it may have."""
        return min(PILOT_ROWS, SAMPLE_CELLS // max(len(self.roles.covariates), 1))

    def pilot(self) -> Partitions[ParsedRows]:
        """The first of the sampled rows, in one partition."""
        share = self.pilot_rows / max(self.census.usable, 1)
        first = self.sample.map(_below, share).merged(ParsedRows.concat, fan_in=64)
        return first.map(in_priority_order)


def open_table(data: Input, options: Options, engine: Engine) -> tuple[Source, Roles]:
    dataset = open_dataset(data, options, engine, options.named_columns)
    roles = resolve_roles(options, dataset.columns, dataset.structs)
    if options.has_own_regressor and not roles.covariates:
        raise InputError("A regressor needs covariates. Name some, or use learner 'mean'.")
    source, roles = find_lists(load_latest(dataset, roles, options.latest), roles)
    source = with_lists_expanded(source, roles.expansions)
    return source, roles.typed(source.schema)


def take_in(source: Source, roles: Roles, options: Options) -> Intake:
    rule = FoldRule(options.folds, options.seed)
    cap = options.max_train_rows or default_cap(source.rows, roles)
    share = min(cap / max(source.rows, 1), 1)
    census, sample = scan(source, roles, rule, share)
    # Rows without data take no part, so if they are many the sample is drawn again, larger.
    if share < 1 and census.usable < 0.8 * source.rows:
        share = min(cap / max(census.usable, 1), 1)
        census, sample = scan(source, roles, rule, share)
    return Intake(roles, census, cap, sample, share, source.chunks.map(_parse, roles))


def default_cap(rows: int, roles: Roles) -> int:
    """More rows train on a longer table, as far as one worker's memory allows."""
    by_table = int(np.clip(rows // 12, PILOT_ROWS, MOST_SAMPLE_ROWS))
    by_memory = SAMPLE_CELLS // max(len(roles.covariates), 1)
    return min(by_table, by_memory)


def scan(
    source: Source, roles: Roles, rule: FoldRule, share: float
) -> tuple[Census, Partitions[ParsedRows]]:
    scanned = source.chunks.map(take_census, roles, rule, source.rows, share).keep()
    censuses, sample = unzip(scanned)
    [census] = censuses.merged(Census.merge).map(Census.with_all_repeats, source.rows).collect()
    return census, sample


def refuse_bad_rows(problems: Sequence[Problem], options: ReadOptions) -> None:
    if problems and options.bad_rows == "error":
        found = " ".join(map(str, problems[:3]))
        if all(problem.noun == NOT_A_NUMBER for problem in problems):
            raise InputError(found)
        raise InputError(
            f"{found} If a code such as -999 stands for no value, name it in 'missing'. Otherwise, "
            "to give such rows the prior alone, set bad_rows to 'prior_only'."
        )


def build_encoder(
    intake: Intake, pilot: Partitions[ParsedRows], options: Options
) -> tuple[Encoder, list[str]]:
    """Also the last refusals before training."""
    census = intake.census
    refuse_bad_rows(census.problems, options)
    if census.usable < least_rows(options):
        raise InputError(too_few_rows("The input", census, options))
    rule = FoldRule(options.folds, options.seed)
    return pilot.map(fit_encoder, census, intake.roles, rule).collect()[0]


def least_rows(options: Options) -> int:
    return MIN_ROWS if options.prior in ("auto", "normal") else MIN_ROWS_FOR_A_RICHER_PRIOR


def too_few_rows(subject: str, census: Census, options: Options) -> str:
    least = least_rows(options)
    purpose = f" for prior {options.prior!r}" * (least > MIN_ROWS)
    return (
        f"{subject} has {counted(census.usable, 'usable row')} of {census.rows:,}, and at least "
        f"{least} are needed{purpose}. A usable row has both an estimate and its noise."
    )


def in_priority_order(parsed: Any) -> Any:
    """A random order that does not depend on the input's, so that any prefix is a sample."""
    return parsed.take(np.argsort(parsed.priority))


def _parse(chunk: Chunk, roles: Roles) -> ParsedRows:
    return parse_chunk(chunk, roles)[0]


def _below(parsed: ParsedRows, share: float) -> ParsedRows:
    assert parsed.priority is not None
    return parsed.where(parsed.priority < share)
