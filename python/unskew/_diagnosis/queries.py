"""Writes a DataFrame's shuffles as SQL over views of their inputs, and has the planner count and judge them."""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from pyspark import StorageLevel
from pyspark.sql import Column, DataFrame
from unskew._advise import run_planner
from unskew._plans.model import Input, Shuffle, quoted

JOINS = {
    "inner": "JOIN",
    "left": "LEFT JOIN",
    "right": "RIGHT JOIN",
    "full": "FULL JOIN",
    "semi": "LEFT SEMI JOIN",
    "anti": "LEFT ANTI JOIN",
}
HINTS = {"broadcast", "merge", "shuffle_hash"}
# The planner examines these only where they end a query.
LAST_STEPS = ("repartition", "sort")
# The planner's answer for a step: its advice, `decision`, `settings` and `inputs`.
Planned = dict[str, Any]


def _labels(own: Input) -> set[str]:
    return {key.label.lower() for key in own.keys}


def _is_reused(shuffle: Shuffle) -> bool:
    """Whether the next step needs no shuffle of its own, because its keys include those of this one."""
    if shuffle.consumer is None or shuffle.consumer[0].kind in LAST_STEPS or any(shuffle.nulls_match):
        return False
    consumer, position = shuffle.consumer
    sides = {"full": [], "right": shuffle.inputs[1:], "inner": shuffle.inputs}.get(shuffle.how, shuffle.inputs[:1])
    return any(_labels(side) <= _labels(consumer.inputs[position]) for side in sides)


class _View:
    """An input with its keys under their own labels, which the planner then uses in its reasons."""

    def __init__(self, own: Input, extra: Sequence[Column], title: str) -> None:
        self.name, self.title = f"_unskew_{uuid.uuid4().hex[:12]}", title
        # Each line of the SQL stands for a step, and `${` would begin a variable.
        labels = [" ".join(key.label.replace("$", "").split()) or "key" for key in own.keys]
        labels = [
            f"{label} {n}" if label.lower() in map(str.lower, labels[:n]) else label for n, label in enumerate(labels)
        ]
        self.keys = [quoted(label) for label in labels]
        self.extra = [f"_extra{position}" for position in range(len(extra))]
        columns = [f"_column{position}" for position in range(len(own.frame.columns))]
        plain_keys = {key.label for key in own.keys if key.is_plain}
        self.others = [column for column, name in zip(columns, own.frame.columns) if name not in plain_keys]
        selected = own.frame.select(*[key.column for key in own.keys], *extra, "*")
        self.frame = selected.toDF(*labels, *self.extra, *columns)


def _reading(values: Iterable[str]) -> str:
    """The planner takes a row to be as wide as the columns that are read. This SQL is analyzed, but never run."""
    return f"isnull(struct({', '.join(values) or '1'}))"


def _join_sql(shuffle: Shuffle, left: _View, right: _View) -> str:
    hints = [f"{own.hint}({alias})" for own, alias in zip(shuffle.inputs, "lr") if own.hint in HINTS]
    read = [f"l.{name}" for name in left.others]
    read += [f"r.{name}" for name in right.others] if shuffle.how not in ("semi", "anti") else []
    operators = ["<=>" if nulls_match else "=" for nulls_match in shuffle.nulls_match]
    on = " AND ".join(f"l.{a} {operator} r.{b}" for a, operator, b in zip(left.keys, operators, right.keys))
    hint = f"/*+ {', '.join(hints)} */ " if hints else ""
    return f"SELECT {hint}{_reading(read)} FROM {left.name} l {JOINS[shuffle.how]} {right.name} r ON {on}"


def _sql(shuffle: Shuffle, views: Sequence[_View]) -> str:
    if shuffle.kind == "join":
        return _join_sql(shuffle, *views)
    (view,) = views
    keys, source = ", ".join(view.keys), f"FROM {view.name}"
    if shuffle.kind in LAST_STEPS:
        clause = "ORDER BY" if shuffle.kind == "sort" else "DISTRIBUTE BY"
        return f"SELECT {', '.join([*view.keys, *view.others])} {source} {clause} {keys}"
    if shuffle.kind == "window":
        partition = f"PARTITION BY {keys}" * bool(keys)
        call = f"rank() OVER ({partition} ORDER BY {view.extra[0]})" if view.extra else f"count(1) OVER ({partition})"
        if shuffle.limit is None:
            return f"SELECT {_reading([call, *view.others])} {source}"
        ranked = f"SELECT {_reading(view.others)} AS _read, {call.replace('rank', 'row_number', 1)} AS _rank {source}"
        return f"SELECT _read FROM ({ranked}) WHERE _rank <= {shuffle.limit}"
    held = [sql.format(name) for (sql, _), name in zip(shuffle.holding, view.extra)]
    if shuffle.kind == "apply_in_pandas":
        # Like a window, it takes every row of a group to one task.
        return f"SELECT {_reading([f'count(1) OVER (PARTITION BY {keys})', *view.others])} {source}"
    return f"SELECT {_reading(['count(1)', *held])} {source}" + f" GROUP BY {keys}" * bool(keys)


def _keep_costly_inputs(shuffles: Sequence[Shuffle], stack: ExitStack) -> None:
    """Each step gets several probes, so an input that has shuffles of its own is kept on disk meanwhile."""
    for shuffle in shuffles:
        if shuffle.consumer is None:
            continue
        consumer, position = shuffle.consumer
        frame = consumer.inputs[position].frame
        # A cache would hide that a join's side is partitioned by its keys already.
        if not (consumer.kind == "join" and _is_reused(shuffle)):
            # Some platforms have no cache, and the probes then only take longer.
            with suppress(Exception):
                if not (frame.storageLevel.useDisk or frame.storageLevel.useMemory):
                    stack.callback(frame.persist(StorageLevel.DISK_ONLY).unpersist)


def _without_line(activity: str) -> str:
    """The lines of this SQL would mean nothing to the user."""
    return (
        re.sub(r" at line \d+, step .*", "", activity)
        .replace("the query", "the DataFrame")
        .replace("write", "repartition")
    )


def _titled(value: Any, views: Sequence[_View]) -> Any:
    text = json.dumps(value)
    for view in views:
        text = text.replace(view.name, view.title)
    return json.loads(text)


def plan(frame: DataFrame, shuffles: Sequence[Shuffle], job_fields: Mapping[str, object]) -> list[Planned | str]:
    """For each shuffle, the planner's answer, or else why it could not be checked."""
    spark, options = frame.sparkSession, json.dumps(job_fields, default=str)
    in_order = sorted(shuffles, key=lambda shuffle: shuffle.kind in LAST_STEPS)
    lines: list[str] = []
    views: list[_View] = []
    with ExitStack() as stack:
        _keep_costly_inputs(shuffles, stack)
        for shuffle in in_order:
            extra = [key.column for key in shuffle.order[:1]] + [column for _, column in shuffle.holding]
            titles = ["the left side", "the right side"] if shuffle.kind == "join" else ["its input"]
            own = [_View(own, extra, title) for own, title in zip(shuffle.inputs, titles)]
            for view in own:
                view.frame.createOrReplaceTempView(view.name)
                stack.callback(spark.catalog.dropTempView, view.name)
            # The steps of one query are weighed against each other, so that one that costs little is left alone.
            separator = "" if not lines else "; " if shuffle.kind in LAST_STEPS else "UNION ALL "
            lines.append(separator + _sql(shuffle, own))
            views += own
        reused = [line for line, shuffle in enumerate(in_order, 1) if shuffle.kind == "join" and _is_reused(shuffle)]
        sql = "\n".join(lines)
        answer = run_planner(
            spark, lambda advisor, session: advisor.advise_dataframe(session, sql, options, reused), _without_line
        )
    answer = _titled(answer, views)

    def of_line(line: int) -> Planned | str:
        gaps = [w.partition(" was not checked")[2][2:] for w in answer["warnings"] if f"at line {line} was not" in w]
        step = next((step for step in answer["steps"] if step["line"] == line), None)
        if step is None or step["verdict"] == "not_checked":
            return next(iter(gaps), "its keys could not be counted.")
        return dict(step)

    by_shuffle = {id(shuffle): of_line(line) for line, shuffle in enumerate(in_order, 1)}
    return [by_shuffle[id(shuffle)] for shuffle in shuffles]
