from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebdask.model.posterior.columns import Reporting, critical_values, posterior_columns
from ebdask.model.posterior.distribution import Posterior
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.prior import Prior
from tests.model.rows import observed

MIXTURES = {
    "normal": Mixture.single(2.0),
    "heavy": Mixture(np.array([0.7, 0.25, 0.05]), np.array([0.1, 2, 50])),
    "skewed": Mixture(np.array([0.8, 0.2]), np.array([0.1, 1]), np.array([-0.5, 4])),
    "sparse": Mixture(np.array([0.8, 0.2]), np.array([0, 6.0]), np.array([0, 1.0]), 2.0, True),
    "two slabs": Mixture(
        np.array([0.5, 0.4, 0.1]), np.array([0, 1, 9.0]), np.array([0, -2, 1.0]), 2.0, True
    ),
}


def prior_with(mixture, **more):
    return replace(Prior("", "", mixture, bulk_radius=1e3, variance_quantiles=np.empty(0)), **more)


def first_row(rows, prior, interval="posterior", threshold=0.0):
    found = posterior_columns(
        Posterior(rows, prior), Reporting(0.9, interval, threshold, prior.mixture.has_null)
    )
    return {name: values[0] for name, values in found.items()}


def columns(mixture, z, dispersion, mean, family="gaussian", threshold=0.0):
    return first_row(
        observed(z, dispersion, mean, family), prior_with(mixture), threshold=threshold
    )


def on_a_grid(grid, mass, threshold):
    mass = mass / mass.sum()
    mean = grid @ mass
    lower, upper = grid[np.searchsorted(np.cumsum(mass), [0.05, 0.95])]
    return {
        "posterior_mean": mean,
        "posterior_sd": np.sqrt((grid - mean) ** 2 @ mass),
        "lower": min(lower, mean),
        "upper": max(upper, mean),
        "prob_above": mass[grid > threshold].sum(),
        "prob_below": mass[grid < threshold].sum(),
        "lfsr": min(mass[grid >= threshold].sum(), mass[grid <= threshold].sum()),
    }


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("z", [-7, -2.5, 0.3, 2, 3.2, 12])
def test_every_column_matches_numerical_integration(name, z):
    mixture, grid = MIXTURES[name], np.arange(-200_000, 200_001) / 10_000
    centres = mixture.slope * 0.4 + mixture.offsets * np.ones(len(mixture.weights))
    mass = sum(
        weight * (stats.norm.pdf(grid, centre, variance**0.5) / 10_000 if variance else grid == 0)
        for weight, centre, variance in zip(
            mixture.weights, centres, mixture.variances, strict=True
        )
    ) * stats.norm.pdf(z, grid, 1.2)
    expected = on_a_grid(grid, mass, threshold=0)
    if mixture.has_null:
        expected["prob_null"] = mass[grid == 0].sum() / mass.sum()
    moment = mixture.weights @ (centres * (mixture.variances > 0))
    square = mixture.weights @ (mixture.variances + centres**2 * (mixture.variances > 0))
    total = mixture.variances + 1.44
    shares = mixture.weights * stats.norm.pdf(z, centres * (mixture.variances > 0), total**0.5)
    kept, removed = shares @ (1.44 / total) / shares.sum(), z - expected["posterior_mean"]
    moved = np.clip((removed * (z - 0.4) + 1.44 * kept) / ((z - 0.4) ** 2 + 1.44), 0, 1)
    expected |= {"se": 1.2, "prior_variance": square - moment**2, "shrinkage": moved}
    found = columns(mixture, z, 1.44, 0.4)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(("successes", "trials"), [(0, 1), (0, 400), (3, 10), (10, 10), (90, 1000)])
def test_rates_match_numerical_integration(successes, trials):
    mixture = Mixture(np.array([0.8, 0.2]), np.array([0.01, 0.08]))
    grid, strengths = np.linspace(0, 1, 400_001)[1:-1], 1 / mixture.variances - 1
    prior = mixture.weights @ stats.beta.pdf(
        grid, 0.2 * strengths[:, None], 0.8 * strengths[:, None]
    )
    expected = on_a_grid(grid, prior * stats.binom.pmf(successes, trials, grid), threshold=0.15)
    found = columns(mixture, successes / trials, 1 / trials, 0.2, "binomial", threshold=0.15)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("z", [-40, 40])
def test_far_tails_keep_their_relative_accuracy(z):
    found = columns(Mixture.single(1.0), z, 1.0, 0.0)
    assert found["lfsr"] == pytest.approx(stats.norm.sf(20 / 0.5**0.5), rel=1e-9, abs=0)
    assert found["prob_above"] == (found["lfsr"] if z < 0 else 1)


@pytest.mark.parametrize("name", MIXTURES)
def test_exact_rows_and_gross_outliers_stay_put_and_rows_without_data_get_the_prior(name):
    prior = prior_with(MIXTURES[name])
    for z, signs in ((0, (0, 0)), (0.5, (0, 1)), (2, (1, 0))):
        found = first_row(observed(z, 0, 0.4, status=1), prior, threshold=0.5)
        assert [found[c] for c in ("posterior_mean", "lower", "upper")] == [z, z, z]
        assert (found["shrinkage"], found["posterior_sd"]) == (0, 0)
        assert (found["prob_above"], found["lfsr"]) == signs
        assert found.get("prob_null", z == 0) == (z == 0)
    unsure = replace(prior, variance_quantiles=np.array([0.5, 2] if name == "normal" else []))
    gross = first_row(observed(1e5, 4), unsure)
    assert (gross["posterior_mean"], gross["posterior_sd"]) == pytest.approx((1e5, 2), abs=1e-5)
    absent = first_row(observed(np.nan, np.nan, 0.4, status=2), prior)
    vague = first_row(observed(0.4, 1e12, 0.4), prior)
    for column in ("posterior_mean", "posterior_sd", "lower", "upper", "prob_above"):
        assert absent[column] == pytest.approx(vague[column], abs=1e-6)


@pytest.mark.parametrize("interval", ["posterior", "robust"])
@pytest.mark.parametrize(
    ("family", "prior"),
    [
        *(("gaussian", prior_with(mixture)) for mixture in MIXTURES.values()),
        ("gaussian", prior_with(MIXTURES["normal"], variance_quantiles=np.array([0.5, 2, 6]))),
        ("binomial", prior_with(Mixture(np.array([0.8, 0.2]), np.array([0.01, 0.3])))),
    ],
)
def test_a_row_gets_the_same_answer_alone_as_among_others(family, prior, interval):
    z, dispersion = np.array([0, 0.2, 0.9, 1, np.nan, 0.5]), [0.1, 0.5, 0.01, 0.2, 1, 0.04]
    z = z if family == "binomial" else 9 * z - 4
    rows = observed(z, dispersion, np.linspace(0.1, 0.8, 6), family, status=[0, 0, 0, 0, 2, 1])
    together = posterior_columns(
        Posterior(rows, prior), Reporting(0.9, interval, 0, prior.mixture.has_null)
    )
    for row in range(6):
        alone = first_row(rows.take(slice(row, row + 1)), prior, interval)
        found = {name: values[row] for name, values in together.items()}
        assert found == pytest.approx(alone, nan_ok=True)


@pytest.mark.parametrize("interval", ["posterior", "robust"])
def test_a_spread_multiplies_every_variance_of_the_prior(interval):
    def prior(factor):
        by_fold, quantiles = factor * np.array([1.0, 7]), factor * np.array([0.5, 2, 6])
        return prior_with(MIXTURES["normal"], fold_variances=by_fold, variance_quantiles=quantiles)

    rows = observed(6, 3, 1)
    found = first_row(replace(rows, log_spread=np.log([4])), prior(1), interval)
    assert found == pytest.approx(first_row(rows, prior(4), interval))


@pytest.mark.parametrize("quantiles", [[], [0.5, 2, 6]])
@pytest.mark.parametrize("leverage", [0, 0.1])
def test_the_variance_allows_for_estimating_the_prior(quantiles, leverage):
    more = {"variance_quantiles": np.array(quantiles), "leverage": leverage}
    prior = prior_with(Mixture.single(9.0), fold_variances=np.array([2.0, 7]), **more)
    a = np.array(quantiles or [2])
    kept = 3 / (3 + a)
    error = np.mean(a * kept + (5 * (kept - 0.6)) ** 2 + leverage * kept**2 * (a + 3))
    found = first_row(observed(6, 3, 1), prior)
    assert (found["posterior_mean"], found["posterior_sd"] ** 2) == pytest.approx((3, error))
    assert (found["lower"], found["upper"]) == pytest.approx(
        stats.norm.interval(0.9, 3, error**0.5)
    )
    absent = first_row(observed(np.nan, 3, 1, status=2), prior)
    assert absent["posterior_sd"] ** 2 == pytest.approx((1 + leverage) * a.mean())


def test_a_rates_interval_averages_the_betas_of_each_plausible_variance():
    prior = prior_with(Mixture.single(0.05), variance_quantiles=np.array([0.01, 0.2]))
    found, size = first_row(observed(0, 1 / 10, 0.1, "binomial"), prior), np.array([99, 4])
    assert stats.beta.cdf(found["upper"], 0.1 * size, 0.9 * size + 10).mean() == pytest.approx(
        0.95, 1e-5
    )


def test_an_inferred_point_mass_has_width_in_intervals_alone():
    rows, sparse = observed(0, 1e-4, 9), prior_with(MIXTURES["sparse"])
    sharp, blurred = first_row(rows, sparse), first_row(rows, replace(sparse, null_variance=0.25))
    assert (sharp["lower"], sharp["upper"]) == pytest.approx((0, 0), abs=1e-12)
    assert (blurred["lower"], blurred["upper"]) == pytest.approx(stats.norm.interval(0.9, 0, 0.5))
    assert blurred["lfsr"] == sharp["lfsr"]


def test_commuting_zones_get_the_intervals_of_ebci(data_folder):
    """Its published mean half-lengths, from the regression and the moments that it estimates."""
    zones = pd.read_csv(data_folder / "small-area" / "commuting_zones.csv").dropna(subset="theta25")
    z, noise = zones.theta25.to_numpy(), zones.se25.to_numpy() ** 2
    mean = np.polyval(np.polyfit(zones.stayer25, z, 1, w=noise**-0.5), zones.stayer25)
    # With weights 1/σ², ebci takes the larger of each moment's estimate and a finite-sample floor.
    squares, precision = (z - mean) ** 2, np.sum(1 / noise)
    second = max(np.sum(squares / noise - 1), 2) / precision
    fourth = np.sum(squares**2 / noise - 6 * squares + 3 * noise) / precision
    least = second**2 + 32 * np.sum(noise**2) / (precision * noise.sum())
    prior = prior_with(Mixture.single(second), kurtosis=max(fourth, least) / second**2)
    for interval, published in (("posterior", 0.123), ("robust", 0.195)):
        found = posterior_columns(
            Posterior(observed(z, noise, mean), prior), Reporting(0.9, interval, 0, False)
        )
        assert np.mean(found["upper"] - found["lower"]) / 2 == pytest.approx(published, rel=0.02)
        np.testing.assert_allclose((found["upper"] + found["lower"]) / 2, found["posterior_mean"])


def test_robust_intervals_keep_their_width_at_zero_variance_and_without_data():
    prior = prior_with(Mixture.single(0.0), variance_quantiles=np.array([0.5, 1, 9]), kurtosis=1.0)
    # A kurtosis of 1 leaves only effects of ±1, and so a bias of known size.
    found = first_row(observed(0, 1), prior, "robust")
    assert found["upper"] == pytest.approx(stats.foldnorm.ppf(0.9, 1) / 2, rel=1e-3)
    absent = first_row(observed(np.nan, 1, 5, status=2), prior, "robust")
    assert (absent["lower"], absent["upper"]) == pytest.approx((4, 6), rel=1e-3)
    rate = first_row(observed(0, 1, 0.5, "binomial"), prior_with(Mixture.single(0.9)), "robust")
    assert rate["lower"] == 0


def test_robust_critical_values_match_the_published_ones(data_folder):
    published = pd.read_csv(data_folder / "small-area" / "robust_critical_values.csv")
    for (kurtosis, alpha), rows in published.groupby(["kappa", "alpha"]):
        found = critical_values(rows.m2.to_numpy(), kurtosis, alpha)
        np.testing.assert_allclose(found, rows.critical_value, rtol=0.001)
