"""The rows that their own estimates would select, with no prior (Benjamini and Hochberg, 1995)."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from ebdask.answers.scope import StoredRows
from ebdask.base.arrays import Floats, Integers, Mask
from ebdask.engine.partitions import Partitions
from ebdask.model.fitted import FittedModel
from ebdask.model.rebuild import own_scores

#: The numbers of discoveries that are tried: each up to 3,000 or more, then steps of under 0.04%.
MOST_RANKS = 65_536


def is_supported(p_values: Partitions[Floats], rate: float) -> Partitions[Mask]:
    """From `own_p_values`, which should be kept."""
    tests = max(sum(p_values.map(_count_tests).collect()), 1)
    counts = p_values.reduce(_histogram, partial(np.sum, axis=0), tests, rate)
    ranks = _ranks(tests)
    discoveries = ranks[np.cumsum(counts)[:-1] >= ranks].max(initial=0)
    return p_values.map(np.less_equal, rate * discoveries / tests if discoveries else -1).keep()


def own_p_values(
    rows: StoredRows, model: FittedModel, metric: str, threshold: float, direction: str
) -> Floats:
    """The tests are one-sided, unless the direction is both. NaN for a row without data."""
    z = own_scores(rows.output, rows.further, model, metric, threshold)
    if direction == "both":
        return np.asarray(2 * ndtr(-np.abs(z)))
    return np.asarray(ndtr(-z if direction == "up" else z))


def _count_tests(p_values: Floats) -> int:
    return int(np.count_nonzero(~np.isnan(p_values)))


def _ranks(tests: int) -> Integers:
    return np.unique(np.geomspace(1, tests, min(MOST_RANKS, 20 * tests)).round())


def _histogram(p_values: Floats, tests: int, rate: float) -> Integers:
    limits = rate * _ranks(tests) / tests
    places = np.searchsorted(limits, p_values[p_values <= rate])
    return np.bincount(places, minlength=len(limits) + 1)
