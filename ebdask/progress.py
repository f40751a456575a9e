"""A job's stages: timed, logged, and shown in a notebook when they take long."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

log = logging.getLogger("ebdask")
log.addHandler(logging.NullHandler())

STAGES = {
    "read": "Opening the input",
    "prepare": "Checking and sampling rows",
    "learn": "Fitting prior means",
    "prior": "Choosing the prior",
    "summarise": "Predicting and summarising rows",
    "pool": "Pooling each experiment's rows",
    "assess": "Assessing the result",
    "compare": "Comparing with the previous run",
    "write": "Writing the estimates",
    "publish": "Publishing the run",
    "delta": "Committing to the Delta table",
}


@dataclass
class Stages:
    seconds: dict[str, float] = field(default_factory=dict)
    #: For the steps of one metric, which are part of a stage of the whole job.
    is_silent: bool = False

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        """Log records carry `stage`, and `seconds` once it is done, for handlers to present."""
        if self.is_silent:
            yield
            return
        log.info("%s", STAGES[stage], extra={"stage": stage})
        start = time.perf_counter()
        with _shown_in_notebook(stage):
            yield
        seconds = self.seconds[stage] = round(time.perf_counter() - start, 3)
        log.info(
            "%s took %.1f s", STAGES[stage], seconds, extra={"stage": stage, "seconds": seconds}
        )


@contextmanager
def _shown_in_notebook(stage: str) -> Iterator[None]:
    if "ipykernel" not in sys.modules:
        yield
        return
    from IPython import get_ipython
    from IPython.display import Pretty, display

    if not hasattr(get_ipython(), "kernel"):
        yield
        return
    done = threading.Event()
    handle: Any = display({}, raw=True, display_id=True)

    def tick() -> None:
        start = time.perf_counter()
        while not done.wait(1):
            handle.update(Pretty(f"{STAGES[stage]}… {time.perf_counter() - start:.0f} s"))

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
        handle.update({}, raw=True)
