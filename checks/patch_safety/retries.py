"""Runs patches and helpers while a task fails and its shuffle files are lost, over rows that come in any order.

This must be the last use of its SparkContext. After a failed fetch, a local Spark forgets its one executor, refuses
that executor's heartbeats, and so ends the JVM ten minutes later.
"""

import random
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import unskew
from pyspark import TaskContext
from pyspark.sql import SparkSession

from checks.local_spark import NO_BROADCAST, under

ROWS = 6000
SETTINGS = {
    **NO_BROADCAST,
    "spark.sql.shuffle.partitions": "8",
    "spark.sql.adaptive.enabled": "false",
    # Without these, newer Sparks notice that a retried task wrote other rows, and start the whole stage again.
    "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
}
# Each has a column `unstable` that a salt must not use. The queries read it, but their answers do not depend on it.
SOURCES = {
    "row_number": "select id, k, row_number() over (partition by id % 4 order by k) as unstable from shuffled",
    "first": "select id, k, first(noise) as unstable from shuffled group by id, k",
}
JOIN = "select breaks(l.id), unstable is null from ({source}) l join range(50) r on l.k = r.id"
UNSAFE = f"{JOIN.replace('range(50) r', '(select id, explode(sequence(0, 15)) as salt from range(50)) r')} and pmod(hash(unstable), 16) = salt"


def in_any_order(part: int) -> Iterator[tuple[int, int, int]]:
    """The noise stands for a value that comes from whichever row is first."""
    chance = random.SystemRandom()
    rows = [(id, 42 if id % 10 < 8 else id % 50, chance.getrandbits(30)) for id in range(part, ROWS, 2)]
    chance.shuffle(rows)
    return iter(rows)


def ids_under_failure(spark: SparkSession, sql: str, scratch: Path) -> Counter[int]:
    """Halfway through the last stage a task deletes all shuffle files and fails, so its retry fails to fetch."""
    marker, spark_folder = scratch / "failed", Path(spark.sparkContext.getConf().get("spark.local.dir") or "")
    shutil.rmtree(marker, ignore_errors=True)
    assert spark_folder.name == "spark-local"

    def breaks(value: int) -> int:
        task = TaskContext.get()
        if task and task.partitionId() >= 4 and not marker.exists():
            marker.mkdir()
            for file in spark_folder.glob("blockmgr-*/*/shuffle_*"):
                file.unlink(missing_ok=True)
            raise RuntimeError("This task fails on purpose.")
        return value

    spark.udf.register("breaks", breaks, "bigint")
    ids = Counter(row[0] for row in spark.sql(sql).collect())
    assert marker.exists(), "no task has failed"
    return ids


def check_helpers(spark: SparkSession, scratch: Path) -> None:
    accounts = spark.range(50).toDF("k")
    for source in map(spark.sql, SOURCES.values()):
        steps = [
            unskew.join(source, accounts, "k"),
            unskew.with_column(source, "nth", "row_number() over (partition by k order by id)"),
        ]
        for levelled in steps:
            assert "_unskew_" in levelled._jdf.queryExecution().analyzed().toString(), "the helper made the plain call"
            levelled.createOrReplaceTempView("levelled")
            sql = f"select breaks(id), {' + '.join(levelled.columns)} is null from levelled"
            assert ids_under_failure(spark, sql, scratch) == Counter(range(ROWS)), sql


def check(spark: SparkSession) -> None:
    spark = spark.newSession()
    rows = spark.sparkContext.parallelize(range(2), 2).flatMap(in_any_order)
    spark.createDataFrame(rows, "id bigint, k bigint, noise bigint").createOrReplaceTempView("shuffled")
    spark.udf.register("breaks", lambda value: value, "bigint")
    expected = Counter(range(ROWS))
    with under(spark, SETTINGS), tempfile.TemporaryDirectory() as scratch:
        patches = [unskew.advise(spark, JOIN.format(source=source), strategy="grid").sql for source in SOURCES.values()]
        for source, patch in zip(SOURCES.values(), patches, strict=True):
            assert "pmod(hash(l.id)" in patch, patch
            assert ids_under_failure(spark, patch, Path(scratch)) == expected, patch
            unsafe = UNSAFE.format(source=source)
            assert ids_under_failure(spark, unsafe, Path(scratch)) != expected, "the failure cannot show an unsafe salt"
        check_helpers(spark, Path(scratch))
        by_chance = "(select id, k, uuid() as unstable from shuffled)"
        for sql in (f"select id, unstable from {by_chance} order by k", f"select * from {by_chance} cluster by k"):
            advised = unskew.advise(spark, sql).sql
            assert "unstable" not in advised.partition("hash(")[2], advised
    print(f"Spark {spark.version}: salts keep their rows when a task and a fetch fail")
