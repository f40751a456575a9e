"""Write the runs that every later version must read: `python -m tests.io.store.stored_runs`.

Run it only for a format version that has not been released, and never edit older ones.
"""

import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.linear_model import Ridge

import ebdask
from ebdask.base.summary import FORMAT_VERSION

FOLDER = Path(__file__).with_name("stored")
ROWS, KEPT_ROWS = 900, 24
COMMON = {"id": "id", "covariates": ["x", "w", "kind", "team"], "folds": 2}
NOISE = {"estimate": "z", "se": "se"}
RUNS = {
    "auto": NOISE | {"prior": "varying"},
    "xgboost": NOISE
    | {
        "learner": "xgboost",
        "prior": "heavy_tailed",
        "learner_params": {"max_depth": 2, "n_estimators": 5},
    },
    "knn": NOISE | {"learner": "knn", "prior": "normal"},
    "mean": {"estimate": "z", "sd": "sd", "count": 4, "learner": "mean", "prior": "sparse"},
    "rates": {"successes": "successes", "trials": "trials", "learner": "linear"},
    "custom": NOISE | {"learner": Ridge(), "covariates": ["x", "w"], "prior": "normal"},
    # A table that exceeds its sample gets the large-table model.
    "large": NOISE | {"max_train_rows": 800},
    "classical": {"estimate": "z", "margin": "sd", "margin_level": 0.9, "interval": "robust"}
    | {"learner": "linear", "folds": 1, "criterion": "reml"},
    "varying_rates": {"successes": "successes", "trials": 200, "learner": "mean"}
    | {"prior": "varying"},
    "counts": {"events": "successes", "exposure": "trials", "learner": "linear", "prior": "sparse"},
    "ratios": {"estimate": "ratio", "se": "se", "df": 5, "scale": "log", "learner": "linear"}
    | {"prior": "normal"},
    # A weak covariate leaves the prior means in doubt.
    "count_alone": {"estimate": "mean", "count": "count", "learner": "knn", "covariates": "w"}
    | {"learner_params": {"k": 3}},
    "no_signal": {"estimate": "noise", "se": 1, "learner": "mean"},
    "symmetric": NOISE | {"symmetric": True, "sequential": True},
    "lists": NOISE | {"covariates": "pair", "tags": "labels"},
    "shaped_rates": {"successes": "successes", "trials": "trials", "learner": "mean"}
    | {"prior": "nonparametric"},
    "experiments": {"successes": "successes", "trials": "trials", "learner": "linear"}
    | {"id": ["test", "arm"], "group": "test", "control_arm": "arm=0", "lift": "relative"}
    | {"metric": "metric", "noise_correlation": 0.3, "prior": "heavy_tailed"},
    "dispersed": {"estimate": "mean", "se": "root", "dispersion": "estimate", "learner": "linear"},
    "selected": NOISE | {"estimate": "ratio", "selected_by": "estimate > 0", "learner": "linear"},
    "withheld": {"events": "shown", "exposure": "trials", "withheld": "1-24", "learner": "linear"},
    "skewed": {"estimate": "amount", "sd": "amount_sd", "count": "count", "learner": "mean"},
    "contest": NOISE
    | {"id": ["test", "arm"], "group": "test", "metric": "metric", "better": "lower"}
    | {"learner": "linear", "prior": "normal"},
    "panel": {"successes": "successes", "trials": "trials", "learner": "mean"}
    | {"unit": "test", "time": "day", "window": 2},
    "ranked": NOISE | {"learner": "linear", "ranks": True},
    "segments": {"estimate": "lift", "se": 1, "learner": "mean", "unit": "test"},
}


def experiments():
    random = np.random.default_rng(0)
    x, w = random.uniform(-2, 2, (2, ROWS))
    kind, team = random.integers(3, size=ROWS), random.integers(60, size=ROWS)
    mean = np.sin(2 * x * w) + 2 * (x > 0.5) * (w > 0) + kind + random.normal(0, 0.7, 60)[team]
    truth = mean + random.normal(0, np.where(w > 0, 1.2, 0.1))
    se = random.uniform(0.2, 0.4, ROWS)
    table = pa.table(
        {
            "id": np.arange(ROWS),
            "x": x,
            "w": w,
            "kind": pa.array(["añil", "北京", "plain"]).take(kind),
            "team": [f"team-{index}" for index in team],
            "z": truth + se * random.standard_normal(ROWS),
            "se": se,
            "sd": 2 * se * np.sqrt(random.chisquare(3, ROWS) / 3),
            "trials": np.full(ROWS, 200),
            "successes": random.binomial(200, 1 / (1 + np.exp(2 - truth / 3))),
        }
    )
    count = random.integers(1, 30, ROWS)
    mean = np.where(np.arange(ROWS) % 20 == 3, -999, random.normal(truth, 4 / np.sqrt(count)))
    further = {"ratio": np.exp(table["z"]), "count": count, "mean": mean}
    test, arm, metric = np.unravel_index(np.arange(ROWS), (ROWS // 6, 3, 2))
    further |= {"test": test, "arm": arm, "metric": metric}
    labels = [f"kind {k}|arm {a}" for k, a in zip(kind, arm, strict=True)]
    further |= {"pair": list(np.column_stack([x, w])), "labels": labels}
    further |= {"noise": random.standard_normal(ROWS), "root": count**-0.5}
    successes, amounts = table["successes"].to_numpy(), [random.lognormal(0, 1.5, n) for n in count]
    further |= {"shown": np.where(successes < 25, np.nan, successes)}
    further |= {"amount": list(map(np.mean, amounts)), "amount_sd": list(map(np.std, amounts))}
    levels = 3 * random.standard_normal(ROWS) * (random.random(ROWS) < 0.3)
    further |= {"day": np.arange(ROWS) % 6, "lift": levels[test] + random.standard_normal(ROWS)}
    for name, values in further.items():
        table = table.append_column(name, pa.array(values))
    return table


def main():
    folder, table = FOLDER / f"format-{FORMAT_VERSION}", experiments()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    pq.write_table(table[:KEPT_ROWS], folder / "input.parquet")
    for name, options in RUNS.items():
        fit = ebdask.shrink(table, **(COMMON | options))
        # A scoring saves the whole model beside a few rows, which keeps the folder small.
        with patch("ebdask.report.page.render_page", return_value=""):
            fit.model.score(table[:KEPT_ROWS]).write(folder / name)


if __name__ == "__main__":
    main()
