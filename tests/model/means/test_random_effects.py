import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from ebdask.model.means.auto.kernel import _deviance
from ebdask.model.means.auto.random_effects import Factor, MixedModel
from ebdask.model.numerics.smooth import Examples


def test_crossed_effects_match_the_dense_bayes_rule():
    random = np.random.default_rng(0)
    codes = np.array([random.integers(150, size=1500), random.integers(60, size=1500)])
    true = random.normal(0, 2, 150)[codes[0]] + random.normal(0, 0.7, 60)[codes[1]]
    variance = random.uniform(0.5, 2, 1500)
    y = random.normal(true, np.sqrt(1 + variance))
    examples = Examples(y, variance, np.zeros(1500), np.empty((0, 1500)), codes)
    model = MixedModel(examples, [Factor((0,), 150), Factor((1,), 60)], prior_variance=5.0)
    model.estimate_variances(y, seed=0)
    [effects] = model.effects(y[None], model.weight[None])

    covariance = 4 * (codes[0] == codes[0, :, None]) + 0.49 * (codes[1] == codes[1, :, None])
    oracle = covariance @ np.linalg.solve(covariance + np.diag(1 + variance), y)
    assert model.prior_variance == pytest.approx(1, abs=0.25)
    assert np.mean((effects.predict(examples) - oracle) ** 2) < 0.01 * np.mean((oracle - true) ** 2)


def test_the_kernel_deviance_has_the_right_gradient():
    random = np.random.default_rng(0)
    data = random.uniform(-1, 1, (40, 3)), random.normal(size=40), np.ones(40), np.zeros(5)
    point = random.normal(0, 0.5, 5)

    def exact(logs):
        distance = np.sqrt(5) * cdist(*[data[0] * np.exp(logs[:3])] * 2)
        kernel = (1 + distance + distance**2 / 3) * np.exp(-distance) + 1e-4 * np.eye(40)
        covariance = np.exp(logs[3]) * kernel + np.exp(logs[4]) * np.eye(40)
        log_likelihood = multivariate_normal(cov=covariance).logpdf(data[1]) + 20 * np.log(
            2 * np.pi
        )
        return logs @ logs / 4 - log_likelihood

    value, gradient = _deviance(point, *(part.astype(np.float32) for part in data))
    assert value == pytest.approx(exact(point), abs=1e-4)
    assert gradient == pytest.approx(approx_fprime(point, exact, 1e-7), abs=1e-4)
