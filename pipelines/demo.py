"""Shrink simulated A/B tests, and compare with the truth: python -m pipelines.demo DIR"""

import subprocess
import sys
import tempfile
from pathlib import Path

import ebdask

ROWS = 300_000
OPTIONS = (
    "--id experiment_id --estimate lift --se lift_se --keep true_lift "
    "--covariates country,surface,team,started,is_mobile,traffic,x*"
)


def command(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "ebdask", *map(str, words)], check=True)


def main(output: Path) -> None:
    with tempfile.TemporaryDirectory() as lake:
        command("simulate", lake, "--rows", ROWS)
        command("run", lake, output, "--overwrite", *OPTIONS.split())
    rows = ebdask.read(output).to_pandas()
    raw, shrunk = (
        ((rows[name] - rows.true_lift) ** 2).mean() for name in ("estimate", "posterior_mean")
    )
    covered = rows.true_lift.between(rows.lower, rows.upper).mean()
    print(
        f"\nTrue squared error: {raw:.3f} raw, {shrunk:.3f} shrunken ({1 - shrunk / raw:.0%} less)."
    )
    print(f"The 95% intervals hold {covered:.1%} of the true effects.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo"))
