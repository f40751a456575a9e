"""Results kept between passes when there is no cluster to hold them."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import dask

#: With the partitions at work, this keeps one process under 2 GiB.
MEMORY_BUDGET = 768 * 2**20


class SpillStore:
    """Holds objects in memory up to a budget, and the rest in one temporary file.

    The file has no name, so even a killed process leaves nothing behind.
    """

    def __init__(self, budget: int = MEMORY_BUDGET) -> None:
        self._room = budget
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, item: Any) -> Callable[[], Any]:
        """Keep `item`, and return the function that gives it back."""
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        segments = [memoryview(head), *(buffer.raw() for buffer in buffers)]
        sizes = [segment.nbytes for segment in segments]
        with self._lock:
            if sum(sizes) <= self._room:
                self._room -= sum(sizes)
                return lambda: item
            file = self._opened()
            start = file.seek(0, 2)
            file.writelines(segments)
        return partial(self._load, start, sizes)

    def _opened(self) -> IO[bytes]:
        if self._file is None:
            folder = dask.config.get("temporary-directory", None)
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        return self._file

    def _load(self, start: int, sizes: list[int]) -> Any:
        with self._lock:
            file = self._opened()
            file.seek(start)
            head, *buffers = (file.read(size) for size in sizes)
        return pickle.loads(head, buffers=buffers)
