"""A PySpark session, classic or Connect, behind the few calls that the planner makes."""

from __future__ import annotations

import importlib
import json
import logging
import math
import threading
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from typing import Any

from unskew._errors import Error

OLDEST_SPARK = (3, 5)
# Spark keeps these for each thread. Our probes belong in the caller's pool and job group.
INHERITED_PROPERTIES = ["spark.scheduler.pool", "spark.jobGroup.id", "spark.job.description", "spark.job.tags"]
# PySpark 4 logs each error to these, with its Java stack trace, before it raises the error.
ERROR_LOGGERS = ["SQLQueryContextLogger", "DataFrameQueryContextLogger"]
LOST_SESSION_SIGNS = [
    "INVALID_HANDLE",
    "NO_ACTIVE_SESSION",
    "RETRIES_EXCEEDED",
    "StatusCode.UNAVAILABLE",
    "stopped SparkContext",
    "SparkContext was shut down",
]
STOPPED = "The Spark session has stopped, or cannot be reached. Start a new one, and pass that."


def _plain(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return float(value) if isinstance(value, Decimal) else value


def message_of(error: BaseException) -> str:
    """Spark's own words for an error, which may go on with a plan or a stack trace."""
    java_exception = getattr(error, "java_exception", None)
    message = str(error) if java_exception is None else str(java_exception.getMessage() or java_exception)
    if "Traceback (most recent call last)" in message:
        traceback = message[message.rindex("Traceback (most recent call last)") :].splitlines()[1:]
        cause = next((line for line in traceback if line and not line[0].isspace()), "no message")
        return f"A Python function failed with {cause}"
    return message.strip()


def check_version(version: str) -> None:
    if tuple(int(part) for part in version.split(".")[:2]) < OLDEST_SPARK:
        raise Error("spark_unavailable", f"This is Spark {version}, and unskew needs 3.5 or later.")


def stage_maxima(context: Any, tag: str) -> dict[int, Any]:
    """For each stage of the jobs with a tag, the driver's record of the largest figures among its tasks."""
    driver = context._jsc.sc()
    driver.listenerBus().waitUntilEmpty()
    jobs = [context.statusTracker().getJobInfo(job) for job in driver.statusTracker().getJobIdsForTag(tag)]
    maximum = context._gateway.new_array(context._jvm.double, 1)
    maximum[0] = 1.0
    stages = {stage for job in jobs if job for stage in job.stageIds}
    summaries = {stage: driver.statusStore().taskSummary(stage, 0, maximum) for stage in stages}
    return {stage: summary.get() for stage, summary in summaries.items() if summary.isDefined()}


def is_connect(session_or_frame: object) -> bool:
    return any(".connect." in kind.__module__ for kind in type(session_or_frame).__mro__)


@contextmanager
def errors_unlogged() -> Iterator[None]:
    """Keeps PySpark from logging this thread's errors, which we report or handle ourselves."""
    thread = threading.get_ident()

    def is_from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as stack:
        with suppress(ImportError):
            for name in ERROR_LOGGERS:
                logger = importlib.import_module("pyspark.logger").PySparkLogger.getLogger(name)
                logger.addFilter(is_from_another_thread)
                stack.callback(logger.removeFilter, is_from_another_thread)
        yield


class Session:
    """Made on the caller's thread, and then used on the worker's. Only `interrupt` is for the caller's."""

    def __init__(self, spark: Any) -> None:
        if not all(hasattr(type(spark), name) for name in ("sql", "conf", "catalog")):
            kind = type(spark).__name__
            raise Error("invalid_spec", f"The first argument must be a SparkSession, but is of type {kind}.")
        self._spark = spark
        self._is_connect = is_connect(spark)
        self._tag = f"unskew-{uuid.uuid4()}"
        self._lock = threading.Lock()
        self._measured_stages: set[int] = set()
        self._is_interrupted = False
        self._ignores_interrupts = False
        if self._has_stopped():
            raise Error("spark_unavailable", STOPPED)
        with self.as_our_errors():
            check_version(str(spark.version))
            self._tags = list(spark.getTags()) if self._is_connect else []
            names = [] if self._is_connect else INHERITED_PROPERTIES
            self._properties = {name: spark.sparkContext.getLocalProperty(name) for name in names}

    def _has_stopped(self) -> bool:
        return bool(self._spark.is_stopped if self._is_connect else self._spark.sparkContext._jsc is None)

    @contextmanager
    def as_our_errors(self) -> Iterator[None]:
        try:
            yield
        except Error:
            raise
        except Exception as error:  # noqa: BLE001 (PySpark, Py4J and gRPC share no base class)
            self._stop_if_interrupted()
            is_cut_off = isinstance(error, ConnectionError) or type(error).__name__ == "Py4JNetworkError"
            if is_cut_off or self._has_stopped():
                raise Error("spark_unavailable", STOPPED) from None
            message = message_of(error)
            if any(sign in message for sign in LOST_SESSION_SIGNS):
                raise Error("spark_unavailable", STOPPED) from None
            if "StatusCode.UNAUTHENTICATED" in message or "StatusCode.PERMISSION_DENIED" in message:
                raise Error("spark_denied", "Spark refuses access. Check the session's token.") from None
            raise Error("query_failed", message) from None

    @contextmanager
    def on_this_thread(self) -> Iterator[None]:
        """Runs this thread's Spark jobs like the caller's."""
        with errors_unlogged():
            with self.as_our_errors():
                for tag in self._tags:
                    self._spark.addTag(tag)
                for name, value in self._properties.items():
                    self._spark.sparkContext.setLocalProperty(name, value)
                if not self._is_connect:
                    self._spark.sparkContext.setInterruptOnCancel(True)
            yield

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        if self._is_connect:
            add, remove = self._spark.addTag, self._spark.removeTag
        else:
            add, remove = self._spark.sparkContext.addJobTag, self._spark.sparkContext.removeJobTag
        add(self._tag)
        try:
            yield
        finally:
            remove(self._tag)

    def interrupt(self) -> None:
        """Cancels the probe that is running, and makes the planner's next call fail."""
        with self._lock:
            self._is_interrupted = True
            if self._ignores_interrupts:
                return
            # If Spark is gone, the worker's own call fails too, and says so.
            with suppress(Exception):
                if self._is_connect:
                    self._spark.interruptTag(self._tag)
                else:
                    self._spark.sparkContext.cancelJobsWithTag(self._tag)

    def _stop_if_interrupted(self) -> None:
        if self._is_interrupted and not self._ignores_interrupts:
            raise Error("internal", "The advice was interrupted.")

    def call(self, method: str, arguments: str) -> str:
        """The native module's way in. It calls one of the methods below, with JSON both ways."""
        if method != "ignore_interrupts":
            self._stop_if_interrupted()
        with self.as_our_errors():
            return json.dumps(getattr(self, method)(*json.loads(arguments)), default=str)

    def ignore_interrupts(self) -> None:
        """From here on the session is being restored, which must not be cut short."""
        with self._lock:
            self._ignores_interrupts = True

    def rows(self, sql: str) -> list[list[object]]:
        # A statement that changes the session runs to its end, so that we know what there is to undo.
        with self._interruptible() if sql.startswith("SELECT") else ExitStack():
            return [[_plain(value) for value in row] for row in self._spark.sql(sql).collect()]

    def take_slowest_tasks_ms(self) -> float | None:
        """Reads the driver's record of our jobs since the last call. Spark Connect does not show its tasks."""
        if self._is_connect:
            return None
        stages = stage_maxima(self._spark.sparkContext, self._tag)
        nanoseconds = [stages[stage].executorCpuTime().apply(0) for stage in stages.keys() - self._measured_stages]
        self._measured_stages |= stages.keys()
        return sum(nanoseconds) / 1e6 if nanoseconds else None

    def schema(self, query: str) -> object:
        return self._spark.sql(query).schema.jsonValue()

    def explain(self, query: str) -> object:
        return self._spark.sql(f"EXPLAIN {query}").collect()[0][0]

    def setting(self, name: str) -> object:
        try:
            return self._spark.conf.get(name)
        except Exception as error:
            if "SQL_CONF_NOT_FOUND" in str(error) or "NoSuchElementException" in f"{type(error).__name__} {error}":
                return None
            raise

    def set(self, name: str, value: str | None) -> None:
        if value is None:
            self._spark.conf.unset(name)
        else:
            self._spark.conf.set(name, value)
