"""Simulated tables with a distortion that an option corrects, and the oracle's answer for each.

Every table has the columns `truth` and `oracle`. The oracle knows the prior and the real noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ebdask

Random = np.random.Generator
STATED = {"estimate": "z", "se": "se"}
ARMS = {"id": ["test", "arm"], "group": "test", "control_arm": "is_control", "lift": "relative"}
#: The weights and standard deviations of normals about a row's mean. An sd of 0 is no effect.
SHAPES = {
    "normal": ([1.0], [1.0]),
    "sparse": ([0.8, 0.2], [0.0, 2.5]),
    "heavy": ([0.7, 0.25, 0.05], [0.5, 1.5, 4.0]),
}


@dataclass(frozen=True)
class Distorted:
    table: pd.DataFrame
    #: What a user would give at first, and the correction to add.
    options: dict[str, Any]
    correction: dict[str, Any] = field(default_factory=dict)

    def run(self, is_corrected: bool = True, **options: Any) -> ebdask.Result:
        given = self.options | (self.correction if is_corrected else {}) | options
        return ebdask.shrink(self.table, keep=["truth", "oracle"], **given)


def effects(shape: str, mean: Any, rows: int, random: Random) -> np.ndarray:
    weights, sds = SHAPES[shape]
    sd = random.choice(sds, rows, p=weights)
    return np.asarray((sd > 0) * random.normal(mean, sd))


def posterior_mean(shape: str, mean: Any, z: Any, se: Any) -> np.ndarray:
    weights, sds = (np.array(each)[:, None] for each in SHAPES[shape])
    z, se, means = np.asarray(z), np.asarray(se), (sds > 0) * np.asarray(mean)
    odds = weights * stats.norm.pdf(z, means, np.hypot(sds, se)) + 1e-300
    return np.asarray(np.average(means + sds**2 / (sds**2 + se**2) * (z - means), 0, odds))


def misstated(rows: int, random: Random, factor: float, shape: str, given: Any) -> Distorted:
    """The real noise variance is `factor` times the stated one."""
    x, se = random.uniform(-1, 1, rows), random.lognormal(0, 0.7, rows)
    mean = x * (shape != "sparse")
    z = random.normal(truth := effects(shape, mean, rows, random), se)
    table = pd.DataFrame({"z": z, "se": se / factor**0.5, "x": x, "truth": truth})
    table["oracle"] = posterior_mean(shape, mean, z, se)
    return Distorted(table, STATED | {"covariates": "x"}, {"dispersion": given})


def _counts(rows: int, random: Random, typical: float, slope: float = 0.5) -> pd.DataFrame:
    """Rates are gamma about a prior mean that follows x, with a shape of 8."""
    x, exposure = random.normal(0, 1, rows), random.lognormal(np.log(typical * 1e3), 1.1, rows)
    mean = 1e-3 * np.exp(slope * x)
    columns = {"x": x, "exposure": exposure, "mean": mean, "truth": random.gamma(8, mean / 8)}
    return pd.DataFrame(columns)


def overdispersed_counts(rows: int, random: Random, given: Any) -> Distorted:
    """Events come in clusters, so their variance is 3 times their mean."""
    table = _counts(rows, random, 20)
    table["events"] = random.poisson(2 * random.gamma(table.truth * table.exposure / 2))
    table["oracle"] = (8 + table.events / 3) / (8 / table["mean"] + table.exposure / 3)
    options = {"events": "events", "exposure": "exposure", "covariates": "x"}
    return Distorted(table, options, {"dispersion": given})


def weighted_survey(rows: int, random: Random, given: Any) -> Distorted:
    size, truth = random.lognormal(4, 0.9, rows).astype(int) + 5, random.beta(15, 45, rows)
    area = np.repeat(np.arange(rows), size)
    weight, yes = random.gamma(2, 70, len(area)), random.random(len(area)) < truth[area]
    total, successes, squares = (np.bincount(area, v) for v in (weight, weight * yes, weight**2))
    columns = {"yes": successes, "total": total, "factor": squares / total, "truth": truth}
    table = pd.DataFrame(columns)
    table["oracle"] = (15 + successes / table.factor) / (60 + total / table.factor)
    return Distorted(table, {"successes": "yes", "trials": "total"}, {"dispersion": given})


def withheld_counts(rows: int, random: Random, most: int, is_share: bool = False) -> Distorted:
    table = _counts(rows, random, most).assign(exposure=lambda t: t.exposure.round())
    events, rate = random.poisson(table.truth * table.exposure), 8 / table["mean"].to_numpy()
    is_withheld, counts = (events >= 1) & (events <= most), np.arange(1, most + 1)[:, None]
    odds = stats.nbinom.pmf(counts, 8, rate / (rate + table.exposure.to_numpy())) + 1e-300
    expected = np.where(is_withheld, (counts * odds).sum(axis=0) / odds.sum(axis=0), events)
    table["oracle"] = (8 + expected) / (rate + table.exposure)
    table["events"] = np.where(is_withheld, "Suppressed", events.astype(str))
    names = ("successes", "trials") if is_share else ("events", "exposure")
    options = dict(zip(names, ("events", "exposure"), strict=True)) | {"covariates": "x"}
    return Distorted(table, options, {"withheld": f"1-{most}"})


RULES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "abs(z) > 1.96": lambda t: abs(t.z / t.se) > 1.96,
    "z > 1.96": lambda t: t.z / t.se > 1.96,
    "abs(z) > 5.45": lambda t: abs(t.z / t.se) > 5.45,
    "abs(estimate) > 1.5": lambda t: abs(t.z) > 1.5,
}


def selected(
    rows: int, random: Random, rule: str, shape: str, level: float = 0.0, slope: float = 0.0
) -> Distorted:
    drawn = 400 * rows if "5.45" in rule else 60 * rows
    x, se = random.uniform(-1, 1, drawn), random.lognormal(-0.1, 0.3, drawn)
    truth = effects(shape, mean := level + slope * x, drawn, random)
    columns = {"z": random.normal(truth, se), "se": se, "x": x, "mean": mean, "truth": truth}
    table = pd.DataFrame(columns).loc[RULES[rule]].head(rows).reset_index(drop=True)
    table["oracle"] = posterior_mean(shape, table["mean"], table.z, table.se)
    return Distorted(table, STATED | ({"covariates": "x"} if slope else {}), {"selected_by": rule})


def skewed_means(rows: int, random: Random, has_sizes: bool, slope: float = 0.3) -> Distorted:
    """Revenue per user, of whom 5% buy. The oracle is the best linear rule."""
    x, users = random.normal(0, 1, rows), random.lognormal(6, 0.9, rows).astype(int) + 30
    truth = random.gamma(10, (mean := 1.5 * np.exp(slope * x)) / 10)
    segment = np.repeat(np.arange(rows), random.binomial(users, 0.05))
    amounts = truth[segment] / 0.05 * random.lognormal(-0.5, 1, len(segment))
    z, squares = (np.bincount(segment, amounts**power, rows) / users for power in (1, 2))
    sd = np.sqrt((squares - z**2) * users / (users - 1))
    variance, noise = mean**2 / 10, 1.1 * mean**2 * (np.e / 0.05 - 1) / users
    table = pd.DataFrame({"z": z, "sd": sd, "users": users, "se": sd / users**0.5, "x": x})
    table = table.assign(truth=truth, oracle=mean + variance / (variance + noise) * (z - mean))
    noise_options = {"estimate": "z", "sd": "sd", "count": "users"} if has_sizes else STATED
    return Distorted(table, noise_options | {"covariates": "x"})


def survey_totals(rows: int, random: Random) -> Distorted:
    """Weighted counts from a 1 in 15 sample. A total of 0 is printed with a fixed margin."""
    x = random.normal(0, 1, rows)
    truth = random.gamma(3, (mean := 40 * np.exp(0.7 * x)) / 3)
    total = 15.0 * (sampled := random.poisson(truth / 15))
    margin = 1.645 * np.sqrt(15 * total) * random.lognormal(0, 0.15, rows)
    table = pd.DataFrame(
        {"total": total, "margin": np.where(total > 0, margin.round(), 13), "x": x}
    )
    table = table.assign(truth=truth, oracle=(3 + sampled) / (3 / mean + 1 / 15))
    options = {"estimate": "total", "margin": "margin", "margin_level": 0.9, "covariates": "x"}
    return Distorted(table, options)


def correlations(rows: int, random: Random) -> Distorted:
    count, truth = random.integers(12, 60, rows), random.normal(0.7, 0.25, rows)
    z = random.normal(truth, (count - 3) ** -0.5)
    best = np.tanh(0.7 + 0.0625 / (0.0625 + 1 / (count - 3)) * (z - 0.7))
    table = pd.DataFrame({"z": np.tanh(z), "count": count, "truth": np.tanh(truth), "oracle": best})
    table["se"] = (1 - table.z**2) / np.sqrt(count - 1)
    return Distorted(table, STATED, {"se": None, "count": "count", "scale": "fisher"})


def _as_arms(arms: list[dict[str, Any]], truth: np.ndarray, oracle: np.ndarray) -> pd.DataFrame:
    """The last arm is the treatment, and the others are controls."""
    each = [pd.DataFrame(arm).assign(arm=i, is_control=True) for i, arm in enumerate(arms)]
    each[-1] = each[-1].assign(is_control=False, truth=truth, oracle=oracle)
    return pd.concat(each).rename_axis("test").reset_index().sort_values(["test", "arm"])


def conversions(
    rows: int,
    random: Random,
    controls: int = 1,
    broken: float = 0.0,
    cluster: int = 1,
    events: float = 3000,
    given: Any = None,
) -> Distorted:
    """A/B tests whose controls expect about so many events. A `broken` arm loses a tenth of its
    users, none of whom would have converted. Each user may be counted `cluster` times.
    """
    sd = np.hypot(0.03, 1.2 / events**0.5)
    rate, log_lift = random.uniform(0.02, 0.08, rows), random.normal(0, sd, rows)
    planned = random.lognormal(np.log(events / 0.05), 0.8, rows)
    users = random.poisson(planned, (controls + 1, rows)) + 1
    converted = random.binomial(users, [*[rate] * controls, rate * np.exp(log_lift)])
    # Given their total, the treatment's events are all but binomial, with odds that show the lift.
    grid = sd * np.linspace(-5, 5, 201)[:, None]
    share = 1 / (1 + users[:-1].sum(axis=0) / users[-1] * np.exp(-grid))
    logs = stats.binom.logpmf(converted[-1], converted.sum(axis=0), share) - (grid / sd) ** 2 / 2
    oracle = np.average(np.expm1(grid) + 0 * logs, 0, np.exp(logs - logs.max(axis=0)))
    is_broken = random.random(rows) < broken
    users[-1] = np.where(is_broken, 0.9 * users[-1], users[-1])
    arms = [{"k": cluster * k, "n": cluster * n} for k, n in zip(converted, users, strict=True)]
    table = _as_arms(arms, np.expm1(log_lift), np.where(is_broken, 0, oracle))
    correction = {"allocation": "equal"} if broken else {"dispersion": given}
    return Distorted(table, ARMS | {"successes": "k", "trials": "n"}, correction)


def profits(rows: int, random: Random) -> Distorted:
    """Relative lifts, where a third of the controls make a loss."""
    base = random.choice([-1, 1, 1], rows) * random.uniform(2.5, 6, rows)
    truth, users = random.normal(0.02, 0.05, rows), random.integers(5_000, 40_000, rows)
    se = 10 / users**0.5
    control, arm = random.normal([base, base + truth * abs(base)], se)
    lift, weight = (arm - control) / abs(control), 1 / (1 + 2 * (se / base / 0.05) ** 2)
    arms = [{"mean": mean, "sd": 10.0, "n": users} for mean in (control, arm)]
    table = _as_arms(arms, truth, 0.02 + weight * (lift - 0.02))
    return Distorted(table, ARMS | {"estimate": "mean", "sd": "sd", "count": "n"})


World = Callable[[int, Random], Distorted]
#: Each world, and the warning that it raises without its correction.
WORLDS: dict[str, tuple[World, str | None]] = {
    "a design effect of 4, given": (
        partial(misstated, factor=4, shape="normal", given=4),
        "unexpected_scatter",
    ),
    "a design effect of 4, estimated": (
        partial(misstated, factor=4, shape="normal", given="estimate"),
        "unexpected_scatter",
    ),
    "the same, with sparse effects": (
        partial(misstated, factor=4, shape="sparse", given="estimate"),
        "unexpected_scatter",
    ),
    "the same, with heavy tails": (
        partial(misstated, factor=4, shape="heavy", given="estimate"),
        "unexpected_scatter",
    ),
    "always-valid limits, estimated": (
        partial(misstated, factor=0.4, shape="normal", given="estimate"),
        "underdispersed",
    ),
    "overdispersed counts, given": (partial(overdispersed_counts, given=3), "unexpected_scatter"),
    "overdispersed counts, estimated": (
        partial(overdispersed_counts, given="estimate"),
        "unexpected_scatter",
    ),
    "survey weights, given": (partial(weighted_survey, given="factor"), "unclear_noise"),
    "survey weights, estimated": (partial(weighted_survey, given="estimate"), "unclear_noise"),
    "clustered lifts, estimated": (
        partial(conversions, cluster=4, given="estimate"),
        "unexpected_scatter",
    ),
    "abs(z) > 1.96, sparse effects": (
        partial(selected, rule="abs(z) > 1.96", shape="sparse"),
        "selected_on_significance",
    ),
    "abs(z) > 1.96, normal effects": (
        partial(selected, rule="abs(z) > 1.96", shape="normal"),
        "selected_on_significance",
    ),
    "abs(z) > 1.96, with a covariate": (
        partial(selected, rule="abs(z) > 1.96", shape="normal", level=0.5, slope=1.5),
        "selected_on_significance",
    ),
    "z > 1.96, with a covariate": (
        partial(selected, rule="z > 1.96", shape="normal", level=0.5, slope=1.5),
        "selected_on_significance",
    ),
    "z > 1.96, heavy tails": (
        partial(selected, rule="z > 1.96", shape="heavy"),
        "selected_on_significance",
    ),
    "abs(z) > 5.45, heavy tails": (
        partial(selected, rule="abs(z) > 5.45", shape="heavy"),
        "selected_on_significance",
    ),
    "abs(estimate) > 1.5, sparse effects": (
        partial(selected, rule="abs(estimate) > 1.5", shape="sparse"),
        "selected_on_significance",
    ),
    "events of 1 to 9 withheld": (partial(withheld_counts, most=9), "withheld_counts"),
    "successes of 1 to 15 withheld": (
        partial(withheld_counts, most=15, is_share=True),
        "withheld_counts",
    ),
    "skewed means, with sizes": (partial(skewed_means, has_sizes=True), None),
    "skewed means, with `se` alone": (partial(skewed_means, has_sizes=False), None),
    "survey totals": (survey_totals, None),
    "correlations": (correlations, "se_from_estimate"),
    "a tenth of tests lose users": (partial(conversions, broken=0.1), "sample_ratio_mismatch"),
    "two controls": (partial(conversions, controls=2), None),
    "controls of about 8 events": (partial(conversions, events=8), None),
    "negative controls": (profits, None),
}


def judged(result: ebdask.Result) -> dict[str, float]:
    """Sums over the rows that are no controls. A selection at 5% takes either side of 0."""
    rows = result.to_pandas().query("status != 'control'")
    chosen = result.select(false_sign_rate=0.05, direction="both").to_pandas()
    return {
        "rows": len(rows),
        "error": ((rows.posterior_mean - rows.truth) ** 2).sum(),
        "oracle": ((rows.oracle - rows.truth) ** 2).sum(),
        "covered": rows.truth.between(rows.lower, rows.upper).sum(),
        "chosen": len(chosen),
        "false": (np.sign(chosen.posterior_mean) != np.sign(chosen.truth)).sum(),
        "trusted": result.summary["trusted"],
    }
