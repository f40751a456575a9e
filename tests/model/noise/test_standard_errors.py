"""Every way to state one noise gives the answer that `se` does."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ebdask
from tests.tables import codes, fit, make_table, message, shrunk

SPELLINGS = {
    "variance": {"variance": "v"},
    "margin": {"margin": "margin", "margin_level": 0.9},
    "limits": {"ci_lower": "low", "ci_upper": "high", "margin_level": 0.9},
    "limits alone": {"estimate": None, "ci_lower": "low", "ci_upper": "high", "margin_level": 0.9},
    "statistic": {"statistic": "t"},
    "p_value": {"p_value": "p"},
}
LIMITS = {"se": None} | SPELLINGS["limits"]
EFFECTS = ["estimate", "prior_mean", "posterior_mean", "lower", "upper"]


def spelled(table, degrees=None):
    null = stats.norm() if degrees is None else stats.t(degrees)
    margin, t = null.ppf(0.95) * table.se, table.z / table.se
    limits = {"low": table.z - margin, "high": table.z + margin}
    return table.assign(v=table.se**2, margin=margin, t=t, p=2 * null.sf(t.abs()), **limits)


def with_estimated_errors(table, degrees):
    squares = np.random.default_rng(1).chisquare(degrees, len(table)) / degrees
    return table.assign(se=table.se * np.sqrt(squares), d=degrees)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_known_error(name):
    table = spelled(make_table())
    found = shrunk(table, se=None, **SPELLINGS[name])
    pd.testing.assert_frame_equal(found, shrunk(table), atol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        *(spelling | {"df": "d"} for spelling in SPELLINGS.values()),
        {"sd": "s", "count": "n"},
        {"sample_variance": "s2", "count": "n"},
    ],
)
def test_an_estimated_error(form):
    table = with_estimated_errors(make_table(), np.arange(400) % 7 + 2)
    table = spelled(table, table.d).eval("n = d + 1\ns = se * n**0.5\ns2 = s**2")
    found = shrunk(table, se=None, **form)
    pd.testing.assert_frame_equal(found, shrunk(table, df="d"), atol=1e-4)


@pytest.mark.parametrize("degrees", [1e7, np.inf])
def test_endless_degrees_of_freedom_are_a_known_error(degrees):
    table = make_table().assign(d=degrees)
    pd.testing.assert_frame_equal(shrunk(table, df="d"), shrunk(table), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "inverse"), [("log", np.exp), ("logit", expit)])
@pytest.mark.parametrize("form", [{"se": "se"}, *SPELLINGS.values()])
@pytest.mark.parametrize("threshold", [None, 1.5])
def test_a_scale_is_the_transform_by_hand(scale, inverse, form, threshold):
    table = spelled(make_table())
    expected = shrunk(table, threshold=threshold)
    expected[EFFECTS] = inverse(expected[EFFECTS])
    table[["z", "low", "high"]] = inverse(table[["z", "low", "high"]])
    options = {"se": None, "scale": scale, "threshold": threshold and inverse(threshold)} | form
    result = fit(table, **options)
    pd.testing.assert_frame_equal(result.to_pandas(), expected, atol=1e-6)
    pd.testing.assert_frame_equal(result.model.score(table).to_pandas(), expected, atol=1e-6)
    assert codes(result) == []


def changed(column, value, rows=(0,), **more):
    table = spelled(make_table())
    for name, new in {column: value, **more}.items():
        table.loc[list(rows), name] = new
    return table


def test_a_p_value_of_zero_is_strong_evidence_but_not_certainty():
    result = fit(changed("p", 0, z=16.4), se=None, p_value="p")
    row = result.to_pandas().loc[0]
    assert (row.status, row.se) == ("ok", pytest.approx(2, rel=0.01))
    assert "'p' has 1 zero" in message(result, "unclear_noise")


@pytest.mark.parametrize(
    ("column", "value", "form"),
    [("p", 1, "p_value"), ("z", 0, "p_value"), ("t", 0, "statistic"), ("z", 0, "statistic")],
)
@pytest.mark.parametrize("df", [None, 5])
def test_a_test_at_no_effect_leaves_the_noise_unknown(column, value, form, df):
    result = fit(changed(column, value), se=None, df=df, **SPELLINGS[form])
    assert result.to_pandas().status[0] == "prior_only"
    assert any("1 uninformative value" in note for note in result.summary["notes"])
    many = fit(changed(column, value, range(30)), se=None, df=df, **SPELLINGS[form])
    assert "unclear_noise" in codes(many)


@pytest.mark.parametrize(
    ("limits", "margin", "note"),
    [
        ((3, 1), 1, "swapped limit"),
        ((np.nan, 5), 3, "one-sided interval"),
        ((1.5, np.inf), 0.5, "one-sided interval"),
        ((2.5, 4), 2, "stray value"),
        ((2.25, 2.25), 0.25, "stray value"),
        ((2, 2), 0, "zero-width interval"),
    ],
)
def test_odd_limits_have_a_defined_reading(limits, margin, note):
    result = fit(changed("z", 2, low=limits[0], high=limits[1]), **LIMITS)
    assert result.to_pandas().se[0] == pytest.approx(margin / 1.644854)
    assert any(f"1 {note}" in text for text in result.summary["notes"])
    assert codes(result) == []


@pytest.mark.parametrize(("scale", "inverse"), [("log", np.exp), ("logit", expit)])
def test_lopsided_limits_name_the_scale_on_which_they_are_even(scale, inverse):
    table = make_table()
    table = spelled(table.assign(z=table.z / 4, se=table.se / 4))
    assert "'identity'" in message(
        fit(
            table.assign(**{c: table[c] / 20 + 0.5 for c in ("z", "low", "high")}),
            **LIMITS,
            scale="log",
        ),
        "wrong_scale",
    )
    table[["z", "low", "high"]] = inverse(table[["z", "low", "high"]]).round(3)
    result = fit(table, **LIMITS)
    assert codes(result).count("wrong_scale") == 1
    assert f"Set scale to '{scale}'" in message(result, "wrong_scale")
    assert codes(fit(table, **LIMITS, scale=scale)) == []


def test_rounding_alone_suggests_no_scale():
    table = make_table()
    assert codes(fit(spelled(table.assign(z=table.z + 12)).round(1), **LIMITS)) == []


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"statistic": "t"}, "one way only, not as 'se' and 'statistic'"),
        ({"count": 3}, "one way only, not as 'se' and 'count'"),
        ({"se": None, "ci_lower": "low"}, "'ci_lower' and 'ci_upper' go together"),
        ({"se": None, "sample_variance": "v"}, "'sample_variance' and 'count' go together"),
        ({"se": None, "df": 3}, "Say how noisy"),
        ({"se": None, "count": "v", "df": 3}, "'df' belongs to a standard error"),
        ({"se": None, "count": 3}, "all counts are equal"),
        ({"se": None, "events": "v", "exposure": 1}, "not both"),
        ({"se": None, "estimate": None, "events": "v", "exposure": 1, "scale": "log"}, "'scale'"),
        ({"scale": "log"}, "If these are logarithms, leave 'scale' out"),
        ({"scale": "log", "estimate": "v", "threshold": 0}, "1 means no effect"),
        ({"scale": "logit", "estimate": "v"}, "shares between 0 and 1"),
        ({"se": None, "p_value": "v"}, "between 0 and 1"),
        (LIMITS | {"covariates": "high"}, "cannot be a covariate"),
    ],
)
def test_a_combination_without_meaning_is_refused(options, sentence):
    with pytest.raises(ebdask.InputError, match=sentence):
        fit(spelled(make_table(50)), **options)


@pytest.mark.parametrize("se", [0.02, 0.03, 0.05])
def test_precise_ratios_to_two_decimals_suggest_no_scale(se):
    table = spelled(make_table().eval(f"z = (z - 2) * {se}\nse = se * {se}"))
    table[["z", "low", "high"]] = np.exp(table[["z", "low", "high"]]).round(2)
    assert codes(fit(table, **LIMITS, scale="log")) == []


def test_a_missing_df_gets_a_note():
    result = fit(make_table().assign(d=lambda t: np.where(t.id == 0, np.nan, 90)), df="d")
    assert result.to_pandas().status[0] == "prior_only"
    assert "'d' has 1 empty cell" in result.summary["notes"][0]
