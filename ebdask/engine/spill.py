"""Where one process keeps partitions between passes."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import dask


class Budget:
    """Bytes of memory that several stores share."""

    def __init__(self, room: int) -> None:
        self.room = room
        # The garbage collector may give room back while the same thread is taking some.
        self._lock = threading.RLock()

    def take(self, size: int) -> bool:
        with self._lock:
            if fits := size <= self.room:
                self.room -= size
            return fits

    def give_back(self, size: int) -> None:
        with self._lock:
            self.room += size


#: The partitions being worked on, and the models in training, come on top of this.
PROCESS_BUDGET = Budget(768 * 2**20)


class _Held:
    def __init__(self, item: Any) -> None:
        self._item = item

    def get(self) -> Any:
        return self._item


class SpillStore:
    """Holds objects in memory while the budget has room, and the rest in one temporary file.

    The file has no name, so even a killed process leaves nothing behind.
    """

    def __init__(self, budget: Budget = PROCESS_BUDGET) -> None:
        self._budget = budget
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, item: Any) -> Callable[[], Any]:
        """Keep `item`, and return the function that gives it back."""
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(item, protocol=5, buffer_callback=buffers.append)
        segments = [memoryview(head), *(buffer.raw() for buffer in buffers)]
        sizes = [segment.nbytes for segment in segments]
        if self._budget.take(sum(sizes)):
            held = _Held(item)
            weakref.finalize(held, self._budget.give_back, sum(sizes))
            return held.get
        with self._lock:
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
