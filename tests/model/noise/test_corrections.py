"""`dispersion`, `selected_by`, `withheld` and tied errors, against SciPy and known truth."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ebdask
from ebdask.model.noise import noise_of
from ebdask.model.priors.mixture import Mixture
from ebdask.model.rows import Observed
from ebdask.options.corrections import selection_parameters
from pipelines.benchmarks import distorted_worlds as worlds
from pipelines.benchmarks.distorted_worlds import WORLDS, judged
from tests.tables import codes, make_table, message, shrunk

QUICK = {"learner": "linear"}


def drawn(name, rows=600, seed=0):
    return WORLDS[name][0](rows, np.random.default_rng(seed))


def rows_of(noise, estimate, dispersion, ancillary, mean):
    estimate, dispersion, mean = (np.array([v], float) for v in (estimate, dispersion, mean))
    ancillary, zero = [np.array([v], float) for v in ancillary], np.zeros(1, np.int8)
    return Observed(estimate, dispersion, ancillary, zero, noise, zero, mean)


def assert_is_the_gradient(function, value_and_gradient, mean, variance):
    step, (_, by_mean, by_log_variance) = 1e-5, value_and_gradient
    slopes = [
        (function(mean * (1 + step), variance) - function(mean * (1 - step), variance)) / mean,
        function(mean, variance * np.exp(step)) - function(mean, variance * np.exp(-step)),
    ]
    np.testing.assert_allclose([by_mean, by_log_variance], np.array(slopes) / (2 * step), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [name for name in WORLDS if not re.search("of 4, est|the same, with s|successes|given$", name)],
)
def test_each_correction_is_near_the_oracle(name):
    """The benchmark has more seeds, and every world. These limits allow for three seeds' chance."""
    sums = pd.DataFrame(judged(drawn(name, 1000, seed).run()) for seed in range(3)).sum()
    assert sums.error / sums.oracle < 1.2
    assert sums.covered / sums.rows > 0.92
    assert sums.false <= 0.08 * sums.chosen
    assert sums.trusted == 3


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a design effect of 4, given", "'dispersion'"),
        ("always-valid limits, estimated", "'dispersion'"),
        ("survey weights, given", "'dispersion'"),
        ("abs(z) > 1.96, sparse effects", "'abs(z) > 1.96'"),
        ("abs(estimate) > 1.5, sparse effects", "'abs(estimate) > 1.5'"),
        ("events of 1 to 9 withheld", "'withheld' to '1-9'"),
        ("correlations", "'fisher'"),
        ("a tenth of tests lose users", "'allocation'"),
    ],
)
def test_a_warning_names_the_option_that_ends_it(name, advice):
    world = drawn(name, 1000)
    assert advice in message(world.run(is_corrected=False, **QUICK), WORLDS[name][1])
    corrected = world.run(**QUICK)
    assert corrected.summary["trusted"]
    assert WORLDS[name][1] not in codes(corrected)


@pytest.mark.parametrize(
    "noise",
    [
        lambda f: {"se": "se" if f else "wider"},
        lambda f: {"se": "se" if f else "wider", "df": 6},
        lambda f: {"se": None, "sd": "se" if f else "wider", "count": 9},
        lambda f: (
            {"se": None, "estimate": None}
            | dict(zip(("successes", "trials"), ("k", "n") if f else ("few", "fewer"), strict=True))
        ),
        lambda f: (
            {"se": None, "estimate": None}
            | dict(zip(("events", "exposure"), ("k", "n") if f else ("few", "fewer"), strict=True))
        ),
    ],
)
def test_a_dispersion_is_the_same_as_that_much_more_noise(noise):
    table = make_table(200).assign(factor=lambda t: 1.0 + t.id % 4, n=600)
    table["k"] = 12 * np.random.default_rng(0).binomial(50, 0.3 + table.x1 / 5)
    table = table.assign(wider=table.se * table.factor**0.5, few=table.k / table.factor)
    table["fewer"] = table.n / table.factor
    found, expected = (
        shrunk(table, **noise(True), dispersion="factor"),
        shrunk(table, **noise(False)),
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, atol=1e-4)


def test_an_estimated_dispersion_is_stated_and_widens_the_intervals():
    world = drawn("a design effect of 4, estimated")
    result = world.run(**QUICK)
    factor, margin = map(float, re.findall(r"at (\S+) ± (\S+),", result.summary["notes"][0])[0])
    assert abs(factor - 4) < margin < 2
    found, known = result.to_pandas(), world.run(dispersion=factor, **QUICK).to_pandas()
    np.testing.assert_allclose(found.se, known.se, rtol=0.01)
    assert found.posterior_sd.mean() > 1.003 * known.posterior_sd.mean()


def test_a_dispersion_that_the_rows_cannot_show_is_not_claimed():
    table = make_table(300)
    with pytest.raises(ebdask.InputError, match="equally precise"):
        ebdask.shrink(table, estimate="z", se=1, dispersion="estimate", **QUICK)
    table["se"] = 1 + table.se / 100
    result = ebdask.shrink(table, estimate="z", se="se", dispersion="estimate", **QUICK)
    assert "too alike in precision" in message(result, "unclear_noise")
    assert not result.summary["trusted"]


def test_a_dispersion_of_one_vouches_for_the_noise():
    assert codes(drawn("a design effect of 4, given", 1000).run(dispersion=1, **QUICK)) == []


@pytest.mark.parametrize("side", [0, 1, -1])
@pytest.mark.parametrize("degrees", [None, 5])
def test_the_truncated_likelihood_is_a_density_on_the_kept_values(side, degrees):
    parameters = {"selected_side": side, "selected_z": 2, "degrees": 3, "known_degrees": 500}
    noise = noise_of("student" if degrees else "gaussian", parameters)
    ancillary = [1.2, degrees, 1, 2.5] if degrees else [2.5]
    mixture = Mixture(np.array([0.9, 0.1]), np.array([0, 4.0]), has_null=True)

    def density(z):
        rows = rows_of(noise, z, 1.2, ancillary, 0.7)
        return np.exp(mixture.log_likelihood(rows)) / np.sqrt(2 * np.pi)

    ways = [side] if side else [1, -1]
    mass = sum(integrate.quad(lambda z, way=way: density(way * z), 2.5, 40)[0] for way in ways)
    assert mass == pytest.approx(1, abs=0.01)
    if not degrees:
        rows, at = rows_of(noise, 3, 1.2, ancillary, 0.7), (np.array([[0.7]]), np.array([[4.0]]))
        assert_is_the_gradient(
            lambda *p: noise.log_kept(rows, *p)[0], noise.log_kept(rows, *at), *at
        )


@pytest.mark.parametrize(
    ("rule", "side", "limit"),
    [
        ("abs(z) > 5.45", 0, {"selected_z": 5.45}),
        ("|Z|>=2", 0, {"selected_z": 2}),
        ("z < -1.96", -1, {"selected_z": -1.96}),
        ("p < 5e-8", 0, {"selected_p": 5e-8}),
        ("estimate > 0", 1, {"selected_estimate": 0}),
    ],
)
def test_rules(rule, side, limit):
    assert selection_parameters(rule) == {"selected_side": side} | limit


def test_a_rule_means_the_same_in_each_spelling_and_mirrored():
    world = drawn("z > 1.96, heavy tails", 300)
    table, options = world.table.assign(low=lambda t: -t.z), {"prior": "normal", **QUICK}
    expected = world.run(**options).to_pandas().posterior_mean
    mirrored = replace(world, table=table).run(estimate="low", selected_by="z < -1.96", **options)
    np.testing.assert_allclose(-mirrored.to_pandas().posterior_mean, expected, atol=1e-3)
    world = drawn("abs(z) > 1.96, sparse effects", 300)
    by_z, by_p = (world.run(selected_by=r, **options).to_pandas() for r in ("|z|>1.96", "p<0.05"))
    np.testing.assert_allclose(by_p.posterior_mean, by_z.posterior_mean, atol=1e-3)


def test_a_row_may_miss_the_rule_by_its_rounding_and_no_more():
    table = drawn("abs(z) > 1.96, sparse effects", 200).table[["z", "se"]].round(1)
    assert (table.z.abs() / table.se).min() < 1.9
    options = {"estimate": "z", "se": "se", "selected_by": "abs(z) > 1.96"} | QUICK
    model = ebdask.shrink(table, **options).model
    table.loc[7] = 1.5, 1.0
    for run in (lambda: ebdask.shrink(table, **options), lambda: model.predict(table)):
        with pytest.raises(ebdask.InputError, match=r"1 impossible value.*row 7.*'selected_by'"):
            run()


def test_a_stricter_rule_than_the_stated_one_is_found():
    result = drawn("abs(z) > 5.45, heavy tails", 300).run(selected_by="abs(z) > 1.96", **QUICK)
    assert "'abs(z) > 5.45'" in message(result, "selected_on_significance")


def test_selected_noise_makes_no_discovery_and_supports_none():
    random = np.random.default_rng(0)
    z = random.standard_normal(20_000)
    table = pd.DataFrame({"z": z[np.abs(z) > 1.96]})
    result = ebdask.shrink(table, estimate="z", se=1, selected_by="p < 0.05")
    assert result.select(false_sign_rate=0.05, direction="both").count == 0
    assert result.select(top=100).supported == 0
    assert result.summary["risk"]["shrunk"]["value"] is None


def test_too_few_selected_rows_or_degrees_withdraw_the_run():
    world = drawn("abs(z) > 1.96, sparse effects", 40)
    assert "few_selected" in codes(world.run(**QUICK))
    assert "4 degrees" in message(world.run(df=4, prior="normal", **QUICK), "unclear_noise")


@pytest.mark.parametrize("seed", [2, 7])
def test_hits_at_a_strict_cutoff_are_not_taken_for_nulls(seed):
    world = WORLDS["abs(z) > 5.45, heavy tails"][0](1000, np.random.default_rng([seed, 4]))
    found = judged(world.run())
    assert found["error"] < 1.05 * found["oracle"]


def test_published_hits_and_significant_genes(data_folder):
    options = {"estimate": "Beta", "se": "SE", "selected_by": "abs(z) > 5.45"}
    hits = ebdask.shrink(data_folder / "exports/gwas_top_hits_okbay.txt", **options)
    assert hits.summary["trusted"]
    assert hits.to_pandas().eval("posterior_mean / estimate").between(0, 1).all()
    assert hits.to_pandas().lfsr.max() < 0.05  # Ten million tests would let half a null through.
    for number in (1, 2):
        genes = pd.read_csv(data_folder / f"genomics/yeast_3v3_{number}.csv").query(
            "abs(stat) > 1.96"
        )
        options = {"estimate": "log2FoldChange", "se": "lfcSE", "selected_by": "abs(z) > 1.96"}
        total = ebdask.shrink(genes, **options).to_pandas().posterior_mean.sum()
        assert total == pytest.approx(genes.truth.sum(), rel=0.1)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_withheld_count_has_the_likelihood_and_moments_of_its_range(family):
    noise = noise_of(family, {"least_withheld": 1, "most_withheld": 9})
    rows, grid = rows_of(noise, 5 / 40, 1 / 40, [1 / 40], 0.2), np.linspace(1e-6, 1 - 1e-6, 20_001)
    counts = stats.poisson(40 * grid) if family == "poisson" else stats.binom(40, grid)
    found, expected = [], []
    for mean, variance in ((0.2, 0.004), (0.1, 0.002)):
        shapes = mean * (size := mean * (1 - mean) / variance - 1), (1 - mean) * size
        gamma = stats.gamma(mean**2 / variance, scale=variance / mean)
        prior = gamma if family == "poisson" else stats.beta(*shapes)
        joint = prior.pdf(grid) * (counts.cdf(9) - counts.cdf(0))
        at = np.array([[mean]]), np.array([[variance]])
        posterior, centre = noise.posterior(rows, *at)[0], np.average(grid, weights=joint)
        assert posterior.means.item() == pytest.approx(centre, rel=1e-4)
        spread = np.average((grid - centre) ** 2, weights=joint)
        assert posterior.variances.item() == pytest.approx(spread, rel=0.02)
        found.append(noise.log_marginal(rows, *at).item())
        expected.append(np.log(joint.sum()))
        gradient = noise.log_marginal_gradient(rows, *at)
        assert_is_the_gradient(lambda *p: noise.log_marginal(rows, *p), gradient, *at)
    assert np.diff(found) == pytest.approx(np.diff(expected), abs=1e-4)


@pytest.mark.parametrize("mark", ["Suppressed", "<10", "*", ""])
def test_withheld_rows_have_data_but_no_estimate(mark, tmp_path):
    world = drawn("events of 1 to 9 withheld")
    is_withheld = world.table.events == "Suppressed"
    world.table.replace({"Suppressed": mark}).to_csv(path := tmp_path / "deaths.csv", index=False)
    options = world.options | QUICK | {"prior": "normal"}
    warning = message(ebdask.shrink(path, **options), "withheld_counts")
    assert ("agency's mark" in warning) == bool(mark)
    result = ebdask.shrink(path, **options, withheld="1-9")
    found = result.to_pandas()
    assert found.estimate.isna().tolist() == is_withheld.tolist()
    assert found.status.eq("ok").all()
    top = result.select(top=400)
    assert top.corrected_lower < top.corrected_total < top.corrected_upper < 2 * top.claimed_total


def test_counts_that_are_missing_at_random_are_not_called_withheld():
    table = worlds.overdispersed_counts(600, np.random.default_rng(0), 3).table
    table["events"] = table.events.mask(table.index % 20 == 0)
    result = ebdask.shrink(table, events="events", exposure="exposure", **QUICK)
    assert "withheld_counts" not in codes(result)


@pytest.mark.parametrize("name", ["skewed means, with sizes", "survey totals"])
def test_errors_that_follow_their_estimates_no_longer_bias_the_total(name):
    world = drawn(name, 1000)
    result = world.run()
    found = result.to_pandas()
    assert found.posterior_mean.sum() == pytest.approx(found.truth.sum(), rel=0.05)
    assert found.lower.min() >= 0
    assert any("follow the noise" in note for note in result.summary["notes"])
    as_stated = world.run(folds=1, **QUICK).to_pandas()
    assert "'prior'" in message(world.run(prior="heavy_tailed", **QUICK), "se_from_estimate")
    # The raw total is unbiased, and shares the noise of both.
    assert found.posterior_mean.sum() == pytest.approx(found.estimate.sum(), rel=0.015)
    assert as_stated.posterior_mean.sum() < 0.97 * found.estimate.sum()


def test_a_correlation_has_fishers_variance_and_not_its_own():
    world = drawn("correlations")
    found = world.run(**QUICK).to_pandas()
    np.testing.assert_allclose(found.se, (world.table["count"] - 3) ** -0.5)
    np.testing.assert_allclose(found.estimate, world.table.z)
    assert "se_from_estimate" in codes(world.run(is_corrected=False, scale="fisher", **QUICK))


COUNTS = {"events": "k", "exposure": "n"}


@pytest.mark.parametrize(
    ("options", "says"),
    [
        (worlds.STATED | {"dispersion": 0}, "positive number"),
        (worlds.STATED | {"dispersion": "z"}, "must be positive"),
        (worlds.STATED | {"selected_by": "p > 0.05"}, "a rule such as"),
        (worlds.STATED | {"selected_by": "abs(z) < 2"}, "a rule such as"),
        (worlds.STATED | {"selected_by": "z > 2", "dispersion": "estimate"}, "cannot show"),
        (worlds.STATED | {"selected_by": "z > 2", "interval": "robust"}, "robust intervals"),
        (worlds.STATED | {"selected_by": "z > 2", "sequential": True}, "'sequential'"),
        (worlds.STATED | {"selected_by": "abs(estimate) > 2", "scale": "log"}, r"abs\(\) only"),
        (
            worlds.STATED | {"selected_by": "z > 2", "control": "estimate=x1,se=x2"},
            "Give the lifts",
        ),
        (worlds.STATED | {"withheld": "1-9"}, "is for counts"),
        (COUNTS | {"withheld": "9-1"}, "such as '1-9'"),
        (COUNTS | {"selected_by": "z > 2"}, "stated noise"),
        (COUNTS | {"allocation": "equal"}, "needs a control"),
        (worlds.STATED | {"allocation": "equal", "control": "estimate=x1,se=x2"}, "arm's size"),
    ],
)
def test_what_makes_no_sense_is_refused(options, says):
    with pytest.raises(ebdask.InputError, match=says):
        ebdask.shrink(make_table(50).assign(k=1, n=2), **options)
