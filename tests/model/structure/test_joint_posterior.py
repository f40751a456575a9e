"""The pure functions, against plain linear algebra and against simulation."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from ebdask.model.noise.scales import RELATIVE, relative_slope
from ebdask.model.structure.correlations import fit_factors, given_loadings
from ebdask.model.structure.gaussian.best import normal_stand_in, probability_best
from ebdask.model.structure.gaussian.joint import Covariance, by_factors, by_matrix
from ebdask.model.structure.grids import metric_grids


def in_full(part, experiment):
    loadings, shared, own = (
        part.loadings[experiment],
        part.shared[:, experiment],
        part.own[:, experiment],
    )
    between, arms = loadings @ loadings.T, len(own)
    np.fill_diagonal(between, 1)
    same_arm = np.kron(np.eye(arms), np.ones_like(between))
    return np.tile(between, (arms, arms)) * (
        np.outer(shared, shared) + same_arm * np.outer(own, own)
    )


@pytest.mark.parametrize("solve", [by_matrix, by_factors])
@pytest.mark.parametrize(
    ("arms", "metrics", "ranks"), [(4, 1, (0, 0)), (1, 5, (2, 1)), (3, 4, (2, 1)), (2, 3, (0, 2))]
)
def test_both_solvers_give_the_textbook_posterior(solve, arms, metrics, ranks):
    random, shape = np.random.default_rng(0), (arms, 6, metrics)
    is_observed = random.random(shape) < 0.8
    is_observed[0, :, 0] = True
    effects, noise = (
        Covariance(
            *random.uniform(0.2, 1, (2, *shape)) * mask,
            random.uniform(-0.6, 0.6, (6, metrics, rank)),
        )
        for mask, rank in zip((1, is_observed), ranks, strict=True)
    )
    residual = random.standard_normal(shape) * is_observed
    found = solve(residual, is_observed, effects, noise)
    for experiment in range(6):
        prior, seen = in_full(effects, experiment), is_observed[:, experiment].ravel()
        total = (prior + in_full(noise, experiment))[np.ix_(seen, seen)]
        gain, observed = (
            prior[:, seen] @ np.linalg.inv(total),
            residual[:, experiment].ravel()[seen],
        )
        covariance = prior - gain @ prior[seen]
        sd = np.sqrt(np.diag(covariance))
        across_arms = np.kron(1 - np.eye(arms), np.eye(metrics)) * covariance / np.outer(sd, sd)
        assert found.mean[:, experiment].ravel() == pytest.approx(gain @ observed)
        assert found.variance[:, experiment].ravel() == pytest.approx(sd**2)
        assert found.correlation_sums[:, experiment].ravel() == pytest.approx(
            across_arms.sum(axis=1)
        )
        density = (
            multivariate_normal(cov=total).logpdf(observed) + seen.sum() * np.log(2 * np.pi) / 2
        )
        assert found.log_likelihood[experiment] == pytest.approx(density)


@pytest.mark.slow
@pytest.mark.parametrize("arms", [1, 2, 3, 6, 40])
def test_prob_best_is_the_share_of_draws_that_each_arm_wins(arms):
    random = np.random.default_rng(arms)
    for _ in range(8):
        mean, sd = random.normal(0, 0.7, arms), np.exp(random.normal(0, 0.3, arms))
        loading = random.uniform(0.4, 0.7) / sd * sd.min() + random.uniform(0, 0.1, arms)
        common, own = random.standard_normal((200_000, 1)), random.standard_normal((200_000, arms))
        draws = mean + sd * (loading * common + np.sqrt(1 - loading**2) * own)
        won = np.bincount(np.pad(draws, [(0, 0), (1, 0)]).argmax(axis=1), minlength=arms + 1)
        of_arms, [of_control] = probability_best(np.zeros(arms, int), mean, sd, loading, 1)
        assert [of_control, *of_arms] == pytest.approx(won / 200_000, abs=0.01)


def test_prob_best_with_known_lifts():
    mean, sd = np.array([1, 0, 2, -1, -3.0]), np.array([0, 1, 0, 0, 0.0])
    of_arms, of_controls = probability_best(np.array([0, 0, 1, 1, 2]), mean, sd, np.zeros(5), 3)
    assert of_arms == pytest.approx([0.841, 0.159, 1, 0, 0], abs=0.003)
    assert of_controls == pytest.approx([0, 0, 1], abs=0.003)


def test_a_stand_in_keeps_a_normal_mean_and_any_sign_probability():
    found = normal_stand_in(
        np.array([1, 0.3, 50]), np.array([1, 1, 1.0]), np.array([0.8413447, 0.0227501, 1])
    )
    assert found == pytest.approx([1, -2, 50], abs=1e-5)


def test_grids_hold_every_row_once_and_never_mix_experiments():
    random = np.random.default_rng(0)
    cells = np.unique(random.integers([30, 70, 12], size=(6000, 3)), axis=0)
    experiment, arm, metric = random.permutation(cells).T
    grids = metric_grids(experiment.astype(np.uint64), arm.astype(np.uint64), metric, most_arms=24)
    placed = np.concatenate([grid.rows[grid.rows >= 0] for grid in grids])
    assert sorted(placed) == list(range(len(cells)))
    for grid in grids:
        for values, axes in ((experiment, (0, 2)), (arm, 2), (metric, 0)):
            held = np.ma.masked_where(grid.rows < 0, values[grid.rows])
            assert np.all((held.max(axis=axes) == held.min(axis=axes)).filled(True))


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_factors_recover_a_low_rank_correlation_from_noisy_pairs(rank):
    random, pairs = np.random.default_rng(rank), 1 - np.eye(40)
    loadings = random.uniform(-0.55, 0.55, (40, rank))
    noise = random.standard_normal((5, 40, 40))
    scores = (100 * loadings @ loadings.T + 50**0.5 * (noise + noise.transpose(0, 2, 1))) * pairs
    found = fit_factors(scores, np.tile(100 * pairs, (5, 1, 1))).loadings
    assert found.shape[1] == rank
    # Each pair alone would be off by 0.045.
    assert np.std((found @ found.T - loadings @ loadings.T) * pairs) < 0.02


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0.4, [0.4] * 3),
        (-0.3, [-0.3] * 3),
        (0, [0] * 3),
        ({"c": {"a": -0.5, "gone": 0.2}}, [0, -0.5, 0]),
    ],
)
def test_given_noise_correlations_are_kept_exactly(given, expected):
    loadings = given_loadings(given, ["a", "b", "c", "gone"], ["a", "b", "c"])
    assert (loadings @ loadings.T)[np.triu_indices(3, 1)] == pytest.approx(expected)
    assert np.all(np.sum(loadings**2, axis=1) < 1)


def test_the_scale_of_relative_lifts_is_a_logarithm_that_passes_through_zero():
    lifts = np.array([-3, -1, -0.8, -0.5, 0, 0.1, 9])
    working = RELATIVE.working(lifts)
    assert working[3:] == pytest.approx(np.log1p(lifts[3:]))
    assert RELATIVE.reported(working) == pytest.approx(lifts)
    slope = (RELATIVE.reported(working + 1e-6) - lifts) / 1e-6
    assert relative_slope(working) == pytest.approx(slope, rel=1e-4)
    mean, sd = RELATIVE.reported_moments(np.array(0.2), np.array(0.1))
    assert (1 + mean, sd) == pytest.approx(
        np.exp(0.205) * np.array([1, np.expm1(0.01) ** 0.5]), rel=1e-4
    )
