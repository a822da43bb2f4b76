"""The exported grid join on Spark, beside Spark's plain join and its own skew join."""

import shutil
import time

from benches.measure import Bench, checksum, table
from benches.peers import Spark, sql_of
from benches.workloads import JOINS, load
from checks.service import serve

PARTITIONS = 64
NOT_ADAPTIVE = {"spark.sql.adaptive.enabled": "false"}
# Spark's thresholds are set for partitions of 256 MB, and would never fire on these.
SKEW_JOIN = {
    "spark.sql.adaptive.enabled": "true",
    "spark.sql.adaptive.coalescePartitions.enabled": "false",
    "spark.sql.adaptive.forceOptimizeSkewedJoin": "true",
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "1m",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "1m",
}


def run(bench: Bench) -> None:
    spark, out, rows = Spark(bench.folder), bench.folder / "out", []
    spark.session.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
    # Spark splits a partition only between map tasks, of which two cores would give it two.
    spark.session.conf.set("spark.sql.files.maxPartitionBytes", "2m")
    for shape, kind in JOINS.items():
        loaded = load(bench.folder, shape, bench.rows, 1)
        with serve(loaded.data) as service:
            code = service.export(service.run(loaded.joins(kind, "grid", dry_run=True)[0]), "spark-sql")
        spark.use({"l": loaded.left, "r": loaded.right, "l0": loaded.left, "r0": loaded.right})
        inputs = sum(spark.session.table(name).count() for name in "lr")
        imbalances, slowest, seconds, results = [], [], [], set()
        plain = sql_of(kind, "Spark")
        for sql, settings in ((plain, NOT_ADAPTIVE), (plain, SKEW_JOIN), (code, NOT_ADAPTIVE)):
            for name, value in settings.items():
                spark.session.conf.set(name, value)
            start = time.perf_counter()
            spark.write(sql, out)
            seconds.append(time.perf_counter() - start)
            tasks = spark.last_tasks()
            written = [task["outputMetrics"]["recordsWritten"] for task in tasks]
            loads = [task["shuffleReadMetrics"]["recordsRead"] + own for task, own in zip(tasks, written, strict=True)]
            imbalances.append(max(*loads, sum(loads) / PARTITIONS) / ((inputs + sum(written)) / PARTITIONS))
            slowest.append(max(task["executorRunTime"] for task in tasks))
            results.add(checksum(out))
        assert len(results) == 1, f"the results of {shape} differ"
        rows.append([shape, *imbalances, *slowest, *seconds])
        shutil.rmtree(loaded.data)
    ways = ("plain", "skew join", "grid")
    header = [f"{what}, {way}" for what in ("imbalance", "slowest ms", "wall s") for way in ways]
    table(f"Spark {spark.session.version}, from its task metrics", ["", *header], rows)
    spark.session.stop()
