"""Start local workers as forks of one process, which does their imports while we do ours."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress

#: Dask's own choice for its workers. These are read at import, which is now before Dask sets them.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def start_fork_server(modules: Sequence[str]) -> None:
    """It ends with this process. Forking after such imports is only safe on Linux."""
    if sys.platform != "linux":
        return
    from multiprocessing import forkserver

    # Left to itself, the server would import from the working folder.
    os.environ.update(ONE_THREAD, PYTHONSAFEPATH="1", PYTHONPATH=os.pathsep.join(sys.path))
    forkserver.set_forkserver_preload(list(modules))
    # It inherits this, and so prints no traceback if Ctrl-C comes during its imports.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    # A long TMPDIR leaves no room for its socket's name. Workers then start as Dask starts them.
    with suppress(OSError):
        forkserver.ensure_running()
        os.environ.setdefault("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")
    signal.signal(signal.SIGINT, handler)
