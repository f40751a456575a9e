"""A fitted model, and the prior means that it gives a partition."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats, Sized
from ebdask.base.arrow.chunk import Chunk
from ebdask.model.hashing import FoldRule
from ebdask.model.means.choose import PriorMeans
from ebdask.model.noise.protocol import PRIOR_ONLY
from ebdask.model.numerics.fillers import Fillers
from ebdask.model.posterior.columns import Reporting
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.prepare.parsing import ParsedRows, carried_by, parse_chunk
from ebdask.model.prepare.roles import Roles
from ebdask.model.priors.grand_mean import GrandMean
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.surface import Surfaces
from ebdask.model.rows import Observed
from ebdask.model.structure.gaussian.structure import Dependence
from ebdask.model.structure.protocol import MetricPrior


@dataclass(frozen=True)
class Predicted(Sized):
    """A partition with its prior means. The input is not needed again."""

    rows: Observed
    #: The id and `keep` columns.
    carried: pa.Table
    #: By covariate: the rows whose level the fit did not meet.
    unseen: Counter[str]
    #: For arms: each row's design effect on a sum of squares.
    design_effects: Floats | None = None


@dataclass(frozen=True)
class RowModel:
    """As much of a model as needs the rows' covariates."""

    roles: Roles
    encoder: Encoder
    means: PriorMeans
    surfaces: Surfaces | None
    fillers: Fillers

    def observe(self, parsed: ParsedRows) -> tuple[Observed, Counter[str]]:
        """The rows with their prior means, and those with an unseen level by covariate."""
        rows, known = self.encoder.encode(parsed), self.encoder.known_levels(self.roles)
        if self.fillers.values:
            status = np.where(self.fillers.with_value(rows), np.int8(PRIOR_ONLY), rows.status)
            rows = replace(rows, status=status)
        unseen = Counter(dict(zip(known, (rows.codes < 0).sum(axis=1).tolist(), strict=True)))
        mean = self.means.predict(rows)
        return self.surfaces.observe(rows, mean) if self.surfaces else rows.about(mean), unseen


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

    @property
    def row_model(self) -> RowModel:
        return RowModel(self.roles, self.encoder, self.means, self.prior.surfaces, self.fillers)


@dataclass(frozen=True)
class ExperimentsModel:
    """For a table with arms or metrics. One with arms alone has one metric, whose name is empty."""

    roles: Roles
    reporting: Reporting
    rule: FoldRule
    #: Those that have a fit, and their fits.
    metrics: tuple[str, ...]
    fits: tuple[FittedModel, ...]
    #: None if every row stands alone.
    dependence: Dependence | None

    @property
    def priors(self) -> list[MetricPrior]:
        return [MetricPrior(fit.encoder.noise, fit.prior) for fit in self.fits]


AnyModel = FittedModel | ExperimentsModel


def predict_chunk(chunk: Chunk, model: RowModel) -> Predicted:
    roles = model.roles
    parsed, _ = parse_chunk(chunk, roles, model.encoder.known_levels(roles))
    rows, unseen = model.observe(parsed)
    return Predicted(rows, carried_by(chunk, roles), unseen)
