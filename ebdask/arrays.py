"""Array types, and the marker for objects that a saved model may hold."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Hashes = NDArray[np.uint64]
Mask = NDArray[np.bool_]

Class = TypeVar("Class", bound=type)
STORED_CLASSES: dict[str, type] = {}


def stored(cls: Class) -> Class:
    """Let a dataclass be saved in a model. Its name and fields become part of the format."""
    STORED_CLASSES[cls.__name__] = cls
    return cls
