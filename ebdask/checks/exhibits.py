"""The bounded extracts that figures are drawn from, as plain JSON values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NotRequired, TypedDict

import numpy as np
import pyarrow as pa

from ebdask.base.arrays import Floats
from ebdask.model.noise.protocol import OK
from ebdask.model.noise.scales import RELATIVE, relative_slope
from ebdask.model.numerics.outliers import is_gross
from ebdask.model.posterior.update import PosteriorMixture
from ebdask.model.priors.variance import VarianceEstimator
from ebdask.model.rows import Observed
from ebdask.model.structure.protocol import LeadingPattern

#: Rows behind the calibration figure. Each band's spread then has an error of about 1.4%.
EXTRACT_ROWS, NOISE_BANDS, LEAST_BAND_ROWS = 20_000, 8, 30
#: As many as a page shows legibly.
PLOTTED_POINTS, CORRECTIONS = 1_500, 10
#: Metrics divide those rows and points between them, but each gets at least these.
LEAST_EXTRACT_ROWS, LEAST_PLOTTED_POINTS = 1_000, 150


class Correction(TypedDict):
    id: str
    estimate: float
    se: float
    prior_mean: float
    posterior_mean: float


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
    corrections: list[Correction]
    #: The carried columns that hold nulls.
    with_nulls: list[str]
    sure_curves: NotRequired[SureCurves]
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
    corrections: list[Correction]

    @staticmethod
    def of(
        rows: Observed, posterior: PosteriorMixture, ids: pa.Table, stride: int, bulk_radius: float
    ) -> "Extract":
        noisy = np.flatnonzero((rows.status == OK) & ~rows.noise.is_withheld(rows))
        moves = np.abs(posterior.mean[noisy] - rows.estimate[noisy])
        largest = noisy[np.argpartition(-moves, min(CORRECTIONS, len(moves)) - 1)[:CORRECTIONS]]
        noise_variance = rows.noise_variance
        corrections: list[Correction] = [
            {
                "id": ", ".join(f"{column[row].as_py()!s:.80}" for column in ids.columns),
                "estimate": float(rows.estimate[row]),
                "se": float(np.sqrt(noise_variance[row])),
                "prior_mean": float(rows.prior_mean[row]),
                "posterior_mean": float(posterior.mean[row]),
            }
            for row in largest.tolist()
        ]
        picked = noisy[::stride]
        picked = picked[~is_gross(rows.take(picked), bulk_radius)]
        some = rows.take(picked)
        standard = some.residual / np.sqrt(posterior.prior_variance[picked] + some.noise_variance)
        points = [np.sqrt(some.noise_variance), some.estimate, posterior.mean[picked], standard]
        return Extract(np.array(points), corrections)

    def as_relative_lifts(self) -> "Extract":
        """From their working scale. Standard errors stay, so that their bands are free of Z."""
        points, corrections = self.points.copy(), [row.copy() for row in self.corrections]
        points[1:3] = RELATIVE.reported(points[1:3])
        for row in corrections:
            row["se"] *= float(relative_slope(np.array(row["estimate"])))
            for key in ("estimate", "prior_mean", "posterior_mean"):
                row[key] = float(RELATIVE.reported(np.array(row[key])))
        return Extract(points, corrections)

    @staticmethod
    def merge(extracts: Sequence["Extract"]) -> "Extract":
        corrections = [row for extract in extracts for row in extract.corrections]
        corrections.sort(key=lambda row: -abs(row["posterior_mean"] - row["estimate"]))
        return Extract(np.hstack([e.points for e in extracts]), corrections[:CORRECTIONS])

    def exhibits(self, most_points: int) -> Exhibits:
        se, _, _, standard = self.points
        plotted = self.points[:3, :: max(-(-len(se) // most_points), 1)].tolist()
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
        return {
            "points": dict(zip(("se", "estimate", "posterior_mean"), plotted, strict=True)),
            "calibration": calibration,
            "corrections": self.corrections,
            "with_nulls": [],
        }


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
