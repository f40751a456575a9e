"""A table whose signal lies in a list of tags and in an embedding."""

import numpy as np
import pandas as pd

OPTIONS = {"id": "id", "estimate": "z", "se": "se", "covariates": ["topics", "embedding"]}


def draw(rows: int, seed: int, tags: int = 60, bend: bool = False) -> pd.DataFrame:
    """One to four tags of falling frequency, and 48 correlated dimensions. A = 1, and σ is near 1.

    With `bend`, the effect follows the embedding along two directions, and not as a line.
    """
    random = np.random.default_rng([seed, tags])
    frequency, effect = 1 / np.arange(3, tags + 3), random.normal(0, 0.8, tags)
    chosen = [
        random.choice(tags, count, replace=False, p=frequency / frequency.sum())
        for count in random.integers(1, 5, rows)
    ]
    vectors = (
        random.normal(size=(rows, 48)) / np.sqrt(np.arange(1, 49)) @ random.normal(size=(48, 48))
    )
    first, second = ((v := vectors @ random.normal(size=48)) / v.std() for _ in range(2))
    mean = 2 * np.tanh(1.5 * first) + 0.5 * second**2 if bend else 1.5 * first
    mean = mean + [effect[some].sum() for some in chosen]
    se = np.exp(random.uniform(-0.35, 0.35, rows))
    truth = random.normal(mean, 1)
    z = random.normal(truth, se)
    table = pd.DataFrame({"id": range(rows), "z": z, "se": se, "truth": truth})
    return table.assign(
        oracle=mean + (z - mean) / (1 + se**2),
        topics=[[f"topic {tag}" for tag in some] for some in chosen],
        embedding=list(vectors.astype(np.float32)),
    )
