import platform
import subprocess
import sys

import pytest

#: Small blocks between the large ones keep glibc from shrinking its heap by itself.
SCRIPT = """
import sys, types, psutil
from distributed import Status
from ebdask.engine.local_worker import dask_setup

worker = types.SimpleNamespace(status=Status.running, periodic_callbacks={})
dask_setup(worker)
blocks = [b"x" * size for _ in range(40) for size in (2**23, 2**16)]
del blocks[::2]
for worker.status in (Status.running, Status.paused):
    for check in worker.periodic_callbacks.values():
        check.callback()
    with open(sys.argv[1], "a") as file:
        print(psutil.Process().memory_info().rss >> 20, file=file)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc keeps freed memory")
def test_a_paused_worker_gives_back_the_memory_that_it_freed(tmp_path):
    subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "sizes"], check=True)
    running, paused = map(int, (tmp_path / "sizes").read_text().split())
    assert running - paused > 250
