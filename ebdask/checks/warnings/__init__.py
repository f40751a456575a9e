"""Warnings. Each has a stable code, and a message with the evidence and a remedy."""

from collections.abc import Iterable

from ebdask.base.summary import VOID_THE_RISK, RunWarning, WarningCode


def in_order(found: Iterable[tuple[WarningCode, str]]) -> list[RunWarning]:
    """Those that void the stated risk come first."""
    ranks = {code: rank for rank, code in enumerate(VOID_THE_RISK)}
    ordered = sorted(found, key=lambda warning: ranks.get(warning[0], len(ranks)))
    return [RunWarning(code=code, message=message) for code, message in ordered]
