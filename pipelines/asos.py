"""Relative lifts of ASOS's real A/B tests, for four metrics: python -m pipelines.asos DATA DIR"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd

from pipelines.tasks import locate

FLAGS = """
--id experiment_id,variant_id --group experiment_id --metric metric_id --lift relative
--estimate mean_t --sample-variance variance_t --count count_t
--control estimate=mean_c,sample_variance=variance_c,count=count_c
"""


def last_looks(data: Path) -> pd.DataFrame:
    """Looks at one treatment share most of their noise, so only its last is kept."""
    looks = pd.read_parquet(locate(data, "asos") / "experiments.parquet")
    last = looks.groupby(["experiment_id", "variant_id"]).time_since_start.transform("max")
    return looks[looks.time_since_start == last].reset_index(drop=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data sets")
    parser.add_argument("folder", type=Path, help="for the table and the run")
    arguments, more_flags = parser.parse_known_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    table, run = arguments.folder / "last_looks.parquet", arguments.folder / "run"
    last_looks(arguments.data).to_parquet(table)
    flags = [*shlex.split(FLAGS), *more_flags, "--overwrite"]
    sys.exit(subprocess.run([sys.executable, "-m", "ebdask", "run", table, run, *flags]).returncode)


if __name__ == "__main__":
    main()
