"""Check that a cluster can run our tasks."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ebdask.base.errors import ClusterError
from ebdask.base.version import __version__
from ebdask.engine.health import asked, listed, watched

if TYPE_CHECKING:
    from distributed import Client


def check_versions(client: "Client", timeout: float) -> None:
    """Name the processes that lack this Python or this ebdask.

    A function that another Python pickled can crash a process, so Dask's own question comes first.
    The scheduler is asked before the workers, since waiting for those sends it a function.
    """
    scheduler: Any = client.scheduler
    _same_python({"the scheduler": asked(client, lambda: scheduler.versions(), timeout)})
    # A worker that dies meanwhile is the scheduler's business, not a wrong version.
    found = watched(
        client, lambda: scheduler.broadcast(msg={"op": "versions"}, on_error="ignore"), timeout
    )
    _same_python(_named(found))

    # A nested function travels by value, and so also to a process that lacks ebdask.
    def installed() -> str | None:
        try:
            import ebdask
        except ImportError:
            return None
        return getattr(ebdask, "__version__", None)

    async def ask() -> dict[str, Any]:
        workers = await client.run(installed, workers=list(found), on_error="ignore")
        return {"the scheduler": await client.run_on_scheduler(installed)} | _named(workers)

    _same("ebdask", __version__, watched(client, ask, timeout))


def _named(by_address: Mapping[str, Any]) -> dict[str, Any]:
    return {f"worker {address}": answer for address, answer in sorted(by_address.items())}


def _same_python(answers: Mapping[str, Any]) -> None:
    found = {name: ".".join(a["host"]["python"].split(".")[:2]) for name, a in answers.items()}
    _same("Python", "{}.{}".format(*sys.version_info), found)


def _same(program: str, own: str, found: Mapping[str, str | None]) -> None:
    wrong = [
        f"{name} has {f'no {program}' if version is None else f'{program} {version}'}"
        for name, version in found.items()
        if version != own
    ]
    if wrong:
        raise ClusterError(
            f"This is {program} {own}, but {listed(wrong)}. "
            "Install the same version on the scheduler and on every worker."
        )
