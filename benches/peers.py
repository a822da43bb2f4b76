"""The same work on other engines, each in a process of its own so that its memory can be read."""

import functools
import multiprocessing
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import requests

from benches.measure import Contender, Timing, peak_mib, with_result
from checks.service import Json

DUCKDB_OPTIONS = {
    "DuckDB": "",
    # The quickest that we found. It packs integers as unskew does.
    "DuckDB, tuned": ", parquet_version v2, dictionary_size_limit 0",
}
NAMES = [*DUCKDB_OPTIONS, "Polars", "Spark"]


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
    return statistics.median_high([time_once(work) for _ in range(runs + 1)][1:])


def on_duckdb(task: str, left: Path, right: Path, out: Path, options: str) -> Callable[[], object]:
    import duckdb

    database = duckdb.connect(config={"preserve_insertion_order": False})
    database.execute("set enable_progress_bar = false")
    database.sql(f"create view l as from '{left}'; create view r as from '{right}'")
    copy = f"copy ({sql_of(task, 'DuckDB')}) to '{out}' (format parquet, compression snappy{options})"
    return lambda: database.sql(copy)


def on_polars(task: str, left: Path, right: Path, out: Path) -> Callable[[], object]:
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
    # unskew writes no statistics either.
    return lambda: query.sink_parquet(out, compression="snappy", statistics=False, maintain_order=False)


@functools.cache
def prepared(engine: str, task: str, left: Path, right: Path, out: Path) -> Callable[[], object]:
    if engine in DUCKDB_OPTIONS:
        return on_duckdb(task, left, right, out, DUCKDB_OPTIONS[engine])
    return on_polars(task, left, right, out)


def time_once(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def time_in_process(engine: str, task: str, left: Path, right: Path, out: Path) -> Timing:
    return Timing(time_once(prepared(engine, task, left, right, out)), peak_mib(), None)


def own_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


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

    def time(self, task: str, left: Path, right: Path, out: Path) -> Timing:
        self.use({"l": left, "r": right})
        seconds = time_once(lambda: self.write(sql_of(task, "Spark"), out))
        slowest = max(float(metrics["executorRunTime"]) for metrics in self.last_tasks())
        return Timing(seconds, self.peak_mib(), None, slowest)


@contextmanager
def peer(engine: str, spark: Spark | None, task: str, left: Path, right: Path, folder: Path) -> Iterator[Contender]:
    work = task, left, right, folder / "peer-result"

    def run(_number: int, check: bool) -> Timing:
        on_spark = spark.time(*work) if spark and engine == "Spark" else None
        timing, out = on_spark or process.submit(time_in_process, engine, *work).result(), work[-1]
        timing = with_result(timing, out) if check else timing
        # Replacing a file can make the file system wait for the disk.
        (shutil.rmtree if out.is_dir() else Path.unlink)(out)
        return timing

    with own_process() as process:
        yield run
