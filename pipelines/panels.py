"""Real units over time. A share of each row's trials gives its estimate, and the rest its truth."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pipelines.tasks import locate


@dataclass(frozen=True)
class Panel:
    """`table` has `unit`, `time`, the counts, and from the `rest` a `truth` with its variance."""

    table: pd.DataFrame
    #: For a fit that takes no account of the units.
    options: dict[str, Any]

    def error(self, estimates: ArrayLike) -> float:
        return float(np.mean((estimates - self.table.truth) ** 2 - self.table.truth_variance))

    def covers(self, found: pd.DataFrame) -> pd.Series:
        """Whether the truth is in its interval, once each side is widened by the truth's noise."""
        mean = found.posterior_mean
        added = 1.96**2 * mean * (1 - mean * ("trials" in self.options)) / self.table.rest
        below, above = (np.sqrt((end - mean) ** 2 + added) for end in (found.lower, found.upper))
        return self.table.truth.between(mean - below, mean + above)


def schools(data: Path, seed: int) -> Panel:
    """The share of New York's pupils who are proficient in mathematics."""
    table = _read(data, "nyc_school_maths")
    table = table.groupby(["school", "district", "year"], as_index=False, observed=True)
    table = table[["tested", "proficient"]].sum().query("tested >= 40")
    table = table.assign(unit=table.school, time=table.year, period=table.year.astype(str))
    return _split(table, table.proficient, table.tested, 0.1, seed, ["district", "time", "period"])


def flights(data: Path, seed: int) -> Panel:
    """The share of each route's flights that are late, by week."""
    table = _read(data, "flights_route_week").query("flights >= 14")
    table = table.assign(unit=table.route, time=table.week, period=table.week.astype(str))
    covariates = ["carrier", "origin", "dest", "distance", "hour", "time", "period"]
    return _split(table, table.late, table.flights, 0.5, seed, covariates)


def sales(data: Path, seed: int) -> Panel:
    """The share of each Glasgow zone's homes that are sold in a year."""
    table = _glasgow(data, "glasgow_sales")
    return _split(table, table.sales, table.stock, 0.2, seed, ["x_km", "y_km", "time", "period"])


def rolling_sales(data: Path, seed: int) -> Panel:
    """The same over five years up to each, as the American Community Survey's estimates are."""
    yearly = sales(data, seed)
    table = yearly.table.sort_values(["unit", "time"])
    table = table.assign(
        held_out=table.truth * table.rest, variance=table.truth_variance * table.rest**2
    )
    summed = ["successes", "trials", "held_out", "rest", "variance"]
    table[summed] = table.groupby("unit")[summed].rolling(5).sum().droplevel(0)
    table = table.dropna(subset="trials").reset_index(drop=True)
    truth = {"truth": table.held_out / table.rest, "truth_variance": table.variance / table.rest**2}
    return Panel(table.assign(**truth), yearly.options)


def respiratory(data: Path, seed: int, share: float = 0.2) -> Panel:
    """Each Glasgow zone's hospital admissions, over those expected from its ages."""
    table = _glasgow(data, "glasgow_respiratory")
    events, rest = np.random.default_rng(seed).binomial(table.observed, share), 1 - share
    truth = (table.observed - events) / (rest * table.expected)
    table = table.assign(events=events, exposure=share * table.expected, truth=truth)
    table = table.assign(rest=rest * table.expected)
    covariates = ["pm10", "jsa", "price", "x_km", "y_km", "time", "period"]
    options = {"id": "id", "events": "events", "exposure": "exposure", "covariates": covariates}
    table = table.assign(id=table.index, truth_variance=truth / table.rest)
    return Panel(table, options)


PANELS = {
    "schools": schools,
    "flights": flights,
    "Glasgow sales": sales,
    "Glasgow admissions": respiratory,
}


def _read(data: Path, name: str) -> pd.DataFrame:
    return pd.read_parquet(locate(data, "panels") / f"{name}.parquet")


def _glasgow(data: Path, name: str) -> pd.DataFrame:
    table = _read(data, name)
    return table.assign(unit=table.IZ, time=table.year, period=table.year.astype(str))


def _split(
    table: pd.DataFrame,
    counts: pd.Series,
    sizes: pd.Series,
    share: float,
    seed: int,
    covariates: list[str],
) -> Panel:
    counts, sizes = counts.to_numpy(int), sizes.to_numpy(int)
    trials = (share * sizes).astype(int)
    successes = np.random.default_rng(seed).hypergeometric(counts, sizes - counts, trials)
    truth = (counts - successes) / (rest := sizes - trials)
    table = table.reset_index(drop=True).assign(successes=successes, trials=trials, rest=rest)
    table = table.assign(
        id=table.index, truth=truth, truth_variance=truth * (1 - truth) / (rest - 1)
    )
    options = {"id": "id", "successes": "successes", "trials": "trials", "covariates": covariates}
    return Panel(table, options)
