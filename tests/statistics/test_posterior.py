import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ebdask.noise import noise_of
from ebdask.posterior.columns import Reporting, posterior_columns
from ebdask.posterior.robust import critical_values
from ebdask.priors.mixture import Mixture
from ebdask.priors.prior import Prior
from ebdask.rows import Observed

MIXTURES = {
    "normal": Mixture.single(2.0),
    "heavy": Mixture(np.array([0.7, 0.25, 0.05]), np.array([0.1, 2, 50])),
    "skewed": Mixture(np.array([0.8, 0.2]), np.array([0.1, 1]), np.array([-0.5, 4])),
    "sparse": Mixture(np.array([0.8, 0.2]), np.array([0, 6.0]), np.array([0, 1.0]), 2.0, True),
}


def columns(mixture, z, dispersion, mean, form="se", threshold=0.0, level=0.9):
    def row(value, kind=float):
        return np.array([value], kind)

    rows = Observed(
        row(z), row(dispersion), [], row(0, int), noise_of(form), row(0, int), row(mean)
    )
    reporting = Reporting(level, "posterior", threshold, mixture.has_null)
    found = posterior_columns(rows, Prior("", "", mixture, 1e9, np.empty(0)), reporting)
    return {name: values[0] for name, values in found.items()}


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
    found = columns(mixture, successes / trials, 1 / trials, 0.2, "trials", threshold=0.15)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("z", [-40, 40])
def test_far_tails_keep_their_relative_accuracy(z):
    found = columns(Mixture.single(1.0), z, 1.0, 0.0)
    assert found["lfsr"] == pytest.approx(stats.norm.sf(20 / 0.5**0.5), rel=1e-9, abs=0)
    assert found["prob_above"] == (found["lfsr"] if z < 0 else 1)


def test_robust_critical_values_match_the_published_ones(data_folder):
    published = pd.read_csv(data_folder / "small-area" / "robust_critical_values.csv")
    for (kurtosis, alpha), rows in published.groupby(["kappa", "alpha"]):
        found = critical_values(rows.m2.to_numpy(), kurtosis, alpha)
        np.testing.assert_allclose(found, rows.critical_value, rtol=0.001)
