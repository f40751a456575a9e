"""Choose rows to act on, and correct their total for the winner's curse."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ebdask.arrays import Floats, Hashes
from ebdask.assess.cutoff import BITS, Cutoff, add_histograms, descending_keys
from ebdask.engine.collections import as_dask_frame, to_pandas
from ebdask.engine.partitions import Partitions
from ebdask.job.run import Run
from ebdask.options.selecting import SelectOptions
from ebdask.summary import VOID_THE_RISK, RunSummary


@dataclass(frozen=True)
class Selection:
    """The chosen rows, with what they are worth in total."""

    count: int
    #: The sum of their raw estimates, which selection has biased upward.
    claimed_total: float
    #: The sum of their posterior means, which it has not.
    corrected_total: float
    #: The expected share of them whose true effect is not above the threshold.
    false_sign_rate: float
    _tables: Partitions[pa.Table] = field(repr=False)
    _schema: pa.Schema = field(repr=False)
    _dtypes: dict[str, Any] = field(repr=False)
    _ranked_by: str = field(repr=False)
    _caution: str = field(repr=False)

    @property
    def estimates(self) -> Any:
        """The chosen rows as a Dask DataFrame, in input order."""
        return as_dask_frame(self._tables, self._schema, self._dtypes)

    def to_pandas(self) -> pd.DataFrame:
        """The chosen rows, best first."""
        table = pa.concat_tables(self._tables.collect()).sort_by([(self._ranked_by, "descending")])
        return to_pandas(table, self._dtypes)

    def __str__(self) -> str:
        return (
            f"Selected {self.count:,} rows, with an expected false sign rate of "
            f"{self.false_sign_rate:.1%}.\nTotal effect: {self.claimed_total:.6g} claimed by "
            f"the raw estimates, {self.corrected_total:.6g} corrected for the winner's curse."
            f"{self._caution}"
        )


def select(run: Run, options: SelectOptions, dtypes: dict[str, Any]) -> Selection:
    ranked_by = "posterior_mean" if options.top is not None else "prob_above"
    ranked = run.tables.map(_rank, ranked_by).keep()
    cutoff = Cutoff()
    for _ in range(64 // BITS):
        histogram = ranked.reduce(_histogram, add_histograms, cutoff)
        cutoff = cutoff.refined(histogram, partial(_is_allowed, options))
    # Rows tied at the cutoff are taken in input order.
    tied = np.array(ranked.map(_count_ties, cutoff).collect())
    quotas = (cutoff.ties - (np.cumsum(tied) - tied)).clip(0).tolist()
    chosen = run.tables.map_with(_choose, quotas, ranked_by, cutoff).keep()
    count, claimed, corrected, false_signs = chosen.reduce(_totals, add_histograms).tolist()
    rate = false_signs / max(count, 1)
    caution = _caution(run.summary, options)
    rows = chosen, run.schema, dtypes, ranked_by
    return Selection(int(count), claimed, corrected, rate, *rows, caution)


def _caution(summary: RunSummary, options: SelectOptions) -> str:
    for warning in summary["warnings"]:
        if warning["code"] in VOID_THE_RISK:
            return f"\nNeither can be trusted until warning {warning['code']!r} is dealt with."
    fit = summary["options"]
    is_rate = fit.get("successes") or fit.get("events")
    if options.top is None and is_rate and fit["threshold"] <= 0 and fit["prior"] != "sparse":
        return "\nEvery rate is above 0. Fit with a 'threshold', such as 1 for expected counts."
    if (scale := fit.get("scale", "identity")) != "identity":
        return (
            f"\nBoth totals add up values transformed back from the {scale} scale, "
            "so neither is a combined effect."
        )
    return ""


def _is_allowed(options: SelectOptions, rows: Floats, false_signs: Floats) -> Floats:
    if options.top is not None:
        return rows <= options.top
    return np.asarray(false_signs <= (options.false_sign_rate or 0) * rows)


def _rank(table: pa.Table, ranked_by: str) -> tuple[Hashes, Floats]:
    """Each row's key, and its chance of a false sign."""
    return descending_keys(table[ranked_by].to_numpy()), 1 - table["prob_above"].to_numpy()


def _histogram(ranked: tuple[Hashes, Floats], cutoff: Cutoff) -> Floats:
    return cutoff.histogram(*ranked)


def _count_ties(ranked: tuple[Hashes, Floats], cutoff: Cutoff) -> int:
    return int(np.count_nonzero(ranked[0] == cutoff.prefix))


def _choose(table: pa.Table, quota: int, ranked_by: str, cutoff: Cutoff) -> pa.Table:
    keys, _ = _rank(table, ranked_by)
    is_tied = keys == cutoff.prefix
    return table.filter(
        pa.array((keys < cutoff.prefix) | (is_tied & (np.cumsum(is_tied) <= quota)))
    )


def _totals(table: pa.Table) -> Floats:
    estimate, mean, above = (
        table[n].to_numpy() for n in ("estimate", "posterior_mean", "prob_above")
    )
    # A row without data claims nothing of its own, so both totals count its prior mean.
    claimed = np.where(table["status"].to_numpy() == "prior_only", mean, estimate)
    return np.array([len(table), claimed.sum(), mean.sum(), (1 - above).sum()])
