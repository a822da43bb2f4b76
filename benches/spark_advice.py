"""The advice for the seven joins on Spark, beside a plain shuffle and Spark's own skew join."""

import heapq
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests

from benches.measure import Bench, checksum, geomean, table
from benches.peers import sql_of
from benches.workloads import JOINS, write_tables
from checks import local_spark
from checks.local_spark import ConnectServer
from checks.service import Json, serve

SLOTS = 64
# Spark's sizes are set for partitions of 256 MB, so they are scaled down with the data.
SCALED = {
    "spark.sql.autoBroadcastJoinThreshold": "100k",
    "spark.sql.files.maxPartitionBytes": "1m",
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "2m",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "512k",
    "spark.sql.adaptive.coalescePartitions.enabled": "false",
}
NO_SKEW_JOIN = {"spark.sql.adaptive.skewJoin.enabled": "false"}
GROUP_ROWS = 128 * 1024


@dataclass
class Cost:
    makespan: float
    work: float
    slowest: float = 0

    def __str__(self) -> str:
        return f"{self.makespan:.2f} / {self.work:.1f}"


class Meter:
    """Tells the cost of the stages that have run since it was last asked."""

    def __init__(self, server: ConnectServer) -> None:
        self.context: Any = server.session.sparkContext
        self.stages, self.last = f"{server.ui}/api/v1/applications/{self.context.applicationId}/stages", -1

    def get(self, path: str) -> Json:
        return requests.get(self.stages + path, timeout=60).json()

    def read(self) -> Cost:
        self.context._jsc.sc().listenerBus().waitUntilEmpty()
        new = [stage["stageId"] for stage in self.get("?status=complete") if stage["stageId"] > self.last]
        self.last, cost = max(new, default=self.last), Cost(0, 0)
        for stage in new:
            slots = [0.0] * SLOTS
            for task in sorted(self.get(f"/{stage}/0/taskList?length=100000"), key=lambda task: task["index"]):
                seconds = task["taskMetrics"]["executorCpuTime"] / 1e9
                heapq.heapreplace(slots, slots[0] + seconds)
                cost.slowest = max(cost.slowest, seconds)
            cost.makespan += max(slots)
            cost.work += sum(slots)
        return cost


def write(server: ConnectServer, meter: Meter, sql: str, settings: dict[str, str], out: Path) -> tuple[Cost, object]:
    with local_spark.under(server.session, settings) as spark:
        meter.read()
        spark.sql(sql).write.parquet(str(out), mode="overwrite", compression="snappy")
    return meter.read(), checksum(out)


def run(bench: Bench) -> None:
    rows, ratios, out = [], [], bench.folder / "out"
    with (
        local_spark.connect_server(bench.folder, SLOTS, "6g", SCALED) as server,
        serve(bench.folder / "data", *server.flags()) as service,
    ):
        meter = Meter(server)
        # The first two rounds are small, and warm the JVM up on every kind of plan.
        warm_ups = [(shape, bench.rows // 5) for shape in ("both hot", "full outer")]
        for shape, count in warm_ups + [(shape, bench.rows) for shape in JOINS]:
            for name, path in zip("lr", write_tables(bench.folder, shape, count, GROUP_ROWS), strict=True):
                server.add_table(name, path)
            sql, start = sql_of(JOINS[shape], "Spark"), time.perf_counter()
            meter.read()
            # These small tables stand for ones that are too large to broadcast.
            job = service.run({"engine": "spark", "sql": sql, "dry_run": True, "broadcast_limit": 0})
            probes, probe_seconds = meter.read(), time.perf_counter() - start
            advice, (step,) = service.report(job, "advice"), service.report(job, "plan")["steps"]
            plain, expected = write(server, meter, sql, NO_SKEW_JOIN, out)
            adaptive, same = advised, also_same = write(server, meter, sql, {}, out)
            if advice["diff"] or advice["settings"]:
                advised, also_same = write(server, meter, advice["sql"], advice["settings"], out)
            assert expected == same == also_same, f"the results of {shape} differ"
            if count == bench.rows:
                own = (
                    advised.makespan / adaptive.makespan,
                    advised.work / adaptive.work,
                    plain.makespan / advised.makespan,
                )
                ratios.append(own)
                rows.append([shape, step["strategy"], plain, adaptive, advised, *own, probes, probe_seconds])
        title = f"Makespan / work in seconds, on Spark {server.session.version}"
    rows.append(["geometric mean", *[None] * 4, *map(geomean, zip(*ratios, strict=True)), None, None])
    ways = ["no skew join", "AQE", "advised", "makespan / AQE's", "work / AQE's", "speed-up over no skew join"]
    table(title, ["", "advice", *ways, "probes", "probes, wall s"], rows)
