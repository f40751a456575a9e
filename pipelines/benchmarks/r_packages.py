"""Beside R's packages: python -m pipelines.benchmarks.r_packages DATA [--rscript PATH]"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ebdask
from pipelines.benchmarks.tables import print_header, print_row

ASHR = {"estimate": "betahat", "se": "sebetahat", "symmetric": True}
CLASSICAL = {"learner": "linear", "folds": 1, "criterion": "reml"}
DRAWS, NOT_INSTALLED = 10, 3


class AbsentError(Exception):
    """R, or the package, is not installed."""


def fitted_in_r(rscript: str, package: str, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The package's results, and its version."""
    if shutil.which(rscript) is None:
        raise AbsentError(rscript)
    with tempfile.TemporaryDirectory() as folder:
        given, written = Path(folder, "table.csv"), Path(folder, "fit.csv")
        table.to_csv(given, index=False)
        command = [rscript, Path(__file__).with_suffix(".R"), package, given, written]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode == NOT_INSTALLED:
            raise AbsentError(package)
        done.check_returncode()
        return pd.read_csv(written), done.stdout


def sparse_effects(seed: int, rows: int = 5_000) -> pd.DataFrame:
    generator = np.random.default_rng(seed)
    truth = generator.normal(0, 2, rows) * (generator.random(rows) < 0.2)
    se = generator.uniform(0.5, 1.5, rows)
    estimate = truth + se * generator.normal(size=rows)
    return pd.DataFrame({"betahat": estimate, "sebetahat": se, "truth": truth, "truth_se": 0})


def beside_ashr(rscript: str, data: Path) -> None:
    names = {"log2FoldChange": "betahat", "lfcSE": "sebetahat"}
    yeast = [pd.read_csv(data / f"genomics/yeast_3v3_{n}.csv").rename(columns=names) for n in "12"]
    cases = {"80% nulls": [sparse_effects(seed) for seed in range(DRAWS)], "yeast": yeast}
    fits = {n: [fitted_in_r(rscript, "ashr", table) for table in each] for n, each in cases.items()}
    titles = "correlation of means", "error / ashr's", "selected", "by ashr", "by both"
    print_header(f"beside ashr {fits['yeast'][0][1]}", "prior", *titles, "false signs", "ashr's")
    for name, tables in cases.items():
        for prior in ("sparse", "auto"):
            pairs = zip(tables, fits[name], strict=True)
            mean = pd.DataFrame(_compared(table, fit, prior) for table, (fit, _) in pairs).mean()
            print_row(
                name,
                f"`{prior}`",
                f"{mean.correlation:.4f}",
                f"{mean.error / mean.their_error:.3f}",
                *(f"{count:,.0f}" for count in (mean.chosen, mean.their_chosen, mean.both)),
                f"{mean.wrong / mean.chosen:.1%}",
                f"{mean.their_wrong / mean.their_chosen:.1%}",
            )


def _compared(table: pd.DataFrame, ashr: pd.DataFrame, prior: str) -> dict[str, float]:
    result = ebdask.shrink(table, **ASHR, prior=prior)
    ours = result.to_pandas().posterior_mean
    chosen = table.index.isin(result.select(false_sign_rate=0.05, direction="both").to_pandas().row)
    fits = {"": (ours, chosen), "their_": (ashr.PosteriorMean, ashr.svalue <= 0.05)}
    found = {
        "correlation": ours.corr(ashr.PosteriorMean),
        "both": (chosen & fits["their_"][1]).sum(),
    }
    for whose, (means, is_chosen) in fits.items():
        found[f"{whose}error"] = ((means - table.truth) ** 2 - table.truth_se**2).mean()
        found[f"{whose}chosen"] = is_chosen.sum()
        found[f"{whose}wrong"] = (means * table.truth <= 0)[is_chosen].sum()
    return found


def beside_metafor(rscript: str, studies: int = 40) -> None:
    gaps, widths, version = [], [], ""
    for generator in map(np.random.default_rng, range(DRAWS)):
        year, variance = generator.integers(0, 30, studies), generator.uniform(0.01, 0.1, studies)
        effect = generator.normal(0.01 * year, np.sqrt(0.05 + variance))
        table = pd.DataFrame({"yi": effect, "vi": variance, "year": year})
        theirs, version = fitted_in_r(rscript, "metafor", table)
        options = {"estimate": "yi", "variance": "vi", "covariates": "year", **CLASSICAL}
        ours = ebdask.shrink(table, **options).to_pandas()
        columns = ours[["posterior_mean", "prior_mean", "prior_variance"]].to_numpy()
        gaps.append(np.abs(columns - theirs[["pred", "fitted", "tau2"]].to_numpy()).max(axis=0))
        widths.append(((ours.upper - ours.lower) / (theirs["pi.ub"] - theirs["pi.lb"])).mean())
    titles = "predictions", "fitted values", "τ²", "width of intervals / metafor's"
    print_header(f"beside metafor {version}", *titles)
    print_row("greatest gap", *(f"{g:.0e}" for g in np.max(gaps, axis=0)), f"{np.mean(widths):.2f}")


def beside_the_milk_reference(data: Path) -> None:
    table, reference = (pd.read_csv(data / f"small-area/milk{n}.csv") for n in ("", "_reference"))
    options = {"covariates": "MajorArea", "categorical": "MajorArea", **CLASSICAL}
    ours = ebdask.shrink(table, estimate="yi", se="SD", **options).to_pandas()
    ratios = ours.posterior_sd**2 / reference.mse_REML
    print_header("milk, 43 areas", "least", "greatest")
    print_row("`posterior_sd`² / mean squared error", f"{ratios.min():.2f}", f"{ratios.max():.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("--rscript", default="Rscript", help="an Rscript with ashr and metafor")
    arguments = parser.parse_args()
    for compare, more in ((beside_ashr, [arguments.data]), (beside_metafor, [])):
        try:
            compare(arguments.rscript, *more)
        except AbsentError as absent:
            print(f"\nSkipped a comparison, since {absent} is not installed.")
    beside_the_milk_reference(arguments.data)


if __name__ == "__main__":
    main()
