"""Two settings of a process that each halve the speed of array arithmetic if they are wrong.

Linear algebra must keep to one thread, since tasks already fill the cores. And freed memory must
stay for the next array: Dask's nannies have glibc hand it back to the system at once.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -2, -3, -8
#: Threads that share a heap reuse each other's freed memory, but many would wait for its lock.
CORES_PER_HEAP = 4
KEEPING = {M_TRIM_THRESHOLD: 128 * 2**20, M_TOP_PAD: 64 * 2**20, M_MMAP_THRESHOLD: 32 * 2**20}
VARIABLES = {
    M_TRIM_THRESHOLD: "MALLOC_TRIM_THRESHOLD_",
    M_TOP_PAD: "MALLOC_TOP_PAD_",
    M_MMAP_THRESHOLD: "MALLOC_MMAP_THRESHOLD_",
}
#: glibc's own value for all three.
DEFAULT_BYTES = 128 * 2**10
_lock, _undo, _users = threading.Lock(), ExitStack(), 0


def keep_freed_memory() -> None:
    """For good, so only in a process that a command owns."""
    os.environ.pop(VARIABLES[M_TRIM_THRESHOLD], None)
    if _set_allocator(KEEPING | {M_ARENA_MAX: -(-(os.cpu_count() or 1) // CORES_PER_HEAP)}):
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow shares them too.


def release_freed_memory() -> None:
    with suppress(OSError, AttributeError, TypeError):  # Not glibc.
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def tuned() -> Iterator[None]:
    """For as long as any thread is inside. The process is then left as it was."""
    global _users
    with _lock:
        if _users == 0:
            for library in _blas_libraries():
                _undo.callback(set_threads, library, library.num_threads)
                set_threads(library, 1)
            # Without that variable glibc adapts by itself, and could not be made to again.
            if VARIABLES[M_TRIM_THRESHOLD] in os.environ:
                _set_allocator(KEEPING)
                _undo.callback(_restore_allocator)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _undo.close()


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # From threadpoolctl 3.8, other threads could not change it again unless this one lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


def _restore_allocator() -> None:
    with suppress(ValueError):
        _set_allocator({n: int(os.environ.get(v, DEFAULT_BYTES)) for n, v in VARIABLES.items()})


def _set_allocator(settings: dict[int, int]) -> bool:
    try:
        return all(ctypes.CDLL(None).mallopt(*setting) for setting in settings.items())
    except (OSError, AttributeError, TypeError):  # Not glibc.
        return False
