"""Runs jobs on real Spark whose trouble is easy to mistake, and checks the cause and the advice that their log gets."""

import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import unskew
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from checks import local_spark

ROWS = 400_000
WRITES = 3
WORK = "sha2(repeat(string(id), 60), 512)"
NO_MERGING = {"spark.sql.adaptive.coalescePartitions.enabled": "false"}


def orders(spark: SparkSession, rows: int = ROWS) -> DataFrame:
    return spark.range(0, rows, 1, 4).selectExpr("id", "if(id % 5 < 3, 42, id % 20000) AS k")


def customers(spark: SparkSession) -> DataFrame:
    return spark.range(0, 20_000, 1, 2).selectExpr("id AS k", "string(id) AS name")


def compute(frame: DataFrame) -> None:
    frame.write.format("noop").mode("overwrite").save()


def cached_join(spark: SparkSession, _: Path) -> None:
    cached = orders(spark).repartition("k").persist()
    cached.count()
    compute(cached.join(customers(spark), "k").selectExpr(WORK))
    cached.unpersist()


def few_costly_rows(spark: SparkSession, _: Path) -> None:
    def slowly(rows: Iterator[Any]) -> Iterator[Any]:
        time.sleep(5)
        return rows

    groups = spark.range(0, 2000, 1, 2).selectExpr("id % 50 AS k").repartition("k")
    compute(groups.mapInArrow(slowly, groups.schema))


def writes_of_one_file(spark: SparkSession, folder: Path) -> None:
    for number in range(WRITES):
        rows = orders(spark, ROWS // 2).repartition(1).withColumn("digest", F.expr(WORK))
        rows.write.json(str(folder / f"file-{number}"), compression="gzip")


def rdd_with_one_partition(spark: SparkSession, _: Path) -> None:
    pairs = spark.sparkContext.parallelize(range(200_000), 2).map(lambda number: (number, number))
    pairs.groupByKey(1).foreachPartition(lambda groups: time.sleep(1.5 * bool(list(groups))))


def rdd_with_hot_key(spark: SparkSession, _: Path) -> None:
    pairs = spark.sparkContext.parallelize(range(400_000), 2).map(lambda n: (42 if n % 5 < 3 else n % 999, n))
    pairs.groupByKey(8).foreach(lambda group: time.sleep(len(list(group[1])) / 100_000))


def rebalanced_write(spark: SparkSession, folder: Path) -> None:
    orders(spark).hint("rebalance", "k").write.json(str(folder / "rebalanced"), compression="gzip")


def join_under_group_by(spark: SparkSession, _: Path) -> None:
    compute(orders(spark).join(customers(spark), "k").groupBy("k").agg(F.max(F.expr(f"hash({WORK}, name)"))))


def join(spark: SparkSession, _: Path) -> None:
    compute(orders(spark).join(customers(spark), "k").selectExpr(WORK))


def failing_everywhere(spark: SparkSession, _: Path) -> None:
    """Each task fails once, and gets through when it is tried again."""

    def fail_at_first(_: Iterable[int]) -> None:
        from pyspark import TaskContext

        if (task := TaskContext.get()) and task.attemptNumber() == 0:
            raise MemoryError

    spark.sparkContext.parallelize(range(1000), 6).foreachPartition(fail_at_first)


@dataclass
class Case:
    run: Callable[[SparkSession, Path], None]
    kind: str
    # What its stage's diagnosis, `aqe` and advice must say, and must not.
    says: list[str]
    never_says: list[str] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)


LOW_THRESHOLDS = {
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "32k",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "32k",
    "spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k",
}
CASES = [
    Case(
        cached_join,
        "keys",
        ["cached partition holds", "SortMergeJoin", "Remove the repartition"],
        ["joined", "Photon"],
        NO_MERGING,
    ),
    Case(few_costly_rows, "single_task", ["all 2,000 rows", "AQE merged"]),
    Case(writes_of_one_file, "single_task", ["Remove the repartition(1)"], ["shuffle.partitions"]),
    Case(rdd_with_one_partition, "single_task", ["groupByKey() more partitions"], ["spark.sql", " rows"]),
    Case(rdd_with_hot_key, "keys", ["reduceByKey"], ["spark.sql", " rows"]),
    Case(rebalanced_write, "write", ["rebalanced already"], ["In place of"], NO_MERGING),
    Case(join_under_group_by, "keys", ["after the join relies on its partitioning"], [], LOW_THRESHOLDS),
    Case(join, "keys", ["above 2000 partitions"], [], {**LOW_THRESHOLDS, "spark.sql.shuffle.partitions": "2001"}),
    Case(failing_everywhere, "failures", ["6 tasks failed", "Salting would not help"]),
]


def write_log(folder: Path) -> Path:
    (folder / "logs").mkdir()
    logging = {
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": str(folder / "logs"),
        "spark.ui.enabled": "false",
    }
    more = {**local_spark.FOR_SMALL_DATA, **local_spark.NO_BROADCAST, "spark.master": "local[2,2]"}
    spark = local_spark.start(folder, 16, "3g", {**more, **logging})
    for case in CASES:
        spark.sparkContext.setJobDescription(case.run.__name__)
        with local_spark.under(spark, case.settings):
            case.run(spark, folder)
    spark.stop()
    return next(path for path in (folder / "logs").iterdir() if not path.name.startswith("."))


def check_log(path: Path) -> None:
    log = unskew.read_log(path).to_dict()
    assert not log["warnings"], log["warnings"]
    for case in CASES:
        name = case.run.__name__
        # A job on RDDs has no description in the log, but its stages are named after their lines.
        lines = [f"log_causes.py:{line}" for _, _, line in case.run.__code__.co_lines()]
        own = [stage for stage in log["stages"] if stage["description"] == name or stage["name"].endswith(tuple(lines))]
        texts = [" ".join(stage[part] or "" for part in ("diagnosis", "aqe", "advice")) for stage in own]
        right = [
            text
            for stage, text in zip(own, texts, strict=True)
            if stage["kind"] == case.kind and all(words in text for words in case.says)
        ]
        assert len(right) == (WRITES if case.run is writes_of_one_file else 1), (name, texts)
        assert not any(words in text for words in case.never_says for text in right), (name, right)
    print(f"Spark {log['spark_version']}: the log names the cause in each of {len(CASES)} jobs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check_log(write_log(Path(scratch)))
