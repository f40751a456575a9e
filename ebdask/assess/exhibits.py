"""The bounded extracts that figures are drawn from, as plain JSON values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ebdask.arrays import Floats
from ebdask.posterior.update import Posterior
from ebdask.prepare.block import OK
from ebdask.priors.observed import Observed
from ebdask.priors.prior import is_gross
from ebdask.priors.summary import ResidualSummary

EXTRACT_ROWS = 20_000
PLOTTED_POINTS = 1_500
CORRECTIONS = 10
NOISE_BANDS = 8


@dataclass(frozen=True)
class Extract:
    #: Rows of (σ, estimate, posterior mean, residual over its predicted standard deviation).
    points: Floats
    corrections: list[dict[str, Any]]

    @staticmethod
    def of(
        rows: Observed, posterior: Posterior, ids: pa.Table, stride: int, reach: float
    ) -> "Extract":
        noisy = np.flatnonzero(rows.status == OK)
        moves = np.abs(posterior.mean[noisy] - rows.estimate[noisy])
        largest = noisy[np.argpartition(-moves, min(CORRECTIONS, len(moves)) - 1)[:CORRECTIONS]]
        corrections = [
            {
                "id": ", ".join(f"{column[row].as_py()!s:.80}" for column in ids.columns),
                "estimate": float(rows.estimate[row]),
                "se": float(np.sqrt(rows.variance[row])),
                "prior_mean": float(rows.mean[row]),
                "posterior_mean": float(posterior.mean[row]),
            }
            for row in largest.tolist()
        ]
        picked = noisy[::stride]
        picked = picked[~is_gross(rows.take(picked), reach)]
        some = rows.take(picked)
        standard = some.residual / np.sqrt(posterior.prior_variance[picked] + some.variance)
        points = [np.sqrt(some.variance), some.estimate, posterior.mean[picked], standard]
        return Extract(np.array(points), corrections)

    @staticmethod
    def merge(extracts: Sequence["Extract"]) -> "Extract":
        corrections = [row for extract in extracts for row in extract.corrections]
        corrections.sort(key=lambda row: -abs(row["posterior_mean"] - row["estimate"]))
        return Extract(np.hstack([e.points for e in extracts]), corrections[:CORRECTIONS])

    def exhibits(self) -> dict[str, Any]:
        se, _, _, standard = self.points
        plotted = self.points[:3, :: max(-(-len(se) // PLOTTED_POINTS), 1)].tolist()
        levels = np.linspace(0, 1, self._bands() + 1)[:-1]
        edges = np.unique(np.quantile(se, levels)) if len(se) else se
        band = np.searchsorted(edges, se, "right")
        calibration = [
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
        }

    def _bands(self) -> int:
        return int(np.clip(self.points.shape[1] // 30, 1, NOISE_BANDS))


def sure_curves(summary: ResidualSummary, fold_variances: Floats) -> dict[str, Any]:
    """Each fold's SURE along one grid of prior variances."""
    pooled = summary.nodes()
    if pooled.rows == 0:
        return {"prior_variance": [], "folds": []}
    top = 3 * fold_variances.max() or float(pooled.counts @ pooled.variance / pooled.rows)
    grid = top * np.linspace(0, 1, 80) ** 1.5
    by_fold = [summary.nodes(fold) for fold in range(len(fold_variances))]
    curves = [
        {"fold": fold, "sure": nodes.sure(grid).tolist(), "best": [best, float(nodes.sure(best))]}
        for fold, (nodes, best) in enumerate(zip(by_fold, fold_variances.tolist(), strict=True))
        if nodes.rows
    ]
    return {"prior_variance": grid.tolist(), "folds": curves}
