"""What the sections share: timing unskew, reading peak memory, and printing tables."""

import os
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb

from checks.service import Json, Service

NO_CACHE = ("--cached-profiles", "0")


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
    result_mib: float | None = None
    # unskew's report of the last step, its plan, and its run.
    step: Json = field(default_factory=dict)
    plan: Json = field(default_factory=dict)
    run: Json = field(default_factory=dict)


# Times one run, given its number and whether to read the result back.
Contender = Callable[[int, bool], Timing]


def _memory_mib(pid: int | str) -> dict[str, float]:
    """The sizes in a process's status. One that has ended has none."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return {}
    return {line.split(":")[0]: int(line.split()[1]) / 1024 for line in lines if line.endswith(" kB")}


def holds_memory(pid: int | str) -> bool:
    """False once a process has ended, even if its parent has yet to reap it."""
    return "VmRSS" in _memory_mib(pid)


def child_processes(pid: int | str) -> set[str]:
    children: set[str] = set()
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(OSError):
            children.update((thread / "children").read_text().split())
    return children


def _family_mib(pid: int | str, size: str) -> float:
    """The sum over a process and its children. They share the program's pages, so those count once."""
    family = [sizes for sizes in map(_memory_mib, [pid, *child_processes(pid)]) if size in sizes]
    return sum(sizes[size] - sizes["RssFile"] for sizes in family) + max(sizes["RssFile"] for sizes in family)


def peak_mib(pid: int | str = "self") -> float:
    """The peaks of a process and of the children that it still has."""
    return _family_mib(pid, "VmHWM")


def resident_mib(pid: int) -> float:
    return _family_mib(pid, "VmRSS")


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


def with_result(timing: Timing, result: Path, digest: Callable[[Path], object] = checksum) -> Timing:
    size = sum(file.stat().st_size for file in (result.glob("*.parquet") if result.is_dir() else [result]))
    return replace(timing, checksum=digest(result), result_mib=size / 2**20)


def time_job(service: Service, spec: Json, check: bool, digest: Callable[[Path], object] = checksum) -> Timing:
    """From POST to `succeeded`."""
    start = time.perf_counter()
    job = service.run(spec)
    timing = Timing(time.perf_counter() - start, peak_mib(service.pid), None)
    timing.run = service.report(job, "partitions")["runs"][0]
    if timing.run["steps"]:
        timing.step, timing.plan = timing.run["steps"][-1], service.report(job, "plan")["steps"][-1]
        timing.slowest_ms = timing.step["time_ms"]["max"]
    if check:
        timing = with_result(timing, service.data / "results" / job["id"], digest)
    service.call("DELETE", job["links"]["self"])
    return timing


def in_turns(contenders: Mapping[str, Contender], rounds: int, check: bool = True) -> dict[str, Timing]:
    """Each one's median. They take turns, so a machine whose speed drifts slows all alike.

    With several rounds, the first is a warm-up.
    """
    timings: dict[str, list[Timing]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name, run in contenders.items():
            # Nobody waits for the disk to take what the one before wrote.
            os.sync()
            timings[name].append(run(number, check and number == rounds - 1))
    return {name: median(own[1:] or own) for name, own in timings.items()}


def median(timings: Sequence[Timing]) -> Timing:
    """The run of median wall time, with the median of each of the other times."""
    middle, last = sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2], timings[-1]
    middle = replace(middle, peak_mib=last.peak_mib, checksum=last.checksum, result_mib=last.result_mib)
    if middle.slowest_ms is not None:
        middle.slowest_ms = statistics.median_high(timing.slowest_ms or 0 for timing in timings)
    if middle.step:
        middle.step["time_imbalance"] = statistics.median_high(timing.step["time_imbalance"] for timing in timings)
    return middle


def geomean(values: Iterable[float]) -> float:
    return statistics.geometric_mean(values)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.2f}" if value < 10 else f"{value:,.1f}" if value < 100 else f"{value:,.0f}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, line)) + " |" for line in lines), sep="\n", flush=True)
