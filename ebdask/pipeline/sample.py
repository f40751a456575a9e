"""Give each metric its training sample and its encoder, or the reason why it can have no fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ebdask.base.arrow.types import is_moment
from ebdask.base.errors import InputError, counted
from ebdask.checks.warnings.arms_and_metrics import about_the_controls, notes_on_the_controls
from ebdask.engine.partitions import LAST_WORKER, Partitions
from ebdask.engine.shuffle import shuffle
from ebdask.io.read.source import Source
from ebdask.model.explain.sample import Legend
from ebdask.model.hashing import FoldRule
from ebdask.model.means.choose import trains_trees
from ebdask.model.means.protocol import CHOOSING_ROWS, LEAST_CHOOSING_ROWS
from ebdask.model.prepare.bands import CovariateBands
from ebdask.model.prepare.census import Census
from ebdask.model.prepare.chunks import ParsedChunk
from ebdask.model.prepare.encoder import Encoder, fit_encoder, notes_on_spellings, workable_rule
from ebdask.model.prepare.parsing import ParsedRows, refuse_bad_rows
from ebdask.model.prepare.roles import Roles
from ebdask.model.prepare.thinning import Thinning
from ebdask.model.rows import below_priority, in_priority_order
from ebdask.model.structure.choose import refuse_many_joint_metrics
from ebdask.options.fitting import Options
from ebdask.pipeline.scan import NO_DRAW, Draw, ScannedTable, draw_rows, with_repeated_ids

#: Two rows show one difference, which says next to nothing about how effects vary.
MIN_ROWS = 3
#: A mixture's intervals take its weights as known, which on fewer rows is far from true.
MIN_ROWS_FOR_A_RICHER_PRIOR = 10
#: One task fits the pilot in seconds. A larger sample only serves trees, with falling returns.
PILOT_ROWS, MOST_SAMPLE_ROWS = 400_000, 1_500_000
#: Rows times covariates that one worker holds as a sample: 128 MB in float32.
SAMPLE_CELLS = 32_000_000
#: From 42 million rows this part of the table is more. Trees then take about a quarter of the run.
LONG_TABLE_PART = 28
#: Metrics divide a training sample between them, but each may have this many rows. On the speed
#: benchmark's hardest surface that costs 1.5% against a run of its own.
LEAST_SAMPLE_ROWS = 125_000
MANY_METRICS = 100
#: With a smaller share of usable rows, a sample is sized by those and not by all rows.
MOSTLY_USABLE = 0.8


class SampleSize(NamedTuple):
    #: The most rows that the sample may have, and the models that it trains.
    cap: int
    models: int


@dataclass(frozen=True)
class MetricSample:
    """One metric's rows, at the three sizes that learners use."""

    census: Census
    encoder: Encoder
    notes: list[str]
    size: SampleSize
    #: The share of the usable rows that the sample has.
    share: float
    #: Every row. Each use is a pass over the table.
    everything: Partitions[ParsedRows]
    drawn: Partitions[ParsedRows]
    #: The first of the drawn rows in their random order, as one partition.
    pilot: Partitions[ParsedRows]
    #: What all three have had done to them.
    thinning: Thinning
    choosing_rows: int
    is_one_of_many: bool
    legend: Legend

    @property
    def rows(self) -> int:
        """As many as are expected to be drawn."""
        return round(self.share * self.census.usable)


def first_draw(source: Source, roles: Roles, options: Options) -> Draw:
    """A plain table's length is known before the scan, which can so draw its sample on the way."""
    if roles.experiments:
        return NO_DRAW
    cap, _ = _size(source.rows, source.rows, 1, roles, options)
    share = min(cap / max(source.rows, 1), 1)
    return Draw(FoldRule(options.folds, options.seed), {"": share})


def sample_metrics(
    table: ScannedTable, drawn: Partitions[dict[str, ParsedRows]], options: Options
) -> tuple[dict[str, MetricSample], dict[str, str]]:
    """The metrics that get a fit, and why each other does not. `drawn` is the `first_draw`."""
    roles, censuses, asked = table.roles, table.censuses, FoldRule(options.folds, options.seed)
    unfitted = _too_small(table, options)
    names = [name for name in censuses if name not in unfitted]
    refuse_many_joint_metrics(names, options)
    most = max(census.rows for census in censuses.values())
    sizes = {n: _size(_counted(censuses[n]), most, len(names), roles, options) for n in names}
    draw = Draw(asked, {n: min(sizes[n].cap / _counted(censuses[n]), 1) for n in names})
    is_drawn = draw == first_draw(table.source, roles, options)
    if not is_drawn:
        drawn = table.chunks.map(draw_rows, draw, with_repeated_ids(censuses))
    samples: dict[str, Partitions[ParsedRows]]
    if roles.metric is None:
        samples = {"": (drawn if is_drawn else drawn.keep()).map(itemgetter(""))}
    else:
        joined = shuffle(drawn.map(_by_place, names), len(names)).map(_joined).keep()
        samples = {name: joined.at([place]) for place, name in enumerate(names)}
    pilots = {name: _pilot(samples[name], censuses[name], roles) for name in names}
    largest = max(names, key=lambda name: censuses[name].usable)
    pilots[largest] = pilots[largest].side_by_side(LAST_WORKER).keep()
    [rule] = pilots[largest].map(_workable_rule, asked).collect()
    notes = list(notes_on_spellings(table.spellings, roles))
    if rule != asked:
        notes.append(
            f"Seed {asked.seed} put nearly all rows in one fold, so folds use seed {rule.seed}."
        )

    tries = [pilots[name].map(_encoder, censuses[name], roles, rule).tasks[0] for name in names]
    dates = (name for name in roles.numbers if is_moment(table.source.schema.field(name).type))
    legend = Legend(table.level_names, frozenset(dates))
    fitted, choosing = {}, max(CHOOSING_ROWS // len(names), LEAST_CHOOSING_ROWS)
    for name, found in zip(names, table.chunks.engine.compute(tries), strict=True):
        if isinstance(found, str):
            unfitted[name] = found
            continue
        (encoder, own_notes, thinning), share = found, draw.shares[name]
        everything = table.chunks.map(_rows_of, name) if share < 1 else samples[name]
        tables = everything, samples[name], pilots[name]
        every, some, first = (t.map(thinning.thinned) if thinning.shares else t for t in tables)
        is_plentiful = share < 1 or sizes[name].models < options.folds
        sample = sizes[name], share, every, some, first, thinning
        rest = choosing if is_plentiful else CHOOSING_ROWS, len(names) > MANY_METRICS, legend
        fitted[name] = MetricSample(censuses[name], encoder, own_notes + notes, *sample, *rest)
    if not fitted:
        raise InputError(unfitted[names[0]])
    return fitted, unfitted


def covariate_bands(
    samples: Mapping[str, MetricSample], roles: Roles, leading: Sequence[str]
) -> CovariateBands:
    largest = max(samples.values(), key=lambda own: own.census.usable)
    return largest.pilot.map(CovariateBands.of, roles, tuple(leading)).collect()[0]


def most_pilot_rows(roles: Roles) -> int:
    return min(PILOT_ROWS, SAMPLE_CELLS // max(len(roles.covariates), 1))


def _too_small(table: ScannedTable, options: Options) -> dict[str, str]:
    """The metrics with too few rows, with that reason. A table with no others is refused."""
    refuse_bad_rows(table.problems, options.bad_rows)
    censuses, arms = table.censuses, table.roles.experiments
    has_controls = any(census.controls for census in censuses.values())
    if arms and arms.control_column and table.source.rows and not has_controls:
        wanted = "true" if arms.control_value is None else repr(arms.control_value)
        raise InputError(
            f"No row is a control, since column {arms.control_column!r} is never {wanted}. "
            "Give 'control_arm' as COLUMN=VALUE, with the value spelled as in the table."
        )
    if table.roles.experiments and not table.source.rows:
        raise InputError("The input has no rows.")
    least = MIN_ROWS if options.prior in ("auto", "normal") else MIN_ROWS_FOR_A_RICHER_PRIOR

    def too_few_rows(subject: str, census: Census) -> str:
        purpose = f" for prior {options.prior!r}" * (least > MIN_ROWS)
        return (
            f"{subject} has {counted(census.usable, 'usable row')} of {census.rows:,}, and at "
            f"least {least} are needed{purpose}. A usable row has both an estimate and its noise."
        )

    name, largest = max(censuses.items(), key=lambda item: item[1].usable)
    if largest.usable < least:
        subject = f"The largest metric, {name!r:.80}," if table.roles.metric else "The input"
        flaws = (message for _, message in about_the_controls(largest))
        raise InputError(
            " ".join([too_few_rows(subject, largest), *flaws, *notes_on_the_controls(largest)])
        )
    return {
        n: too_few_rows("It", census) for n, census in censuses.items() if census.usable < least
    }


def _size(rows: int, most_rows: int, metrics: int, roles: Roles, options: Options) -> SampleSize:
    """For a metric of so many rows, where the largest has `most_rows`.

    More rows train on a longer table, as far as a worker's memory allows. If the table can spare
    them, two models share the folds, and each gets as many rows as a fold's own model would.
    """
    folds, room = options.folds, SAMPLE_CELLS // max(len(roles.covariates), 1)
    if options.max_train_rows:
        return SampleSize(options.max_train_rows, folds)

    def divided(alone: int) -> int:
        return max(alone // metrics, min(LEAST_SAMPLE_ROWS, alone))

    usual = min(int(np.clip(most_rows // 12, PILOT_ROWS, MOST_SAMPLE_ROWS)), room)
    if folds > 1 and room >= PILOT_ROWS and trains_trees(options):
        alone = max(usual, min(most_rows // LONG_TABLE_PART, 2 * room))
        if (cap := divided(alone) * (folds - 1) // (folds // 2)) <= rows:
            return SampleSize(cap, 2)
    return SampleSize(divided(usual), folds)


def _counted(census: Census) -> int:
    """The rows that a sample is sized by."""
    return census.rows if census.usable >= MOSTLY_USABLE * census.rows else census.usable


def _pilot(drawn: Partitions[ParsedRows], census: Census, roles: Roles) -> Partitions[ParsedRows]:
    first = drawn.map(below_priority, most_pilot_rows(roles) / census.usable)
    return first.merged(ParsedRows.concat, fan_in=64).map(in_priority_order)


def _by_place(drawn: Mapping[str, ParsedRows], names: Sequence[str]) -> dict[int, ParsedRows]:
    return {place: drawn[name] for place, name in enumerate(names) if name in drawn}


def _joined(pieces: dict[int, ParsedRows]) -> ParsedRows:
    return ParsedRows.concat(list(pieces.values()))


def _rows_of(chunk: ParsedChunk, metric: str) -> ParsedRows:
    found = (positions for name, positions, _ in chunk.by_metric() if name == metric)
    return chunk.rows.take(next(found, slice(0)))


def _workable_rule(pilot: ParsedRows, rule: FoldRule) -> FoldRule:
    return workable_rule(pilot.fold_key, rule)


def _encoder(
    pilot: ParsedRows, census: Census, roles: Roles, rule: FoldRule
) -> tuple[Encoder, list[str], Thinning] | str:
    """The encoder, its notes and the thinning, or else the reason why the metric can have none."""
    try:
        if _workable_rule(pilot, rule) != rule:
            return "Nearly all its rows are in one fold."
        thinning = (
            Thinning.of(pilot.fold_key) if roles.compares_arms or roles.units else Thinning({})
        )
        return *fit_encoder(pilot, census, roles, rule), thinning
    except InputError as error:
        return str(error)
