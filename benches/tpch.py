"""TPC-H as SQL jobs, on even data and on a copy with skewed foreign keys."""

import json
import os
import shutil
import statistics
import subprocess
import time
from functools import partial
from pathlib import Path

from datafusion import SessionContext

from benches.measure import Bench, geomean, table
from benches.peers import timed
from checks.service import Json, serve

LARGE_JOIN_ROWS = 1_000_000


def large_mitigated_joins(run: Json) -> list[float]:
    """The imbalance of each."""
    rows = dict.fromkeys((step["number"] for step in run["steps"]), 0)
    for stage in run["stages"]:
        rows[stage["number"]] += sum(partition["input_rows"] for partition in stage["partitions"])
    mitigated = (step for step in run["steps"] if step["step"] == "join" and step["strategy"] != "none")
    return [step["imbalance"] for step in mitigated if rows[step["number"]] > LARGE_JOIN_ROWS]


def run_all(context: SessionContext, sql: str) -> None:
    context.sql(sql).collect()


def one_shape(bench: Bench, shape: str) -> list[object]:
    generator = Path(os.environ["UNSKEW_BINARY"]).parent / "examples" / "tpch"
    subprocess.run([generator, bench.folder, str(bench.rows / 10_000_000), shape], check=True)
    manifest, data = json.loads((bench.folder / "manifest.json").read_text()), bench.folder / "data"
    plain = SessionContext()
    with serve(data) as service:
        for name, options in manifest["tables"]:
            dataset = service.upload(name, bench.folder / f"{name}.csv", options)
            plain.register_parquet(name, str(data / "datasets" / dataset["id"] / "data.parquet"))

    seconds: dict[str, list[float]] = {"auto": [], "none": [], "plain": []}
    imbalances = []
    for sql in manifest["queries"]:
        for strategy in ("auto", "none"):
            times = []
            for _ in range(bench.runs):
                # A new process has no cached profile.
                with serve(data) as service:
                    start = time.perf_counter()
                    service.run({"sql": sql, "strategy": strategy})
                    times.append(time.perf_counter() - start)
            seconds[strategy].append(statistics.median(times))
        seconds["plain"].append(timed(partial(run_all, plain, sql), bench.runs))
        with serve(data) as service:
            job = service.run({"sql": sql, "broadcast_limit": 0, "compare": ["none"]})
            runs = service.report(job, "partitions")["runs"]
        assert runs[1]["same_result"], sql
        imbalances += large_mitigated_joins(runs[0])
    shutil.rmtree(data)
    auto, none, alone = (geomean(times) for times in seconds.values())
    return [shape, auto, none, alone, auto / none, len(imbalances), max(imbalances, default=None)]


def run(bench: Bench) -> None:
    header = [
        "",
        "auto, s",
        "none, s",
        "plain DataFusion, s",
        "auto / none",
        "large joins mitigated",
        "worst imbalance",
    ]
    rows = [one_shape(bench, shape) for shape in ("even", "skewed")]
    table(f"TPC-H at scale factor {bench.rows / 10_000_000:g}, geometric mean of the 22 queries", header, rows)
