"""TPC-H as SQL jobs, on even data and on a copy with skewed foreign keys."""

import json
import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

from datafusion import SessionContext

from benches.measure import NO_CACHE, Bench, Timing, geomean, in_turns, table, time_job
from benches.peers import time_once
from checks.service import Json, Service, serve

LARGE_JOIN_ROWS = 1_000_000


def large_mitigated_joins(run: Json) -> list[float]:
    """The imbalance of each."""
    rows = dict.fromkeys((step["number"] for step in run["steps"]), 0)
    for stage in run["stages"]:
        rows[stage["number"]] += sum(partition["input_rows"] for partition in stage["partitions"])
    mitigated = (step for step in run["steps"] if step["step"] == "join" and step["strategy"] != "none")
    return [step["imbalance"] for step in mitigated if rows[step["number"]] > LARGE_JOIN_ROWS]


def time_query(service: Service, plain: SessionContext, sql: str, name: str, _number: int, _check: bool) -> Timing:
    if name == "plain":
        return Timing(time_once(lambda: plain.sql(sql).collect()), 0, None)
    return time_job(service, {"sql": sql, "strategy": name}, False)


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
    with serve(data, *NO_CACHE) as service:
        for sql in manifest["queries"]:
            contenders = {name: partial(time_query, service, plain, sql, name) for name in seconds}
            for name, timing in in_turns(contenders, bench.runs + 1).items():
                seconds[name].append(timing.seconds)
            job = service.run({"sql": sql, "broadcast_limit": 0, "compare": ["none"]})
            runs = service.report(job, "partitions")["runs"]
            assert runs[1]["same_result"], sql
            imbalances += large_mitigated_joins(runs[0])
    shutil.rmtree(data)
    auto, none, alone = (geomean(times) for times in seconds.values())
    return [shape, auto, none, alone, auto / alone, len(imbalances), max(imbalances, default=None)]


def run(bench: Bench) -> None:
    header = [
        "",
        "auto, s",
        "none, s",
        "plain DataFusion, s",
        "auto / plain",
        "large joins mitigated",
        "worst imbalance",
    ]
    rows = [one_shape(bench, shape) for shape in ("even", "skewed")]
    table(f"TPC-H at scale factor {bench.rows / 10_000_000:g}, geometric mean of the 22 queries", header, rows)
