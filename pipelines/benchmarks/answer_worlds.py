"""Simulated questions with known answers. Each function tries one on a fresh table."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ebdask
from pipelines.benchmarks import unit_worlds, worlds
from pipelines.benchmarks.experiment_worlds import ARMS, conversions, experiments

PLAIN = {"id": "id", "estimate": "z", "se": "se", "covariates": "x"}
#: By kind: the options of a table from `table_of`.
KINDS: dict[str, dict[str, Any]] = {
    "independent rows": PLAIN,
    "heavy tails": PLAIN,
    "states that the model lacks": PLAIN,
    "states as a covariate": PLAIN | {"covariates": ["x", "state"]},
    "groups that share noise": PLAIN | {"group": "test"},
    "arms": ARMS | {"covariates": "x"},
    "relative lifts of counts": {
        **{"id": "id", "group": "test", "control_arm": "arm=0", "covariates": "x"},
        **{"successes": "converted", "trials": "users", "lift": "relative"},
    },
    "units": unit_worlds.OPTIONS | {"covariates": "x"},
}
#: By kind: the population's mean effect, and its slope in x.
TRUE_LINES = {"arms": (0.12, 1.2), "relative lifts of counts": (0.0, 0.0), "units": (0.0, 0.5)}
USUAL_LINE, STATES = (0.3, 0.5), 20
#: Effects for tables without covariates, where nothing but the estimates shows their shape.
SHAPES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "N(1, 1)": lambda random, n: random.normal(1, 1, n),
    "Laplace": lambda random, n: random.laplace(0, 1, n),
    "80% zeros, sd 3": lambda random, n: random.normal(0, 3, n) * (random.random(n) < 0.2),
    "20% zeros, sd 3": lambda random, n: random.normal(0, 3, n) * (random.random(n) < 0.8),
    "exponential": lambda random, n: random.exponential(1.5, n),
    "lognormal about 0": lambda random, n: random.lognormal(0, 0.6, n) - 1,
}


def table_of(kind: str, seed: int, rows: int = 3000) -> pd.DataFrame:
    """With `truth`, a `state` and a `weight`. Arms and units lie within one state."""
    random = np.random.default_rng([seed, rows, list(KINDS).index(kind)])
    if kind == "arms":
        table = experiments(rows // 4, seed)
    elif kind == "relative lifts of counts":
        table = conversions(rows // 4, seed, 4000)
        table["x"] = random.standard_normal(rows // 4)[table.test]
    elif kind == "units":
        table = unit_worlds.units(rows // 6, seed, rows=6, slope=0.5)
        table["test"] = table.unit - table.unit.min()
    else:
        x, se = random.standard_normal(rows), np.exp(random.normal(0, 0.35, rows))
        test, noise = np.arange(rows) // 5, random.standard_normal(rows)
        own = (
            random.standard_t(3, rows) / 3**0.5
            if kind == "heavy tails"
            else random.normal(size=rows)
        )
        if kind == "groups that share noise":
            x, noise = x[test], (noise + random.standard_normal(rows)[test]) / 2**0.5
        truth = USUAL_LINE[0] + USUAL_LINE[1] * x + 0.7 * own
        table = pd.DataFrame({"id": range(rows), "test": test, "x": x, "se": se, "truth": truth})
        table["z"] = truth + se * noise
    sizes = np.geomspace(1, 30, STATES)
    state = random.choice(STATES, table.test.max() + 1, p=sizes / sizes.sum())[table.test]
    if kind.startswith("states"):
        levels = random.normal(0, 0.4, STATES)[state]
        levels -= levels.mean()
        table = table.assign(z=table.z + levels, truth=table.truth + levels)
    return table.assign(
        state=[f"s{s:02}" for s in state], weight=random.lognormal(0, 0.7, len(table))
    )


def fitted(kind: str, seed: int, rows: int = 3000, **options: Any) -> tuple[Any, pd.DataFrame]:
    """The result, and its rows without controls."""
    keep = {"keep": ["truth", "state", "weight"], "ranks": True}
    result = ebdask.shrink(table_of(kind, seed, rows), **KINDS[kind] | keep | options)
    return result, result.to_pandas().query("status != 'control'")


def holds(found: pd.DataFrame, truth: Any) -> float:
    """The share of the intervals that hold the truth."""
    truth = np.asarray(truth)
    return float(np.mean((found.lower.to_numpy() <= truth) & (truth <= found.upper.to_numpy())))


def coverages(kind: str, seed: int, rows: int = 3000, **options: Any) -> dict[str, float]:
    result, table = fitted(kind, seed, rows, **options)
    mean, slope = TRUE_LINES.get(kind, USUAL_LINE)
    pooled, ranks = result.distribution(), table.truth.rank(ascending=False)
    winners, weighted = table.query("estimate > 1.5 * se"), table.truth * table.weight
    top = result.select(top=rows // 20)
    of_top = top.to_pandas()
    return {
        "pooled effect": float(pooled.mean_lower <= mean <= pooled.mean_upper),
        "coefficient": holds(result.coefficients().query("term == 'x'"), slope),
        "ranks": float(ranks.between(table.rank_lower, table.rank_upper).mean()),
        "total": holds(result.total(), table.truth.sum()),
        "weighted": holds(result.total(weight="weight"), weighted.sum()),
        "by state": holds(result.total(by="state"), table.groupby("state").truth.sum()),
        "weighted, by state": holds(
            result.total(by="state", weight="weight"), weighted.groupby(table.state).sum()
        ),
        "winners": holds(result.total(where="estimate > 1.5 * se"), winners.truth.sum()),
        "top, by state": holds(top.total(by="state"), of_top.groupby("state").truth.sum()),
    }


def errors_of_state_totals(kind: str, seed: int, rows: int = 3000, **options: Any) -> pd.Series:
    """Mean squared errors: ours, the direct totals' and that of the sums of shrunken rows."""
    result, table = fitted(kind, seed, rows, **options)
    sums = table.groupby("state")[["truth", "estimate", "posterior_mean"]].sum()
    sums["total"] = result.total(by="state").total.to_numpy()
    return sums[["total", "estimate", "posterior_mean"]].sub(sums.truth, axis=0).pow(2).mean()


def without_covariates(shape: str, rows: int, seed: int) -> pd.DataFrame:
    """Standard errors run from 0.5 to 1.5."""
    random = np.random.default_rng([seed, list(SHAPES).index(shape)])
    truth, se = SHAPES[shape](random, rows), random.uniform(0.5, 1.5, rows)
    return pd.DataFrame({"z": random.normal(truth, se), "se": se, "truth": truth})


def distribution_errors(world: str, seed: int, rows: int = 5000) -> tuple[float, float]:
    """The greatest error of the distribution function, and the sd over the true one."""
    if world in SHAPES:
        table, options = without_covariates(world, rows, seed), {"estimate": "z", "se": "se"}
    else:
        table, options = worlds.draw(world, rows, seed).table, worlds.OPTIONS
    found, truth = ebdask.shrink(table, **options).distribution(), np.sort(table.truth)
    points = truth[:: rows // 200]
    points = np.concatenate([points, points - 1e-9])
    shares = np.searchsorted(truth, points, "right") / rows
    return float(np.abs(found.cdf(points) - shares).max()), found.sd / truth.std()


def shipped(
    seed: int, shape: str, certainty: float, tests: int = 600, **options: Any
) -> tuple[int, int]:
    """How many arms ship, and how many of those miss the goal or break one of two guardrails."""
    world = {"effect_sds": (1.2, 0.5, 0.5), "effect_correlation": 0.3, "shape": shape}
    table = experiments(tests, seed, **world)
    result = ebdask.shrink(table, **ARMS | {"metric": "metric", "covariates": "x"} | options)
    rules = {"goal": "m0", "threshold": 0.2, "guardrails": ["m1 < 10", "m2 > -60"]}
    ids = result.decide(**rules, certainty=certainty).to_pandas().query("decision == 'ship'").id
    truth = table.pivot(index="id", columns="metric", values="truth").loc[ids]
    return len(ids), int((~truth.eval("m0 > 0.2 and m1 < 10 and m2 > -60")).sum())


def planned_and_simulated(
    world: str, seed: int, errors: tuple[float, ...], rows: int = 20_000
) -> Iterator[tuple[pd.Series, pd.Series]]:
    """For each standard error: the plan, and what befalls new rows that the model scores."""
    result = ebdask.shrink(worlds.draw(world, rows, seed).table, **worlds.OPTIONS)
    new = worlds.draw(world, 200_000, seed + 1).table
    noise = stats.norm.rvs(size=len(new), random_state=seed + 2)
    for se, (_, plan) in zip(errors, result.plan(se=errors).iterrows(), strict=True):
        ships = result.model.predict(new.assign(z=new.truth + se * noise, se=se)).prob_above >= 0.95
        found = ships.mean(), (new.truth * ships).mean(), (new.truth[ships] <= 0).mean()
        names = ["prob_ship", "expected_gain", "false_sign_rate"]
        yield plan[names], pd.Series(found, names)
