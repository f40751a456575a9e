"""Warnings. Each has a stable code, and a message with the evidence and a remedy."""

from collections.abc import Iterable

from ebdask.summary import VOID_THE_RISK, RunWarning, WarningCode


def in_order(found: Iterable[tuple[WarningCode, str]]) -> list[RunWarning]:
    """Those that void the stated risk come first."""
    ordered = sorted(found, key=lambda warning: warning[0] not in VOID_THE_RISK)
    return [RunWarning(code=code, message=message) for code, message in ordered]
