"""Skewed jobs whose causes are known, and the event logs that real Spark writes of them."""

import gzip
import random
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from checks import local_spark

ROWS = 300_000
PARTITIONS = 24
# Work for each row, so that a task's time follows its rows and not the JVM's warming up.
WORK = "sha2(repeat(string({}), 60), 512)"
# Thresholds are for data of this size, so that adaptive execution merges partitions but not all of them.
ADAPTIVE = {
    "spark.sql.adaptive.enabled": "true",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "200k",
    "spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k",
}
STATIC = {"spark.sql.adaptive.enabled": "false"}


@dataclass
class Workload:
    name: str
    kind: str
    run: Callable[[SparkSession, Path], None]
    operator: str | None = None
    # The dataset that holds the hot key, and the key.
    hot: tuple[str, list[object]] | None = None
    # Whether a count in that one table gives the log's rows.
    is_of_one_table: bool = True


def write_tables(folder: Path) -> None:
    def write(name: str, columns: Mapping[str, pa.Array]) -> None:
        (folder / name).mkdir(parents=True)
        table = pa.table(columns)
        for part in range(4):
            pq.write_table(table.take(list(range(part, len(table), 4))), folder / name / f"{part}.parquet")

    ids = range(ROWS)
    spread = [row * 7919 % 20_000 for row in ids]
    orders = {
        "id": pa.array(ids),
        "customer": pa.array([4242 if row % 5 < 3 else spread[row] for row in ids], pa.int32()),
        "referrer": pa.array([None if row % 5 < 3 else spread[row] for row in ids], pa.int32()),
        "code": pa.array([f"{77 if row % 5 < 3 else spread[row]:05}" for row in ids]),
        "land": pa.array(["New Zealand" if row % 5 < 3 else f"l{row % 97}" for row in ids]),
        "state": pa.array(["on hold" if row % 7 == 0 else "paid" for row in ids]),
    }
    write("purchases", orders)
    write("buyers", {"id": pa.array(range(20_000), pa.int32()), "name": pa.array(f"n{row}" for row in range(20_000))})
    write("visits", {"id": pa.array(range(40_000)), "page": pa.array(9 if row < 700 else row for row in range(40_000))})
    notes = pa.array(random.Random(row).randbytes(20_000 if row < 900 else 4).hex() for row in range(60_000))
    write("notes", {"author": pa.array(5 if row < 900 else row for row in range(60_000)), "note": notes})
    pq.write_to_dataset(pa.table(orders), folder / "by_state", partition_cols=["state"])
    (folder / "lines").mkdir()
    for part, rows in enumerate([ROWS, *[3000] * 7]):
        text = "".join(f"{row}\n" for row in range(rows))
        (folder / "lines" / f"{part}.csv.gz").write_bytes(gzip.compress(text.encode()))


def query(sql: str) -> Callable[[SparkSession, Path], None]:
    def run(spark: SparkSession, folder: Path) -> None:
        spark.sql(sql.replace("TABLES", str(folder))).write.format("noop").mode("overwrite").save()

    return run


def join(on: str, kind: str = "JOIN", where: str = "true", select: str = WORK.format("p.id + b.id")) -> str:
    return f"SELECT {select} FROM purchases p {kind} parquet.`TABLES/buyers` b ON {on} WHERE {where}"


def skewed_write(spark: SparkSession, folder: Path) -> None:
    rows = spark.table("purchases").selectExpr("land", "id", "code").repartition("land")
    rows.write.partitionBy("land").mode("overwrite").json(str(folder / "written"), compression="gzip")


def uneven_files(spark: SparkSession, folder: Path) -> None:
    with local_spark.under(spark, {"spark.sql.files.maxPartitionBytes": "1m"}):
        rows = spark.read.schema("n long").csv(str(folder / "lines"))
        rows.selectExpr(WORK.format("n")).write.format("noop").mode("overwrite").save()


def failing(spark: SparkSession, folder: Path) -> None:
    late_row = "IF(p.id + b.id = 4242 + 299990, raise_error('too much'), '')"
    with suppress(PySparkException, Py4JJavaError):
        query(join("p.customer = b.id", select=f"{WORK.format('p.id + b.id')}, {late_row}"))(spark, folder)


WINDOW = f"SELECT {WORK.format('row_number() OVER (PARTITION BY lower(land) ORDER BY id)')} FROM purchases"
EXPLODING = f"""SELECT {WORK.format("a.id + b.id")}
    FROM parquet.`TABLES/visits` a JOIN parquet.`TABLES/visits` b ON a.page = b.page"""
JOIN = "SortMergeJoin"
WORKLOADS = [
    Workload("hot key", "keys", query(join("p.customer = b.id", where="state != 'on hold'")), JOIN, ("purchases", [4242])),
    Workload("null key", "keys", query(join("p.referrer = b.id", "LEFT JOIN", select=WORK.format("concat_ws('', p.id, name)"))), JOIN, ("purchases", [None])),
    Workload("window", "keys", query(WINDOW), "Window", ("purchases", ["new zealand"])),
    Workload("cast key", "keys", query(join("p.code = b.id")), JOIN, ("purchases", [77])),
    Workload("exploding join", "output", query(EXPLODING), JOIN, ("visits", [9])),
    Workload("huge file", "input", uneven_files),
    Workload("skewed write", "write", skewed_write, hot=("purchases", ["New Zealand"])),
    Workload("failing task", "keys", failing, JOIN, ("purchases", [4242])),
]  # fmt: skip

BY_KEY = f"SELECT {WORK.format('row_number() OVER (PARTITION BY {} ORDER BY id)')} FROM {{}}"
PADDED = """(SELECT /*+ BROADCAST(b) */ p.id, b.name FROM purchases p
    LEFT JOIN (SELECT * FROM parquet.`TABLES/buyers` WHERE id < 19000) b ON p.referrer = b.id)"""
HALVES = "(SELECT id, customer k FROM purchases WHERE id % 2 = 0 UNION ALL SELECT id, customer FROM purchases WHERE id % 2 = 1)"
LONG_NOTES = (
    "SELECT sha2(repeat(note, 9), 512), rank() OVER (PARTITION BY author ORDER BY note) FROM parquet.`TABLES/notes`"
)
# Keys that are harder to follow.
INDIRECT = [
    Workload("two keys", "keys", query(BY_KEY.format("substr(land, 1, 3), CASE WHEN customer > 4000 THEN customer ELSE -1 END", "purchases")), "Window", ("purchases", ["New", 4242])),
    Workload("null-safe", "keys", query(join("p.referrer <=> b.id", "LEFT JOIN", select=WORK.format("concat_ws('', p.id, name)"))), JOIN, ("purchases", [0, True])),
    Workload("one folder", "keys", query(BY_KEY.format("customer", "parquet.`TABLES/by_state` WHERE state IN ('paid', 'new') AND code LIKE '0%7'")), "Window", ("by_state", [4242])),
    Workload("padded rows", "keys", query(BY_KEY.format("name", PADDED)), "Window", ("", [None]), False),
    Workload("union", "keys", query(BY_KEY.format("k", HALVES)), "Window", ("purchases", [4242]), False),
    Workload("long rows", "bytes", query(LONG_NOTES), "Window", ("notes", [5])),
]  # fmt: skip


def write_log(folder: Path, name: str, settings: Mapping[str, str], workloads: list[Workload]) -> Path:
    """Runs the workloads as one application, each under its name. `folder` holds the tables."""
    logs = folder / name
    logs.mkdir()
    logging = {"spark.eventLog.enabled": "true", "spark.eventLog.dir": str(logs), "spark.app.name": name}
    more = {**local_spark.FOR_SMALL_DATA, **local_spark.NO_BROADCAST, "spark.master": "local[2,2]"}
    spark = local_spark.start(folder, PARTITIONS, "4g", {**more, **logging, **settings})
    try:
        spark.sql(f"CREATE TABLE purchases USING parquet LOCATION '{folder / 'purchases'}'")
        for workload in workloads:
            spark.sparkContext.setJobDescription(workload.name)
            workload.run(spark, folder)
    finally:
        spark.stop()
    return next(path for path in logs.iterdir() if not path.name.startswith("."))
