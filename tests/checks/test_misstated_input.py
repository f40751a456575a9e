"""Each warning about the input withdraws the gain, and following its advice clears it."""

import numpy as np
import pandas as pd
import pytest

import ebdask
from tests.tables import codes, error, fit, make_table, message

pytestmark = pytest.mark.usefixtures("one_thread")


def assert_withdrawn(result, code):
    assert codes(result)[0] == code
    assert "cannot be judged" in result.summary["verdict"]
    assert "less error" not in repr(result)
    assert f"until warning {code!r}" in str(result.select(top=1))


def plain_table(rows, seed=0, effects=None):
    random = np.random.default_rng(seed)
    truth = random.normal(0, 1, rows) if effects is None else effects(random, rows)
    se = random.lognormal(0, 0.5, rows)
    return pd.DataFrame(
        {"id": range(rows), "z": random.normal(truth, se), "se": se, "truth": truth}
    )


def plain_fit(table, **options):
    return fit(table, covariates=(), **{"prior": "normal"} | options)


def test_estimates_that_were_shrunk_already():
    raw = plain_table(1000).eval("se = 0.6 * se**2")
    raw["z"] = np.random.default_rng(1).normal(raw.truth, raw.se)
    kept = 1 / (1 + raw.se**2)
    result = plain_fit(raw.assign(z=kept * raw.z, se=np.sqrt(kept) * raw.se))
    assert_withdrawn(result, "underdispersed")
    assert codes(plain_fit(raw)) == []


def test_a_risk_clearly_below_zero_is_a_warning():
    table = make_table(2000, spread=0.3)
    quiet = table.assign(z=table["mean"] + 0.3 * (table.z - table["mean"]))
    scored = fit(table).model.score(quiet)
    assert_withdrawn(scored, "se_too_large")
    assert codes(scored) == ["se_too_large", "negative_risk"]


@pytest.mark.parametrize(
    "is_kept",
    [
        lambda z, _: abs(z) > 1.96,
        lambda z, _: z > 1.645,
        lambda z, _: z < -2.2,
        lambda z, id: (abs(z) > 1.96) | (id % 10 == 0),
    ],
)
@pytest.mark.parametrize("signal", [0, 1])
def test_rows_kept_for_significance(is_kept, signal):
    table = plain_table(10_000).eval(f"z = z - truth + {signal} * truth")
    result = plain_fit(table[is_kept(table.z / table.se, table.id)])
    assert_withdrawn(result, "selected_on_significance")
    assert "se_too_large" not in codes(result)
    assert "selected_on_significance" not in codes(plain_fit(table))


def test_rows_kept_by_a_t_test():
    table = plain_table(5000)
    table["se"] *= np.sqrt(np.random.default_rng(1).chisquare(4, 5000) / 4)
    result = plain_fit(table.query("abs(z / se) > 2.776"), df=4)
    assert "1.96" in message(result, "selected_on_significance")


def test_published_hits_and_ratios_are_recognised(data_folder):
    hits = ebdask.shrink(data_folder / "exports/gwas_top_hits_okbay.txt", estimate="Beta", se="SE")
    assert_withdrawn(hits, "selected_on_significance")
    path, options = data_folder / "exports/plink_logistic_or.txt", {"estimate": "OR", "se": "SE"}
    assert_withdrawn(ebdask.shrink(path, **options), "wrong_scale")
    assert "wrong_scale" not in codes(ebdask.shrink(path, **options, scale="log"))


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["auto", "xgboost", "linear", "knn"])
@pytest.mark.parametrize(("filler", "every"), [(-999, 10), (9999, 2), (-777777777, 25)])
def test_a_filler_value_pulls_nothing(learner, filler, every):
    table = make_table(600).eval("id = id + 9900")
    table["z"] = table.z.mask(table.id % every == 0, filler)
    result, named = (fit(table, learner=learner, missing=m) for m in ((), filler))
    assert_withdrawn(result, "filler_values")
    assert f"Set 'missing' to {filler}" in message(result, "filler_values")
    assert "filler_values" not in codes(named)
    assert result.summary["rows_by_status"] == named.summary["rows_by_status"]
    assert error(result.to_pandas(), table) < 1.05 * error(named.to_pandas(), table)


def test_nines_stand_out_even_among_values_of_their_size():
    table = make_table(600).eval("z = 500 * z\nse = 500 * se")
    assert_withdrawn(fit(table.assign(z=table.z.mask(table.id < 40, -999))), "filler_values")
    assert_withdrawn(fit(table.assign(se=table.se.mask(table.id < 40, 9999))), "filler_values")
    assert codes(fit(table.assign(z=(table.z / 100).round() + 99, se=table.se / 100))) == []


def test_a_common_99_among_whole_percentages_is_no_filler():
    table = plain_table(2000).assign(z=101 - np.random.default_rng(0).geometric(0.6, 2000), se=0.3)
    assert "filler_values" not in codes(plain_fit(table))


@pytest.mark.parametrize("df", [None, 20])
def test_zeros_without_noise_pull_nothing(df):
    table = make_table(600).eval("z = z + 10")
    is_zero = table.id % 5 == 0
    zeros = table.assign(z=table.z.mask(is_zero, 0), se=table.se.mask(is_zero, 0))
    result, emptied = fit(zeros, df=df), fit(zeros.assign(se=table.se.mask(is_zero)), df=df)
    assert_withdrawn(result, "filler_values")
    assert codes(emptied) == ["rows_without_data"]
    found, expected = (r.to_pandas().posterior_mean[~is_zero] for r in (result, emptied))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("name", "rows"), [("z", 2000), ("odds_ratio", 60), ("HR", 60)])
def test_ratios_on_the_identity_scale(name, rows):
    logs = plain_table(rows).eval("z = 0.3 * z\nse = 0.3 * se")
    table = logs.assign(**{name: np.exp(logs.z)})
    assert_withdrawn(plain_fit(table, estimate=name), "wrong_scale")
    assert codes(plain_fit(table, estimate=name, scale="log")) == []


@pytest.mark.parametrize(
    ("column", "wrong", "right"),
    [("vi", "se", "variance"), ("liftVar", "se", "variance"), ("std_err", "variance", "se")],
)
def test_a_noise_column_whose_name_says_otherwise(column, wrong, right):
    table = make_table()
    table[column] = table.se**2 if right == "variance" else table.se
    result = fit(table, **{"se": None, wrong: column})
    assert_withdrawn(result, "misnamed_noise")
    assert f"Give it as {right!r}" in message(result, "misnamed_noise")
    assert codes(fit(table, **{"se": None, right: column})) == []


@pytest.mark.parametrize("column", ["sqrt_var", "var_se", "variant_error", "err_v"])
def test_a_name_that_may_mean_either_is_left_alone(column):
    assert codes(fit(make_table().rename(columns={"se": column}), se=column)) == []


def test_a_poisson_ratio_is_sent_to_events_and_exposure():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(500), "expected": random.lognormal(1, 1, 500)})
    table["cases"] = random.poisson(table.expected * random.gamma(4, 1 / 4, 500))
    table = table.eval("z = cases / expected\nse = cases**0.5 / expected")
    assert codes(result := plain_fit(table)) == ["se_from_estimate"]
    assert "'events' and 'exposure'" in message(result, "se_from_estimate")
    assert codes(ebdask.shrink(table, events="cases", exposure="expected")) == []


def test_a_scoring_keeps_the_warnings_that_make_its_model_unsound():
    table = make_table(1000).eval("xleak = z")
    once = fit(table).model.score(table)
    assert_withdrawn(once, "leaky_covariate")
    assert once.model.score(table).summary["warnings"] == once.summary["warnings"]


def test_the_verdict_names_the_covariate_that_the_gain_rests_on():
    table = make_table(3000)
    result = fit(table)
    for summary in (result.summary, result.model.score(table).summary):
        assert "assuming that 'x1' was not measured on the same users" in summary["verdict"]
    assert "assuming" not in fit(table, covariates="x3").summary["verdict"]


CLEAN = [
    lambda random, n: random.choice([-2, 2], n) + random.normal(0, 0.2, n),
    lambda random, n: random.choice([-5, 5], n),
    lambda random, n: random.exponential(1.5, n),
    lambda random, n: random.uniform(2, 6, n),
    lambda random, n: random.normal(0, 4, n) * (random.random(n) < 0.2),
]


@pytest.mark.slow
def test_clean_effects_of_any_shape_rarely_raise_a_warning():
    tables = [
        plain_table(rows, seed, effects)
        for effects in CLEAN
        for seed, rows in enumerate([100, 400, 2000] * 8)
    ]
    assert np.mean([bool(codes(plain_fit(table))) for table in tables]) < 0.02


@pytest.mark.parametrize("se", [0.03, 0.15])
def test_skewed_effects_about_one_are_not_taken_for_ratios(se):
    random = np.random.default_rng(0)
    table = plain_table(3000).assign(se=random.uniform(se / 2, se, 3000))
    for truth in (random.lognormal(0, 0.3, 3000), 0.5 + random.exponential(0.5, 3000)):
        assert codes(plain_fit(table.assign(z=random.normal(truth, table.se)))) == []


@pytest.mark.parametrize(
    ("form", "column", "filler"),
    [
        ({"statistic": "t"}, "t", -999),
        ({"ci_lower": "low", "ci_upper": "high"}, "low", -999),
        ({"sd": "s", "count": "n"}, "n", 9999),
    ],
)
def test_a_filler_in_any_noise_column_is_named(form, column, filler):
    table = make_table().eval(
        "t = z / se\nlow = z - 1.96 * se\nhigh = z + 1.96 * se\ns = 5 * se\nn = 25"
    )
    table[column] = table[column].mask(table.id < 30, filler)
    assert_withdrawn(fit(table, se=None, **form), "filler_values")
    assert codes(fit(table, se=None, **form, missing=filler)) == []


def test_zeros_with_an_sd_are_fillers_only_where_no_other_mean_is_near_zero():
    table, form = make_table().eval("z = z + 10\ns = 5 * se"), {"se": None, "sd": "s", "count": 25}
    table.loc[:79, ["z", "s"]] = 0
    result = fit(table, **form)
    assert_withdrawn(result, "filler_values")
    assert result.to_pandas().prior_mean.mean() == pytest.approx(table.z[80:].mean(), abs=0.2)
    values = np.random.default_rng(0).exponential(size=(400, 8)) * (
        np.random.default_rng(1).random((400, 8)) < 0.2
    )
    real = table.assign(z=values.mean(axis=1), s=values.std(axis=1, ddof=1))
    assert "filler_values" not in codes(fit(real, **form | {"count": 8}))


def test_a_filler_of_zero_is_not_sent_to_missing():
    table = make_table().eval("z = z + 1000")
    result = fit(table.assign(z=table.z.mask(table.id < 20, 0)))
    assert "Leave those cells empty" in message(result, "filler_values")


def test_coarse_rounding_is_not_a_significance_filter():
    random = np.random.default_rng(0)
    table = plain_table(2000).assign(se=random.uniform(0.4, 0.6, 2000))
    assert codes(plain_fit(table.assign(z=random.normal(table.truth, table.se).round()))) == []


def test_precise_amounts_that_span_orders_of_magnitude_are_no_ratios():
    amounts = np.array([0.0008, 0.3, 0.4, 1, 4, 7, 22, 0.2, 0.1, 0.03] * 2)
    table = pd.DataFrame({"mean": amounts * np.linspace(0.9, 1.1, 20), "se": 0.04 * amounts**0.5})
    warnings = ebdask.shrink(table, estimate="mean", se="se").summary["warnings"]
    assert "wrong_scale" not in [warning["code"] for warning in warnings]
