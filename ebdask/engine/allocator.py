"""Keep freed memory for the next array.

glibc hands it back to the system, and under Dask's workers does so at once. Getting the pages again
then takes as long as the arithmetic.
"""

import ctypes
from contextlib import suppress

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3
SETTINGS = {M_TRIM_THRESHOLD: 128 * 2**20, M_TOP_PAD: 64 * 2**20, M_MMAP_THRESHOLD: 32 * 2**20}


def keep_freed_memory() -> None:
    """It holds for the whole process, so it is only for those that a command owns."""
    with suppress(OSError, AttributeError, TypeError):
        for setting in SETTINGS.items():
            ctypes.CDLL(None).mallopt(*setting)
