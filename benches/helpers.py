"""The Python package's helpers, beside the plain call and the SQL patch for the same step."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import unskew
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from benches.measure import Bench, geomean, table
from benches.nightly.run import PARTITIONS, SCALED
from benches.spark_advice import Cost, Meter
from checks import local_spark

FILES = 16
HISTORY = "OVER (PARTITION BY k ORDER BY t, id)"


@dataclass
class Step:
    sql: str
    # Takes the events, the accounts, and the join and `withColumn` to use.
    frame: Callable[[DataFrame, DataFrame, Any, Any], DataFrame]


def _join(how: str) -> Step:
    return Step(
        f"SELECT * FROM events {how} JOIN accounts USING (k)",
        lambda events, accounts, join, _: join(events, accounts, "k", how),
    )


def _window(call: str) -> Step:
    return Step(f"SELECT *, {call} AS w FROM events", lambda events, _, __, add: add(events, "w", F.expr(call)))


STEPS = {
    "inner join": _join("INNER"),
    "left join": _join("LEFT"),
    "full join": _join("FULL"),
    "lag": _window(f"lag(cents) {HISTORY}"),
    "running sum": _window(f"sum(cents) {HISTORY}"),
    "RANGE frame": _window("count(*) OVER (PARTITION BY k ORDER BY t RANGE BETWEEN 60 PRECEDING AND CURRENT ROW)"),
    "join, then rank": Step(
        f"SELECT *, rank() {HISTORY} AS w FROM events LEFT JOIN accounts USING (k)",
        lambda events, accounts, join, add: add(join(events, accounts, "k", "left"), "w", F.expr(f"rank() {HISTORY}")),
    ),
}


def _write_tables(folder: Path, rows: int) -> None:
    keys = rows // 5
    for name, share in (("skewed", 40), ("even", 0)):
        (folder / name).mkdir()
        for part in range(FILES):
            columns = f"""i id, (if(hash(i, 1) % 100 < {share}, 42, hash(i, 2) % {keys}))::bigint k, (hash(i, 3) % 86400)::bigint t,
                (hash(i, 4) % 20000)::int cents, substr(md5(i::varchar), 1, 20) page"""
            source = f"range({part * rows // FILES}, {(part + 1) * rows // FILES}) r(i)"
            duckdb.sql(f"copy (select {columns} from {source}) to '{folder / name}/{part}.parquet'")
    (folder / "accounts").mkdir()
    for part in range(4):
        accounts = f"select i k, md5(i::varchar) email from range({part}, {keys}, 4) r(i)"
        duckdb.sql(f"copy ({accounts}) to '{folder}/accounts/{part}.parquet'")


def _measure(spark: SparkSession, meter: Meter, folder: Path, step: Step, rounds: int) -> list[Cost]:
    """The plain call, the SQL patch and the helper on skewed keys, and then the first and last on even keys."""
    skewed, even, accounts = (spark.read.parquet(str(folder / name)) for name in ("skewed", "even", "accounts"))
    skewed.createOrReplaceTempView("events")
    accounts.createOrReplaceTempView("accounts")
    advice = unskew.advise(spark, step.sql, broadcast_limit=0, seed=1)
    plain, helpers = (type(skewed).join, type(skewed).withColumn), (unskew.join, unskew.with_column)
    ways: list[tuple[Callable[[], DataFrame], dict[str, str]]] = [
        (lambda: step.frame(skewed, accounts, *plain), {}),
        (lambda: spark.sql(advice.sql), advice.settings),
        (lambda: step.frame(skewed, accounts, *helpers), {}),
        (lambda: step.frame(even, accounts, *plain), {}),
        (lambda: step.frame(even, accounts, *helpers), {}),
    ]
    runs: list[list[Cost]] = [[] for _ in ways]
    for _ in range(rounds):
        checksums = []
        for own, (make, settings) in zip(runs, ways, strict=True):
            meter.read()
            with local_spark.under(spark, settings):
                make().write.parquet(str(folder / "out"), mode="overwrite")
            own.append(meter.read())
            checksums.append(
                duckdb.execute(f"select count(*), sum(hash(r)) from '{folder}/out/*.parquet' r").fetchall()
            )
        assert checksums[0] == checksums[1] == checksums[2] and checksums[3] == checksums[4], (
            f"other rows for {step.sql}"
        )
    return [Cost(min(cost.makespan for cost in own), min(cost.work for cost in own)) for own in runs]


def run(bench: Bench) -> None:
    _write_tables(bench.folder, bench.rows // 5)
    settings = {**SCALED, "spark.sql.files.maxPartitionBytes": "4m"}
    with local_spark.connect_server(bench.folder, PARTITIONS, "6g", settings, is_on=False) as server:
        meter, rows, ratios = Meter(server), [], []
        for name, step in STEPS.items():
            plain, patched, helped, even, even_helped = costs = _measure(
                server.session, meter, bench.folder, step, bench.runs
            )
            ratios.append(
                (helped.makespan / plain.makespan, helped.makespan / patched.makespan, even_helped.work / even.work)
            )
            rows.append([name, *costs[:3], *ratios[-1]])
        title = f"Makespan / work in seconds, on Spark {server.session.version}"
    rows.append(["geometric mean", None, None, None, *map(geomean, zip(*ratios, strict=True))])
    ratio_names = ["makespan / plain", "makespan / SQL patch's", "work on even keys / plain"]
    table(title, ["", "plain", "SQL patch", "helper", *ratio_names], rows)
