"""Rewrites one call in the user's source. Each function gives `None` for a call in a form that it does not know."""

from __future__ import annotations

from collections.abc import Sequence

import libcst as cst
from libcst import matchers
from unskew._edits.change import literal

# The helpers' names for the parameters that PySpark calls otherwise.
RENAMED = {"other": "right", "colName": "name", "col": "column"}
ADD = "lambda first, second: first + second"
COMBINED = {
    "sum": ("aggregateByKey", ["0", ADD, ADD]),
    "len": ("aggregateByKey", ["0", "lambda count, _: count + 1", ADD]),
    "max": ("reduceByKey", ["max"]),
    "min": ("reduceByKey", ["min"]),
}


def method_of(node: cst.CSTNode) -> cst.Attribute | None:
    return node.func if isinstance(node, cst.Call) and isinstance(node.func, cst.Attribute) else None


def _argument(code: str) -> cst.Arg:
    return cst.Arg(cst.parse_expression(code))


def _string(text: str) -> cst.Arg:
    return _argument(literal(text))


def _renamed(argument: cst.Arg) -> cst.Arg:
    name = argument.keyword and RENAMED.get(argument.keyword.value)
    return argument.with_changes(keyword=cst.Name(name)) if name else argument


def _with_first(call: cst.Call, first: cst.BaseExpression, rest: Sequence[cst.Arg]) -> list[cst.Arg]:
    """Where the arguments begin on a line of their own, so does the one after the new first."""
    space = call.whitespace_before_args
    is_on_own_line = isinstance(space, cst.ParenthesizedWhitespace) and len(rest) > 1 and _ends_line(rest[0])
    comma = (
        cst.Comma(whitespace_after=space.with_changes(first_line=cst.TrailingWhitespace())) if is_on_own_line else None
    )
    return [cst.Arg(first, comma=comma) if comma else cst.Arg(first), *rest]


def _ends_line(argument: cst.Arg) -> bool:
    comma = argument.comma
    return isinstance(comma, cst.Comma) and isinstance(comma.whitespace_after, cst.ParenthesizedWhitespace)


def _is_on_one_line(node: cst.CSTNode) -> bool:
    return "\n" not in cst.Module([]).code_for_node(node)


def to_helper(call: cst.Call, helper: str, arguments: Sequence[cst.Arg] | None = None) -> cst.Call | None:
    """`a.join(b)` becomes `unskew.join(a, b)`. In a chain it becomes `.transform(unskew.join, b)`, which keeps the lines."""
    method, function = method_of(call), cst.parse_expression(f"unskew.{helper}")
    if method is None or any(argument.star == "**" for argument in call.args):
        return None
    rest = [_renamed(argument) for argument in (call.args if arguments is None else arguments)]
    is_chain = isinstance(method.value, cst.Call) or not _is_on_one_line(method)
    # An RDD has no `transform`.
    if is_chain and not helper.startswith("rdd"):
        return call.with_changes(
            func=method.with_changes(attr=cst.Name("transform")), args=_with_first(call, function, rest)
        )
    args = _with_first(call, method.value, rest)
    if isinstance(method.dot.whitespace_before, cst.ParenthesizedWhitespace):
        args[0] = args[0].with_changes(comma=cst.Comma(whitespace_after=method.dot.whitespace_before))
    return call.with_changes(func=function, args=args)


def _has_window(node: cst.CSTNode) -> bool:
    return bool(matchers.findall(node, matchers.Call(func=matchers.Attribute(attr=matchers.Name("over")))))


def _followed_by(receiver: cst.BaseExpression, like: cst.Attribute, name: str, args: Sequence[cst.Arg]) -> cst.Call:
    return cst.Call(like.with_changes(value=receiver, attr=cst.Name(name), lpar=[], rpar=[]), args)


def _select_to_helper(call: cst.Call, method: cst.Attribute, taken_names: Sequence[str]) -> cst.Call | None:
    """Each `window.alias("name")` of the select moves into a call of the helper before it."""
    receiver, items = method.value, []
    for item in call.args:
        alias = method_of(item.value)
        code = cst.Module([]).code_for_node(item.value).replace("'", '"').replace('count("*")', "")
        # A star would take in the new column too, and a variable could hold one.
        if item.star or '"*"' in code or "colRegex" in code or isinstance(item.value, cst.Name):
            return None
        if _has_window(item.value):
            names = (
                item.value.args if isinstance(item.value, cst.Call) and alias and alias.attr.value == "alias" else []
            )
            if alias is None or len(names) != 1 or not isinstance(names[0].value, cst.SimpleString):
                return None
            # A name that the input has already would be replaced for the select's other columns too.
            if str(names[0].value.evaluated_value).lower() in map(str.lower, taken_names):
                return None
            added = _followed_by(receiver, method, "withColumn", [cst.Arg(names[0].value), cst.Arg(alias.value)])
            receiver, item = to_helper(added, "with_column") or added, item.with_changes(value=names[0].value)
        items.append(item)
    return None if receiver is method.value else call.with_changes(func=method.with_changes(value=receiver), args=items)


def window_to_helper(call: cst.Call, taken_names: Sequence[str]) -> cst.Call | None:
    method = method_of(call)
    if method is not None and method.attr.value == "select":
        return _select_to_helper(call, method, taken_names)
    return to_helper(call, "with_column") if method is not None and method.attr.value == "withColumn" else None


def rdd_join_to_helper(call: cst.Call, how: str) -> cst.Call | None:
    if not call.args or any(argument.star for argument in call.args) or call.args[0].keyword:
        return None
    other, *partitions = call.args
    return to_helper(call, "rdd.join", [cst.Arg(other.value), _string(how), *partitions])


def _hinted(frame: cst.BaseExpression) -> cst.Call:
    needs_parentheses = not isinstance(frame, (cst.Name, cst.Attribute, cst.Call, cst.Subscript)) and not frame.lpar
    value = frame.with_changes(lpar=[cst.LeftParen()], rpar=[cst.RightParen()]) if needs_parentheses else frame
    return cst.Call(cst.Attribute(value, cst.Name("hint")), [_string("broadcast")])


def with_broadcast(call: cst.Call, side: int) -> cst.Call | None:
    method = method_of(call)
    if method is None or not call.args or call.args[0].star:
        return None
    if side == 0:
        return call.with_changes(func=method.with_changes(value=_hinted(method.value)))
    other = next((own for own in call.args if own.keyword and own.keyword.value == "other"), call.args[0])
    return call.with_changes(
        args=[own.with_changes(value=_hinted(own.value)) if own is other else own for own in call.args]
    )


def to_rebalance(call: cst.Call, keys: Sequence[str]) -> cst.Call | None:
    method = method_of(call)
    if method is None:
        return None
    names = [key if key.isidentifier() else "`" + key.replace("`", "``") + "`" for key in keys]
    return call.with_changes(
        func=method.with_changes(attr=cst.Name("hint")), args=list(map(_string, ["rebalance", *names]))
    )


def to_combining(outer: cst.Call) -> cst.Call | None:
    """For `rdd.groupByKey().mapValues(sum)`, and the same with `len`, `max` or `min`."""
    mapping = method_of(outer)
    if mapping is None or mapping.attr.value != "mapValues" or len(outer.args) != 1:
        return None
    function, grouped = outer.args[0].value, mapping.value
    # `lambda values: sum(values)` is the same as `sum`.
    if isinstance(function, cst.Lambda) and isinstance(function.body, cst.Call) and len(function.params.params) == 1:
        name, passed = function.params.params[0].name.value, function.body.args
        if len(passed) == 1 and not passed[0].star and matchers.matches(passed[0].value, matchers.Name(name)):
            function = function.body.func
    grouping = method_of(grouped)
    if (
        not isinstance(function, cst.Name)
        or function.value not in COMBINED
        or not isinstance(grouped, cst.Call)
        or not grouping
    ):
        return None
    name, arguments = COMBINED[function.value]
    combined = _followed_by(grouping.value, grouping, name, [*map(_argument, arguments), *grouped.args])
    return combined.with_changes(lpar=outer.lpar, rpar=outer.rpar)
