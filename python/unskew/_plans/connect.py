"""Reads the plans of a Spark Connect session. The client has each only as it was written, and as text."""

from __future__ import annotations

import functools
import operator
import re
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql.connect import expressions as E
from pyspark.sql.connect import plan as P
from pyspark.sql.connect import proto
from unskew._plans import connect_expressions as expressions
from unskew._plans.connect_expressions import term
from unskew._plans.model import (
    Call,
    Declined,
    Input,
    JoinCondition,
    KeyPair,
    Origin,
    Shuffle,
    Shuffles,
    WindowColumn,
    holding_sql,
    join_type,
    quoted,
)

Node = Any
CALL = "_unskew_call"
ROW_BY_ROW = {"Project", "WithColumns", "WithColumnsRenamed", "Drop", "Filter", "ToDF", "SubqueryAlias", "NAFill"}
UNSEEN = {"CoGroupMap": "a cogroup", "LateralJoin": "a lateral join", "AsOfJoin": "an as-of join"}
PLACEMENT = re.compile(r"(spark_partition_id|monotonically_increasing_id|randn?)\(", re.IGNORECASE)


def _plan(frame: DataFrame) -> Node:
    return vars(frame)["_plan"]


def _inputs(node: Node) -> list[Node]:
    if isinstance(node, P.Join):
        return [node.left, node.right]
    return list({id(field): field for field in vars(node).values() if isinstance(field, P.LogicalPlan)}.values())


def _columns(node: Node) -> list[Any]:
    return list(node._columns) if isinstance(node, (P.Project, P.WithColumns)) else []


def _written_keys(node: Node) -> list[Any]:
    """The keys of a node's shuffles as they were written, without asking the server."""
    if isinstance(node, P.Join):
        return node.on if isinstance(node.on, list) else [] if node.on is None else [node.on]
    fields = [getattr(node, name, None) for name in ("_grouping_cols", "column_names", "columns")]
    calls = [call for column in _columns(node) for call in expressions.window_column(column).calls]
    return [key for field in fields for key in field or []] + [key.column for call in calls for key in call.partition]


class ConnectReader:
    def explain(self, frame: DataFrame, mode: str) -> str:
        client: Any = frame
        return str(client._explain_string(mode=mode))

    def optimized_text(self, frame: DataFrame) -> str:
        return self.explain(frame, "extended").partition("== Optimized Logical Plan ==")[2].partition("\n== ")[0]

    def join_condition(self, left: DataFrame, right: DataFrame, condition: Column) -> JoinCondition:
        return expressions.join_condition(left, right, condition)

    def window_column(self, frame: DataFrame, column: Column) -> WindowColumn:
        return expressions.window_column(column)

    def cheapest_source(self, values: DataFrame) -> DataFrame:
        return values

    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        return frame

    def shuffles(self, frame: DataFrame) -> Shuffles:
        return _Finder(self, frame).find()

    def mark(self, result: DataFrame, source: DataFrame | None, kind: str, call: Call) -> list[str]:
        setattr(_plan(result), CALL, call)
        keys = expressions.parts([expressions.expression_of(key) for key in _written_keys(_plan(result))])
        return [term(key).label for key in keys if isinstance(key, E.ColumnReference)]


class _Finder:
    def __init__(self, reader: ConnectReader, frame: DataFrame) -> None:
        self._reader, self._root = reader, frame
        self._shuffles = Shuffles()
        self._physical = reader.explain(frame, "simple")

    def _frame(self, node: Node) -> DataFrame:
        frame_type: Any = type(self._root)
        # Spark 3.5 has another constructor.
        make = frame_type.withPlan if "withPlan" in vars(frame_type) else frame_type
        frame: DataFrame = make(node, self._root.sparkSession)
        return frame

    def _join(self, node: Node, origin: Origin) -> list[Shuffle]:
        left, right = self._frame(node.left), self._frame(node.right)
        keys = _written_keys(node)
        how = join_type(proto.Join.JoinType.Name(node.how).removeprefix("JOIN_TYPE_"))
        if all(isinstance(key, str) for key in keys):
            pairs = [KeyPair((term(quoted(name)), term(quoted(name)))) for name in keys]
        else:
            pairs = expressions.join_condition(left, right, functools.reduce(operator.and_, keys)).pairs
        if not pairs:
            self._shuffles.unseen.append(
                "A join was not checked, since its `on` shows no equality between its sides. If that stands in a later "
                "`where`, move it into the join."
            )
            return []
        origin.helper_arguments = [(left, right, node.on, how)]
        inputs = [Input(frame, [pair.terms[side] for pair in pairs]) for side, frame in enumerate((left, right))]
        return [Shuffle("join", inputs, [origin], how, [pair.nulls_match for pair in pairs])]

    def _limit(self, labels: list[str]) -> int | None:
        """Spark's plan tells whether it keeps only the first rows of each key before the shuffle."""
        keys = ", ".join(rf"{re.escape(label)}#\d+L?" for label in labels)
        found = re.search(rf"WindowGroupLimit \[{keys}\], .*, (\d+), Partial", self._physical)
        return int(found[1]) if found else None

    def _windows(self, node: Node, call: Call | None) -> list[Shuffle]:
        shuffles, names = [], getattr(node, "_columnNames", None)
        for position, column in enumerate(_columns(node)):
            frame, expression = self._frame(node._child), expressions.expression_of(column)
            name = names[position] if names else getattr(expression, "_alias", ["value"])[0]
            origin = Origin(call, [(frame, "value", expressions.column_of(expression))], [name])
            for window in expressions.window_column(column).calls[:1]:
                shuffle = Shuffle("window", [Input(frame, window.partition)], [origin])
                shuffle.order = [key.term for key in window.order]
                if window.function in ("row_number", "rank", "dense_rank"):
                    shuffle.limit = self._limit([key.label for key in window.partition])
                shuffles.append(shuffle)
        return shuffles

    def _shuffles_of(self, node: Node) -> list[Shuffle]:
        call, name = getattr(node, CALL, None), type(node).__name__
        if name == "Join":
            return self._join(node, Origin(call))
        if name in ("Project", "WithColumns"):
            return self._windows(node, call)
        kinds = {"Aggregate": "aggregate", "GroupMap": "apply_in_pandas", "Deduplicate": "deduplicate"}
        kind = "sort" if getattr(node, "is_global", False) else kinds.get(name)
        kind = "repartition" if name == "RepartitionByExpression" else kind
        if kind is None:
            return []
        frame = self._frame(node._child)
        keys = _written_keys(node) or ([quoted(name) for name in frame.columns] if kind == "deduplicate" else [])
        shuffle = Shuffle(kind, [Input(frame, [term(key) for key in keys])], [Origin(call)])
        for part in expressions.parts(getattr(node, "_aggregate_cols", [])):
            if isinstance(part, E.UnresolvedFunction) and (sql := holding_sql(part._name, part._is_distinct)):
                shuffle.holding.append((sql, expressions.column_of(part._args[0])))
        return [shuffle] if keys or shuffle.holding else []

    def _has_shuffle(self, node: Node) -> bool:
        return re.search("Exchange (hash|range)", self._reader.explain(self._frame(node), "simple")) is not None

    def _note_unseen(self, node: Node) -> None:
        name = type(node).__name__
        if name in UNSEEN:
            self._shuffles.unseen.append(f"The shuffles of {UNSEEN[name]} were not checked.")
        elif name == "SetOperation" and node.set_op != "union":
            self._shuffles.unseen.append(f"The shuffles of `{node.set_op}` were not checked.")
        elif not _inputs(node) and not hasattr(node, CALL) and self._has_shuffle(node):
            self._shuffles.unseen.append(
                "The shuffles inside a view or `spark.sql` were not checked, since Spark Connect does not show "
                "them. Give that SQL to `unskew.advise`."
            )

    def find(self) -> Shuffles:
        waiting: list[tuple[Node, tuple[Shuffle, int] | None, bool, list[str]]] = [(_plan(self._root), None, True, [])]
        seen: set[int] = set()
        while waiting:
            node, consumer, may_move_rows, above = waiting.pop()
            name = type(node).__name__
            if id(node) in seen:
                continue
            seen.add(id(node))
            try:
                # Under a limit, each task sorts its own rows.
                own = [] if [*above[-1:], name] == ["Limit", "Sort"] else self._shuffles_of(node)
            except Declined as reason:
                own = []
                self._shuffles.unseen.append(f"A window was not checked: {reason}.")
            for shuffle in own:
                shuffle.consumer, shuffle.may_move_rows = consumer, may_move_rows
            self._shuffles.found[:0] = own
            self._note_unseen(node)
            self._shuffles.has_later_filters |= bool(own) and "Filter" in above
            is_row_by_row = name in ROW_BY_ROW or (name == "Sort" and not node.is_global)
            may_move_rows &= is_row_by_row and not own and not PLACEMENT.search(repr(_columns(node)))
            for side, below in enumerate(_inputs(node)):
                waiting.append((below, (own[0], side) if own else consumer, may_move_rows, [*above, name]))
        return self._shuffles
