"""What an answer is about: one metric of a finished run, and that metric's rows."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ebdask.base.arrays import Columns, Floats, Hashes, Integers, Mask
from ebdask.base.errors import InputError
from ebdask.base.summary import VOID_THE_RISK, RunSummary, find_metric, of_metric
from ebdask.engine.partitions import Partitions
from ebdask.io.store.run import Run
from ebdask.model.fitted import FittedModel, MetricModel
from ebdask.model.hashing import mix
from ebdask.model.noise.scales import Scale
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.prepare.parsing import key_of
from ebdask.model.rebuild import Moments, id_hashes, key_columns, metric_places, moments_of
from ebdask.options.noise import RANGES

SCORE_AGAIN = "Score the run's table with its model, and ask the new run."
WITHOUT_GROUPS = f"This run was stored by an older ebdask, without its groups. {SCORE_AGAIN}"
log = logging.getLogger("ebdask")


@dataclass(frozen=True)
class StoredRows(Columns):
    """Rows of one partition of a run."""

    #: Each row's place in that partition.
    position: Integers
    #: Whether the row counts toward a total.
    is_chosen: Mask
    output: pa.Table
    further: pa.Table | None

    def choosing(self, is_chosen: Mask) -> "StoredRows":
        return replace(self, is_chosen=is_chosen)

    def moments(self, model: FittedModel) -> Moments:
        return moments_of(self.output, self.further, model)

    def stored(self, name: str) -> Hashes | None:
        if self.further is None or name not in self.further.column_names:
            return None
        return np.asarray(self.further[name].to_numpy())

    def ids(self, model: FittedModel) -> Hashes:
        return id_hashes(self.output, model)

    def groups(self, model: FittedModel) -> Hashes | None:
        """None without `group`, or if an older run did not store it. A blank is its own group."""
        roles = model.roles
        if roles.ranks_arms and (experiments := self.stored("experiment")) is not None:
            return experiments
        if (
            not roles.group
            or (keys := key_columns(self.output, self.further, model, roles.group)) is None
        ):
            return None
        return key_of(keys, roles.group, mix(~self.ids(model)))

    def clusters(self, model: FittedModel) -> Hashes | None:
        """Keys that hold whole groups and units. None if the rows are independent."""
        of_units = self.stored("block" if model.roles.group else "unit")
        return self.groups(model) if of_units is None else of_units

    def places(self, metric_column: str | None, metrics: Sequence[str]) -> Integers:
        """Where each row's metric stands among these. It is −1 for another, and for a control."""
        places = metric_places(self.output, metric_column, metrics)
        return np.where(pc.equal(self.output["status"], "control").to_numpy(), -1, places)

    def of_metric(self, metric_column: str | None, metric: str) -> "StoredRows":
        return self.where(self.places(metric_column, [metric]) == 0)

    def sampled(self, share: float) -> "StoredRows":
        """By the rows' places, mixed with their own numbers so that partitions differ."""
        bits = self.output["posterior_mean"].to_numpy().view(np.uint64)
        return self.take(mix(bits + self.position.astype(np.uint64)) * 2.0**-64 < share)


def stored_rows(run: Run) -> Partitions[StoredRows]:
    return run.map_with_further(_stored)


@dataclass(frozen=True)
class Scope:
    run: Run
    #: As loaded: it has no learners' files, and `light` is the one to send to workers.
    model: FittedModel
    #: The metric's name in the model.
    name: str

    @staticmethod
    def of(run: Run, metric: str | int | None, model: FittedModel | None = None) -> "Scope":
        name = find_metric(run.summary, None if metric is None else str(metric))
        if name is not None and (prior := run.summary["metrics"][name]["prior"])["name"] == "none":
            raise InputError(
                f"Metric {name!r} was not shrunk, so no answer about it could be corrected for "
                f"the winner's curse. {prior['reason']}"
            )
        return Scope(run, model or run.load_model(with_learners=False), name or "")

    @cached_property
    def light(self) -> FittedModel:
        return self.model.without_learners()

    @property
    def own(self) -> MetricModel:
        return self.model.metrics[self.name]

    @property
    def summary(self) -> RunSummary:
        """As if the run had this metric alone."""
        return (
            of_metric(self.run.summary, self.name)
            if "metrics" in self.run.summary
            else self.run.summary
        )

    @property
    def scale(self) -> Scale:
        return self.model.roles.working_scale

    @property
    def sign(self) -> int:
        """1 if higher is better, and −1 if lower is."""
        return -1 if self.run.summary["options"].get("better") == "lower" else 1

    @property
    def metric_column(self) -> str | None:
        return self.run.exhibits.get("metric_column")

    @property
    def design_effect(self) -> float:
        exhibits = self.run.exhibits
        return exhibits.get("metrics", {}).get(self.name, exhibits).get("design_effect", 1.0)

    @property
    def may_have_no_effects(self) -> bool:
        """Whether the chance that all effects are at the threshold exceeds an interval's tail."""
        no_signal, tail = self.own.prior.no_signal, (1 - self.model.reporting.level) / 2
        return no_signal is not None and no_signal.probability > tail

    @property
    def has_unbiased_estimates(self) -> bool:
        """Only then is a direct total worth anything."""
        return not (self.own.noise.is_selected or self.summary["options"].get("sequential"))

    @property
    def has_clusters(self) -> bool:
        return self.no_rows.clusters(self.model) is not None

    @cached_property
    def no_rows(self) -> StoredRows:
        """The run's columns, to try a question on before any row is read."""
        further = pa.table({name: pa.array([], pa.uint64()) for name in self.run.further_names})
        return _stored(self.run.schema.empty_table(), further)

    @cached_property
    def rows(self) -> Partitions[StoredRows]:
        """The metric's rows, without controls."""
        every = stored_rows(self.run)
        if self.metric_column is None and "control" not in self.run.summary["rows_by_status"]:
            return every
        return every.map(StoredRows.of_metric, self.metric_column, self.name).keep()

    def working_threshold(self, threshold: float | None) -> float:
        """A user's threshold, or else the run's, on the working scale."""
        if threshold is None:
            return self.model.reporting.threshold
        least, most = RANGES[scale := self.model.roles.scale]
        if not least < threshold < most:
            raise InputError(
                f"With scale {scale!r}, a threshold is in the estimates' own units, between "
                f"{least} and {most}, and not {threshold:g}."
            )
        return float(self.scale.working(threshold))

    def warn_if_out_of_reach(self, limit: float) -> None:
        """For a threshold or a guardrail that effects can hardly lie on both sides of."""
        least, most = self.own.noise.space.support
        if self.model.roles.is_relative and abs(limit) >= 1:
            log.warning(
                "Lifts are relative, so a limit of %g means %g%%. Write 0.01 for 1%%.",
                limit,
                100 * limit,
            )
        elif not least < limit < most:
            side = "above" if limit <= least else "below"
            log.warning(
                "Every rate is %s %g, so that limit tells none apart. Give another 'threshold'.",
                side,
                limit,
            )

    def warn_unless_trusted(self) -> None:
        for warning in self.summary["warnings"]:
            if warning["code"] in VOID_THE_RISK:
                code, message = warning["code"], warning["message"]
                log.warning("Do not rely on this answer until %r is dealt with. %s", code, message)
                return


def expected_gain(posterior: Posterior, model: FittedModel, sign: int) -> Floats:
    """The output's posterior mean, measured from no effect toward what is better."""
    scale, mean = model.roles.working_scale, posterior.mean
    reported = (
        scale.reported_moments(mean, posterior.sd)[0]
        if model.roles.is_relative
        else scale.reported(mean)
    )
    return np.asarray(sign * (reported - scale.reported(np.zeros(1))))


def _stored(output: pa.Table, further: pa.Table | None) -> StoredRows:
    return StoredRows(np.arange(len(output)), np.ones(len(output), bool), output, further)
