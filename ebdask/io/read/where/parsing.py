"""SQL text as terms. sqlglot parses it, and whatever is not listed here is refused."""

from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from typing import Any

import sqlglot
from sqlglot import exp

from ebdask.base.errors import InputError
from ebdask.io.read.where.terms import Call, Column, Literal, Term

#: A node of sqlglot's tree, whose base class has had several names.
Node = Any
DIALECT = "duckdb"
#: By sqlglot's name for each. Most take the name of their Arrow function.
OPERATIONS = {
    "eq": "equal",
    "neq": "not_equal",
    "lt": "less",
    "lte": "less_equal",
    "gt": "greater",
    "gte": "greater_equal",
    "nullsafeneq": "is_distinct",
    "not": "invert",
    "like": "like",
    "ilike": "ilike",
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "div": "divide",
    "mod": "remainder",
    "neg": "negate",
    "abs": "abs",
    "lower": "utf8_lower",
    "upper": "utf8_upper",
    "length": "utf8_length",
    "year": "year",
    "month": "month",
    "day": "day",
    "coalesce": "coalesce",
}
CASTS = {
    "DATE": "date",
    "DOUBLE": "double",
    **dict.fromkeys(("DATETIME", "TIMESTAMP", "TIMESTAMPNTZ", "TIMESTAMPTZ"), "timestamp"),
}
#: Far beyond what people write, and well within Python's stack.
DEEPEST = 60


def parse_condition(text: str) -> Term:
    try:
        # Parsed as a condition, a statement such as SHOW is an error, not a logged warning.
        found = sqlglot.Dialect.get_or_raise(DIALECT).parse_into(exp.Condition, text)
        if len(found) != 1 or found[0] is None:
            raise InputError("Option 'where' must be one condition, with no semicolon.")
        return _term(found[0], 0)
    except sqlglot.errors.SqlglotError as error:
        if isinstance(error.__cause__, RecursionError):
            raise _too_deep() from None
        cause = getattr(error.__cause__, "errors", None) or getattr(error, "errors", None) or [{}]
        place = f" near {cause[0]['highlight']!r:.40}" if cause[0].get("highlight") else ""
        raise InputError(
            f"Option 'where' is not a valid SQL condition{place}. Write it as in "
            "\"day >= '2026-01-01' and country in ('NO', 'SE')\", with double quotes around a "
            "column's name if it has spaces."
        ) from None
    except RecursionError:
        raise _too_deep() from None


def _term(node: Node, depth: int) -> Term:
    if depth > DEEPEST:
        raise _too_deep()

    def of(child: Node) -> Term:
        return _term(child, depth + 1)

    def call(operation: str, *operands: Term) -> Call:
        return Call(operation, operands, "" if operation in ("and", "or") else _sql(node))

    def negated(term: Term, is_negated: object) -> Term:
        return call("invert", term) if is_negated else term

    if isinstance(node, exp.Paren):
        return of(node.this)
    if (literal := _literal(node)) is not None:
        return literal
    if isinstance(node, exp.Column) and all(isinstance(p, exp.Identifier) for p in node.parts):
        return Column(".".join(part.name for part in node.parts))
    if isinstance(node, exp.And | exp.Or):
        return call(node.key, *map(of, node.flatten()))
    if isinstance(node, exp.Between) and not node.args.get("symmetric"):
        value, low, high = (of(node.args[name]) for name in ("this", "low", "high"))
        return call("and", call("greater_equal", value, low), call("less_equal", value, high))
    if isinstance(node, exp.In) and node.expressions:
        value, choices = of(node.this), [of(choice) for choice in node.expressions]
        if all(isinstance(choice, Literal) for choice in choices):
            return call("is_in", value, *choices)
        return call("or", *(call("equal", value, choice) for choice in choices))
    if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
        return negated(call("is_null", of(node.this)), node.args.get("negate"))
    is_truth_test = isinstance(node, exp.Is) and isinstance(node.expression, exp.Boolean)
    if is_truth_test or isinstance(node, exp.NullSafeEQ):
        differs = call("is_distinct", of(node.this), of(node.expression))
        return negated(differs, not node.args.get("negate"))
    if type(node) is exp.Cast and node.to.this.name in CASTS and not node.to.expressions:
        return call(CASTS[node.to.this.name], of(node.this))
    if node.key in OPERATIONS:
        found = call(OPERATIONS[node.key], *map(of, _operands(node)))
        return negated(found, node.args.get("negate"))
    raise InputError(
        f"Option 'where' cannot use {_sql(node)!r:.80}. It takes comparisons, and, or, not, in, "
        "between, like, is null, arithmetic, and the functions abs, coalesce, length, lower, "
        "upper, year, month and day."
    )


def _literal(node: Node) -> Literal | None:
    if isinstance(node, exp.Null | exp.Boolean):
        return Literal(node.this)
    if isinstance(node, exp.Literal) and node.is_string:
        return Literal(node.this)
    sign, number = ("-", node.this) if isinstance(node, exp.Neg) else ("", node)
    if not isinstance(number, exp.Literal) or number.is_string:
        return None
    text = sign + number.this
    try:
        # As in SQL, a number is exact unless it has an exponent, or is too long for a decimal.
        exact = Decimal(text)
    except InvalidOperation:
        return None
    if "e" in text.lower() or len(number.this) > 38:
        return Literal(float(exact))
    return Literal(int(exact) if "." not in text and -(2**63) <= exact < 2**63 else exact)


def _operands(node: Node) -> Iterator[Node]:
    yield node.this
    if node.args.get("expression") is not None:
        yield node.expression
    yield from node.expressions


def _sql(node: Node) -> str:
    return node.sql(DIALECT, unsupported_level=sqlglot.ErrorLevel.IGNORE)[:200]


def _too_deep() -> InputError:
    return InputError("Option 'where' is nested too deeply.")
