import json
import os
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.harness import command, job_file, succeed, write_input

STAGES = ["read", "prepare", "learn", "prior", "summarise", "assess", "write", "publish"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.delenv("DASK_SCHEDULER_ADDRESS", raising=False)
    write_input(tmp_path)
    return "run", "--config", job_file(tmp_path)


def test_help_imports_no_numerical_library():
    arguments = [sys.executable, "-X", "importtime", "-m", "ebdask", "refresh", "--help"]
    shown = subprocess.run(arguments, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in shown.stderr.splitlines()}
    assert "--keep-runs" in shown.stdout
    assert imported & {"click", "numpy", "dask", "pyarrow", "fsspec", "rich"} == {"click"}


@pytest.mark.parametrize(
    ("flags", "sentence"),
    [
        (["--estimate", "zz"], "'zz'"),
        (["--workers", 1, "--memory-limit", "lots"], "'memory_limit' must be a size"),
        (["--memory-limit", "2GB"], "give 'workers' too"),
        (["--workers", 1, "--scheduler-file", "s.json"], "one cluster only"),
        (["--min-workers", 2], "but no cluster"),
        (["--scheduler", "tcp://127.0.0.1:port"], "not a scheduler's address"),
        (["--storage-options", '{"secret": "hunter22"'], "table of keys and values."),
    ],
)
def test_a_wrong_option_is_one_sentence_and_status_2(run, flags, sentence):
    failed = command(*run, *flags)
    assert failed.status == 2
    assert sentence in failed.err.splitlines()[-1]
    assert "Traceback" not in failed.err


@pytest.mark.parametrize(
    ("data", "output", "relation"),
    [
        ("in", "in", "is"),
        ("in", ".", "contains"),
        ("in", "in/out", "lies inside"),
        ("i*", "it", "lies inside"),
    ],
)
def test_the_output_must_be_apart_from_the_input(run, tmp_path, data, output, relation):
    failed = command(*run, tmp_path / data, tmp_path / output, "--overwrite")
    assert (failed.status, f"' {relation} the input" in failed.err) == (2, True)


def test_an_unreachable_scheduler_is_one_sentence(run, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        failed = command(*run, "--connect-timeout", 0.5, env={"DASK_SCHEDULER_ADDRESS": address})
    assert (failed.status, failed.err.count("\n")) == (1, 1)
    assert f"Cannot reach the scheduler at {address} within 0.5 s" in failed.err
    failed = command(*run, "--connect-timeout", 0.1, "--scheduler-file", tmp_path / "absent")
    assert (failed.status, "No scheduler wrote its address" in failed.err) == (1, True)


def test_json_logs_hold_each_stage_and_the_failure(run):
    lines = [json.loads(line) for line in succeed(*run, "--log-format", "json").err.splitlines()]
    assert [line["stage"] for line in lines if "seconds" in line] == STAGES
    failure = json.loads(command(*run, "--log-format", "json").err)
    assert (failure["level"], failure["exit_status"]) == ("error", 2)


def test_progress_is_live_on_a_terminal_and_plain_in_a_log(run):
    ours, theirs = os.openpty()
    arguments = [sys.executable, "-m", "ebdask", *run]
    shown = b""
    with subprocess.Popen(arguments, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b"\x1b[?25l" in shown
    assert b"Fitting prior means took" in shown
    assert "\x1b" not in succeed(*run, "--overwrite").err
