"""Reads joins' conditions and windows from the expressions that a Spark Connect client has built.

They are not resolved, and some are still SQL text, which the native module reads.
"""

from __future__ import annotations

import copy
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql.connect import column as connect_column
from pyspark.sql.connect import expressions as E
from unskew import _native
from unskew._plans.model import (
    Declined,
    Frame,
    JoinCondition,
    KeyPair,
    OrderKey,
    Term,
    WindowCall,
    WindowColumn,
    default_frame,
)

Expression = Any
NAME = re.compile(r"(?:(?:[^\W\d]\w*|`[^`]+`)\.?)+")
# `Window.unboundedPreceding` and `Window.unboundedFollowing` are at least this far from 0.
UNBOUNDED = 2**63 - 1
PICKING = ("first", "last", "first_value", "last_value")


def expression_of(value: object) -> Expression:
    if isinstance(value, str):
        return E.ColumnReference(value)
    return value if isinstance(value, E.Expression) else vars(value)["_expr"]


def column_of(expression: Expression) -> Column:
    wrap: Any = connect_column.Column
    column: Column = wrap(expression)
    return column


def term(value: object) -> Term:
    expression = expression_of(value)
    while isinstance(expression, (E.ColumnAlias, E.SortOrder)):
        expression = expression._child
    is_name = isinstance(expression, E.SQLExpression) and NAME.fullmatch(expression._expr) is not None
    is_plain = is_name or isinstance(expression, E.ColumnReference)
    label = repr(expression)
    return Term(column_of(expression), label.split(".")[-1].strip("`") if is_plain else label, is_plain)


def parts(value: object) -> Iterator[Expression]:
    """Every expression within a column, or within lists of columns."""
    if isinstance(value, (list, tuple)):
        for item in value:
            yield from parts(item)
    elif isinstance(value, (connect_column.Column, E.Expression)):
        if isinstance(value, E.Expression):
            yield value
        yield from parts(list(vars(value).values()))


def _mapped(value: Any, replacement: Callable[[Expression], Expression | None]) -> Any:
    """A copy in which each outermost expression for which `replacement` gives something is replaced by that."""
    if isinstance(value, (list, tuple)):
        return type(value)(_mapped(item, replacement) for item in value)
    if not isinstance(value, E.Expression):
        return value
    if (new := replacement(value)) is not None:
        return new
    duplicate = copy.copy(value)
    vars(duplicate).update({name: _mapped(field, replacement) for name, field in vars(value).items()})
    return duplicate


def _equalities(condition: Expression) -> list[tuple[Expression, Expression, bool] | None]:
    if isinstance(condition, E.SQLExpression):
        return [
            found and (*map(E.SQLExpression, found["operands"]), found["nulls_match"])
            for found in json.loads(_native.equalities(condition._expr))
        ]
    name = condition._name if isinstance(condition, E.UnresolvedFunction) else None
    if name == "and":
        return [found for operand in condition._args for found in _equalities(operand)]
    return [(condition._args[0], condition._args[1], name == "<=>") if name in ("==", "=", "<=>") else None]


def _side_of(operand: Expression, sides: Sequence[DataFrame]) -> int | None:
    """The one side whose columns it is made of. A constant has none."""

    def resolves(frame: DataFrame) -> bool:
        try:
            return bool(frame.select(column_of(operand)).schema)
        except AnalysisException:
            return False

    # `a["k"]` means `a`, although it also resolves in a DataFrame that is made from `a`.
    owner = getattr(operand, "_plan_id", None)
    owners = [side for side, frame in enumerate(sides) if vars(frame)["_plan"]._plan_id == owner]
    found = owners or [side for side, frame in enumerate(sides) if resolves(frame)]
    return found[0] if len(found) == 1 else None


def join_condition(left: DataFrame, right: DataFrame, condition: Column) -> JoinCondition:
    terms, pairs = _equalities(expression_of(condition)), []
    for first, second, nulls_match in filter(None, terms):
        sides = [_side_of(operand, (left, right)) for operand in (first, second)]
        if sides in ([0, 1], [1, 0]):
            pairs.append(KeyPair((term(second), term(first)) if sides[0] else (term(first), term(second)), nulls_match))
    return JoinCondition(pairs, len(pairs) < len(terms))


def _constant(expression: Expression, kind: type) -> Any:
    value = expression._value if isinstance(expression, E.LiteralExpression) else None
    if isinstance(expression, E.SQLExpression) and re.fullmatch(r"-?\d+", expression._expr):
        value = int(expression._expr)
    if type(value) is not kind:
        raise Declined(f"{expression!r} in its window is not a plain constant")
    return value


def _with_arguments(call: WindowCall, arguments: Sequence[Expression]) -> WindowCall:
    arguments = list(arguments)
    if call.function in ("lag", "lead") and len(arguments) > 1:
        call.count = _constant(arguments.pop(1), int)
    elif call.function == "ntile":
        call.count = _constant(arguments.pop(), int)
    elif call.function in PICKING and len(arguments) > 1:
        call.ignores_nulls = _constant(arguments.pop(), bool)
    is_star = [repr(argument) for argument in arguments] in (["*"], ["unresolvedstar()"])
    call.arguments = [column_of(E.SQLExpression("1") if is_star else argument) for argument in arguments]
    return call


def _call_of_tree(window: Expression) -> WindowCall:
    function, spec = window._windowFunction, window._windowSpec
    order = []
    for key in map(expression_of, spec._orderSpec):
        is_sorted = isinstance(key, E.SortOrder)
        order.append(OrderKey(term(key), is_sorted and not key._ascending, not is_sorted or key._nullsFirst))
    frame = default_frame(bool(order))
    if spec._frame is not None:
        start, end = (None if abs(bound) >= UNBOUNDED else bound for bound in (spec._frame._start, spec._frame._end))
        frame = Frame(spec._frame._isRowFrame, start, end)
    is_built_in = isinstance(function, E.UnresolvedFunction) and not function._is_distinct
    name = function._name.lower() if is_built_in else repr(function)
    call = WindowCall(name, [], [term(key) for key in spec._partitionSpec], order, frame)
    return _with_arguments(call, function._args) if is_built_in else call


def _frame_of_words(words: list[str], is_ordered: bool) -> Frame:
    if not words:
        return default_frame(is_ordered)
    bound = r"(unbounded|current|\d+) (preceding|following|row)"
    match = re.fullmatch(rf"(rows|range) (?:between )?{bound}(?: and {bound})?", " ".join(words))
    if match is None:
        raise Declined("the bounds of its frame are not whole numbers")

    def offset(size: str | None, direction: str | None) -> int | None:
        if size is None or size == "current":
            return 0
        return None if size == "unbounded" else int(size) * (-1 if direction == "preceding" else 1)

    return Frame(match[1] == "rows", offset(match[2], match[3]), offset(match[4], match[5]))


def _call_of_text(read: dict[str, Any]) -> WindowCall:
    order = [OrderKey(term(E.SQLExpression(k["value"])), k["is_descending"], k["nulls_first"]) for k in read["order"]]
    partition = [term(E.SQLExpression(key)) for key in read["partition"]]
    frame = _frame_of_words(read["frame"], bool(order))
    call = WindowCall(read["function"], [], partition, order, frame, ignores_nulls=read["ignores_nulls"])
    return _with_arguments(call, [E.SQLExpression(argument) for argument in read["arguments"]])


def _read_text(expression: Expression) -> tuple[list[dict[str, Any]], str]:
    if not isinstance(expression, E.SQLExpression):
        return [], ""
    read = json.loads(_native.window_calls(expression._expr))
    if read is None:
        raise Declined("its window function has DISTINCT, FILTER or another clause that is not read")
    return read[0], read[1]


def window_column(column: object) -> WindowColumn:
    root, calls = expression_of(column), list[WindowCall]()

    def collect(expression: Expression) -> Expression | None:
        is_window = isinstance(expression, E.WindowExpression)
        calls.extend([_call_of_tree(expression)] if is_window else map(_call_of_text, _read_text(expression)[0]))
        return expression if is_window else None

    def rebuild(values: Sequence[Column]) -> Column:
        remaining = iter(map(expression_of, values))

        def replacement(expression: Expression) -> Expression | None:
            if isinstance(expression, E.WindowExpression):
                return next(remaining)
            in_text, rest = _read_text(expression)
            pieces = [f"{call['text_before']} {next(remaining)!r} " for call in in_text]
            return E.SQLExpression("".join(pieces) + rest) if pieces else None

        return column_of(_mapped(root, replacement))

    _mapped(root, collect)
    return WindowColumn(calls, rebuild)
