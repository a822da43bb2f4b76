"""Catalyst's plans and expressions, as Py4J shows them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any, cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from unskew._plans.model import Term

# A plan's node, or an expression.
Tree = Any


def each(collection: Any) -> list[Tree]:
    iterator, items = collection.iterator(), []
    while iterator.hasNext():
        items.append(iterator.next())
    return items


def children(tree: Tree) -> list[Tree]:
    return each(tree.children())


def descendants(tree: Tree) -> Iterator[Tree]:
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        waiting += reversed(children(node))


def id_of(named: Tree) -> int:
    return int(named.exprId().id())


def is_attribute(expression: Tree) -> bool:
    return bool(expression.nodeName() == "AttributeReference")


def conjuncts(condition: Tree) -> list[Tree]:
    if condition.nodeName() != "And":
        return [condition]
    return conjuncts(condition.left()) + conjuncts(condition.right())


def definitions(node: Tree) -> dict[int, Tree]:
    """The expressions of the columns that a projection computes, by their ids."""
    items = each(node.projectList()) if node.nodeName() == "Project" else []
    return {id_of(item): item.child() for item in items if item.nodeName() == "Alias"}


def label(expression: Tree) -> str:
    text = re.sub(r"#\d+L?", "", expression.toString())
    return re.sub(r"^knownfloatingpointnormalized\(normalizenanandzero\((.*)\)\)$", r"\1", text)


def equalities(join: Tree) -> tuple[list[tuple[Tree, Tree, bool]], bool]:
    """A join's keys as (left, right, whether nulls match), and whether its condition has other terms."""
    terms = conjuncts(join.condition().get()) if join.condition().isDefined() else []

    def is_of(operand: Tree, side: Tree) -> bool:
        return bool(not operand.references().isEmpty() and operand.references().subsetOf(side.outputSet()))

    pairs = []
    for term in terms:
        if term.nodeName() in ("EqualTo", "EqualNullSafe"):
            for left, right in ((term.left(), term.right()), (term.right(), term.left())):
                if is_of(left, join.left()) and is_of(right, join.right()):
                    pairs.append((left, right, term.nodeName() == "EqualNullSafe"))
    return pairs, len(pairs) < len(terms)


class Jvm:
    """Converts between PySpark's objects and Catalyst's. Spark 4 has moved the classes that do that."""

    def __init__(self, frame: DataFrame) -> None:
        self.session = cast("Any", frame.sparkSession)
        self.view: Any = self.session._jvm
        self.sql: Any = self.view.org.apache.spark.sql
        self._frame_type: Any = type(frame)
        self._is_spark_3 = self.session.version.startswith("3.")

    def analyzed(self, frame: DataFrame) -> Tree:
        return frame._jdf.queryExecution().analyzed()

    def optimized(self, frame: DataFrame) -> Tree:
        """With the plans of cached DataFrames in their place."""
        # A DataFrame keeps its optimized plan for good, so the user's own is not asked for it.
        execution = frame.select("*")._jdf.queryExecution()
        plan = execution.optimizedPlan()
        if any(leaf.nodeName() == "InMemoryRelation" for leaf in each(plan.collectLeaves())):
            return self.session._jsparkSession.sessionState().optimizer().execute(execution.analyzed().clone())
        return plan

    def frame(self, plan: Tree) -> DataFrame:
        dataset = self.sql.Dataset if self._is_spark_3 else self.sql.classic.Dataset
        frame: DataFrame = self._frame_type(dataset.ofRows(self.session._jsparkSession, plan), self.session)
        return frame

    def column(self, expression: Tree) -> Column:
        wrap = self.sql.Column if self._is_spark_3 else self.sql.classic.ExpressionUtils.column
        return type(F.lit(0))(wrap(expression))

    def unresolved(self, column: Column) -> Tree:
        inner: Any = column._jc
        return inner.expr() if self._is_spark_3 else self.session._jsparkSession.expression(inner)

    def term(self, expression: Tree) -> Term:
        return Term(self.column(expression), label(expression), is_attribute(expression))

    def replaced(self, expression: Tree, replacement: Callable[[Tree], Tree | None]) -> Tree:
        """The expression with each attribute for which `replacement` gives something replaced by that."""
        if is_attribute(expression):
            new = replacement(expression)
            return expression if new is None else new
        operands = [self.replaced(operand, replacement) for operand in children(expression)]
        return expression.withNewChildren(self.view.PythonUtils.toSeq(operands)) if operands else expression

    def inlined(self, expression: Tree, by_id: dict[int, Tree]) -> Tree:
        def definition(attribute: Tree) -> Tree | None:
            return self.inlined(by_id[id_of(attribute)], by_id) if id_of(attribute) in by_id else None

        return self.replaced(expression, definition) if by_id else expression
