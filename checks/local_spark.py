"""A Spark on loopback: a session in this process, and a Spark Connect server in the same JVM."""

import json
import os
import signal
import sys
import urllib.request
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from checks.service import Json, free_port

TOKEN = "not-a-secret"
# Small queries spend most of their time in the JVM's optimizing compiler, and in generating code.
FOR_SMALL_DATA = {
    "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:ReservedCodeCacheSize=512m",
    "spark.sql.codegen.wholeStage": "false",
}
NO_BROADCAST = {"spark.sql.autoBroadcastJoinThreshold": "-1"}


def start(folder: Path, partitions: int, memory: str = "2g", more: Mapping[str, str] | None = None) -> SparkSession:
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.master": "local[*,2]",  # A task may fail once, for the check of retries.
        "spark.driver.memory": memory,
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.local.dir": str(folder / "spark-local"),
        "spark.sql.warehouse.dir": str(folder / "spark-warehouse"),
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        **(more or {}),
    }
    return SparkSession.builder.config(map=dict(settings)).getOrCreate()


@dataclass
class ConnectServer:
    session: SparkSession
    port: int
    clients: list[Any] = field(default_factory=list)

    @property
    def ui(self) -> str:
        return str(self.session.sparkContext.uiWebUrl)

    @property
    def address(self) -> str:
        return f"sc://127.0.0.1:{self.port}/;token={TOKEN}"

    def connect(self) -> Any:
        """A new session over Spark Connect. The builder would turn this whole process into a Connect client."""
        from pyspark.sql.connect.session import SparkSession as ConnectSession

        self.clients.append(ConnectSession(self.address.replace("127.0.0.1", "localhost")))
        return self.clients[-1]

    def flags(self, with_ui: bool = False) -> list[str]:
        return ["--spark", self.address, *(["--spark-ui", self.ui] if with_ui else [])]

    def add_table(self, name: str, path: Path) -> None:
        """For every session."""
        self.session.sql(f"DROP TABLE IF EXISTS {name}")
        self.session.sql(f"CREATE TABLE {name} USING parquet LOCATION '{path}'")


@contextmanager
def connect_server(
    folder: Path, partitions: int, memory: str, more: Mapping[str, str], is_on: bool = True
) -> Iterator[ConnectServer]:
    """Without `is_on` it is only a session, as Spark 3.5 from PyPI has no server."""
    port = free_port()
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": str(port),
        "spark.connect.authenticate.token": TOKEN,
    }
    session = start(folder, partitions, memory, {**(settings if is_on else {}), **more})
    server = ConnectServer(session, port)
    try:
        yield server
    finally:
        # A client that is still open when Python exits would look for the server for ten minutes.
        for client in server.clients:
            client.client.close()
        session.stop()


@contextmanager
def under(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[SparkSession]:
    before = {name: spark.conf.get(name, None) for name in settings}
    for name, value in settings.items():
        spark.conf.set(name, value)
    try:
        yield spark
    finally:
        for name, old in before.items():
            spark.conf.unset(name) if old is None else spark.conf.set(name, old)


@contextmanager
def default_interrupt_handler() -> Iterator[None]:
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def plain_row(row: Iterable[Any]) -> str:
    """A row as text, with floats rounded, since the order in which they were summed changes their last digits."""
    return repr([f"{value + 0.0:.9g}" if isinstance(value, float) else value for value in row])


def answer(spark: SparkSession, sql: str) -> tuple[str, Counter[str]]:
    """The names and types of a query's columns, and its rows in any order."""
    result = spark.sql(sql)
    return result.schema.simpleString(), Counter(map(plain_row, result.collect()))


def tasks_by_stage(spark: SparkSession, sql: str) -> list[list[int]]:
    """Runs a query, and gives the shuffled rows that each task has read, for each stage that read any."""
    context, group = spark.sparkContext, str(uuid.uuid4())
    context.setJobGroup(group, "")
    spark.sql(sql).write.format("noop").mode("overwrite").save()
    context.setJobGroup("", "")
    context._jsc.sc().listenerBus().waitUntilEmpty()
    jobs = map(context.statusTracker().getJobInfo, context.statusTracker().getJobIdsForGroup(group))
    stages = []
    for stage in sorted({stage for job in jobs if job for stage in job.stageIds}):
        url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/stages/{stage}/0/taskList?length=100000"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as tasks:
            stages.append([task["taskMetrics"]["shuffleReadMetrics"]["recordsRead"] for task in json.load(tasks)])
    return [tasks for tasks in stages if any(tasks)]


def difference(spark: SparkSession, sql: str, advice: Json) -> str | None:
    """How the advice's answer differs from the query's, if it does."""
    columns, rows = answer(spark, sql)
    with under(spark, advice["settings"]):
        advised_columns, advised = answer(spark, advice["sql"])
    if columns != advised_columns:
        return f"{advised_columns}, but {columns} without the patch"
    lost, added = list((rows - advised).items()), list((advised - rows).items())
    return f"lost {lost[:3]}, added {added[:3]}" if lost or added else None


def exported(spark: SparkSession, code: str, dialect: str) -> DataFrame:
    """The result of an export."""
    if dialect == "spark-sql":
        return spark.sql(code)
    scope: dict[str, DataFrame] = {}
    exec(code, scope)  # noqa: S102 (running the export is the check)
    return scope["result"]
