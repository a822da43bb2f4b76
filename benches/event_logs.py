"""A large event log, made by repeating the tasks of one that Spark wrote."""

import json
import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from benches.measure import Bench, peak_mib, table
from checks import log_workloads
from checks.service import serve

DECODED_BYTES = 2_000_000_000
OF_QUERY = re.compile(
    r'("(?:Stage ID|Job ID|executionId)":|"spark.sql.execution.id":"|"Stage IDs":\[|(?<=\d),(?=\d+[],]))(\d+)'
)


def many_tasks(lines: list[str]) -> Iterator[str]:
    """One query whose stages have all the tasks, so that none can be let go before the end."""
    tasks = [line for line in lines if '"SparkListenerTask' in line[:40]]
    last = lines.index(tasks[-1]) + 1
    yield "".join(lines[:last])
    steps = {"Task ID": 1000, "Index": log_workloads.PARTITIONS, "Launch Time": 5000, "Finish Time": 5000}
    pieces = re.split(f'({"|".join(steps)})":(\\d+)', "".join(tasks))
    for copy in range(1, DECODED_BYTES // sum(map(len, pieces)) + 1):
        yield "".join(
            f'":{int(own) + copy * steps[pieces[index - 1]]}' if index % 3 == 2 else own
            for index, own in enumerate(pieces)
        )
    yield "".join(lines[last:])


def many_queries(lines: list[str]) -> Iterator[str]:
    first = next(index for index, line in enumerate(lines) if "SQLExecutionStart" in line[:90])
    yield "".join(lines[:first])
    pieces = OF_QUERY.split("".join(lines[first:-1]))
    for copy in range(DECODED_BYTES // sum(map(len, pieces)) + 1):
        yield "".join(str(int(own) + copy * 100) if index % 3 == 2 else own for index, own in enumerate(pieces))
    yield lines[-1]


def seed_log(folder: Path) -> list[str]:
    """The lines that Spark writes for one skewed join."""
    log_workloads.write_tables(folder)
    plain = {"spark.eventLog.compress": "false", "spark.eventLog.rolling.enabled": "false", **log_workloads.STATIC}
    return log_workloads.write_log(folder, "seed", plain, log_workloads.WORKLOADS[:1]).read_text().splitlines(True)


def run(bench: Bench) -> None:
    lines = seed_log(bench.folder)
    rows = []
    for name, make in (("One query", many_tasks), ("Many queries", many_queries)):
        path = bench.folder / f"{make.__name__}.zstd"
        with pa.output_stream(path, compression="zstd") as file:
            size = sum(file.write(text.encode()) for text in make(lines))
        with serve(bench.folder / path.stem) as service:
            start = time.perf_counter()
            upload = ["curl", "--fail-with-body", "-sS", "-X", "POST", "-T", str(path), f"{service.url}/v1/event-logs"]
            log = json.loads(subprocess.run(upload, check=True, stdout=subprocess.PIPE).stdout)
            seconds, peak = time.perf_counter() - start, peak_mib(service.pid)
        assert log["stages"][0]["keys"] == ["customer"] and not log["warnings"], log["diagnosis"]
        rows.append([name, size / 1e9, log["stage_count"], log["task_count"], seconds, size / 1e6 / seconds, peak])
    table("An event log under zstd, from upload to 201", ["", "GB", "stages", "tasks", "s", "MB/s", "peak MiB"], rows)
