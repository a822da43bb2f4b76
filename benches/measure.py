"""What the sections share: timing unskew, reading peak memory, and printing tables."""

import statistics
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from checks.service import Json, Service


@dataclass
class Bench:
    folder: Path
    rows: int
    runs: int
    without: list[str]


@dataclass
class Timing:
    seconds: float
    peak_mib: float
    checksum: object
    slowest_ms: float | None = None
    # unskew's report of the last step, its plan, and its run.
    step: Json = field(default_factory=dict)
    plan: Json = field(default_factory=dict)
    run: Json = field(default_factory=dict)


def peak_mib(pid: int | str = "self") -> float:
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024


def checksum(path: Path) -> object:
    """Equal for two results with the same rows, whatever their order and number types."""
    files = f"read_parquet('{path}/*.parquet')" if path.is_dir() else f"read_parquet('{path}')"
    with duckdb.connect() as database:
        database.execute("set enable_progress_bar = false")
        columns = sorted((row[0], row[1]) for row in database.sql(f"describe from {files}").fetchall())
        # The engines give the measure `m` different number types.
        values = [
            f"list_sort({name})" if kind.endswith("[]") else f"{name}::{'double' if name == 'm' else 'bigint'}"
            for name, kind in columns
        ]
        return database.execute(f"select count(*), sum(hash({', '.join(values)})) from {files}").fetchone()


def time_jobs(service: Service, specs: Sequence[Json], check: bool = True) -> Timing:
    """Times each spec from POST to `succeeded`. With several, the first is a warm-up."""
    timings: list[Timing] = []
    for spec in specs:
        start = time.perf_counter()
        job = service.run(spec)
        timing = Timing(time.perf_counter() - start, peak_mib(service.pid), None)
        timing.run = service.report(job, "partitions")["runs"][0]
        if timing.run["steps"]:
            timing.step, timing.plan = timing.run["steps"][-1], service.report(job, "plan")["steps"][-1]
            timing.slowest_ms = timing.step["time_ms"]["max"]
        timings.append(timing)
        if check and len(timings) == len(specs):
            timing.checksum = checksum(service.data / "results" / job["id"])
        service.call("DELETE", job["links"]["self"])
    counted = sorted(timings[1:] or timings, key=lambda timing: timing.seconds)
    median = counted[len(counted) // 2]
    median.peak_mib, median.checksum = timings[-1].peak_mib, timings[-1].checksum
    return median


def geomean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.2f}" if value < 10 else f"{value:,.1f}" if value < 100 else f"{value:,.0f}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, line)) + " |" for line in lines), sep="\n", flush=True)
