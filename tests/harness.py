"""Run the command in a real process, with a fault at a chosen point.

Processes are forked from a server that has done the imports, so that each starts at once.
"""

import errno
import json
import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

PATIENCE = 180
ROLES = {"id": "id", "estimate": "z", "se": "se", "covariates": ["x", "kind"]}
FILE_EVENTS = ("os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.link")
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [
        "ebdask.cli",
        "ebdask.api.result",
        "ebdask.api.refresh",
        "distributed",
        "xgboost.dask",
        "s3fs",
    ]
)


def experiments(rows, seed=0):
    """Effects have variance 0.25 about their means, so the best squared error is 0.2."""
    random = np.random.default_rng(seed)
    x, kind = random.uniform(-2, 2, rows), random.integers(3, size=rows)
    truth = x + kind + random.normal(0, 0.5, rows)
    return pa.table(
        {
            "id": np.arange(rows),
            "x": x,
            "kind": pa.array(["añil", "北京", "plain"]).take(kind),
            "z": truth + random.standard_normal(rows),
            "se": np.ones(rows),
            "truth": truth,
        }
    )


def write_input(folder, rows=300, seed=0):
    (folder / "in").mkdir(exist_ok=True)
    pq.write_table(experiments(rows, seed), folder / "in/part-0.parquet", row_group_size=10_000)


def job_file(folder, **settings):
    def toml(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {toml(v)}" for k, v in value.items()) + "}"
        return json.dumps(value)

    usual = {"input": "in", "output": "out", "learner": "linear", "prior": "normal", "folds": 2}
    lines = (f"{name} = {toml(value)}\n" for name, value in (ROLES | usual | settings).items())
    (folder / "job.toml").write_text("".join(lines))
    return folder / "job.toml"


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "The awaited event never came."
        time.sleep(0.02)
    return found


@dataclass(frozen=True)
class Fault:
    #: A signal's name, "ENOSPC", or "PAUSE" to wait for `Command.resume`.
    action: str
    #: A stage's name, or the number of a step: a stage's start, or a change to a file.
    at: str | int


@dataclass(frozen=True)
class Finished:
    status: int
    out: str
    err: str
    met_fault: bool


class Command:
    def __init__(self, *arguments, fault=None, env=None, can_exchange=True, with_report=False):
        self._scratch = tempfile.TemporaryDirectory()
        self._folder = Path(self._scratch.name)
        setup = self._folder, fault, {**os.environ, **(env or {})}, can_exchange, with_report
        self._process = _forks.Process(target=_main, args=(list(map(str, arguments)), *setup))
        self._process.start()
        self.pid = self._process.pid

    def is_running(self):
        return self._process.is_alive()

    def reach_fault(self):
        wait_until(lambda: (self._folder / "met").exists() or not self.is_running())
        assert self.is_running(), self.finish().err
        return self

    def resume(self):
        (self._folder / "resume").touch()
        return self

    def finish(self):
        self._process.join(PATIENCE)
        self._process.kill()
        self._process.join()
        with self._scratch:
            out, err = ((self._folder / name).read_text() for name in ("out", "err"))
            return Finished(self._process.exitcode, out, err, (self._folder / "met").exists())


def command(*arguments, **setup):
    return Command(*arguments, **setup).finish()


def succeed(*arguments, **setup):
    finished = command(*arguments, **setup)
    assert finished.status == 0, finished.err
    return finished


def _main(arguments, folder, fault, env, can_exchange, with_report):
    from ebdask.cli import main
    from ebdask.io.store import disk
    from ebdask.report import page

    os.environ.clear()
    os.environ.update(env)
    for descriptor, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_CREAT), descriptor)
    if not with_report:
        # Drawing takes longer than all the rest of a small run.
        page.render_page = lambda summary, *_: summary["run"]
    if not can_exchange:
        disk.exchange = lambda first, second: False
    if fault:
        _arm(fault, folder)
    main(arguments, prog_name="ebdask")


def _arm(fault, folder):
    import s3fs

    steps = count()

    def step(stage=None):
        if fault.at not in (next(steps), stage):
            return
        os.mkfifo(folder / "met")
        if fault.action == "PAUSE":
            wait_until((folder / "resume").exists)
        elif fault.action == "ENOSPC":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        else:
            os.kill(os.getpid(), getattr(signal, fault.action))

    def on_event(event, details):
        is_write = event == "open" and isinstance(details[1], str) and "w" in details[1]
        if not (is_write or event in FILE_EVENTS) or "__pycache__" in str(details[0]):
            return
        # Calls that can change nothing are no steps. Relative names come from `rmtree`.
        exists = not os.path.isabs(str(details[0])) or os.path.exists(details[0])
        if is_write or exists != (event == "os.mkdir"):
            step()

    def on_record(record):
        if hasattr(record, "stage") and not hasattr(record, "seconds") and fault.action != "ENOSPC":
            step(record.stage)
        return True

    async def call_s3(self, method, *arguments, real=s3fs.S3FileSystem._call_s3, **keywords):
        if method.startswith(("put", "copy", "delete")):
            step()
        return await real(self, method, *arguments, **keywords)

    s3fs.S3FileSystem._call_s3 = call_s3
    logging.getLogger("ebdask").addFilter(on_record)
    sys.addaudithook(on_event)
