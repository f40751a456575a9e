"""The scoreboard's panels: real units over time, against held-out truth."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks.tables import print_header, print_row
from pipelines.panels import PANELS, Panel, rolling_sales


def judged(panel: Panel, seed: int, window: int | None) -> dict[str, float]:
    table, options = panel.table, panel.options
    linked: dict[str, Any] = {"unit": "unit", "time": "time", "window": window}

    def shrunk(table: pd.DataFrame, **more: Any) -> pd.DataFrame:
        return ebdask.shrink(table, **options | more).to_pandas()

    result = ebdask.shrink(table, **options, **linked)
    found, as_covariate = (
        result.to_pandas(),
        shrunk(table, covariates=[*options["covariates"], "unit"]),
    )
    count, is_last = options.get("successes") or options["events"], table.time == table.time.max()
    forecasts = shrunk(table.assign(**{count: table[count].mask(is_last)}), **linked)
    # Units that are dealt out afresh in each period have nothing to share.
    random = np.random.default_rng(seed)
    dealt = table.groupby("time").unit.transform(lambda units: random.permutation(units.to_numpy()))
    shuffled = table.assign(unit=dealt)
    return {
        "error": panel.error(found.posterior_mean),
        "as covariate": panel.error(as_covariate.posterior_mean),
        "stated": result.summary["risk"]["shrunk"]["value"] or np.nan,
        "covers": panel.covers(found).mean(),
        "forecasts cover": panel.covers(forecasts)[is_last].mean(),
        "shuffled": panel.error(shrunk(shuffled, unit="unit", time="time").posterior_mean),
        "without": panel.error(shrunk(shuffled, group="unit").posterior_mean),
    }


def real_panels(data: Path, draws: int) -> None:
    titles = "error / unit as covariate", "coverage", "stated / true risk", "forecasts cover"
    print_header("panel", "rows", *titles, "shuffled units / none")
    cases = {name: (draw, None) for name, draw in PANELS.items()}
    for name, (draw, window) in (
        cases | {"five-year sales, `window=5`": (rolling_sales, 5)}
    ).items():
        panels = [draw(data, seed) for seed in range(draws)]
        mean = pd.DataFrame(judged(each, seed, window) for seed, each in enumerate(panels)).mean()
        print_row(
            name,
            f"{len(panels[0].table):,}",
            f"{mean.error / mean['as covariate']:.3f}",
            f"{mean.covers:.1%}",
            f"{mean.stated / mean.error:.2f}",
            f"{mean['forecasts cover']:.1%}",
            "" if window else f"{mean.shuffled / mean.without:.3f}",
        )
