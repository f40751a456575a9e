"""Signs rest on evidence: averaged priors, shared levels, `symmetric` and `sequential`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ebdask
from ebdask.model.priors.average import Average
from ebdask.model.priors.mixture import Mixture
from ebdask.model.priors.sample import Candidate
from pipelines.benchmarks import broken_worlds as broken
from pipelines.benchmarks.broken_worlds import Case
from pipelines.benchmarks.probabilities import discoveries
from tests.model.rows import noisy, sample_of
from tests.tables import codes, fit, make_table

pytestmark = pytest.mark.usefixtures("one_thread")


def random(seed=0):
    return np.random.default_rng([seed, 12])


def test_half_nulls_beside_heavy_tails_keep_their_share():
    cases = [Case(broken.mostly_null(4000, random(seed), 0.5, tails=True)) for seed in range(8)]
    chosen, false = np.sum([discoveries(case.run(learner="mean")) for case in cases], axis=0)
    sparse = sum(discoveries(case.run(learner="mean", prior="sparse"))[0] for case in cases)
    assert false < 0.07 * chosen
    assert chosen > 0.9 * sparse


def test_an_average_of_mixtures_has_the_average_of_their_likelihoods():
    rows = noisy(random().normal(0, 1, 50), mean=np.linspace(-1, 1, 50))
    parts = [
        (0.5, Mixture.single(1.0)),
        (0.3, Mixture(np.array([0.6, 0.4]), np.array([0, 2.0]), np.array([0.3]), 2.5, True)),
        (0.2, Mixture(np.array([0.1, 0.9]), np.array([0, 1.0]), np.array([0, -1.0]), 1.0, True)),
    ]
    expected = sum(weight * np.exp(part.row_log_likelihoods(rows)) for weight, part in parts)
    assert np.exp(Mixture.average(parts).row_log_likelihoods(rows)) == pytest.approx(expected)


def test_a_candidate_gains_its_weight_without_a_jump():
    sample = sample_of(noisy(random().normal(0, 1, 300)))
    normal = sample.one_component
    twice = Mixture(np.full(2, 0.5), np.repeat(normal.mixture.variances, 2))
    weights = [
        Average.of(sample)
        .including(normal, Candidate(twice, sample.rows, optimism=-gain, kind="heavy_tailed"))
        .kinds.get("heavy_tailed", 0)
        for gain in np.linspace(0, 7, 141)
    ]
    assert (weights[0], weights[-1]) == (0, 1)
    assert 0 <= np.diff(weights).min() <= np.diff(weights).max() < 0.03


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(("neighbours", "level"), [(0.9, 0), (0.99, 0), (0, 0.1), (0, -0.25)])
def test_noise_that_rows_share_makes_no_discoveries(neighbours, level, symmetric):
    table = broken.correlated_nulls(3000, random(), neighbours, 0)
    result = Case(table.assign(z=table.z + level * table.se)).run(symmetric=symmetric)
    assert discoveries(result)[0] <= 30


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("name", "estimate", "se"),
    [("ld_null_locus", "z", "se"), ("yeast_null_1", "log2FoldChange", "lfcSE")],
)
def test_real_null_tables_make_no_discoveries(data_folder, name, estimate, se, symmetric):
    table = pd.read_csv(data_folder / "genomics" / f"{name}.csv")
    result = ebdask.shrink(table, estimate=estimate, se=se, symmetric=symmetric)
    assert result.select(false_sign_rate=0.05, direction="both").count <= 0.01 * len(table)


def test_a_real_common_effect_still_selects():
    assert discoveries(Case(broken.measured(np.full(2000, 0.6), random())).run()) == (2000, 0)


def test_symmetric_ignores_how_the_signs_were_chosen():
    table = broken.mostly_null(3000, random(), 0.8)
    sign = np.sign(table.z)
    given = Case(table).run(symmetric=True).to_pandas()
    oriented = Case(table.assign(z=sign * table.z, truth=sign * table.truth)).run(symmetric=True)
    found = oriented.to_pandas()
    assert oriented.summary["trusted"]
    assert (found.prior_mean == 0).all()
    assert found.posterior_mean.to_numpy() == pytest.approx(sign * given.posterior_mean)
    assert found.prob_above.to_numpy() == pytest.approx(
        np.where(sign > 0, given.prob_above, given.prob_below), abs=1e-9
    )
    real = 0.2 * stats.norm.pdf(table.z, 0, np.hypot(1.5, table.se))
    real /= real + 0.8 * stats.norm.pdf(table.z, 0, table.se)
    oracle = real * table.z * 2.25 / (2.25 + table.se**2)
    errors = [np.mean((each - table.truth) ** 2) for each in (given.posterior_mean, oracle)]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_covariate_that_predicts_the_nulls_is_not_useless(symmetric):
    x, idle = random().random((2, 4000))
    truth = random(1).normal(0, 2.5, 4000) * (random(2).random(4000) < 0.6 * x**3)
    case = Case(broken.measured(truth, random(3)).assign(idle=idle, x=x))
    result = case.run(covariates=["idle", "x"], symmetric=symmetric, learner="linear")
    assert codes(result) == []
    assert result.summary["leading_covariate"] == "x"
    assert discoveries(result)[0] > 1.15 * discoveries(case.run(symmetric=symmetric))[0]


def test_sequential_gives_the_posterior_that_ignores_the_stopping():
    case = broken.stopped_early(3000, random(), peeking=1)
    result, table = case.run(sequential=True), case.table
    found, oracle = result.to_pandas(), table.z * 0.49 / (0.49 + table.se**2)
    assert result.summary["trusted"]
    assert result.summary["risk"]["shrunk"] == {"value": None, "se": None}
    assert found.groupby("fold").prior_mean.nunique().max() == 1
    assert np.mean((found.posterior_mean - table.truth) ** 2) < 1.02 * np.mean(
        (oracle - table.truth) ** 2
    )
    top = result.select(top=100)
    assert top.corrected_lower < top.to_pandas().truth.sum() < top.corrected_upper
    assert result.model.score(table).summary["verdict"] == result.summary["verdict"]


@pytest.mark.parametrize(
    ("options", "sentence"),
    [
        ({"successes": "k", "trials": "n", "symmetric": True}, "never negative"),
        ({"estimate": "k", "count": "n", "covariates": "n", "sequential": True}, "'n' depends"),
    ],
)
def test_combinations_without_meaning_are_refused(options, sentence):
    with pytest.raises(ebdask.InputError, match=sentence):
        ebdask.shrink(pd.DataFrame({"k": [1, 2, 3], "n": [7, 8, 9]}), **options)


@pytest.mark.parametrize("prior", ["auto", "normal", "sparse", "nonparametric"])
def test_both_options_work_with_each_prior_and_are_stored(prior, tmp_path):
    table = make_table(300).eval("z = z - mean")
    result = fit(table, symmetric=True, sequential=True, prior=prior)
    result.write(tmp_path / "run")
    model = ebdask.load_model(tmp_path / "run")
    mirrored = model.predict(table.assign(z=-table.z))
    assert mirrored.posterior_mean.to_numpy() == pytest.approx(-result.to_pandas().posterior_mean)


def test_intervals_cover_narrow_humps():
    for seed in range(3):
        truth = random(seed).choice([-2, 2], 8000) + random(seed + 5).normal(0, 0.2, 8000)
        found = Case(broken.measured(truth, random(seed + 9), 0.1)).run().to_pandas()
        assert found.truth.between(found.lower, found.upper).mean() > 0.93


def test_like_rows_have_like_shrinkage_under_a_sparse_prior():
    table = broken.mostly_null(2000, random(), 0.8).assign(se=1.0)
    found = Case(table).run(prior="sparse", learner="mean").to_pandas().query("abs(estimate) < 1")
    assert np.ptp(found.shrinkage) < 0.15


def errors_beside_a_huge_experiment(seed):
    """Of 300 small tests: with it, and alone. Its control is 1.5 standard errors too low."""
    test = np.append(np.repeat(np.arange(300), 3), np.full(3000, 300))
    arm = pd.Series(test).groupby(test).cumcount()
    truth = random(seed).normal(0, 0.7, len(test)) * (arm > 0)
    z = np.where((test == 300) & (arm == 0), -1.5, random(seed + 1).normal(truth, 1))
    table = pd.DataFrame({"test": test, "arm": arm, "z": z, "se": 1.0, "truth": truth})
    case = {"id": ["test", "arm"], "group": "test", "control_arm": "arm=0", "learner": "mean"}
    return [
        Case(rows, case).run().to_pandas()[:900].eval("(posterior_mean - truth)**2").mean()
        for rows in (table, table[:900])
    ]


def test_a_huge_experiments_control_does_not_become_everyones_prior_mean():
    beside, alone = np.mean([errors_beside_a_huge_experiment(s) for s in range(0, 12, 2)], axis=0)
    assert beside < 1.05 * alone
