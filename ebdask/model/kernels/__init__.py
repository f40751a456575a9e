"""The loops that NumPy cannot make quick, compiled by Numba.

Numba takes 0.2 s to load, and about a second to compile a kernel that it has not cached. So callers
import a kernel only when they have many rows. Numba checks its cache against the kernel's own file
alone, so a kernel may call nothing from another file.
"""

from collections.abc import Callable
from typing import Any

from ebdask.base.arrays import Floats

#: A call with fewer rows is left to NumPy or XGBoost, which give the same answer.
COMPILED_ROWS = 20_000
#: The same, for rows times the normals that each is a mixture of.
COMPILED_NORMALS = 100_000


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    import numba

    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, **options)


def as_kernel_input(values: Floats) -> Floats:
    """Numba compiles again for each layout of an array, and for one that is read-only."""
    return values if values.flags.c_contiguous and values.flags.writeable else values.copy()


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a series inside a loop. It may fuse multiplications with additions."""
    return compiled(function, fastmath={"contract"}, forceinline=True)
