"""Cross-validation inside a fold's training rows, for each kind of model in the stack."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from ebdask.base.arrays import Floats, Mask
from ebdask.model.means.auto.kernel import GaussianProcess
from ebdask.model.means.auto.random_effects import LevelEffects, MixedModel
from ebdask.model.numerics.ridge import Gram, sums_without_each
from ebdask.model.numerics.smooth import Examples, SmoothModel

Linear = TypeVar("Linear", SmoothModel, GaussianProcess)
#: A model with less weight than this is not worth its predictions.
LEAST_WEIGHT = 0.02
#: Enough to place each weight to about a tenth, at worst.
BOOTSTRAP_DRAWS = 30
#: The log-likelihood that the stack must gain for even odds. Its shares and some of its tuning come
#: from the rows that judge it, and each such parameter flatters it by about 1 (Akaike, 1974).
STACK_COST = 3.0


@dataclass(frozen=True)
class Splits:
    """Masks of held-out rows. They do not overlap, and on a large table do not cover every row."""

    masks: Sequence[Mask]

    def held_out(self, values: Floats | Sequence[Floats]) -> Floats:
        """The held-out rows' values, from one array or from one for each split."""
        by_split = [values] * len(self.masks) if isinstance(values, np.ndarray) else values
        return np.concatenate([v[mask] for v, mask in zip(by_split, self.masks, strict=True)])

    def refit(
        self, model: Linear, examples: Examples, weight: Floats
    ) -> tuple[Linear, list[Linear]]:
        """The fit to all rows, and the fit without each split."""
        masks = [*self.masks, ~np.any([np.zeros(len(examples), bool), *self.masks], axis=0)]
        grams = [model.summarise(examples.take(mask), weight[mask]) for mask in masks]
        if not self.masks:
            return model.refit(grams[0]), []
        *without, _, whole = sums_without_each(grams)
        return model.refit(whole), [model.refit(gram) for gram in without]

    def predict(self, models: Sequence[Linear], examples: Examples) -> Floats:
        """For the held-out rows, from a model for each split."""
        pairs = zip(models, self.masks, strict=True)
        return np.concatenate([model.predict(examples.take(mask)) for model, mask in pairs])


def cross_fit_levels(
    mixed: MixedModel, examples: Examples, residual: Floats, weight: Floats
) -> tuple[LevelEffects, Floats]:
    """The effects from all rows that have weight, and each row's from the other inner parts."""
    parts = np.unique(examples.inner_part[weight > 0])
    weights = weight * (examples.inner_part != np.append(parts, -1)[:, None])
    *by_part, levels = mixed.effects(residual[None], weights)
    held_out = levels.each(examples)
    for part, effects in zip(parts, by_part, strict=True):
        mask = examples.inner_part == part
        held_out[:, mask] = effects.each(examples.take(mask))
    return levels, held_out


def earned_shares(
    predictions: dict[str, Floats], simplest: str, y: Floats, weight: Floats, seed: int
) -> dict[str, float]:
    """The simplest model and the stack, averaged by how likely each makes the held-out rows."""
    shares = stacking_weights(predictions, y, weight, seed)
    stacked = sum(share * predictions[name] for name, share in shares.items())
    simple, stack = (weight @ (y - p) ** 2 + 1e-300 for p in (predictions[simplest], stacked))
    trust = float(expit(len(y) / 2 * np.log(simple / stack) - STACK_COST))
    shares = {name: trust * share for name, share in shares.items()}
    return _without_slight(shares | {simplest: shares.get(simplest, 0) + 1 - trust})


def stacking_weights(
    predictions: dict[str, Floats], y: Floats, weight: Floats, seed: int
) -> dict[str, float]:
    """Non-negative least squares, averaged over a Bayesian bootstrap so that near ties share."""
    design = np.array(list(predictions.values()), np.float64)
    random = np.random.default_rng(seed)
    draws = []
    for _ in range(BOOTSTRAP_DRAWS):
        gram = Gram.of(design.copy(), y, weight * random.exponential(size=len(y)))
        # Two rows' worth of penalty toward equal shares keeps the weights bounded on tiny tables.
        penalty = 2 * gram.yy / len(y) + 1e-9 * np.trace(gram.xx) + 1e-12
        root = np.linalg.cholesky(gram.xx + penalty * np.eye(len(design)))
        draws.append(nnls(root.T, np.linalg.solve(root, gram.xy + penalty / len(design)))[0])
    return _without_slight(dict(zip(predictions, np.mean(draws, axis=0).tolist(), strict=True)))


def _without_slight(shares: dict[str, float]) -> dict[str, float]:
    kept = {name: share for name, share in shares.items() if share >= LEAST_WEIGHT}
    return {name: share * sum(shares.values()) / sum(kept.values()) for name, share in kept.items()}
