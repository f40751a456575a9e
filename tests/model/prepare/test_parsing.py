"""What each form of noise makes of a row's values."""

import numpy as np
import pyarrow as pa
import pytest

from ebdask.base.arrow.chunk import Chunk
from ebdask.model.noise.protocol import STATUSES
from ebdask.model.prepare.assign_roles import resolve_roles
from ebdask.model.prepare.chunks import parse_chunk
from ebdask.options.fitting import Options


def parsed(values):
    """One row, whose columns are named after their options."""
    roles = resolve_roles(Options(**{name: name for name in values}), list(values), {})
    table = pa.table({name: [float(value)] for name, value in values.items()})
    found = parse_chunk(Chunk(table, 0), roles, {})
    return found.rows, found.problems


@pytest.mark.parametrize(
    ("values", "estimate", "dispersion"),
    [
        ({"estimate": -2, "se": 3}, -2, 9),
        ({"estimate": -2, "variance": 3}, -2, 3),
        ({"estimate": -2, "margin": 3 * 1.959964}, -2, 9),
        ({"estimate": -2, "sd": 3, "count": 4}, -2, 1 / 4),
        ({"estimate": -2, "sd": np.nan, "count": 1}, -2, 1),
        ({"successes": 3, "trials": 4}, 3 / 4, 1 / 4),
        ({"successes": 0.5, "trials": 0.5, "dispersion": 1}, 1, 2),
    ],
)
def test_an_ordinary_row(values, estimate, dispersion):
    rows, problems = parsed(values)
    assert (*rows.estimate, *rows.dispersion) == pytest.approx((estimate, dispersion))
    assert (STATUSES[rows.status[0]], problems) == ("ok", [])


@pytest.mark.parametrize(
    ("values", "status"),
    [
        ({"estimate": 1, "se": 1e-61}, "exact"),
        ({"estimate": 1, "se": 1e61}, "prior_only"),
        ({"estimate": 1, "sd": 0, "count": 2}, "ok"),
        ({"estimate": 1, "sd": np.nan, "count": 2}, "prior_only"),
        ({"estimate": 1, "sd": np.inf, "count": 1}, "prior_only"),
        ({"estimate": 1, "sd": 1, "count": 0}, "prior_only"),
        ({"successes": 0, "trials": 0}, "prior_only"),
        ({"successes": 0, "trials": 1e-16}, "prior_only"),
    ],
)
def test_a_row_at_the_edge_gets_a_status_and_no_complaint(values, status):
    rows, problems = parsed(values)
    assert (STATUSES[rows.status[0]], problems) == (status, [])


@pytest.mark.parametrize(
    ("values", "column", "noun", "rule"),
    [
        ({"estimate": -1e61, "se": 1}, "estimate", "infinite", "Estimates must be finite."),
        ({"estimate": 1, "se": -1}, "se", "negative", "Standard errors cannot be negative."),
        ({"estimate": 1, "variance": -1}, "variance", "negative", "Variances cannot"),
        ({"estimate": 1, "margin": -1}, "margin", "negative", "Margins cannot"),
        ({"estimate": 1, "sd": -1, "count": 1}, "sd", "negative", "Standard deviations cannot"),
        ({"estimate": 1, "sd": 1, "count": -1}, "count", "negative", "Counts cannot be"),
        ({"estimate": 1, "sd": 1, "count": 2e15}, "count", "huge", "Counts cannot exceed 1e15."),
        ({"successes": -1, "trials": 1}, "successes", "negative", "Successes cannot be"),
        ({"successes": 0, "trials": -1}, "trials", "negative", "Trials cannot be"),
        ({"successes": 1, "trials": 2e15}, "trials", "huge", "Trials cannot exceed 1e15."),
        ({"successes": 2, "trials": 1}, "successes", "excessive", "Successes cannot exceed"),
    ],
)
def test_an_impossible_value_is_named_and_its_row_has_no_data(values, column, noun, rule):
    rows, [problem] = parsed(values)
    assert (problem.column, problem.noun) == (column, f"{noun} value")
    assert problem.rule.startswith(rule)
    assert STATUSES[rows.status[0]] == "prior_only"
