"""Runs the job with and without its diff, each in a process of its own, and compares the rows and the tasks.

As a program, this module is one such run. It gets a file with its orders, and replaces that with its figures.
"""

from __future__ import annotations

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyspark
import unskew
from unskew._plans.model import Call
from unskew._run import fingerprints, job
from unskew._run.hooks import Hooks
from unskew._run.patch import Patch
from unskew._session import Session, is_connect, stage_maxima
from unskew._sites import site_of

TAG = "unskew-proof"
# Runs differ by chance, so a fix counts only if it leaves at most this share.
MAX_TIME_LEFT = 0.9
MAX_BYTES_LEFT = 0.5


class Measuring:
    """Fingerprints the rows of each action, and measures the tasks that compute them."""

    def __init__(self, patched_sql: Mapping[str, str]) -> None:
        self.actions: list[dict[str, Any]] = []
        self.figures: dict[str, float] = {"wall_ms": 0}
        self._patched_sql = patched_sql
        self._stages: set[tuple[str, int]] = set()

    @contextmanager
    def measured(self, source: Any) -> Iterator[None]:
        context = None if is_connect(source) else pyspark.SparkContext._active_spark_context
        if context:
            context.addJobTag(TAG)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.figures["wall_ms"] += (time.perf_counter() - start) * 1e3
            if context:
                context.removeJobTag(TAG)
                self._add_stages(context)

    def _add_stages(self, context: Any) -> None:
        for stage, summary in stage_maxima(context, TAG).items():
            if (context.applicationId, stage) not in self._stages:
                self._stages.add((context.applicationId, stage))
                read = summary.shuffleReadMetrics()
                # A task's CPU time leaves out that of Python, so this takes its whole time.
                self.figures["slowest_tasks_ms"] = self.figures.get(
                    "slowest_tasks_ms", 0
                ) + summary.executorRunTime().apply(0)
                for name, value in (
                    ("busiest_task_rows", read.readRecords()),
                    ("busiest_task_bytes", read.readBytes()),
                ):
                    self.figures[name] = max(self.figures.get(name, 0), int(value.apply(0)))

    def on_frame(self, frame: Any, call: Call, is_write: bool) -> None:
        # The actions on the RDD are compared in its place.
        if call.method != "rdd":
            with self.measured(frame):
                fingerprint = fingerprints.of_frame(frame, Session(frame.sparkSession))
            self.actions.append({"site": site_of(call), "fingerprint": fingerprint})

    def on_rdd(self, rdd: Any, call: Call) -> None:
        with self.measured(rdd):
            self.actions.append({"site": site_of(call), "fingerprint": fingerprints.of_rdd(rdd)})

    def on_sql(self, spark: Any, sql: str, call: Call, has_arguments: bool) -> str:
        return self._patched_sql.get(sql, sql)

    def on_rdd_shuffle(self, call: Call, inputs: Sequence[Any], result: Any) -> None:
        """An RDD is compared where an action computes it."""

    def on_sql_result(self, frame: Any, call: Call) -> None:
        """A query is compared where an action computes it."""

    def with_its_sampling(self, helper: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(helper)
        def measured_helper(first: Any, *arguments: Any, **keywords: Any) -> Any:
            with self.measured(first):
                return helper(first, *arguments, **keywords)

        return measured_helper


def _run_as_ordered(orders_path: Path) -> None:
    orders = json.loads(orders_path.read_text())
    measuring = Measuring(orders["sql"])
    for module, name in ((unskew, "join"), (unskew, "with_column"), (unskew.rdd, "join")):
        setattr(module, name, measuring.with_its_sampling(getattr(module, name)))
    Hooks(measuring).install()
    sources = {path: source.encode("latin-1") for path, source in orders["sources"].items()}
    status = job.run(orders["job"], orders["arguments"], sources)
    orders_path.write_text(json.dumps({"status": status, "actions": measuring.actions, "figures": measuring.figures}))


def _run(orders: Mapping[str, object], folder: str, title: str) -> dict[str, Any] | None:
    print(f"unskew: Running the job {title}", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "orders.json"
        path.write_text(json.dumps(orders))
        subprocess.run([sys.executable, "-m", __name__, path], cwd=folder, check=False)
        outcome: dict[str, Any] = json.loads(path.read_text())
    return outcome if outcome.get("status") == 0 else None


def is_quicker(original: Mapping[str, float], advised: Mapping[str, float]) -> bool:
    """Where tasks were measured they decide, since the whole time also depends on how many cores were free."""
    figure = "slowest_tasks_ms" if "slowest_tasks_ms" in original else "wall_ms"
    return advised[figure] <= MAX_TIME_LEFT * original[figure]


def _is_better(original: Mapping[str, float], advised: Mapping[str, float]) -> bool:
    """Each run starts a JVM, whose warming up can outweigh small data. The bytes then still show a fix."""
    before, after = (run.get("busiest_task_bytes", 0) for run in (original, advised))
    return is_quicker(original, advised) or after < MAX_BYTES_LEFT * before


def stop_spark() -> None:
    """A job need not stop its session, which would then hold its cores and its metastore against the next run."""
    if context := pyspark.SparkContext._active_spark_context:
        context.stop()


def prove(path: str, arguments: Sequence[str], patch: Patch, folder: str) -> dict[str, Any]:
    """`failed` names the run that did not finish, if one did not. The patched job runs first, on colder caches."""
    orders = {"job": path, "arguments": list(arguments), "sources": {}, "sql": {}}
    sources = {path: source.decode("latin-1") for path, source in patch.sources().items()}
    sql = {own.old: own.new for own in patch.sql_files.values()}
    advised = _run({**orders, "sources": sources, "sql": sql}, folder, "with the diff")
    original = _run(orders, folder, "as it is")
    if original is None or advised is None:
        return {"failed": "original" if original is None else "advised"}
    pairs = list(zip(original["actions"], advised["actions"]))
    differing = [
        own["site"] for own, other in pairs if not fingerprints.are_same(own["fingerprint"], other["fingerprint"])
    ]

    def figures(run: Mapping[str, Any]) -> dict[str, float]:
        rows = sum(action["fingerprint"][1][0] for action in run["actions"])
        return {"rows": rows, **{name: round(value) for name, value in run["figures"].items()}}

    return {
        "same_rows": not differing and len(original["actions"]) == len(advised["actions"]),
        "differs_at": differing,
        "is_better": _is_better(original["figures"], advised["figures"]),
        "original": figures(original),
        "advised": figures(advised),
    }


if __name__ == "__main__":
    _run_as_ordered(Path(os.path.abspath(sys.argv[1])))
