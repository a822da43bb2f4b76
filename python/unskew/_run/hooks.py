"""Stands between a job and PySpark. It holds back every write, and shows each action to an observer first."""

from __future__ import annotations

import functools
import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Any, Protocol

from unskew import _native
from unskew._diagnosis.rdds import GROUPINGS, JOIN_TYPES
from unskew._plans.model import Call
from unskew._sites import FRAME_CLASSES, RECORDER, classes, is_internal, site_of, wrap

FORMATS = ["csv", "jdbc", "json", "orc", "parquet", "text", "xml"]
# By class: the methods that write a DataFrame's rows.
WRITES = {
    "readwriter.DataFrameWriter": ["save", "saveAsTable", "insertInto", *FORMATS],
    "readwriter.DataFrameWriterV2": [
        "append",
        "create",
        "createOrReplace",
        "overwrite",
        "overwritePartitions",
        "replace",
    ],
    "merge.MergeIntoWriter": ["merge"],
}
CATALOG_WRITES = ["createExternalTable", "createTable", "recoverPartitions"]
DELTA_WRITES = {
    "DeltaTable": [
        "convertToDelta",
        "delete",
        "generate",
        "restoreToTimestamp",
        "restoreToVersion",
        "update",
        "vacuum",
    ],
    "DeltaMergeBuilder": ["execute"],
    "DeltaOptimizeBuilder": ["executeCompaction", "executeZOrderBy"],
    "DeltaTableBuilder": ["execute"],
}
FRAME_ACTIONS = "checkpoint collect count first foreach foreachPartition head isEmpty localCheckpoint show tail take \
    toArrow toLocalIterator toPandas"
RDD_ACTIONS = (
    "aggregate collect collectAsMap count countByKey countByValue first fold foreach foreachPartition histogram \
    isEmpty lookup max mean min reduce reduceByKeyLocally stats sum take takeOrdered takeSample toDF toLocalIterator top \
    treeAggregate treeReduce"
)


class Observer(Protocol):
    def on_frame(self, frame: Any, call: Call, is_write: bool) -> None:
        """A DataFrame is about to be computed, or would have been for a write."""

    def on_rdd(self, rdd: Any, call: Call) -> None: ...

    def on_rdd_shuffle(self, call: Call, inputs: Sequence[Any], result: Any) -> None: ...

    def on_sql(self, spark: Any, sql: str, call: Call, has_arguments: bool) -> str:
        """Gives the statement to go on with."""

    def on_sql_result(self, frame: Any, call: Call) -> None: ...


@dataclass
class HeldWrite:
    site: str
    target: str | None


def _both_kinds(path: str) -> Iterator[Any]:
    return classes([path, f"connect.{path}"])


def _place(target: object) -> str:
    return str(target).removeprefix("file:").removeprefix("//").removeprefix("./").rstrip("/*").lower()


def _is_within(read: str, written: str) -> bool:
    """For paths, and for table names that differ only in how fully they are qualified."""
    shorter, longer = sorted((_place(read), _place(written)), key=len)
    is_table = "/" not in longer and longer.endswith(f".{shorter}")
    return shorter == longer or longer.startswith(f"{shorter}/") or is_table


class Hooks:
    def __init__(self, observer: Observer) -> None:
        self.held: list[HeldWrite] = []
        self.warnings: list[str] = []
        self._observer = observer
        # A job may run actions from several threads, and the probes borrow the session.
        self._lock = threading.RLock()

    @contextmanager
    def _observing(self) -> Iterator[Observer]:
        with self._lock:
            yield self._observer

    def _hold(self, call: Call, target: object) -> None:
        self.held.append(HeldWrite(site_of(call), None if target is None else str(target)))

    def _note_read(self, call: Call, names: Sequence[str]) -> None:
        for write in self.held:
            if write.target and any(_is_within(name, write.target) for name in names):
                self.warnings.append(
                    f"{site_of(call)} reads {write.target}, which {write.site} would have written. It gets what was "
                    "there before, so the steps after it are diagnosed on other rows than they would have."
                )

    def _new_writer(self, original: Any, _: FrameType, writer: Any, /, *arguments: Any, **keywords: Any) -> Any:
        made = original(writer, *arguments, **keywords)
        made._unskew_rows = writer, next(iter([*arguments, *keywords.values()]), None)
        return made

    def _write(self, name: str, _: Any, caller: FrameType, writer: Any, /, *arguments: Any, **keywords: Any) -> None:
        frame, table = getattr(writer, "_unskew_rows", (None, None))
        call = RECORDER.call_at(caller, name)
        targets = [keywords.get(key) for key in ("path", "name", "tableName", "table")]
        targets += [arguments[min(len(arguments) - 1, name == "jdbc")] if arguments else None]
        targets += [getattr(writer, "_unskew_path", None)]
        self._hold(call, table or next((own for own in targets if own is not None), None))
        if frame is not None:
            with self._observing() as observer:
                observer.on_frame(frame, call, True)

    def _option(self, _: str, original: Any, __: FrameType, owner: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """A reader's or a writer's place can be given as an option."""
        options = {**keywords, **dict(zip(arguments[:1], arguments[1:]))}
        for name in {"path", "dbtable"} & options.keys():
            owner._unskew_path = options[name]
        return original(owner, *arguments, **keywords)

    def _other_write(self, name: str, _: Any, caller: FrameType, /, *arguments: Any, **keywords: Any) -> None:
        self._hold(RECORDER.call_at(caller, name), next((own for own in arguments if isinstance(own, str)), None))

    def _stream(self, _: Any, caller: FrameType, /, *arguments: Any, **keywords: Any) -> None:
        site = site_of(RECORDER.call_at(caller, "start"))
        raise SystemExit(f"unskew: {site} starts a stream, whose writes cannot be held back. Run it on one batch.")

    def _read(self, name: str, original: Any, caller: FrameType, /, *arguments: Any, **keywords: Any) -> Any:
        if not is_internal(caller):
            given = [
                own
                for value in [*arguments[1:], *keywords.values()]
                for own in (value if isinstance(value, list) else [value])
            ]
            given += [getattr(arguments[0], "_unskew_path", None)]
            self._note_read(RECORDER.call_at(caller, name), [own for own in given if isinstance(own, str)])
        return original(*arguments, **keywords)

    def _action(
        self, name: str, original: Any, caller: FrameType, frame: Any, /, *arguments: Any, **keywords: Any
    ) -> Any:
        if not is_internal(caller):
            with self._observing() as observer:
                observer.on_frame(frame, RECORDER.call_at(caller, name), False)
        return original(frame, *arguments, **keywords)

    def _rdd_action(
        self, name: str, original: Any, caller: FrameType, rdd: Any, /, *arguments: Any, **keywords: Any
    ) -> Any:
        is_write = name.startswith("saveAs")
        if is_write or not is_internal(caller):
            call = RECORDER.call_at(caller, name)
            with self._observing() as observer:
                observer.on_rdd(rdd, call)
            if is_write:
                return self._hold(
                    call, next((own for own in [*arguments, keywords.get("path")] if isinstance(own, str)), None)
                )
        return original(rdd, *arguments, **keywords)

    def _rdd_shuffle(self, name: str, original: Any, caller: FrameType, /, *arguments: Any, **keywords: Any) -> Any:
        result = original(*arguments, **keywords)
        if not is_internal(caller):
            inputs = [own for own in [*arguments, *keywords.values()] if hasattr(type(own), "mapPartitions")]
            with self._observing() as observer:
                observer.on_rdd_shuffle(RECORDER.call_at(caller, name), inputs, result)
        return result

    def _is_harmless(self, spark: Any, sql: str, statement: dict[str, Any]) -> bool:
        if statement["writes"] and sql.lower().split()[:2] == ["drop", "view"] and statement["target"]:
            exists = spark.catalog.tableExists(statement["target"])
            return bool(exists and spark.catalog.getTable(statement["target"]).isTemporary)
        return not statement["writes"]

    def _sql(
        self, original: Any, caller: FrameType, spark: Any, /, sqlQuery: str, *arguments: Any, **keywords: Any
    ) -> Any:
        # Our own statements only read, and PySpark's are checked like the job's.
        if is_internal(caller) and not json.loads(_native.statement(sqlQuery))["writes"]:
            return original(spark, sqlQuery, *arguments, **keywords)
        call = RECORDER.call_at(caller, "sql")
        query = json.loads(_native.statement(sqlQuery))["query"] or ""
        self._note_read(call, query.replace("`", " ").replace("(", " ").replace(")", " ").replace(",", " ").split())
        with self._observing() as observer:
            sql = observer.on_sql(spark, sqlQuery, call, bool(arguments or keywords))
        statement = json.loads(_native.statement(sql))
        is_harmless = self._is_harmless(spark, sql, statement)
        if not is_harmless:
            self._hold(call, statement["target"])
        if not is_harmless and not statement["query"]:
            return spark.range(0).select()
        result = original(spark, sql if is_harmless else statement["query"], *arguments, **keywords)
        with self._observing() as observer:
            observer.on_sql_result(result, call)
            if not is_harmless:
                observer.on_frame(result, call, True)
        return result if is_harmless else spark.range(0).select()

    def _wrap_property(self, owner: Any, name: str, replacement: Callable[..., Any]) -> None:
        found = vars(owner).get(name)
        if getter := getattr(found, "fget", None) or getattr(found, "func", None):
            holder = type("Holder", (), {name: getter})
            wrap(holder, name, replacement)
            setattr(owner, name, property(vars(holder)[name]))

    def _wrap_all(self, owners: Iterator[Any], names: Sequence[str], replacement: Callable[..., Any]) -> None:
        for owner in owners:
            for name in names:
                wrap(owner, name, functools.partial(replacement, name))

    def install(self) -> None:
        for path, names in WRITES.items():
            self._wrap_all(_both_kinds(path), names, self._write)
        for path in ("readwriter.DataFrameReader", "readwriter.DataFrameWriter"):
            self._wrap_all(_both_kinds(path), ["option", "options"], self._option)
        self._wrap_all(_both_kinds("catalog.Catalog"), CATALOG_WRITES, self._other_write)
        for name, names in DELTA_WRITES.items():
            self._wrap_all(classes([f"tables.{name}", f"connect.tables.{name}"], "delta"), names, self._other_write)
        for owner in _both_kinds("streaming.readwriter.DataStreamWriter"):
            wrap(owner, "start", self._stream)
            wrap(owner, "toTable", self._stream)
        for owner in classes(FRAME_CLASSES):
            self._wrap_property(owner, "write", self._new_writer)
            self._wrap_property(owner, "rdd", functools.partial(self._action, "rdd"))
            wrap(owner, "writeTo", self._new_writer)
            wrap(owner, "mergeInto", self._new_writer)
        self._wrap_all(classes(FRAME_CLASSES), FRAME_ACTIONS.split(), self._action)
        self._wrap_all(_both_kinds("readwriter.DataFrameReader"), ["load", "table", *FORMATS], self._read)
        self._wrap_all(_both_kinds("session.SparkSession"), ["table"], self._read)
        self._wrap_all(classes(["SparkContext"], "pyspark"), ["pickleFile", "sequenceFile", "textFile"], self._read)
        for owner in _both_kinds("session.SparkSession"):
            wrap(owner, "sql", self._sql)
        for owner in classes(["RDD"], "pyspark"):
            saves = [name for name in vars(owner) if name.startswith("saveAs")]
            self._wrap_all(iter([owner]), [*RDD_ACTIONS.split(), *saves], self._rdd_action)
            self._wrap_all(iter([owner]), [*JOIN_TYPES, *GROUPINGS], self._rdd_shuffle)
