"""Reads the plans of a classic session, from Catalyst's own trees."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from unskew._plans import catalyst_shuffles, jvm
from unskew._plans.jvm import Jvm, Tree, each, id_of
from unskew._plans.model import (
    Call,
    Declined,
    Frame,
    JoinCondition,
    KeyPair,
    OrderKey,
    Shuffles,
    WindowCall,
    WindowColumn,
)

# Reading below one of these saves a shuffle, and the keys are spread there about as they are above.
SKIPPABLE = {"Join", "Window", "Repartition", "RepartitionByExpression", "RebalancePartitions", "Sort"}
ROW_BY_ROW = {"Project", "Filter", "Generate"}


def _whole_number(expression: Tree) -> int:
    is_whole = expression.dataType().simpleString() in ("tinyint", "smallint", "int", "bigint")
    value = expression.eval(None) if is_whole and expression.foldable() else None
    if value is None:
        raise Declined(f"{jvm.label(expression)} in its window is not a whole number")
    return int(value)


def _bound(bound: Tree) -> int | None:
    name = bound.nodeName().rstrip("$")
    return None if name.startswith("Unbounded") else 0 if name == "CurrentRow" else _whole_number(bound)


def _leaf_bytes(plan: Tree) -> int:
    return sum(int(str(leaf.stats().sizeInBytes())) for leaf in each(plan.collectLeaves()))


def _input_with(node: Tree, values: list[Tree], is_filtered: bool) -> Tree | None:
    """The input of `node` in which `values` are spread about as they are in its result, if there is one."""
    name, inputs = node.nodeName(), jvm.children(node)
    if name == "Join":
        # The rows of a join follow its larger side, unless nulls may be filled in for that.
        larger = max((0, 1), key=lambda side: _leaf_bytes(inputs[side]))
        is_padded = node.joinType().sql() in ("FULL OUTER", ("RIGHT OUTER", "LEFT OUTER")[larger])
        inputs = [] if is_padded else [inputs[larger]]
    elif name == "Window" and is_filtered:
        # A dedup by some of these very keys leaves none of them hot.
        keys = {id_of(column) for value in values for column in each(value.references())}
        if all(id_of(column) in keys for key in each(node.partitionSpec()) for column in each(key.references())):
            return None
    elif name not in SKIPPABLE | ROW_BY_ROW:
        return None
    return next((own for own in inputs if all(value.references().subsetOf(own.outputSet()) for value in values)), None)


class CatalystReader:
    def __init__(self, frame: DataFrame) -> None:
        self._jvm = Jvm(frame)

    def optimized_text(self, frame: DataFrame) -> str:
        return str(self._jvm.optimized(frame).toString())

    def explain(self, frame: DataFrame, mode: str) -> str:
        return str(self._jvm.view.PythonSQLUtils.explainString(frame.select("*")._jdf.queryExecution(), mode))

    def join_condition(self, left: DataFrame, right: DataFrame, condition: Column) -> JoinCondition:
        join = self._jvm.analyzed(left.join(right, condition))
        inputs = [self._jvm.analyzed(frame) for frame in (left, right)]
        is_as_given = join.nodeName() == "Join" and all(
            side.output().size() == own.output().size() for side, own in zip(jvm.children(join), inputs)
        )
        if not is_as_given:
            raise Declined("its condition names a column that its inputs do not show")
        # In a self-join, Spark has given the right side's columns new ids.
        own_columns = dict(zip(map(id_of, each(join.right().output())), each(inputs[1].output())))
        pairs, has_other_terms = jvm.equalities(join)

        def pair(left_key: Tree, right_key: Tree, nulls_match: bool) -> KeyPair:
            right_key = self._jvm.replaced(right_key, lambda column: own_columns.get(id_of(column)))
            return KeyPair((self._jvm.term(left_key), self._jvm.term(right_key)), nulls_match)

        return JoinCondition([pair(*found) for found in pairs], has_other_terms)

    def _window_call(self, window: Tree) -> WindowCall:
        function, spec = window.windowFunction(), window.windowSpec()
        if function.nodeName() == "AggregateExpression":
            if function.isDistinct() or function.filter().isDefined():
                raise Declined("its window function has DISTINCT or FILTER")
            function = function.aggregateFunction()
        name, arguments, count = function.prettyName(), jvm.children(function), 1
        if not function.getClass().getName().startswith("org.apache.spark.sql.catalyst.expressions."):
            name = f"user-defined {name}"
        elif name in ("lag", "lead"):
            shift = _whole_number(function.offset())
            count, arguments = -shift if name == "lag" else shift, [function.input(), function.default()]
        elif name == "ntile":
            count, arguments = _whole_number(function.buckets()), []
        elif name in ("rank", "dense_rank", "percent_rank"):
            arguments = []
        frame = spec.frameSpecification()
        order = [
            OrderKey(
                self._jvm.term(key.child()), key.direction().sql() == "DESC", key.nullOrdering().sql() == "NULLS FIRST"
            )
            for key in each(spec.orderSpec())
        ]
        can_ignore_nulls = name in ("lag", "lead", "first", "last", "first_value", "last_value")
        return WindowCall(
            function=name,
            arguments=[self._jvm.column(argument) for argument in arguments],
            partition=[self._jvm.term(key) for key in each(spec.partitionSpec())],
            order=order,
            frame=Frame(frame.frameType().sql() == "ROWS", _bound(frame.lower()), _bound(frame.upper())),
            count=count,
            ignores_nulls=can_ignore_nulls and function.ignoreNulls(),
        )

    def window_column(self, frame: DataFrame, column: Column) -> WindowColumn:
        own_columns = self._jvm.analyzed(frame).outputSet()
        node = self._jvm.analyzed(frame.select(column.alias("value")))
        result = node.output().head()
        computed: dict[int, Tree] = {}
        windows: dict[int, Tree] = {}
        # Spark has taken the column apart, into windows with projections above and below them.
        while not node.outputSet().subsetOf(own_columns):
            if node.nodeName() not in ("Project", "Window"):
                raise Declined("its column is more than windows and expressions of the DataFrame's own columns")
            computed.update(jvm.definitions(node))
            if node.nodeName() == "Window":
                windows.update({id_of(alias): alias.child() for alias in each(node.windowExpressions())})
            node = node.child()
        around = self._jvm.inlined(result, computed)
        if any(window.nodeName() != "WindowExpression" for window in windows.values()):
            raise Declined("its column has a kind of window that is not known")

        def rebuild(values: Sequence[Column]) -> Column:
            by_id = dict(zip(windows, map(self._jvm.unresolved, values)))
            return self._jvm.column(self._jvm.replaced(around, lambda attribute: by_id.get(id_of(attribute))))

        calls = [self._window_call(self._jvm.inlined(window, computed)) for window in windows.values()]
        return WindowColumn(calls, rebuild)

    def cheapest_source(self, values: DataFrame) -> DataFrame:
        # Here a cached DataFrame must stay a leaf, since that is the cheapest to read.
        node = values.select("*")._jdf.queryExecution().optimizedPlan()
        expressions, is_filtered, cheapest = each(node.output()), False, None
        while True:
            expressions = [self._jvm.inlined(value, jvm.definitions(node)) for value in expressions]
            below = _input_with(node, expressions, is_filtered)
            if below is None:
                break
            if node.nodeName() in SKIPPABLE:
                cheapest = below, expressions
            is_filtered |= node.nodeName() == "Filter"
            node = below
        if cheapest is None:
            return values
        return self._jvm.frame(cheapest[0]).select(*map(self._jvm.column, cheapest[1])).toDF(*values.columns)

    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        return self._jvm.frame(self._jvm.analyzed(frame.crossJoin(frame)).right())

    def shuffles(self, frame: DataFrame) -> Shuffles:
        return catalyst_shuffles.Finder(self._jvm, frame).find()

    def mark(self, result: DataFrame, source: DataFrame | None, kind: str, call: Call) -> list[str]:
        return catalyst_shuffles.mark(self._jvm, result, source, kind, call)
