"""The answers on public data: against metafor, and against data that a run has not seen."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines.tasks import locate

CLASSICAL = {"learner": "linear", "folds": 1, "criterion": "reml"}
UPWORTHY = {"id": "id", "group": "test", "successes": "clicks", "trials": "impressions"}
ASOS = {
    **{"id": ["experiment_id", "variant_id"], "group": "experiment_id", "metric": "metric_id"},
    **{"latest": "time_since_start", "lift": "relative"},
    **{"estimate": "mean_t", "sample_variance": "variance_t", "count": "count_t"},
    "control": {"estimate": "mean_c", "sample_variance": "variance_c", "count": "count_c"},
}


def against_metafor(data: Path) -> pd.DataFrame:
    """By table without zero variances: our figures less metafor's, over its standard error."""
    folder = locate(data, "meta-analyses")
    fits = pd.read_csv(folder / "metadat_metafor_fits.csv", index_col="table")
    gaps = {}
    for name, table in pd.read_csv(folder / "metadat_tables.csv").groupby("table"):
        if name in fits.index and (table.vi != 0).all():
            result = ebdask.shrink(table, estimate="yi", variance="vi", **CLASSICAL)
            found, intercept, fit = (
                result.distribution(),
                result.coefficients().iloc[0],
                fits.loc[name],
            )
            error = (found.mean_upper - found.mean_lower) / 2 / 1.959964
            ours = [found.mean, error, found.sd, intercept.estimate, intercept.se]
            theirs = [fit.mu, fit.mu_se, fit.tau2**0.5, fit.mu, fit.mu_se]
            gaps[name] = [*np.subtract(ours, theirs) / fit.mu_se, found.i_squared - fit.I2 / 100]
    return pd.DataFrame(gaps, ["mean", "its se", "sd", "intercept", "intercept's se", "I²"]).T


def upworthy_halves(data: Path, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each arm's impressions, dealt into two at random. `arm` 0 serves as its test's control."""
    arms = pd.read_parquet(locate(data, "upworthy") / "packages.parquet").query(
        "impressions >= 1000"
    )
    impressions, clicks = arms.impressions.to_numpy(), arms.clicks.to_numpy()
    table = pd.DataFrame({"id": range(len(arms)), "test": arms.clickability_test_id.to_numpy()})
    table["arm"] = table.groupby("test").cumcount()
    table["question"] = arms.headline.str.contains("?", regex=False).to_numpy(bool)
    table["length"] = arms.headline.str.len().to_numpy()
    first = np.random.default_rng(seed).hypergeometric(
        clicks, impressions - clicks, impressions // 2
    )
    return (
        table.assign(clicks=first, impressions=impressions // 2),
        table.assign(clicks=clicks - first, impressions=impressions - impressions // 2),
    )


def upworthy_trial(data: Path, seed: int, **options: Any) -> dict[str, float]:
    """A backtest of the lifts; and the total of each test's best arm, beside the other half's."""
    first, second = upworthy_halves(data, seed)
    roles = UPWORTHY | {"control_arm": "arm=0", "covariates": ["question", "length"]}
    result = ebdask.shrink(first, **roles | options)
    chosen = result.select(top=len(first), one_per_group=True)
    arms, controls = second.set_index("id").loc[chosen.to_pandas().id], second.query("arm == 0")
    controls = controls.set_index("test").loc[arms.test]
    rates = [(each.clicks / each.impressions).to_numpy() for each in (arms, controls)]
    variance = sum(
        p * (1 - p) / each.impressions.to_numpy()
        for p, each in zip(rates, (arms, controls), strict=True)
    )
    totals = {"later": np.sum(rates[0] - rates[1]), "later_se": np.sqrt(np.sum(variance))}
    return {**result.backtest(second).iloc[0], **chosen.total().iloc[0].drop("rows"), **totals}


def asos_fading(data: Path, day: int = 7) -> pd.DataFrame:
    table = locate(data, "asos") / "experiments.parquet"
    early = ebdask.shrink(table, **ASOS, where=f"time_since_start <= {day}")
    return early.backtest(table, cumulative=True)
