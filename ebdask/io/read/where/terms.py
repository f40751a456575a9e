"""A condition as a tree of columns, literals and known operations. It is data, and never code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
#: The operations that can make a value of a null.
NULL_TESTS = ("is_null", "is_distinct", "coalesce")


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Literal:
    #: None, a bool, an int, a `Decimal`, a float or text.
    value: Any


@dataclass(frozen=True)
class Call:
    operation: str
    operands: tuple["Term", ...]
    #: As SQL, for messages.
    text: str


Term = Column | Literal | Call


def columns_of(term: Term) -> list[str]:
    return list(dict.fromkeys(part.name for part in _parts(term) if isinstance(part, Column)))


def compared_columns(term: Term) -> frozenset[str]:
    """The columns whose values matter, and not only whether they have one."""
    if isinstance(term, Column):
        return frozenset([term.name])
    if isinstance(term, Literal) or term.operation == "is_null":
        return frozenset()
    return frozenset().union(*map(compared_columns, term.operands))


def tests_for_null(term: Term) -> bool:
    return any(isinstance(part, Call) and part.operation in NULL_TESTS for part in _parts(term))


def spelled_as(term: Term, columns: Sequence[str]) -> Term:
    """As in SQL, a name also means the one column that differs from it only in letter case."""
    if isinstance(term, Call):
        return replace(term, operands=tuple(spelled_as(part, columns) for part in term.operands))
    if isinstance(term, Column) and term.name not in columns:
        alike = [name for name in columns if name.casefold() == term.name.casefold()]
        return Column(alike[0]) if len(alike) == 1 else term
    return term


def _parts(term: Term) -> Iterator[Term]:
    yield term
    for operand in term.operands if isinstance(term, Call) else ():
        yield from _parts(operand)
