"""Small runs that are hard to draw."""

import numpy as np
import pandas as pd

import ebdask

OPTIONS = {"id": "id", "estimate": "z", "se": "se", "covariates": ["x", "idle"]}


def table(rows=400, seed=0):
    random = np.random.default_rng(seed)
    x, se = random.normal(size=rows), np.exp(random.normal(0, 0.5, rows))
    z = 2 * x + random.normal(size=rows) + se * random.normal(size=rows)
    return pd.DataFrame(
        {"id": range(rows), "z": z, "se": se, "x": x, "idle": random.normal(size=rows)}
    )


def fit(data, **options):
    return ebdask.shrink(data, **OPTIONS | {"learner": "linear"} | options)


def changed(**columns):
    return fit(table().assign(**columns))


def scaled(factor):
    return changed(z=lambda t: t.z * factor, se=lambda t: t.se * factor)


def rates():
    data = table().assign(n=np.arange(400) + 20)
    data["k"] = np.random.default_rng(1).binomial(data.n, 1 / (1 + np.exp(3 - data.z / 4)))
    return fit(data, estimate=None, se=None, successes="k", trials="n")


def withheld():
    data = table().assign(k=lambda t: np.random.default_rng(1).poisson(8 * np.exp(t.x / 2)), n=100)
    data["k"] = data.k.mask(data.k.between(1, 4))
    return fit(data, estimate=None, se=None, events="k", exposure="n", withheld="1-4")


ODD_RUNS = {
    "no_covariates": lambda: fit(table(), covariates=[], id=[]),
    "equal_variances": lambda: fit(table(), se=1.0),
    "tiny": lambda: scaled(1e-12),
    "huge": lambda: scaled(1e12),
    "offset": lambda: changed(z=lambda t: t.z + 1e9),
    "wide_noise": lambda: changed(se=np.logspace(-7, 3, 400)),
    "constant": lambda: changed(z=3.0),
    "all_exact": lambda: changed(se=0.0),
    "exact_and_missing": lambda: changed(
        se=lambda t: t.se.where(t.id % 4 != 0, 0), z=lambda t: t.z.where(t.id % 5 != 0)
    ),
    "ten_rows": lambda: fit(table(10)),
    "one_fold": lambda: fit(table(), folds=1),
    "hundred_folds": lambda: fit(table(), folds=100),
    "rates": rates,
    "sequential": lambda: fit(table(), sequential=True),
    "selected": lambda: fit(table().query("abs(z) > se"), selected_by="abs(z) > 1"),
    "withheld": withheld,
    "symmetric": lambda: fit(table(), symmetric=True),
    "negative_risk": lambda: changed(se=lambda t: 5 * t.se),
    "gross_outlier": lambda: changed(z=lambda t: t.z.where(t.id != 7, 1e8)),
    "scored": lambda: fit(table()).model.score(table(seed=1)),
    "scored_without_data": lambda: fit(table()).model.score(table(20).assign(z=np.nan)),
    "scored_one_row": lambda: fit(table()).model.score(table(1)),
}
