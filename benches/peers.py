"""The same work on other engines, each in a process of its own so that its memory can be read."""

import multiprocessing
import shutil
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import requests

from benches.measure import Timing, checksum, peak_mib
from checks.service import Json

T = TypeVar("T")

NAMES = ["DuckDB", "Polars", "Spark"]


def sql_of(task: str, engine: str) -> str:
    """`task` is a join type or an aggregate function."""
    measures = {
        "sum": "sum(v)",
        "count_distinct": "count(distinct v)",
        "median": "median(v)",
        "collect_set": "collect_set(v)" if engine == "Spark" else "list(distinct v)",
    }
    if task in measures:
        return f"select k, count(*) as n, {measures[task]} as m from l group by k"
    return f"select * from l {task} join r using (k)"


def timed(work: Callable[[], object], runs: int) -> float:
    """The median after one warm-up."""
    times = []
    for _ in range(runs + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median_high(times[1:])


def on_duckdb(task: str, left: Path, right: Path, out: Path, runs: int) -> tuple[float, float]:
    import duckdb

    database = duckdb.connect(config={"preserve_insertion_order": False})
    database.execute("set enable_progress_bar = false")
    database.sql(f"create view l as from '{left}'; create view r as from '{right}'")
    copy = f"copy ({sql_of(task, 'DuckDB')}) to '{out}' (format parquet, compression snappy)"
    return timed(lambda: database.sql(copy), runs), peak_mib()


def on_polars(task: str, left: Path, right: Path, out: Path, runs: int) -> tuple[float, float]:
    import polars as pl

    value = pl.col("v")
    measures = {
        "sum": value.sum(),
        "count_distinct": value.n_unique(),
        "median": value.median(),
        "collect_set": value.unique(),
    }
    if task in measures:
        query = pl.scan_parquet(left).group_by("k").agg(n=pl.len(), m=measures[task])
    else:
        how: Any = task
        query = pl.scan_parquet(left).join(pl.scan_parquet(right), on="k", how=how, coalesce=True)
    return timed(lambda: query.sink_parquet(out, compression="snappy", maintain_order=False), runs), peak_mib()


def in_own_process(function: Callable[..., T], *arguments: object) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class Spark:
    """One warm session for all runs, so its peak memory is that of all the runs so far."""

    def __init__(self, folder: Path) -> None:
        from checks import local_spark

        self.session = local_spark.start(folder, partitions=64, memory="6g")

    def use(self, views: dict[str, Path]) -> None:
        for name, path in views.items():
            self.session.read.parquet(str(path)).createOrReplaceTempView(name)

    def write(self, sql: str, out: Path) -> None:
        self.session.sql(sql).write.parquet(str(out), mode="overwrite", compression="snappy")

    def last_tasks(self) -> list[Json]:
        """The metrics of each task in the stage that wrote the last result."""
        context = self.session.sparkContext
        scala: Any = context._jsc
        scala.sc().listenerBus().waitUntilEmpty()
        stages = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/stages"
        last = max(stage["stageId"] for stage in requests.get(f"{stages}?status=complete", timeout=60).json())
        tasks = requests.get(f"{stages}/{last}/0/taskList?length=100000", timeout=60).json()
        return [task["taskMetrics"] for task in tasks]

    def peak_mib(self) -> float:
        java: Any = self.session.sparkContext._jvm
        return peak_mib(java.ProcessHandle.current().pid())


def run(engine: str, spark: Spark | None, task: str, left: Path, right: Path, folder: Path, runs: int) -> Timing:
    out = folder / "peer-result"
    if engine == "Spark" and spark:
        spark.use({"l": left, "r": right})
        seconds = timed(lambda: spark.write(sql_of(task, engine), out), 1)
        slowest = max(float(metrics["executorRunTime"]) for metrics in spark.last_tasks())
        timing = Timing(seconds, spark.peak_mib(), checksum(out), slowest)
        shutil.rmtree(out)
    else:
        seconds, peak = in_own_process(on_duckdb if engine == "DuckDB" else on_polars, task, left, right, out, runs)
        timing = Timing(seconds, peak, checksum(out))
        out.unlink()
    return timing
