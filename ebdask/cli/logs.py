"""Progress and errors on standard error: live on a terminal, or as lines of text or JSON."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from ebdask.base.redaction import redacted
from ebdask.cli.messages import with_flags

#: What our own log records may carry beside their message.
FIELDS = ("stage", "seconds", "run", "exit_status")
#: These log, with a traceback, every fault that Dask survives or that we report ourselves.
DASK_LOGGERS = ("distributed", "tornado", "asyncio")


class _Lines(logging.Handler):
    """A line of text for each record."""

    def __init__(self, secrets: set[str]) -> None:
        super().__init__()
        self.secrets = secrets

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self.show(record, self.message(record))
        except OSError:
            # A closed pipe or a full disk under the log is no reason to fail the job.
            return

    def message(self, record: logging.LogRecord) -> str:
        text = self.format(record) if record.name == "ebdask" else record.getMessage()
        return with_flags(redacted(text, self.secrets))

    def show(self, record: logging.LogRecord, message: str) -> None:
        time = "" if record.levelno >= logging.ERROR else f"{_time(record):%Y-%m-%dT%H:%M:%SZ} "
        print(time + _labelled(record, message), file=sys.stderr, flush=True)


class _JsonLines(_Lines):
    def show(self, record: logging.LogRecord, message: str) -> None:
        line = {
            "time": _time(record).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": message,
            **{name: getattr(record, name) for name in FIELDS if hasattr(record, name)},
        }
        print(json.dumps(line), file=sys.stderr, flush=True)


class _Terminal(_Lines):
    """A spinner for the current stage, and a line for each finished one."""

    def __init__(self, secrets: set[str]) -> None:
        from rich.console import Console

        super().__init__(secrets)
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.spinner: Any = None

    def show(self, record: logging.LogRecord, message: str) -> None:
        from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

        if hasattr(record, "stage") or record.levelno >= logging.ERROR:
            self.flush()
        if hasattr(record, "stage") and not hasattr(record, "seconds"):
            columns = SpinnerColumn(), "{task.description}", TimeElapsedColumn()
            self.spinner = Progress(*columns, console=self.console, transient=True)
            self.spinner.add_task(message, total=None)
            self.spinner.start()
        else:
            style = {logging.INFO: "dim", logging.WARNING: "yellow"}.get(record.levelno, "red")
            self.console.print(_labelled(record, message), style=style)

    def flush(self) -> None:
        if self.spinner is not None:
            self.spinner.stop()
            self.spinner = None


@contextmanager
def logging_as(log_format: str, secrets: set[str]) -> Iterator[None]:
    """Present our records, and the libraries' warnings. `secrets` may grow meanwhile."""
    is_live = log_format == "auto" and sys.stderr.isatty()
    handler = (_Terminal if is_live else _JsonLines if log_format == "json" else _Lines)(secrets)
    handler.addFilter(lambda record: not record.name.startswith(DASK_LOGGERS))
    root, ours = logging.getLogger(), logging.getLogger("ebdask")
    level = ours.level
    ours.setLevel(logging.INFO)
    root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        root.removeHandler(handler)
        ours.setLevel(level)
        handler.flush()


def _time(record: logging.LogRecord) -> datetime:
    return datetime.fromtimestamp(record.created, UTC)


def _labelled(record: logging.LogRecord, message: str) -> str:
    return message if record.levelno <= logging.INFO else f"{record.levelname.title()}: {message}"
