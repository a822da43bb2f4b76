"""Holds the predicted busiest task of seeded joins against the one that Spark's adaptive execution really runs."""

import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

from pyspark.sql import SparkSession

from checks import local_spark
from checks.local_spark import NO_BROADCAST, ConnectServer, tasks_by_stage, under
from checks.service import Json, Service

TOLERANCE = 1.5
REQUIRED_SHARE = 0.95
JOINS_PER_TABLE = 5
KEYS = 5000
ADAPTIVE = "spark.sql.adaptive"
PAYLOADS = ["l.id", "l.id, l.small", "l.id, l.random", "l.id, l.text", "l.random, l.small, l.word", "l.id, l.ratio"]
KINDS = ["inner", "inner", "inner", "left", "left", "right", "full", "left semi", "left anti"]


def write_facts(spark: SparkSession, path: Path, draw: random.Random) -> None:
    percent = draw.randrange(10, 80)
    other = f"pmod(xxhash64(id, 1), {KEYS})"
    key = draw.choice(
        [
            f"if(pmod(hash(id), 100) < {percent}, 42, {other})",
            f"if(pmod(hash(id), 100) < {percent}, id % 3, {other})",
            f"if(pmod(hash(id), 100) < {percent}, null, {other})",
            f"bigint(1 / (pow(pmod(hash(id), 100000) / 100000, 1.5) + 1 / {KEYS}))",
            other,
        ]
    )
    columns = ["id", f"{key} as k", "int(id % 7) as small", "xxhash64(id) as random", "md5(string(id)) as text"]
    columns += ["'word' || pmod(hash(id, 2), 50) as word", "pmod(hash(id, 3), 10000) / 100 as ratio"]
    spark.range(0, draw.randrange(40_000, 160_000), 1, draw.choice([1, 3, 6, 12, 20])).selectExpr(
        *columns
    ).write.parquet(str(path))


def draw_join(table: str, draw: random.Random) -> tuple[str, dict[str, str]]:
    def size(least: int, most: int) -> str:
        return f"{round(least * (most / least) ** draw.random())}k"

    def mostly(usual: str, other: str) -> str:
        return draw.choice([usual, usual, usual, other])

    kind, items = draw.choice(KINDS), draw.choice(PAYLOADS)
    joined = f"{table} l {kind} join dimension r on l.k = r.k"
    sql = mostly(
        f"select {items} from {joined}", f"select l.k as customer, sum(hash({items})) from {joined} group by customer"
    )
    settings = {
        **NO_BROADCAST,
        "spark.sql.shuffle.partitions": draw.choice(["8", "16", "50", "120"]),
        # One task reads each file.
        "spark.sql.files.maxPartitionBytes": "64m",
        "spark.sql.files.openCostInBytes": "64m",
        f"{ADAPTIVE}.enabled": draw.choice(["true"] * 9 + ["false"]),
        f"{ADAPTIVE}.forceOptimizeSkewedJoin": mostly("false", "true"),
        f"{ADAPTIVE}.skewJoin.skewedPartitionThresholdInBytes": size(8, 2048),
        f"{ADAPTIVE}.skewJoin.skewedPartitionFactor": mostly("5", "2"),
        f"{ADAPTIVE}.advisoryPartitionSizeInBytes": size(8, 1024),
        f"{ADAPTIVE}.coalescePartitions.enabled": draw.choice(["true", "false"]),
        f"{ADAPTIVE}.coalescePartitions.minPartitionSize": size(1, 32),
    }
    if draw.random() < 0.15:
        settings[f"{ADAPTIVE}.coalescePartitions.initialPartitionNum"] = "100"
    return sql, settings


def measure(spark: SparkSession, folder: Path) -> None:
    for table in (folder / "tables").iterdir():
        spark.read.parquet(str(table)).createOrReplaceTempView(table.name)
    ratios = []
    for sql, settings, predicted in json.loads((folder / "predicted.json").read_text()):
        with under(spark, settings):
            measured = max(tasks_by_stage(spark, sql)[0])
        ratios.append(max(predicted / measured, measured / predicted))
        if ratios[-1] > TOLERANCE:
            print(
                f"Predicted {predicted} rows, but measured {measured}: {sql}\n  {list(settings.values())}", flush=True
            )
    close = sum(ratio <= TOLERANCE for ratio in ratios)
    print(
        f"Spark {spark.version}: the busiest task of {close} of {len(ratios)} joins is within {TOLERANCE} times the "
        f"prediction. The median is {sorted(ratios)[len(ratios) // 2]:.2f} times, and the worst {max(ratios):.2f}.",
        flush=True,
    )
    assert close >= int(REQUIRED_SHARE * len(ratios))


def predict(service: Service, sql: str, settings: dict[str, str]) -> int:
    job = service.run({"engine": "spark", "sql": sql, "dry_run": True, "strategy": "none", "spark_conf": settings})
    plain: Json = service.report(job, "plan")["steps"][0]["candidates"][0]
    return int(plain["busiest_task_rows"])


def check(service: Service, server: ConnectServer, folder: Path, seed: int, joins: int) -> None:
    draw, spark, cases = random.Random(seed), server.session.newSession(), []
    spark.range(0, KEYS, 1, 1).selectExpr("id as k").write.parquet(str(folder / "tables" / "dimension"))
    server.add_table("dimension", folder / "tables" / "dimension")
    for number in range(joins):
        table = f"facts{number // JOINS_PER_TABLE}"
        if number % JOINS_PER_TABLE == 0:
            write_facts(spark, folder / "tables" / table, draw)
            server.add_table(table, folder / "tables" / table)
        sql, settings = draw_join(table, draw)
        cases.append((sql, settings, predict(service, sql, settings)))
    (folder / "predicted.json").write_text(json.dumps(cases))
    measure(spark, folder)
    if other_python := os.environ.get("UNSKEW_OTHER_PYSPARK"):
        subprocess.run([other_python, "-m", "checks.spark_aqe", folder], check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(local_spark.start(Path(scratch), 6, more=local_spark.FOR_SMALL_DATA), Path(sys.argv[1]))
