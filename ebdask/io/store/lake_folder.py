"""A lake's layout: immutable runs, and the pointer to the one that is published."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from fsspec import AbstractFileSystem

from ebdask.base.errors import InputError, StorageError
from ebdask.io.faults import shown
from ebdask.io.store import disk
from ebdask.io.store.run_folder import RUN_ID, RunFolder, refuse_newer

LAKE_VERSION = 1
MARKER, POINTER, RUNS, REJECTED, CLAIMS = "lake.json", "latest.json", "runs", "rejected", ".claims"


@dataclass(frozen=True)
class Lake:
    filesystem: AbstractFileSystem
    path: str

    def __str__(self) -> str:
        return shown(self.filesystem, self.path)

    def exists(self) -> bool:
        try:
            marker = self._read(MARKER)
        except StorageError:
            return False
        if marker is None or not isinstance(marker.get("format_version"), int):
            return False
        refuse_newer(marker["format_version"], LAKE_VERSION, f"The lake {self}")
        return True

    def create(self) -> None:
        """Mark an empty folder as a lake. Nothing is ever deleted from an unmarked one."""
        names = [n for n in disk.names_in(self.filesystem, self.path) if not n.startswith(".")]
        outer = enclosing_lake(self.filesystem, self.path)
        # The marker is read last, since the two looks above may have seen a rival's new lake.
        if self.exists():
            return
        if set(names) - {"lost+found"} or self.filesystem.isfile(self.path):
            raise InputError(f"{self} exists and is not a lake. Choose a new or empty folder.")
        if outer:
            raise InputError(f"{self} belongs to the lake {outer}. Choose another folder.")
        disk.make_folder(self.filesystem, self.path)
        self._write(MARKER, {"format_version": LAKE_VERSION})

    def latest(self) -> dict[str, Any] | None:
        pointer = self._read(POINTER)
        if pointer is not None and not RUN_ID.fullmatch(str(pointer.get("run"))):
            raise self._damaged(POINTER)
        return pointer

    def publish(self, run_id: str, fingerprint: str | None) -> None:
        disk.sync_folder(self.filesystem, f"{self.path}/{RUNS}")
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._write(POINTER, {"run": run_id, "published": now, "fingerprint": fingerprint})

    def run(self, run_id: str) -> RunFolder:
        return RunFolder(self.filesystem, f"{self.path}/{RUNS}/{run_id}")

    @property
    def rejected(self) -> RunFolder:
        return RunFolder(self.filesystem, f"{self.path}/{REJECTED}")

    def run_ids(self) -> list[str]:
        """Oldest first, finished or not."""
        names = disk.names_in(self.filesystem, f"{self.path}/{RUNS}")
        return [name for name in names if RUN_ID.fullmatch(name)]

    def _read(self, name: str) -> dict[str, Any] | None:
        try:
            content = json.loads(disk.read_file(self.filesystem, f"{self.path}/{name}"))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            content = None
        if not isinstance(content, dict):
            raise self._damaged(name)
        return content

    def _write(self, name: str, content: dict[str, Any]) -> None:
        text = json.dumps(content, indent=2)
        disk.write_at_once(self.filesystem, f"{self.path}/{name}", text.encode())

    def _damaged(self, name: str) -> StorageError:
        return StorageError(
            f"The lake {self} has a damaged {name}. Publish a run with `ebdask rollback --to`."
        )


def enclosing_lake(filesystem: AbstractFileSystem, path: str) -> Lake | None:
    """The lake at `path`, or the one among whose runs `path` lies."""
    parts = path.split("/")
    ends = (end for end, part in enumerate(parts) if end and part in (RUNS, REJECTED))
    candidates = (Lake(filesystem, p) for p in (path, *("/".join(parts[:end]) for end in ends)))
    return next((lake for lake in candidates if lake.exists()), None)
