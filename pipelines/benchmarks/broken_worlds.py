"""Simulated tables that break the model, each in one way that real tables do."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

import ebdask


@dataclass(frozen=True)
class Case:
    table: pd.DataFrame
    options: dict[str, Any] = field(default_factory=dict)
    #: If it is given, the model is fitted to this table, and scores the other.
    fitted_to: pd.DataFrame | None = None

    def run(self, **options: Any) -> ebdask.Result:
        options = {"estimate": "z", "se": "se", "keep": "truth"} | self.options | options
        if self.fitted_to is None:
            return ebdask.shrink(self.table, **options)
        return ebdask.shrink(self.fitted_to, **options).model.score(self.table)


Random = np.random.Generator


def measured(truth: np.ndarray, random: Random, spread_of_errors: float = 0.3) -> pd.DataFrame:
    se = random.lognormal(0, spread_of_errors, len(truth))
    return pd.DataFrame({"z": random.normal(truth, se), "se": se, "truth": truth})


def mostly_null(rows: int, random: Random, nulls: float, tails: bool = False) -> pd.DataFrame:
    effects = random.standard_t(3, rows) if tails else random.normal(0, 1.5, rows)
    return measured(effects * (random.random(rows) > nulls), random)


def with_covariate(rows: int, random: Random, level: float = 0.0) -> pd.DataFrame:
    x = random.uniform(-1, 1, rows)
    return measured(level + 1.5 * x + random.normal(0, 0.6, rows), random).assign(x=x)


def correlated_nulls(rows: int, random: Random, neighbours: float, overall: float) -> pd.DataFrame:
    """No effects. The noise has these correlations: from row to row, and among all rows."""
    steps = random.standard_normal(rows + 500) * np.sqrt(1 - neighbours**2)
    own = signal.lfilter([1], [1, -neighbours], steps)[500:]
    noise = np.sqrt(overall) * random.standard_normal() + np.sqrt(1 - overall) * own
    se = random.lognormal(0, 0.3, rows)
    return pd.DataFrame({"z": se * noise, "se": se, "truth": 0.0})


def _looks(tests: int, random: Random, looks: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each test's truth, and by test and look its running estimate and standard error."""
    truth, last = random.normal(0, 0.7, tests), random.lognormal(0, 0.4, (tests, 1))
    count = np.arange(1, looks + 1)
    noise = random.standard_normal((tests, looks)).cumsum(axis=1) / count * np.sqrt(looks) * last
    return truth, truth[:, None] + noise, last * np.sqrt(looks / count)


def stopped_early(rows: int, random: Random, peeking: float = 0.5) -> Case:
    """This share of the tests stop at their first z > 1.96 in 20 looks."""
    truth, z, se = _looks(rows, random, 20)
    stops = (z > 1.96 * se) & (random.random((rows, 1)) < peeking)
    stops[:, -1] = True
    at = np.arange(rows), stops.argmax(axis=1)
    return Case(pd.DataFrame({"z": z[at], "se": se[at], "truth": truth}))


def running_totals(rows: int, random: Random) -> Case:
    truth, z, se = _looks(rows // 10, random, 10)
    test, day = np.indices(z.shape).reshape(2, -1)
    columns = {"test": test, "day": day, "z": z.ravel(), "se": se.ravel(), "truth": truth[test]}
    return Case(pd.DataFrame(columns).sample(frac=1, random_state=random), {"id": ["test", "day"]})


def overlapping_windows(rows: int, random: Random) -> Case:
    """Five-year means for ten years of each area, with nothing that names the area."""
    truth = random.normal(0, 1, (rows // 10, 1)) + random.normal(0, 0.2, (rows // 10, 14))
    yearly = np.array([truth + random.normal(0, np.sqrt(5), truth.shape), truth])
    z, truth = np.lib.stride_tricks.sliding_window_view(yearly, 5, axis=2).mean(axis=3)
    return Case(pd.DataFrame({"z": z.ravel(), "se": 1.0, "truth": truth.ravel()}))


def totals_among_parts(rows: int, random: Random) -> Case:
    """Each test's four segments, and then their precision-weighted mean."""
    parts = measured(random.normal(0, 1, rows // 5 * 4), random)
    z, se, truth = (parts[name].to_numpy().reshape(-1, 4) for name in parts)
    weight = se**-2 / np.sum(se**-2, axis=1, keepdims=True)
    totals = np.sum(weight * z, 1), np.sum(se**-2, 1) ** -0.5, np.sum(weight * truth, 1)
    columns = (np.column_stack(pair).ravel() for pair in zip((z, se, truth), totals, strict=True))
    return Case(pd.DataFrame(dict(zip(parts, columns, strict=True))))


def kept_for_size(rows: int, random: Random) -> Case:
    return Case(mostly_null(2 * rows, random, 0.7).query("abs(z) > 0.8"))


def filled_with_zeros(rows: int, random: Random) -> Case:
    table = measured(random.normal(0, 1.5, rows), random)
    return Case(table.assign(z=table.z * (random.random(rows) > 0.15)))


def correlations(rows: int, random: Random) -> Case:
    count, truth = random.integers(10, 80, rows), random.normal(0.5, 0.25, rows)
    r = np.tanh(random.normal(truth, (count - 3) ** -0.5))
    se = (1 - r**2) / np.sqrt(count - 1)
    return Case(pd.DataFrame({"z": r, "se": se, "truth": np.tanh(truth)}))


def adjusted_p_values(rows: int, random: Random) -> Case:
    table = mostly_null(rows, random, 0.7)
    adjusted = stats.false_discovery_control(2 * stats.norm.sf(table.z.abs() / table.se))
    return Case(table.assign(p=adjusted), {"se": None, "p_value": "p"})


def one_sided_p_values(rows: int, random: Random) -> Case:
    table = mostly_null(rows, random, 0.7)
    return Case(table.assign(p=stats.norm.sf(table.z / table.se)), {"se": None, "p_value": "p"})


def drifted(rows: int, random: Random) -> Case:
    later = with_covariate(rows, random, level=1.0)
    return Case(later, {"covariates": "x"}, with_covariate(rows, random))


def in_units(factor: float) -> Callable[[int, Random], Case]:
    def draw(rows: int, random: Random) -> Case:
        later = with_covariate(rows, random)
        later[["z", "se", "truth"]] *= factor
        return Case(later, {"covariates": "x"}, with_covariate(rows, random))

    return draw


def one_team_understates(rows: int, random: Random) -> Case:
    table = with_covariate(rows, random).assign(team=random.choice(list("abc"), rows))
    table.loc[table.team == "a", "se"] /= 3
    return Case(table, {"covariates": ["x", "team"]})


def best_of_five(rows: int, random: Random) -> Case:
    table = measured(random.normal(0, 0.7, 5 * rows), random)
    return Case(table.loc[table.z.groupby(table.index // 5).idxmax()])


def errors_of_other_rows(rows: int, random: Random) -> Case:
    table = measured(random.normal(0, 1, rows), random, spread_of_errors=0.8)
    return Case(table.assign(se=random.permutation(table.se)))


def copied_rows(rows: int, random: Random) -> Case:
    table = with_covariate(rows // 3, random)
    return Case(pd.concat([table] * 3).sample(frac=1, random_state=random), {"covariates": "x"})


def flipped_signs(rows: int, random: Random) -> Case:
    later = with_covariate(rows, random)
    later.loc[random.random(rows) < 1 / 3, ["z", "truth"]] *= -1
    return Case(later, {"covariates": "x"}, with_covariate(rows, random))


#: The kinds that the check was built for, with the warning that each should raise.
KNOWN: dict[str, tuple[Callable[[int, Random], Case], str]] = {
    "tests stopped early": (stopped_early, "stopped_early"),
    "running totals": (running_totals, "shared_noise"),
    "overlapping windows": (overlapping_windows, "shared_noise"),
    "totals among their parts": (totals_among_parts, "shared_noise"),
    "rows kept for their size": (kept_for_size, "selected_on_significance"),
    "gaps filled with 0": (filled_with_zeros, "model_misfit"),
    "correlations": (correlations, "se_from_estimate"),
    "adjusted p-values": (adjusted_p_values, "se_too_large"),
    "one-sided p-values": (one_sided_p_values, "underdispersed"),
    "scored after a drift": (drifted, "stale_model"),
    "scored in units 100 times smaller": (in_units(100), "stale_model"),
    "scored in units 100 times larger": (in_units(0.01), "stale_model"),
}
#: Kinds that were chosen after the check was built, and that it was not tuned to.
UNSEEN: dict[str, Callable[[int, Random], Case]] = {
    "one team's errors are a third of the truth": one_team_understates,
    "each row is the best of five": best_of_five,
    "errors joined to the wrong rows": errors_of_other_rows,
    "every row three times, under new ids": copied_rows,
    "scored with a third of the signs flipped": flipped_signs,
}
