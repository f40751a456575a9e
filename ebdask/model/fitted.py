"""A fitted model: from a parsed partition to each row's prior mean, and then its posterior."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats, Hashes, Integers, Positions, Sized, batches
from ebdask.model.explain import Explanation
from ebdask.model.hashing import FoldRule, mix
from ebdask.model.means.choose import PriorMeans
from ebdask.model.noise.protocol import PRIOR_ONLY, Noise
from ebdask.model.numerics.outliers import Fillers
from ebdask.model.posterior.columns import POSTERIOR_BATCH, Reporting
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.posterior.ranks import Ranks
from ebdask.model.posterior.sketch import EffectSketch
from ebdask.model.prepare.bands import CovariateBands
from ebdask.model.prepare.chunks import ParsedChunk
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.parsing import ParsedRows
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.normal import GrandMean
from ebdask.model.priors.prior import Prior
from ebdask.model.probe import Probe
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import Conditional, Links, Members, MetricPrior, Structure


@dataclass(frozen=True)
class ObservedChunk(Sized):
    """A partition with its prior means. Its covariates are not needed again."""

    #: Controls, and the rows of metrics without a fit, have a prior mean of NaN.
    rows: Observed
    #: The id and `keep` columns.
    carried: pa.Table
    #: By metric and covariate: the rows whose level the fit did not meet.
    unseen: dict[str, Counter[str]] = field(default_factory=dict)
    #: None in a plain table, which so needs only 26 bytes for a row.
    links: Links | None = None
    #: For relative lifts: (arm − control)/|control|.
    ratio: Floats | None = None
    #: For arms: how much a shared control inflates the variance of a sum of squared errors.
    design_effects: Floats | None = None
    #: For each metric without a fit: its rows in each fold, controls aside.
    unfitted_folds: dict[str, Integers] = field(default_factory=dict)
    conditional: Conditional | None = None
    #: By metric: the rows that the model check takes.
    probes: dict[str, Probe] = field(default_factory=dict)
    labels: pa.Table | None = None
    ranks: Ranks | None = None

    def members(self) -> Members:
        rows = self.rows if self.conditional is None else self.conditional.applied_to(self.rows)
        return Members(**vars(self.links), rows=rows)

    def conditioned(self, conditional: Conditional) -> "ObservedChunk":
        return replace(self, conditional=conditional)


@dataclass(frozen=True)
class MetricModel:
    encoder: Encoder
    means: PriorMeans
    prior: Prior
    #: Only to state what shrinkage without covariates would have gained.
    grand_mean: GrandMean
    fillers: Fillers
    #: The encoder's noise, with what the residuals showed of it. No prior mean depends on that.
    noise: Noise
    #: None under a symmetric prior, and in models of formats 1 and 2.
    explanation: Explanation | None = None

    def sketch(self, posterior: Posterior) -> EffectSketch:
        return EffectSketch.of(posterior, self.grand_mean.mean, self.grand_mean.bulk_radius)

    def observe(self, parsed: ParsedRows, roles: Roles) -> tuple[Observed, Counter[str]]:
        """The rows with their prior means, and by covariate how many have an unseen level."""
        rows, known = self.encoder.encode(parsed), self.encoder.known_levels(roles)
        if self.fillers.values or self.fillers.most_dispersion:
            status = np.where(self.fillers.with_value(rows), np.int8(PRIOR_ONLY), rows.status)
            rows = replace(rows, status=status)
        unseen = Counter(dict(zip(known, (rows.codes < 0).sum(axis=1).tolist(), strict=True)))
        mean, surfaces = self.means.predict(rows), self.prior.surfaces
        rows = self.noise.corrected(rows, mean)
        return surfaces.observe(rows, mean) if surfaces else rows.about(mean), unseen


@dataclass(frozen=True)
class FittedModel:
    roles: Roles
    reporting: Reporting
    #: The metrics that have a fit. A table without a `metric` column has one, whose name is empty.
    metrics: Mapping[str, MetricModel]
    #: None if every row stands alone.
    structure: Structure | None
    #: For a joint fit with covariates.
    bands: CovariateBands | None = None

    @property
    def rule(self) -> FoldRule:
        """All metrics have the same, so that an id has one fold."""
        return next(iter(self.metrics.values())).encoder.rule

    @property
    def priors(self) -> list[MetricPrior]:
        return [MetricPrior(own.noise, own.prior) for own in self.metrics.values()]

    @cached_property
    def conditional_priors(self) -> dict[str, Prior]:
        """By metric: the prior that rows are updated under, once their blocks inform them."""
        priors = self.structure.priors(self.priors) if self.structure else self.priors
        return {name: prior for name, (_, prior) in zip(self.metrics, priors, strict=True)}

    @property
    def known_levels(self) -> dict[str, Hashes]:
        """The first metric's. They matter only in format 1, which did not normalise Unicode."""
        return next(iter(self.metrics.values())).encoder.known_levels(self.roles)

    def without_learners(self) -> "FittedModel":
        """All that is needed once rows have their prior means. It is quick to send to workers."""
        metrics = {
            name: replace(
                own,
                encoder=replace(own.encoder, vocabularies=(), log_sizes=()),
                means=replace(own.means, predictors=()),
                explanation=None,
            )
            for name, own in self.metrics.items()
        }
        return replace(self, metrics=metrics)

    def observe(self, parsed: ParsedChunk) -> ObservedChunk:
        """Give every row its metric's prior mean."""
        given, lifts, size = parsed.rows, parsed.lifts, len(parsed.rows)
        if not self.roles.has_links:
            rows, counts = self.metrics[""].observe(given, self.roles)
            return ObservedChunk(rows, parsed.carried, {"": counts}, labels=parsed.labels)
        rows, metric, unseen, unfitted = self._blank(given), np.full(size, -1, np.int16), {}, {}
        places = {name: place for place, name in enumerate(self.metrics)}
        for name, positions, controls in parsed.by_metric():
            if name not in places:
                unfitted[name] = np.bincount(rows.fold[positions], minlength=self.rule.folds)
                continue
            metric[positions] = metric[controls] = places[name]
            own, unseen[name] = self.metrics[name].observe(given.take(positions), self.roles)
            for column in ("dispersion", "status", "prior_mean", "log_spread", "slab_log_odds"):
                if (values := getattr(own, column)) is not None:
                    getattr(rows, column)[positions] = values
        loading = np.zeros(size, np.float32) if lifts is None else lifts.control_loading
        sign = None if lifts is None else lifts.noise_sign
        bands = self.bands.packed(given) if self.bands else None
        # The id is hashed again, since `combine` would cancel the group in an id that includes it.
        links = Links(
            parsed.experiment, mix(given.id_key), metric, loading, sign, parsed.units, bands
        )
        ratio, effects = (None, None) if lifts is None else (lifts.ratio, lifts.design_effects[1])
        found = unseen, links, ratio, effects, unfitted
        return ObservedChunk(rows, parsed.carried, *found, labels=parsed.labels)

    def by_metric(self, chunk: ObservedChunk) -> Iterator[tuple[str, Positions, Observed]]:
        """Each fitted metric's name, the positions of its rows without controls, and those rows."""
        if chunk.links is None:
            yield "", slice(None), chunk.rows
            return
        names = list(self.metrics)
        for place, positions, rows, _ in chunk.members().by_metric(self.priors):
            yield names[place], positions, rows

    def posteriors(
        self, chunk: ObservedChunk, only: Collection[str] | None = None
    ) -> Iterator[tuple[str, Positions, Posterior]]:
        """By metric, in batches of rows. Controls, and metrics without a fit, have none."""
        for name, positions, rows in self.by_metric(chunk):
            if only is not None and name not in only:
                continue
            for batch in batches(len(rows), POSTERIOR_BATCH):
                posterior = Posterior(rows.take(batch), self.conditional_priors[name])
                yield name, batch if isinstance(positions, slice) else positions[batch], posterior

    def _blank(self, given: ParsedRows) -> Observed:
        """Rows without prior means yet, with a column for each surface that any metric has."""
        surfaces = [own.prior.surfaces for own in self.metrics.values() if own.prior.surfaces]
        return Observed(
            given.estimate,
            given.dispersion.copy(),
            given.ancillary,
            given.status.copy(),
            given.noise,
            self.rule.fold(given.fold_key),
            np.full(len(given), np.nan),
            np.zeros(len(given), np.float32) if any(s.log_spread for s in surfaces) else None,
            np.zeros(len(given), np.float32) if any(s.slab_log_odds for s in surfaces) else None,
        )
