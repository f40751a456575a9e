"""Processor time on clusters of 2 to 8 workers: python -m pipelines.benchmarks.scaling SCRATCH

Few cores cannot show a speed-up. But with a core for each process, a run takes at least as long as
its busiest worker, and that much can be measured anywhere. A worker's first job is counted apart,
since only that pays for its imports.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from distributed import Client

from pipelines.benchmarks.lakes import SURFACES
from pipelines.benchmarks.speed import JOB, MILLION, Bench, risk_ratio
from pipelines.benchmarks.tables import print_header, print_row

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


@contextmanager
def cluster(scheduler_file: Path, workers: int) -> Iterator[list[psutil.Process]]:
    """The scheduler and its one-thread workers, as Dask starts them. None has imported ebdask."""
    common = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    common += ["--scheduler-file", str(scheduler_file)]
    worker = ["worker", "--nthreads", "1", "--memory-limit", "0"]
    processes = [
        psutil.Popen([sys.executable, "-m", "dask", *role, *common], **QUIET)
        for role in (["scheduler", "--port", "0"], *[worker] * workers)
    ]
    try:
        with Client(scheduler_file=scheduler_file) as client:
            client.wait_for_workers(workers, timeout=300)
        yield processes
    finally:
        for process in processes:
            for member in (*process.children(recursive=True), process):
                member.kill()
            process.wait()


def processor_seconds(process: psutil.Process) -> float:
    """A worker's includes its nanny's."""
    return sum(sum(p.cpu_times()[:2]) for p in (process, *process.children(recursive=True)))


def job_seconds(command: list[str | Path], processes: list[psutil.Process]) -> list[float]:
    """Of the client, the scheduler and each worker."""
    before = list(map(processor_seconds, processes))
    client = psutil.Popen([sys.executable, "-m", "ebdask", "run", *command], **QUIET)
    # Until it is waited for, a process that has ended still has its times.
    while client.status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.1)
    after = list(map(processor_seconds, (client, *processes)))
    if client.wait():
        raise SystemExit(f"The run on {len(processes) - 1} workers failed.")
    return [end - start for start, end in zip([0, *before], after, strict=True)]


def measure(lake: Path, scratch: Path, workers: int, flags: list[str], repeats: int) -> None:
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        cluster(scheduler_file := Path(folder) / "scheduler.json", workers) as processes,
    ):
        output = Path(folder) / "output"
        command = [lake, output, *JOB, *flags, "--overwrite", "--scheduler-file", scheduler_file]
        first, *later = (job_seconds(command, processes) for _ in range(1 + repeats))
        figures = [(*job[:2], sum(job[2:]), max(job[2:]), min(job[2:])) for job in later]
        print_row(
            workers,
            json.loads((output / "run.json").read_text())["training"],
            *(f"{seconds:.1f}" for seconds in (*np.median(figures, axis=0), max(first[2:]))),
            f"{risk_ratio(lake, sorted(output.glob('estimates/*'))):.4f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scratch", type=Path, help="a folder with 8 GB free, for the lakes")
    parser.add_argument("--surfaces", nargs="+", choices=SURFACES, default=SURFACES[1:2])
    parser.add_argument("--workers", nargs="+", type=int, default=[2, 4, 8])
    parser.add_argument("--millions", type=int, default=20)
    parser.add_argument("--repeats", type=int, default=3)
    arguments, flags = parser.parse_known_args()
    titles = "client", "scheduler", "all workers", "busiest", "idlest", "first job", "risk"
    for surface in arguments.surfaces:
        lake = Bench(arguments.scratch).lake(surface, arguments.millions * MILLION)
        print_header(f"workers, {surface}", "training", *titles)
        for workers in arguments.workers:
            measure(lake, arguments.scratch, workers, flags, arguments.repeats)


if __name__ == "__main__":
    main()
