"""Empirical Bayes shrinkage with covariates, for millions of noisy experiments."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ebdask._version import __version__
from ebdask.errors import ClusterError, EbdaskError, InputError, StorageError

if TYPE_CHECKING:
    from ebdask.api import read, shrink
    from ebdask.result import Model, Result
    from ebdask.selection import Selection

__all__ = [
    "ClusterError",
    "EbdaskError",
    "InputError",
    "Model",
    "Result",
    "Selection",
    "StorageError",
    "__version__",
    "read",
    "shrink",
]
# Imported on first use, so that the command line starts without NumPy and Dask.
_HOMES = {
    "Model": "result",
    "Result": "result",
    "Selection": "selection",
    "read": "api",
    "shrink": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ebdask' has no attribute {name!r}")
    return getattr(import_module(f"ebdask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
