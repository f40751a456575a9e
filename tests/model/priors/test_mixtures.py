"""The richer priors, and `auto`'s choice among them, against the truth behind a sample."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

from ebdask.model.priors.choose import RULES, choose_rule
from ebdask.model.priors.heavy_tailed import with_tails
from ebdask.model.priors.mixture import (
    Mixture,
    fit_mixture,
    fit_one_component,
    variance_standard_error,
)
from ebdask.model.priors.shape import with_any_shape
from ebdask.model.priors.varying import spread_likelihood, with_spread
from ebdask.options.fitting import Options
from tests.model.rows import estimator_of, noisy, observed, sample_of

ROWS = 3000
X = np.linspace(-1, 1, ROWS)
EFFECTS = {
    "normal": lambda random: random.normal(0, 1.5, ROWS),
    "uniform": lambda random: random.uniform(-3, 3, ROWS),
    "heavy": lambda random: random.standard_t(3, ROWS),
    "skewed": lambda random: 2 * random.exponential(size=ROWS) - 2,
    "varying": lambda random: random.normal(0, np.exp(X)),
    "sparse": lambda random: random.normal(0, 4, ROWS) * (random.random(ROWS) < 0.2),
}


def drawn(name, mean=0.0):
    return noisy(EFFECTS[name](np.random.default_rng(0)), mean=mean)


def prior_of(name, rows):
    return RULES[name](sample_of(rows, X[: len(rows)])).solve(estimator_of(rows))


def test_the_likelihood_is_that_of_the_stated_components():
    rows = replace(noisy(X[:5], mean=0.4), log_spread=X[:5], slab_log_odds=np.arange(5.0))
    mixture = Mixture(np.array([0.7, 0.3]), np.array([0, 2.0]), np.array([0, -1.0]), 1.5, True)
    odds, spread = 0.3 / 0.7 * np.exp(np.arange(5)), np.exp(X[:5])
    null = stats.norm.pdf(rows.estimate, 0, np.sqrt(rows.dispersion))
    slab = stats.norm.pdf(rows.estimate, 0.6 - spread**0.5, np.sqrt(2 * spread + rows.dispersion))
    expected = np.log(np.sqrt(2 * np.pi) * (null + odds * slab) / (1 + odds))
    np.testing.assert_allclose(mixture.row_log_likelihoods(rows), expected)


@pytest.mark.parametrize("scale", [0.5, 1.2, 40])
def test_one_component_has_the_closed_form_with_equal_noise(scale):
    z = np.random.default_rng(0).normal(0, scale, 500)
    found = fit_one_component(observed(z, 1)).variances[0]
    assert found == pytest.approx(max(np.mean(z**2) - 1, 0), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("has_null", [False, True])
def test_the_fit_reaches_the_maximum_that_a_derivative_free_search_finds(has_null):
    random = np.random.default_rng(0)
    truth = np.where(random.random(ROWS) < 0.3, random.normal(4 * X + 2, 2), 0 if has_null else X)
    rows = replace(noisy(truth - X, mean=X), log_spread=X / 2)

    def mixture(point):
        weight = 1 / (1 + np.exp(point[0]))
        variances, offsets = np.exp(point[1:3]) * [not has_null, 1], point[3:5] * [not has_null, 1]
        slope = point[5] if has_null else 1
        return Mixture(np.array([weight, 1 - weight]), variances, offsets, slope, has_null)

    start = np.array([0, -2, 1, 0, 1, 2.0])
    bounds = [(-5, 5), (-2.5, 5), *[(-5, 5)] * 4]
    best = minimize(
        lambda p: -mixture(p).log_likelihood(rows), start, method="Powell", bounds=bounds
    )
    assert fit_mixture(rows, mixture(start)).log_likelihood(rows) > -best.fun - 0.5


def test_tails_stay_centred_and_reach_a_lone_huge_effect():
    effects = np.random.default_rng(0).normal(size=ROWS)
    assert len(with_tails(sample_of(noisy(effects)).one_component).mixture.weights) == 3
    effects[0] = 60
    mixture = with_tails(sample_of(noisy(effects)).one_component).mixture
    assert mixture.is_centred
    assert mixture.variances[-1] > 20**2
    assert np.average(mixture.variances[:-1], weights=mixture.weights[:-1]) == pytest.approx(
        1, 0.15
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_skew_follows_the_longer_tail(sign):
    rows = drawn("skewed")
    normal = sample_of(replace(rows, estimate=sign * rows.estimate)).one_component
    mixture = with_any_shape(normal, np.arange(ROWS), needed=0).mixture
    offsets, variances = mixture.offsets, mixture.variances
    assert mixture.weights @ offsets == pytest.approx(0, abs=0.1)
    assert mixture.weights @ (offsets**3 + 3 * offsets * variances) == pytest.approx(
        sign * 16, 0.25
    )


def test_the_spread_follows_its_covariate():
    sample = sample_of(drawn("varying"), X)
    fit = with_spread(sample, sample.one_component)
    log_variance = np.log(fit.mixture.variances[0]) + fit.rows.log_spread
    assert np.mean((log_variance - 2 * X) ** 2) < 0.08
    again = sample.prior("varying", fit).surfaces.observe(sample.covariates, fit.rows.prior_mean)
    assert (again.log_spread.tolist(), again.slab_log_odds) == (fit.rows.log_spread.tolist(), None)


def test_a_surface_has_the_same_value_at_a_row_however_the_rows_are_batched():
    effects = np.random.default_rng(0).normal(0, np.exp(np.sin(3 * X)))
    sample = sample_of(noisy(effects), np.exp(4 * X))  # Skewed, so that its ranks need knots.
    fit = with_spread(sample, sample.one_component)
    surfaces = sample.prior("varying", fit).surfaces
    pieces = [
        surfaces.observe(sample.covariates.take(batch), fit.rows.prior_mean[batch]).log_spread
        for batch in np.array_split(np.arange(ROWS), 200)
    ]
    assert np.concatenate(pieces).tolist() == fit.rows.log_spread.tolist()


def test_a_step_of_a_surface_does_not_fit_a_fold_to_its_own_estimates():
    rows, found = drawn("varying"), []
    for estimate in (rows.estimate, np.where(rows.fold == 0, rows.estimate[::-1], rows.estimate)):
        sample = sample_of(replace(rows, estimate=estimate), X)
        likelihood = spread_likelihood(sample.one_component)
        _, values = sample.surface_fitter.step(likelihood, np.zeros(ROWS))
        found.append([np.polyfit(X[fold::2], values[fold::2], 1)[0] for fold in (0, 1)])
    # The folds share the mixture, so fold 0's slope may move a little. Only fold 1's turns round.
    assert np.sign(found).tolist() == [[1, 1], [1, -1]]


def test_the_foreseen_gain_is_near_the_real_one_for_a_weak_trend():
    sample = sample_of(noisy(np.random.default_rng(0).normal(0, 2 * np.exp(X / 4))), X)
    constant = sample.one_component
    gain = with_spread(sample, constant).log_likelihood - constant.log_likelihood
    foreseen = sample.surface_fitter.expected_gain(spread_likelihood(constant))
    assert foreseen == pytest.approx(gain, rel=0.2)


@pytest.mark.parametrize("trend", [0, 2])
def test_the_share_of_nulls_is_found_and_varies_only_if_it_does(trend):
    random, share = np.random.default_rng(0), 1 / (1 + np.exp(trend * X - 1))
    rows = noisy(random.normal(0, 6, ROWS) * (random.random(ROWS) > share))
    prior = prior_of("sparse", rows)
    assert (prior.surfaces is not None) == bool(trend)
    if trend:
        rows = prior.surfaces.observe(sample_of(rows, X).covariates, rows.prior_mean)
    assert np.mean(np.abs(np.exp(prior.mixture.components(rows)[0][0]) - share)) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "mean", "name", "words"),
    [
        ("normal", 0, "normal", "no material departure"),
        ("uniform", 9, "nonparametric", "% to a shape other than the normal"),
        ("heavy", 9, "heavy_tailed", "% to heavy tails"),
        ("heavy", 3 * X, "heavy_tailed", "% to heavy tails"),
        ("skewed", 9, "nonparametric", "% to a shape other than the normal"),
        ("varying", 9, "varying", "% to a spread that varies"),
        ("sparse", 0, "sparse", "% to a point mass at zero"),
    ],
)
def test_auto_names_the_shape_and_its_weight(effects, mean, name, words):
    rows = drawn(effects, mean)
    prior = prior_of("auto", rows)
    assert (prior.name, words in prior.reason) == (name, True)
    assert (prior.null_variance > 0) == (name == "sparse")
    weights = [int(share) for share in re.findall(r"(\d+)% to", prior.reason)]
    assert name == "normal" or sum(weights) == pytest.approx(100, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-12, 2.0**12])
@pytest.mark.parametrize(
    ("name", "effects"),
    [
        *(("auto", effects) for effects in EFFECTS),
        ("varying", "varying"),
        ("heavy_tailed", "heavy"),
        ("sparse", "sparse"),
        ("nonparametric", "skewed"),
    ],
)
def test_a_prior_does_not_depend_on_the_units(name, effects, unit):
    """Mixtures are compared by their likelihood, whose flat top leaves the parameters loose."""
    plain = drawn(effects, mean=X / 9 if effects == "sparse" else X + 3)

    def fitted(unit):
        rows = observed(unit * plain.estimate, unit**2 * plain.dispersion, unit * plain.prior_mean)
        prior = prior_of(name, rows)
        assert name in ("auto", prior.name)
        if prior.surfaces:
            rows = prior.surfaces.observe(sample_of(rows, X).covariates, rows.prior_mean)
        log_likelihood = prior.mixture.log_likelihood(rows) + ROWS * np.log(unit)
        sizes = prior.kurtosis, prior.null_variance / unit**2, prior.bulk_radius / unit
        return prior.name, log_likelihood, *sizes

    assert fitted(unit) == pytest.approx(fitted(1), abs=0.01)


def test_a_constant_spread_only_divides_the_variances():
    plain = sample_of(drawn("heavy")).one_component
    rows = replace(plain.rows, log_spread=np.full(ROWS, np.log(100)))
    assert 100 * variance_standard_error(rows) == pytest.approx(variance_standard_error(plain.rows))
    tails = with_tails(replace(plain, rows=rows, mixture=fit_one_component(rows)))
    assert 100 * tails.mixture.variances == pytest.approx(with_tails(plain).mixture.variances, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("signal", [0, 1])
def test_auto_seldom_leaves_a_true_normal_prior_or_doubts_honest_noise(signal):
    tables = (noisy(np.random.default_rng(s).normal(0, signal, 300), s, 9) for s in range(60))
    assert sum("no material departure" in prior_of("auto", rows).reason for rows in tables) >= 54


def test_auto_passes_over_tails_that_are_significant_but_not_worthwhile():
    sample = sample_of(noisy(2 * np.random.default_rng(0).standard_t(25, 60_000), mean=99))
    normal = sample.one_component
    assert with_tails(normal).log_likelihood > normal.log_likelihood + 20
    assert RULES["auto"](sample).may_pool


def test_a_criterion_or_one_fold_turns_auto_into_the_normal_prior():
    def rule(**options):
        return choose_rule(Options(estimate="z", se="se", learner="mean", **options))

    assert rule() is RULES["auto"]
    assert rule(criterion="ml") is rule(folds=1) is RULES["normal"]
    assert rule(prior="sparse", folds=1) is RULES["sparse"]


def test_auto_distrusts_noise_that_is_skewed_overstated_tied_or_scant():
    random, heavy = np.random.default_rng(0), drawn("heavy", mean=X)
    se = np.exp(random.uniform(-1, 1, ROWS))
    suspects = {
        "looks skewed": observed(
            se * (random.exponential(size=ROWS) - 1) + random.normal(0, 0.1, ROWS), 0.8 * se**2
        ),
        "scatter less": replace(heavy, dispersion=heavy.dispersion * np.where(X > 0.6, 8, 1)),
        "follow from the estimates": replace(heavy, dispersion=heavy.estimate**2 / 7.3),
        "too few": heavy.head(29),
    }
    for words, rows in suspects.items():
        prior = prior_of("auto", rows)
        assert (prior.name, words in prior.reason) == ("normal", True), words


def test_rates_get_tails_from_their_own_likelihood():
    random = np.random.default_rng(0)
    size = np.where(random.random(ROWS) < 0.1, 5, 300)
    rates = random.binomial(200, random.beta(0.3 * size, 0.7 * size)) / 200
    rows = observed(rates, 1 / 200, 0.3, "binomial")
    mixture = prior_of("auto", rows).mixture
    assert mixture.weights[mixture.variances > 0.03].sum() == pytest.approx(0.1, abs=0.03)
    assert prior_of("normal", rows).fold_variances is None


@pytest.mark.parametrize(("mean", "size"), [(0.3, 50), (0.002, 200)])
def test_rates_from_a_beta_prior_get_no_tails(mean, size):
    random = np.random.default_rng(0)
    rates = random.binomial(200, random.beta(mean * size, (1 - mean) * size, ROWS)) / 200
    assert (
        "no material departure"
        in prior_of("auto", observed(rates, 1 / 200, mean, "binomial")).reason
    )


def test_rates_that_are_mostly_zero_get_tails_and_no_point_mass():
    random = np.random.default_rng(0)
    size = np.where(random.random(ROWS) < 0.3, 10, 10_000)
    rates = random.binomial(200, random.beta(0.003 * size, 0.997 * size)) / 200
    rows = observed(rates, 1 / 200, 0.003, "binomial")
    assert prior_of("auto", rows).name == "heavy_tailed"


def test_the_kurtosis_is_at_or_a_little_above_the_truth():
    random, found = np.random.default_rng(0), []
    for seed in range(20):
        sample = sample_of(noisy(random.choice([-4, 0, 4], 5000, p=[0.05, 0.9, 0.05]), seed))
        found.append(sample.prior("normal", sample.one_component).kurtosis)
    assert 10 < np.mean(found) < 10 + 2 * np.std(found)
    assert prior_of("normal", drawn("uniform")).kurtosis == 3


def test_the_sample_leaves_out_exact_rows_and_gross_outliers_unless_all_are_exact():
    z = np.append(np.random.default_rng(0).normal(0, 2, 99), 1e4)
    is_exact = np.arange(100) < 10
    assert (
        sample_of(observed(z, ~is_exact, status=is_exact)).rows.estimate.tolist()
        == z[10:99].tolist()
    )
    exact = sample_of(observed(z, 0, status=1))
    assert not exact.is_noisy
    assert exact.one_component.mixture.variances[0] == pytest.approx(np.mean(z[:99] ** 2), 1e-3)


@pytest.mark.slow
def test_chance_skew_in_rare_large_effects_is_not_blamed_on_the_noise():
    random = np.random.default_rng(0)
    for seed in range(6):
        effects = random.normal(1.5, 4, 3000) * (random.random(3000) < 0.1)
        assert prior_of("auto", noisy(effects - effects.mean(), seed)).name != "normal"
