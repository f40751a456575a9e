"""What surrounds every command: progress, the cluster, and errors as one sentence and a status."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click

from ebdask.cli.flags import Settings
from ebdask.errors import EbdaskError
from ebdask.options.cluster import ClusterOptions


@contextmanager
def reported() -> Iterator[None]:
    try:
        yield
    except EbdaskError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)


@contextmanager
def running_on_cluster(settings: Settings) -> Iterator[None]:
    from ebdask.engine.cluster import connected

    log, handler = logging.getLogger("ebdask"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with connected(settings.parse(ClusterOptions)):
            yield
    finally:
        log.removeHandler(handler)
