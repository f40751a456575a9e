"""The loops that NumPy cannot make quick, compiled by Numba.

Numba takes 0.2 s to load, and about a second to compile a kernel that it has not cached. So callers
import a kernel only when they have many rows. Numba checks its cache against the kernel's own file
alone, so a kernel may call nothing from another file.
"""

from collections.abc import Callable
from typing import Any

#: A call with fewer rows is left to NumPy or XGBoost, which give the same answer.
COMPILED_ROWS = 30_000


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, **options)
