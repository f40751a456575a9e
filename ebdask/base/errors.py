"""Every error that ebdask raises on purpose, each with the command's exit status."""

from collections.abc import Iterable
from difflib import get_close_matches


class EbdaskError(Exception):
    """The base of all ebdask errors."""

    exit_status = 1


class InputError(EbdaskError, ValueError):
    """The table or an option is wrong, and trying again will not help."""

    exit_status = 2


class ClusterError(EbdaskError):
    """The cluster could not be reached, or could not finish the work."""


class StorageError(EbdaskError):
    """A file could not be written, is damaged, or changed while it was being read."""


class BusyError(StorageError):
    """Another process is writing to the same lake or run folder."""

    exit_status = 3


class GateError(EbdaskError):
    """A refresh finished, but its run was not fit to publish."""

    exit_status = 4


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence naming the nearest known word, with a leading space; or nothing."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
