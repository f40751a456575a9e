"""What a sample shows about the covariates: which matter, and which give the estimate away."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ebdask.base.arrays import Floats
from ebdask.model.means.choose import PriorMeans
from ebdask.model.noise.ties import ranks
from ebdask.model.numerics.weights import precision_weights
from ebdask.model.prepare.encoder import Encoder
from ebdask.model.priors.prior import Prior
from ebdask.model.priors.sample import ResidualSample
from ebdask.model.priors.working import working_rows
from ebdask.model.rows import Observed, Rows

#: Each covariate costs a sort of these rows. With fewer than the least, chance looks like a leak.
LEAK_ROWS, LEAST_LEAK_ROWS = 10_000, 30
#: An honest covariate's closeness is at least 1. The limits for its two measures leave room for a
#: σ that is somewhat off, and fall by 5/√rows for chance, but never below the last value here.
SCATTER_LIMIT, STEP_LIMIT, LEAST_LIMIT = 0.8, 0.35, 0.1
#: Shuffling predicts rows × covariates² cells. These bound that work.
SHUFFLED_CELLS, MOST_SHUFFLED_ROWS, MOST_SHUFFLED_COVARIATES = 4_000_000, 3_000, 400


@dataclass(frozen=True)
class Leak:
    covariate: str
    #: How far apart similar rows are, as a share of what noise alone would make it.
    closeness: float


def explained_share(rows: Observed) -> tuple[float, float]:
    """The share of the estimates' weighted variance that the prior means explain, and its error."""
    weight = _weights(rows)
    about_mean = weight * (rows.estimate - np.average(rows.estimate, weights=weight)) ** 2
    gains = (about_mean - weight * rows.residual**2) / (about_mean.sum() or np.inf)
    return float(gains.sum()), float(gains.std() * np.sqrt(len(gains)))


def find_leaks(covariates: Rows, rows: Observed, names: list[str], seed: int) -> list[Leak]:
    """Covariates tied to the estimate more tightly than anything free of its noise could be."""
    covariates, rows = covariates.head(LEAK_ROWS), rows.head(LEAK_ROWS)
    if len(rows) < LEAST_LEAK_ROWS or np.ptp(rows.estimate) == 0:
        return []
    random = np.random.default_rng(seed)
    jittered = rows.estimate + np.sqrt(rows.noise_variance) * random.standard_normal(len(rows))
    by_estimate, by_jittered = np.argsort(rows.estimate, kind="stable"), np.argsort(jittered)
    unsorted, margin = _scatter(rows, np.arange(len(rows))), 5 / np.sqrt(len(rows))
    leaks = []
    for position, (name, values) in enumerate(
        zip(names, [*covariates.numbers, *covariates.codes], strict=True)
    ):
        order = np.argsort(values, kind="stable")
        # The estimate as a function of the covariate...
        closeness = _scatter(rows, order[~np.isnan(values[order])])
        if not closeness < min(max(SCATTER_LIMIT - margin, LEAST_LIMIT), unsorted / 2):
            # ... or the covariate as a function of the estimate, such as its sign or its square:
            # it then changes less along the estimates' order than along that of renoised estimates.
            rank, is_number = ranks(values), position < len(covariates.numbers)
            steps = (np.diff(rank[sorted_by]) for sorted_by in (by_estimate, by_jittered))
            near, far = (np.abs(step) if is_number else step != 0 for step in steps)
            is_clear = (
                np.count_nonzero(far) >= 20
                and near.sum() < max(STEP_LIMIT - margin, LEAST_LIMIT) * far.sum()
            )
            closeness = float(near.sum() / far.sum()) if is_clear else np.inf
        if np.isfinite(closeness):
            leaks.append(Leak(name, closeness))
    return sorted(leaks, key=lambda leak: leak.closeness)


def importances(
    sample: ResidualSample,
    prior: Prior,
    means: PriorMeans,
    encoder: Encoder,
    names: list[str],
    owners: Mapping[str, str],
) -> tuple[dict[str, float], float]:
    """By column of the input, the rise in error when it is shuffled; and the surfaces' part.

    That part, summed over columns, is what the spread and the share of nulls lose. It is the rise
    in each row's deviance, which to first order is also a relative rise in squared error.
    """
    covariates, rows, places = sample.covariates, sample.rows, dict[str, list[int]]()
    for position, name in enumerate(names):
        places.setdefault(owners[name], []).append(position)
    count = int(
        np.clip(SHUFFLED_CELLS // max(len(names) * len(places), 1), 100, MOST_SHUFFLED_ROWS)
    )
    if len(rows) > count:
        # One fold's model stands for all, which spares four in five calls.
        chosen = np.flatnonzero(rows.fold == rows.fold[0])[:count]
        covariates, rows = covariates.take(chosen), rows.take(chosen)
    weight = _weights(working := working_rows(rows, prior.mixture))
    error = float(weight @ working.residual**2)
    if error == 0 or not names:
        return {}, 0.0
    # The rows are in random order already, so a neighbour's value is a random one.
    neighbours = covariates.take(np.roll(np.arange(len(rows)), 1))
    shuffled = [
        covariates.with_covariates_of(neighbours, {i: names[i] for i in own}, encoder.level_counts)
        for own in list(places.values())[:MOST_SHUFFLED_COVARIATES]
    ]
    predicted = means.predict(Rows.concat(shuffled)).reshape(len(shuffled), len(rows))
    rises = (working.estimate - predicted) ** 2 @ weight / error - 1
    lost = np.zeros(len(shuffled))
    if surfaces := prior.surfaces:
        each = (surfaces.observe(some, rows.prior_mean) for some in (covariates, *shuffled))
        usual, *others = (prior.mixture.log_likelihood(observed) for observed in each)
        lost = 2 * (usual - np.array(others)) / len(rows)
    by_column = zip(places, (rises + lost).tolist(), strict=False)
    return dict(sorted(by_column, key=lambda item: -item[1])), float(lost.clip(0).sum())


def _weights(rows: Observed) -> Floats:
    weight = precision_weights(rows.residual, rows.noise_variance)
    return np.asarray(weight / weight.max())


def _scatter(rows: Observed, order: Floats) -> float:
    """The squared differences between neighbours, over their noise. At least 1, if it is honest."""
    if len(order) < len(rows) / 2:
        return np.inf
    variance = rows.noise_variance[order]
    return float(np.mean(np.diff(rows.estimate[order]) ** 2 / (variance[1:] + variance[:-1])))
