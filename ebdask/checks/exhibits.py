"""The bounded extracts that figures are drawn from, as plain JSON values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.checks.findings import MetricFindings
from ebdask.model.explain import Explanation
from ebdask.model.fitted import MetricModel
from ebdask.model.noise.protocol import OK
from ebdask.model.noise.scales import RELATIVE, Scale
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.posterior.sketch import EffectSketch
from ebdask.model.posterior.update import PosteriorMixture
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.variance import VarianceEstimator
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import LeadingPattern

#: Rows behind the calibration figure. Each band's spread then has an error of about 1.4%.
EXTRACT_ROWS, NOISE_BANDS, LEAST_BAND_ROWS = 20_000, 8, 30
#: As many as a page shows legibly.
PLOTTED_POINTS, SPREAD_BINS, SHOWN_CURVES = 1_500, 48, 6
#: Metrics divide those rows and points between them, but each gets at least these.
LEAST_EXTRACT_ROWS, LEAST_PLOTTED_POINTS = 1_000, 150


class Spread(TypedDict):
    """The shares of the true effects, and of the raw estimates, in each bin."""

    edges: list[float]
    effects: list[float]
    estimates: list[float]
    #: The share of effects that are exactly 0.
    at_zero: float
    #: The 5%, 50% and 95% quantiles of each.
    effect_quantiles: list[float]
    estimate_quantiles: list[float]


class ShownCurve(TypedDict):
    covariate: str
    values: list[float | str]
    is_ordered: bool
    #: The effects, and their lower and upper limits.
    effects: list[list[float]]


class NoiseBand(TypedDict):
    """Rows of like σ: the mean and the root mean square of their standardised residuals."""

    se: float
    rows: int
    mean: float
    spread: float
    spread_se: float


class SureCurve(TypedDict):
    fold: int
    sure: list[float]
    #: The fold's A, and SURE there.
    best: list[float]


class SureCurves(TypedDict):
    prior_variance: list[float]
    folds: list[SureCurve]


class Exhibits(TypedDict):
    """The content of `model/exhibits.json`."""

    points: dict[str, list[float]]
    calibration: list[NoiseBand]
    #: The carried columns that hold nulls.
    with_nulls: list[str]
    sure_curves: NotRequired[SureCurves]
    #: Runs of formats 1 and 2 lack these. Only a written run has the last, by metric.
    spread: NotRequired[Spread]
    curves: NotRequired[list[ShownCurve]]
    findings: NotRequired[dict[str, MetricFindings]]
    #: For a written run of one small table: the pooled effect, its limits, and I².
    pooled: NotRequired[list[float]]
    importances: NotRequired[dict[str, float]]
    #: The output's id columns, and its metric column. Runs of format 1 lack them.
    id_columns: NotRequired[list[str]]
    metric_column: NotRequired[str | None]
    #: With arms: by how much shared noise raises the variance of a mean over rows.
    design_effect: NotRequired[float]
    #: For a joint fit with several. Their `sizes` follow the order of `effect_correlation`.
    patterns: NotRequired[list[LeadingPattern]]
    #: With `metric`, for each that has a fit.
    metrics: NotRequired[dict[str, "Exhibits"]]


@dataclass(frozen=True)
class Extract:
    #: Rows of (σ, estimate, posterior mean, residual over its predicted standard deviation).
    points: Floats
    #: The posteriors of the same rows, if there are any.
    effects: EffectSketch | None = None

    @staticmethod
    def of(
        rows: Observed, posterior: PosteriorMixture, stride: int, model: MetricModel, prior: Prior
    ) -> "Extract":
        """`prior` is the one that the rows are updated under."""
        picked = np.flatnonzero((rows.status == OK) & ~rows.noise.is_withheld(rows))[::stride]
        picked = picked[~is_gross(rows.take(picked), prior.bulk_radius)]
        some = rows.take(picked)
        standard = some.residual / np.sqrt(posterior.prior_variance[picked] + some.noise_variance)
        points = [np.sqrt(some.noise_variance), some.estimate, posterior.mean[picked], standard]
        return Extract(
            np.array(points), model.sketch(Posterior(some, prior)) if len(some) else None
        )

    @staticmethod
    def merge(extracts: Sequence["Extract"]) -> "Extract":
        sketches = [extract.effects for extract in extracts if extract.effects]
        points = np.hstack([extract.points for extract in extracts])
        return Extract(points, EffectSketch.merge(sketches) if sketches else None)

    def spread(self, scale: Scale, infers_zeros: bool) -> Spread | None:
        """In the estimates' own units."""
        if (effects := self.effects) is None:
            return None
        if infers_zeros:
            effects = effects.with_doubtful_zeros_spread(np.mean(self.points[0] ** -2) ** -0.5)
        estimates, middle = self.points[1], [0.05, 0.5, 0.95]
        ends = np.append(
            np.quantile(estimates, [0.01, 0.99]), [effects.quantile(q) for q in (0.01, 0.99)]
        )
        ends.sort()
        if not np.ptp(ends) > 1e-12 * np.abs(ends).max():
            return None
        # Relative lifts are drawn on their own scale, and ratios on a logarithmic one.
        low, high = scale.reported(ends[[0, -1]]) if scale is RELATIVE else ends[[0, -1]]
        edges = np.linspace(low, high, int(np.clip(2 * len(estimates) ** 0.5, 8, SPREAD_BINS)) + 1)
        if low < 0 < high:  # A bin is centred on no effect.
            edges -= edges[0] % (step := edges[1] - edges[0]) - step / 2
        edges = scale.working(edges) if scale is RELATIVE else edges
        at_zero = effects.cdf(0.0) - float(effects.rows @ effects.below(0.0, False)) / effects.count
        return Spread(
            edges=scale.reported(edges).tolist(),
            effects=np.diff([effects.cdf(edge) for edge in edges]).clip(0).tolist(),
            estimates=(np.histogram(estimates, edges)[0] / len(estimates)).tolist(),
            at_zero=at_zero,
            effect_quantiles=scale.reported(
                np.array([effects.quantile(q) for q in middle])
            ).tolist(),
            estimate_quantiles=scale.reported(np.quantile(estimates, middle)).tolist(),
        )

    def exhibits(self, most_points: int, scale: Scale, infers_zeros: bool = False) -> Exhibits:
        se, _, _, standard = self.points
        plotted = self.points[:3, :: max(-(-len(se) // most_points), 1)].copy()
        # Standard errors stay as they are, so that their bands are free of Z.
        if scale is RELATIVE:
            plotted[1:] = scale.reported(plotted[1:])
        bands = np.clip(len(se) // LEAST_BAND_ROWS, 1, NOISE_BANDS)
        levels = np.linspace(0, 1, bands + 1)[:-1]
        edges = np.unique(np.quantile(se, levels)) if len(se) else se
        band = np.searchsorted(edges, se, "right")
        calibration: list[NoiseBand] = [
            {
                "se": float(np.median(se[members])),
                "rows": int(members.sum()),
                "mean": float(standard[members].mean()),
                "spread": float(np.sqrt(np.mean(standard[members] ** 2))),
                "spread_se": float(np.std(standard[members] ** 2) / np.sqrt(members.sum()) / 2),
            }
            for members in (band == index for index in np.unique(band))
        ]
        found: Exhibits = {
            "points": dict(
                zip(("se", "estimate", "posterior_mean"), plotted.tolist(), strict=True)
            ),
            "calibration": calibration,
            "with_nulls": [],
        }
        if spread := self.spread(scale, infers_zeros):
            found["spread"] = spread
        return found


def shown_curves(explanation: Explanation | None) -> list[ShownCurve]:
    return [
        ShownCurve(
            covariate=c.covariate,
            values=list(c.values),
            is_ordered=c.is_ordered,
            effects=c.effects.tolist(),
        )
        for c in (explanation.curves if explanation else ())[:SHOWN_CURVES]
    ]


def sure_curves(estimator: VarianceEstimator) -> SureCurves:
    """Each fold's SURE along one grid of prior variances, which is densest near 0."""
    pooled, best = estimator.pooled, estimator.by_fold("sure")
    if pooled.rows == 0:
        return SureCurves(prior_variance=[], folds=[])
    top = 3 * best.max() or float(pooled.counts @ pooled.noise_variance / pooled.rows)
    grid = top * np.linspace(0, 1, 80) ** 1.5
    curves = [
        SureCurve(fold=fold, sure=rows.sure(grid).tolist(), best=[a, float(rows.sure(a))])
        for fold, (rows, a) in enumerate(zip(estimator.folds, best.tolist(), strict=True))
        if rows.rows
    ]
    return SureCurves(prior_variance=grid.tolist(), folds=curves)
