"""Finds the shuffles of a classic session's DataFrame, and the calls that made them.

The steps come from the optimized plan, whose inputs have only the rows and columns that are really shuffled. The
calls are noted on the analyzed plan, since the optimizer builds its nodes anew. The two are matched by their columns.
"""

from __future__ import annotations

import json
import re
from dataclasses import dataclass

from pyspark.sql import DataFrame
from unskew._plans import jvm
from unskew._plans.jvm import Jvm, Tree, children, each, id_of
from unskew._plans.model import Call, Input, Origin, Shuffle, Shuffles, Term, holding_sql, join_type

KINDS = {
    "Join": "join",
    "Window": "window",
    "Aggregate": "aggregate",
    "Deduplicate": "deduplicate",
    "FlatMapGroupsInPandas": "apply_in_pandas",
    "FlatMapGroupsInArrow": "apply_in_pandas",
    "RepartitionByExpression": "repartition",
    "Sort": "sort",
}
KEY_FIELDS = {
    "window": "partitionSpec",
    "aggregate": "groupingExpressions",
    "deduplicate": "keys",
    "apply_in_pandas": "groupingAttributes",
    "repartition": "partitionExpressions",
    "sort": "order",
}
UNSEEN = {
    "FlatMapCoGroupsInPandas": "a cogroup",
    "FlatMapCoGroupsInArrow": "a cogroup",
}
ROW_BY_ROW = {"Project", "Filter", "Generate", "Sort", "BatchEvalPython", "ArrowEvalPython"}


def _kind(node: Tree) -> str | None:
    kind = KINDS.get(node.nodeName())
    return None if kind == "sort" and not getattr(node, "global")() else kind


def _keys(node: Tree, kind: str) -> list[Tree]:
    if kind == "join":
        return [key for left, right, _ in jvm.equalities(node)[0] for key in (left, right)]
    keys = each(getattr(node, KEY_FIELDS[kind])())
    return [key.child() if key.nodeName() == "SortOrder" else key for key in keys]


def _as_written(spark: Jvm, key: Tree, node: Tree) -> Tree:
    """Spark computes a key that is an expression in a projection of its own, under a name such as `_w0`."""
    if jvm.is_attribute(key) and key.name().startswith(("_w", "_grouping")):
        return spark.inlined(key, jvm.definitions(node.child()))
    return key


def _key_columns(spark: Jvm, node: Tree, kind: str) -> list[Tree]:
    keys = _keys(node, kind) if kind == "join" else [_as_written(spark, key, node) for key in _keys(node, kind)]
    return [column for key in keys for column in each(key.references())]


def _tag(spark: Jvm) -> Tree:
    return spark.sql.catalyst.trees.TreeNodeTag("unskew.call")


def mark(spark: Jvm, result: DataFrame, source: DataFrame | None, kind: str, call: Call) -> list[str]:
    """Without a `source`, as for `spark.sql`, every shuffle that no call has made yet is this one's."""
    tag, plan = _tag(spark), spark.analyzed(result)
    if source is None:
        nodes = [node for node in jvm.descendants(plan) if _kind(node)]
    else:
        nodes, below = [], spark.analyzed(source)
        while plan.nodeName() in ("Project", "Window") and not plan.fastEquals(below):
            nodes += [plan] if _kind(plan) == kind else []
            plan = plan.child()
        nodes += [plan] if _kind(plan) == kind and not plan.fastEquals(below) else []
    nodes = [node for node in nodes if node.getTagValue(tag).isEmpty()]
    for node in nodes:
        node.setTagValue(tag, json.dumps(call))
    columns = [column for node in nodes if source is not None for column in _key_columns(spark, node, kind)]
    return [f"{column.name()}#{id_of(column)}" for column in columns]


@dataclass
class _Signature:
    node: Tree
    kind: str
    ids: set[int]
    names: set[str]

    def likeness(self, other: _Signature) -> tuple[int, int, int]:
        grouping = {"aggregate", "deduplicate"}
        if self.kind != other.kind and not {self.kind, other.kind} <= grouping:
            return 0, 0, 0
        return len(self.ids & other.ids), len(self.names & other.names), -len(self.ids ^ other.ids)


class Finder:
    def __init__(self, spark: Jvm, frame: DataFrame) -> None:
        self._spark, self._frame = spark, frame
        self._shuffles = Shuffles()
        self._written: dict[int, list[_Signature]] = {}

    def _signature(self, node: Tree, kind: str) -> _Signature:
        columns = _key_columns(self._spark, node, kind)
        if kind == "join" and not columns:
            # Its condition may stand in a later `where`.
            return _Signature(node, kind, set(map(id_of, each(node.output()))), set())
        made = {"window": "windowExpressions", "aggregate": "aggregateExpressions"}.get(kind)
        aliases = [item for item in each(getattr(node, made)()) if item.nodeName() == "Alias"] if made else []
        columns = aliases if kind == "window" else columns + aliases
        return _Signature(node, kind, set(map(id_of, columns)), {column.name() for column in columns})

    def _signatures(self, plan: Tree) -> list[_Signature]:
        return [self._signature(node, kind) for node in jvm.descendants(plan) if (kind := _kind(node))]

    def _identity(self, node: Tree) -> int:
        return int(self._spark.view.System.identityHashCode(node))

    def _match(self, optimized: Tree) -> None:
        """Pairs the most alike first. Only windows are merged, so any other step has at most one origin."""
        steps, written = self._signatures(optimized), self._signatures(self._spark.analyzed(self._frame))
        pairs = [(step.likeness(own), step, own) for step in steps for own in written]
        taken: set[int] = set()
        for (ids, names, _), step, own in sorted(pairs, key=lambda pair: pair[0], reverse=True):
            matches = self._written.setdefault(self._identity(step.node), [])
            is_wanted = ids > 0 if step.kind == "window" and matches else (ids or names) and not matches
            if is_wanted and id(own) not in taken:
                taken.add(id(own))
                matches.append(own)

    def _origin(self, node: Tree, written: _Signature) -> Origin:
        spark, own = self._spark, written.node
        tagged = own.getTagValue(_tag(spark))
        origin = Origin(Call(*json.loads(tagged.get())) if tagged.isDefined() else None)
        if written.kind == "join":
            on = spark.column(own.condition().get()) if own.condition().isDefined() else None
            how = join_type(own.joinType().sql())
            origin.helper_arguments = [(spark.frame(own.left()), spark.frame(own.right()), on, how)]
            keys = _keys(node, "join")[:2]
            origin.has_same_sides = all(
                key.references().subsetOf(side.outputSet())
                and side.collectLeaves().size() == now.collectLeaves().size()
                for key, side, now in zip(keys, children(own), children(node))
            )
        elif written.kind == "window":
            aliases = each(own.windowExpressions())
            origin.names = [alias.name() for alias in aliases]
            origin.helper_arguments = [(spark.frame(own.child()), "value", spark.column(a.child())) for a in aliases]
        return origin

    def _term(self, key: Tree, node: Tree) -> Term:
        return Term(self._spark.column(key), jvm.label(_as_written(self._spark, key, node)), jvm.is_attribute(key))

    def _join(self, node: Tree, origins: list[Origin]) -> Shuffle | None:
        pairs, _ = jvm.equalities(node)
        if not pairs:
            self._shuffles.unseen.append("A join without an equality between its sides was not checked.")
            return None
        inputs = []
        for side, (plan, hint) in enumerate(zip(children(node), (node.hint().leftHint(), node.hint().rightHint()))):
            has_strategy = hint.isDefined() and hint.get().strategy().isDefined()
            name = hint.get().strategy().get().displayName() if has_strategy else None
            inputs.append(Input(self._spark.frame(plan), [self._spark.term(pair[side]) for pair in pairs], name))
        # A subquery under OR becomes a join that marks each row, which shuffles as a semi join does.
        how = "semi" if node.joinType().toString().startswith("Existence") else join_type(node.joinType().sql())
        return Shuffle("join", inputs, origins, how, [nulls_match for _, _, nulls_match in pairs])

    def _shuffle(self, node: Tree, kind: str) -> Shuffle | None:
        written = self._written.get(self._identity(node), [])
        origins = [self._origin(node, own) for own in written]
        if kind == "join":
            return self._join(node, origins)
        # The optimizer adds aggregates of its own, as for DISTINCT. It combines all of those before their shuffle.
        if kind == "aggregate" and not written:
            return None
        keys = [self._term(key, node) for key in _keys(node, kind)]
        shuffle = Shuffle(written[0].kind if written else kind, [Input(self._spark.frame(node.child()), keys)], origins)
        if kind == "window":
            shuffle.order = [self._term(key.child(), node) for key in each(node.orderSpec())]
            if node.child().nodeName() == "WindowGroupLimit":
                shuffle.limit = node.child().limit()
                shuffle.inputs[0].frame = self._spark.frame(node.child().child())
        elif kind == "aggregate":
            parts = [part for item in each(node.aggregateExpressions()) for part in jvm.descendants(item)]
            for call in (part for part in parts if part.nodeName() == "AggregateExpression"):
                function = call.aggregateFunction()
                if sql := holding_sql(function.prettyName(), call.isDistinct()):
                    shuffle.holding.append((sql, self._spark.column(function.children().head())))
        return shuffle if keys or shuffle.holding or kind == "window" else None

    def find(self) -> Shuffles:
        optimized = self._spark.optimized(self._frame)
        self._match(optimized)
        waiting: list[tuple[Tree, tuple[Shuffle, int] | None, bool, bool]] = [(optimized, None, True, False)]
        while waiting:
            node, consumer, may_move_rows, is_limited = waiting.pop()
            name, kind = node.nodeName(), _kind(node)
            # Under a limit, each task sorts its own rows.
            shuffle = self._shuffle(node, kind) if kind and not (kind == "sort" and is_limited) else None
            if shuffle:
                shuffle.consumer, shuffle.may_move_rows = consumer, may_move_rows
                self._shuffles.found.insert(0, shuffle)
            if name in UNSEEN:
                self._shuffles.unseen.append(f"The shuffles of {UNSEEN[name]} were not checked.")
            # A filter that Spark derives from a join repeats that join's other side.
            if not re.search("dynamicpruning|might_contain", node.simpleString(100)):
                waiting += [(plan, None, False, False) for plan in each(node.subqueries())]
            may_move_rows &= (
                name in ROW_BY_ROW and not kind and all(e.deterministic() for e in each(node.expressions()))
            )
            is_limited = name == "LocalLimit" or (is_limited and name == "Project")
            for side, plan in enumerate(children(node)):
                waiting.append((plan, (shuffle, side) if shuffle else consumer, may_move_rows, is_limited))
        return self._shuffles
