from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ebdask
from ebdask.checks.risk import RiskSums, risk_sums
from ebdask.checks.verdict import OVERSTATED, verdict
from ebdask.model.posterior.update import update
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.normal import GrandMean
from ebdask.model.priors.prior import Prior
from tests.model.rows import noisy, observed

PRIOR = Prior("", "", Mixture(np.array([0.8, 0.2]), np.array([0.3, 9.0])), 10.0, np.empty(0))
GRAND = GrandMean(mean=0.5, prior_variance=2.0, bulk_radius=10.0)
EFFECTS = np.random.default_rng(0).standard_t(4, 300)


def sums(rows, leverage=0.0):
    return risk_sums(rows, update(rows, PRIOR), GRAND, replace(PRIOR, leverage=leverage))


def rules(rows):
    return {
        "raw": rows.estimate,
        "grand_mean": 0.5 + (rows.estimate - 0.5) * 2 / (2 + rows.dispersion),
        "regression": rows.prior_mean,
        "shrunk": update(rows, PRIOR).mean,
    }


def test_each_risk_is_steins_formula_with_a_numerical_derivative():
    rows = noisy(EFFECTS, mean=1.0)
    stated = RiskSums.merge([sums(rows.head(100)), sums(rows.take(slice(100, None)))]).estimates(0)
    nudged = rules(replace(rows, estimate=rows.estimate + 1e-7))
    for method, found in rules(rows).items():
        slope = (nudged[method] - found) / 1e-7
        expected = np.mean((found - rows.estimate) ** 2 + rows.dispersion * (2 * slope - 1))
        assert stated[method]["value"] == pytest.approx(expected, rel=1e-5)


def test_each_standard_error_is_the_scatter_about_the_realised_loss():
    misses = []
    for seed in range(400):
        rows = noisy(EFFECTS, seed, mean=1.0)
        stated = RiskSums.merge([sums(rows)]).estimates(0)
        misses.append(
            [
                (stated[method]["value"] - np.mean((found - 1 - EFFECTS) ** 2))
                / stated[method]["se"]
                for method, found in rules(rows).items()
            ]
        )
    np.testing.assert_allclose(np.mean(misses, axis=0), 0, atol=0.2)
    np.testing.assert_allclose(np.std(misses, axis=0), 1, atol=0.15)


def test_the_standard_error_of_a_fixed_guess_has_its_closed_form():
    """For a guess that misses by b, SURE less the loss has variance 2σ⁴ + 4σ²b²."""
    rows = observed(np.random.default_rng(0).normal(5, 2, 10_000), 4)
    found = sums(rows).estimates(0)["regression"]["se"]
    assert found == pytest.approx(np.sqrt((2 * 16 + 4 * 4 * 25) / 10_000), rel=0.02)


def test_the_stated_risk_of_rates_is_their_true_error():
    random = np.random.default_rng(0)
    truth = random.beta(2, 6, 50_000)
    rows = observed(random.binomial(12, truth) / 12, 1 / 12, 0.25, "binomial")
    posterior = update(rows, replace(PRIOR, mixture=Mixture.single(1 / 9)))
    stated = risk_sums(rows, posterior, GRAND, PRIOR).estimates(0)["shrunk"]
    assert stated["value"] == pytest.approx(np.mean((posterior.mean - truth) ** 2), rel=0.03)


def test_what_was_fitted_in_sample_is_paid_for():
    rows, normal = observed(EFFECTS, 2), replace(PRIOR, mixture=Mixture.single(6.0))
    found = RiskSums.merge([risk_sums(rows, update(rows, normal), GRAND, normal)])
    paid = found.estimates(3)["shrunk"]["value"] - found.estimates(0)["shrunk"]["value"]
    assert paid == pytest.approx(2 * 3 * 2 * (2 / 8) / 300)
    values = [sums(rows, leverage).estimates(0)["regression"]["value"] for leverage in (0, 0.1)]
    assert values[1] - values[0] == pytest.approx(2 * 0.1 * 2)


def test_exact_rows_count_only_against_the_prior_mean_and_rows_without_data_not_at_all():
    rows = observed([3, 5, np.nan], [0, 0, 1], 1, status=[1, 1, 2])
    stated = {method: risk["value"] for method, risk in sums(rows).estimates(0).items()}
    assert stated == {"raw": 0, "grand_mean": 0, "regression": 10, "shrunk": 0}
    assert sums(rows.take(slice(2, 3))).estimates(0)["raw"] == {"value": None, "se": None}


def test_the_grand_mean_is_james_and_steins_and_spares_gross_outliers():
    grand = GrandMean.fit(observed(5 + 2 * EFFECTS, 1))
    assert (grand.mean, grand.prior_variance) == pytest.approx(
        (5 + 2 * EFFECTS.mean(), 4 * EFFECTS.var() - 1)
    )
    assert grand.shrinkage(observed([0, 1e4], 1)) == pytest.approx([1 / (4 * EFFECTS.var()), 0])


@pytest.mark.parametrize(
    ("shrunk", "error", "sentence"),
    [
        (5, 0.1, "50% less error than the raw estimates (± 2.0%), as much as 2.0 times the data"),
        (9.9, 0.01, "1.0% less error than the raw estimates (± 0.2%), as much as 1.01 times"),
        (0.05, 0.01, "99.5% less error"),
        (9.9, 0.06, "Shrinkage changes little"),
        (9, 0.45, "10% less error"),
        (3.1, 1, "69% less error"),
        (9, 0.6, "These rows are too few or too noisy"),
        (2.5, 1, "at least 55% less error"),
        (-1, 1, "at least 80% less error"),
        (0, 0.001, "at least 99% less error"),
        (1, 3, "These rows are too few or too noisy"),
        (None, None, "No estimate has any noise"),
    ],
)
def test_the_verdict_claims_no_more_than_the_standard_error_allows(shrunk, error, sentence):
    risk = {"raw": {"value": 10, "se": 0}, "shrunk": {"value": shrunk, "se": error}}
    assert verdict(risk).removeprefix("The results have ").startswith(sentence)


def test_no_gain_is_stated_if_the_noisiest_errors_are_too_large():
    generator, rows = np.random.default_rng(0), 6_000
    se = np.where(np.arange(rows) % 50, generator.uniform(0.1, 0.4, rows), 2.0)
    truth, noise = generator.normal(0, 0.5, rows), generator.normal(size=rows)
    for real_se, is_stated in ((se, True), (se.clip(max=1), False)):
        table = pd.DataFrame({"z": truth + real_se * noise, "se": se})
        sentence = ebdask.shrink(table, estimate="z", se="se").summary["verdict"]
        assert ("less error" in sentence) == is_stated


def test_deseq2s_cautious_errors_are_not_taken_for_a_gain(data_folder):
    """Against 80 other replicates the gain is 36%, where Stein's estimate says 97%."""
    options = {"id": "gene", "estimate": "log2FoldChange", "se": "lfcSE", "symmetric": True}
    summary = ebdask.shrink(data_folder / "genomics/yeast_3v3_1.csv", **options).summary
    assert (summary["trusted"], summary["verdict"]) == (True, OVERSTATED)
