"""Tables of a few rows with a linear truth, where the Fay-Herriot model is hard to beat."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipelines.tasks import Task


@dataclass(frozen=True)
class Linear:
    covariates: int
    prior_variance: float

    def draw(self, rows: int, seed: int) -> Task:
        """σ runs from 0.55 to 1.8. The loss is expected given the estimates, which steadies it."""
        random = np.random.default_rng([seed, rows, self.covariates])
        x, se = random.normal(size=(self.covariates, rows)), np.exp(random.uniform(-0.6, 0.6, rows))
        mean = 1 + 1.5 * x.sum(axis=0)
        truth = random.normal(mean, np.sqrt(self.prior_variance))
        z, shrinkage = random.normal(truth, se), se**2 / (self.prior_variance + se**2)
        oracle, least = z - shrinkage * (z - mean), self.prior_variance * shrinkage
        columns = {f"x{i + 1}": values for i, values in enumerate(x)}
        table = pd.DataFrame(
            {"id": seed * rows + np.arange(rows), "z": z, "se": se, "truth": truth}
        )
        return Task(table.assign(**columns), list(columns), lambda e: (e - oracle) ** 2 + least)
