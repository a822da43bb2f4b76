"""Measures on Spark what a row costs in each operator: the weights in crates/core/src/skew/cost.rs."""

import re
import statistics
import time
from pathlib import Path

from benches.measure import Bench, table
from benches.spark_advice import Meter
from checks import local_spark
from checks.local_spark import NO_BROADCAST

COST_FILE = Path(__file__).parents[1] / "crates/core/src/skew/cost.rs"
SETTINGS = {**NO_BROADCAST, "spark.sql.adaptive.enabled": "false"}
COLUMNS = "id, xxhash64(id) AS k, pmod(hash(id), 100000) / 100 AS amount, left(md5(string(id)), 16) AS code"
FILES = 300
COMPARED_ROWS = 4000
# Each shuffled plan reads all its columns. The joins with `few` find no match.
PLANS = {
    "scan": "SELECT hash(*) FROM facts",
    "shuffle": "SELECT * FROM facts DISTRIBUTE BY k",
    "sort": "SELECT * FROM facts CLUSTER BY k",
    "window": "SELECT *, row_number() OVER (PARTITION BY k ORDER BY amount) FROM facts",
    "probe": "SELECT /*+ SHUFFLE_HASH(few) */ * FROM facts JOIN few ON k = j",
    "build": "SELECT /*+ SHUFFLE_HASH(facts) */ * FROM facts JOIN few ON k = j",
    "compare": "SELECT * FROM one_key a JOIN one_key b ON a.key = b.key AND a.amount BETWEEN b.k AND b.k + 1",
}


def run(bench: Bench) -> None:
    rows, out = bench.rows // 4, str(bench.folder / "out")
    with local_spark.connect_server(bench.folder, 8, "6g", SETTINGS) as server:
        spark, meter = server.session, Meter(server)
        spark.sql(f"SELECT {COLUMNS} FROM range(0, {rows}, 1, 8)").write.parquet(str(bench.folder / "facts"))
        spark.read.parquet(str(bench.folder / "facts")).createTempView("facts")
        spark.sql("SELECT id AS j FROM range(0, 1000, 1, 1)").createTempView("few")
        spark.sql(f"SELECT {COLUMNS}, id DIV {rows} AS key FROM range({COMPARED_ROWS})").createTempView("one_key")

        def seconds(sql: str, sink: str = "noop") -> list[float]:
            """The CPU time of each stage, the largest shuffle's first."""
            meter.read()
            first = meter.last
            spark.sql(sql).write.format(sink).mode("overwrite").save(out)
            meter.read()
            stages = [stage for stage in meter.get("?status=complete") if stage["stageId"] > first]
            return [
                stage["executorCpuTime"] / 1e9 for stage in sorted(stages, key=lambda own: -own["shuffleWriteBytes"])
            ]

        def once() -> dict[str, float]:
            stages = {name: seconds(sql) for name, sql in PLANS.items()}
            scan, read = stages["scan"][0], stages["shuffle"][-1]
            start = time.perf_counter()
            seconds("SELECT /*+ BROADCAST(facts) */ * FROM few LEFT JOIN facts ON j = k")
            broadcast = time.perf_counter() - start
            per_table = {
                "SCAN": scan,
                "SHUFFLE_WRITE": stages["shuffle"][0] - scan,
                "SHUFFLE_READ": read,
                "SORT": stages["sort"][-1] - read,
                "HASH_BUILD": stages["build"][-1] - read,
                "HASH_PROBE": stages["probe"][-1] - read,
                "OUTPUT": seconds("SELECT * FROM facts", "parquet")[0] - scan,
                "WINDOW": stages["window"][-1] - stages["sort"][-1],
                "BROADCAST": broadcast,
            }
            return {
                **{name: cost / rows for name, cost in per_table.items()},
                "COMPARE": stages["compare"][-1] / COMPARED_ROWS**2,
                "FILE": sum(seconds(f"SELECT {COLUMNS} FROM range(0, {FILES}, 1, {FILES})", "parquet")) / FILES,
            }

        runs = [once() for _ in range(1 + bench.runs)][1:]
        title = f"A row's cost on Spark {spark.version}, relative to one that is written"
    medians = {name: statistics.median(own[name] for own in runs) for name in runs[0]}
    in_use = dict(re.findall(r"const (\w+): f64 = ([\d._]+);", COST_FILE.read_text().split("pub mod spark")[1]))
    figures: list[list[object]] = [
        [name, cost * 1e9, cost / medians["OUTPUT"], in_use[name]] for name, cost in medians.items()
    ]
    table(title, ["", "ns", "measured weight", "weight in use"], figures)
