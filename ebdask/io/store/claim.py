"""One writer at a time, on any filesystem whose listings show what has been written.

Each writer adds a file of its own and then looks for others. Of two that start together, at least
one sees the other, so no exclusive create or lock is needed.
"""

import hashlib
import json
import os
import random
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import psutil
from fsspec import AbstractFileSystem

from ebdask.base.errors import BusyError
from ebdask.io.store.disk import make_folder, names_in, remove_file, write_file

LEASE_SECONDS = 300
TRIES = 6
# The name says all that a rival needs, so that a half-written claim is still a claim.
_NAME = re.compile(r"claim-(?P<host>\w+)-(?P<pid>\d+)-(?P<start>\d+)-(?P<lease>\d+)-\w+\.json")


@dataclass(frozen=True)
class Claim:
    filesystem: AbstractFileSystem
    folder: str
    name: str
    #: What is claimed, for messages.
    subject: str

    def confirm(self) -> None:
        """Call before a step that must not race: a long pause may have let the claim expire."""
        if not self._renew() or self._rival():
            raise BusyError(f"Another process took over {self.subject} while this one was stalled.")

    def _take(self) -> None:
        for _ in range(TRIES):
            # A writer that is leaving may remove the folder at any moment.
            with suppress(FileNotFoundError):
                make_folder(self.filesystem, self.folder)
                self._write()
                if self._rival() is None:
                    return
                self._drop()
            time.sleep(random.SystemRandom().uniform(0.02, 0.3))
        make_folder(self.filesystem, self.folder)
        self._write()
        if rival := self._rival():
            raise BusyError(
                f"{self._holder(rival)} is writing to {self.subject}. If it has died on another "
                f"host, its claim expires within {rival['lease']} s."
            )

    def _write(self) -> None:
        holder = json.dumps({"host": socket.gethostname(), "pid": os.getpid()})
        write_file(self.filesystem, f"{self.folder}/{self.name}", holder.encode())

    def _renew(self) -> bool:
        is_held = self.name in names_in(self.filesystem, self.folder)
        if is_held:
            self._write()
        return is_held

    def _drop(self) -> None:
        remove_file(self.filesystem, f"{self.folder}/{self.name}")

    def _rival(self) -> re.Match[str] | None:
        """Another live claim. Dead ones are removed on the way."""
        for name in names_in(self.filesystem, self.folder):
            if name != self.name and (claim := _NAME.fullmatch(name)):
                if not _has_exited(claim) and not self._has_expired(claim):
                    return claim
                remove_file(self.filesystem, f"{self.folder}/{name}")
        return None

    def _has_expired(self, claim: re.Match[str]) -> bool:
        # Both times come from the storage's clock, so hosts' clocks need not agree.
        now = self.filesystem.modified(f"{self.folder}/{self.name}")
        try:
            renewed = self.filesystem.modified(f"{self.folder}/{claim[0]}")
        except FileNotFoundError:
            return True
        return bool((now - renewed).total_seconds() > int(claim["lease"]))

    def _holder(self, claim: re.Match[str]) -> str:
        with suppress(OSError, ValueError, KeyError):
            host = json.loads(self.filesystem.cat_file(f"{self.folder}/{claim[0]}"))["host"]
            return f"Process {claim['pid']} on {host}"
        return "Another process"


@contextmanager
def claimed(
    filesystem: AbstractFileSystem, folder: str, subject: str, lease: int = LEASE_SECONDS
) -> Iterator[Claim]:
    """Hold the claim kept in `folder`, renewing it meanwhile, or raise `BusyError`."""
    pid = os.getpid()
    name = f"claim-{_host()}-{pid}-{_start_of(pid)}-{lease}-{uuid4().hex[:12]}.json"
    claim, done = Claim(filesystem, folder, name, subject), threading.Event()

    def keep_renewing() -> None:
        while not done.wait(lease / 5):
            # One failed renewal is harmless, and `confirm` catches a lasting fault.
            with suppress(Exception):
                claim._renew()

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        claim._take()
        yield claim
    finally:
        done.set()
        renewer.join()
        with suppress(Exception):
            claim._drop()


def _host() -> str:
    """Equal for processes that share process ids. Containers may share only a host name."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256("\n".join(marks).encode()).hexdigest()[:16]


def _start_of(pid: int) -> int:
    """Seconds from boot, which tell a process from a later one with the same id."""
    return max(round(psutil.Process(pid).create_time() - psutil.boot_time()), 0)


def _has_exited(claim: re.Match[str]) -> bool:
    if claim["host"] != _host():
        return False
    pid = int(claim["pid"])
    try:
        is_zombie = psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        return is_zombie or abs(_start_of(pid) - int(claim["start"])) > 2
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)
