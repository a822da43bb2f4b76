"""Has `python -m unskew run` patch each job in jobs/, and runs it before and after on two nights."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import uuid
from collections import Counter
from pathlib import Path
from unittest import mock

import pyarrow.dataset
from pyspark.sql import SparkSession
from unskew._session import stage_maxima

from checks import local_spark
from checks.dataframes import shop_data

JOBS = Path(__file__).parent / "jobs"
# By job: the flags to run it with, and the file and action of each fix. The tables are small, and stand for ones that
# cannot be broadcast, unless a job is to get that hint.
NO_BROADCAST = ["--broadcast-limit", "0"]
EXPECTED = {
    "orders_daily.py": (NO_BROADCAST, [("shop/customers.py", "rewrite"), ("orders_daily.py", "hint")]),
    "balances.py": ([], [("balances.py", "rewrite")]),
    "reconcile.py": ([], [("reconcile.py", "rewrite")]),
    "bursts.py": ([], [("bursts.py", "hint"), ("bursts.py", "rewrite")]),
    "tier_report.py": ([], [("tier_report.py", "setting")]),
    "tiers_rdd.py": ([], [("tiers_rdd.py", "rewrite"), ("tiers_rdd.py", "rewrite")]),
}
QUICK = ["orders_daily.py", "tiers_rdd.py"]
MAX_LINES_OF_FIX = 3
MIN_FALL = 4


def with_own_spark(folder: Path) -> dict[str, str]:
    """The environment in which a job's `getOrCreate` starts a Spark on loopback."""
    settings = {
        "spark.master": "local[2]",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        **local_spark.FOR_SMALL_DATA,
        **shop_data.SETTINGS,
    }
    (folder / "conf").mkdir(exist_ok=True)
    (folder / "conf/spark-defaults.conf").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    return {
        **os.environ,
        "SPARK_CONF_DIR": str(folder / "conf"),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
    }


def _run(spark: SparkSession, job: Path, data: Path, night: str, out: Path) -> tuple[Counter[str], float]:
    """The rows that it writes, and what its busiest task reads. PySpark shuffles an RDD in batches, so that is bytes."""
    context, tag = spark.sparkContext, str(uuid.uuid4())
    context.addJobTag(tag)
    with (
        mock.patch.object(sys, "argv", [str(job), str(data), night, str(out)]),
        mock.patch.object(sys, "path", [str(job.parent), *sys.path]),
        local_spark.under(spark, shop_data.SETTINGS),
    ):
        runpy.run_path(str(job), run_name="__main__")
    context.removeJobTag(tag)
    for name in [name for name in sys.modules if name.partition(".")[0] == "shop"]:
        del sys.modules[name]
    reads = [summary.shuffleReadMetrics() for summary in stage_maxima(context, tag).values()]
    busiest = max((read.readBytes() if "rdd" in job.name else read.readRecords()).apply(0) for read in reads)
    rows = pyarrow.dataset.dataset(out, format="parquet", partitioning="hive").to_table().to_pylist()
    shutil.rmtree(out)
    return Counter(map(repr, rows)), busiest


def _check_job(spark: SparkSession, name: str, folder: Path) -> None:
    data, out, patched = folder / "data", folder / f"{name}.out", folder / name
    shutil.copytree(JOBS, patched)
    flags, expected = EXPECTED[name]
    command = [
        sys.executable,
        "-m",
        "unskew",
        "run",
        "--json",
        "--diff",
        "fix.diff",
        *flags,
        name,
        str(data),
        "first",
        str(out),
    ]
    done = subprocess.run(command, cwd=patched, env=with_own_spark(folder), capture_output=True, text=True, check=False)
    assert done.returncode == 0 and not out.exists(), done.stderr
    report = json.loads(done.stdout)
    fixes = [step for step in report["steps"] if step["action"] != "none"]
    found = [(step["site"].partition(":")[0], step["action"]) for step in fixes if step["in_diff"]]
    assert set(found) == set(expected) and len(found) == len(fixes) and report["verdict"] == "fixed", done.stderr
    subprocess.run(["git", "apply", "fix.diff"], cwd=patched, check=True)
    signs = Counter(
        line[0] for line in report["diff"].splitlines() if line[:3] not in ("+++", "---") and line != "+import unskew"
    )
    assert signs["+"] <= MAX_LINES_OF_FIX * len(fixes), report["diff"]
    falls = []
    for night in shop_data.HOT_CUSTOMERS:
        (rows, before), (same, after) = (_run(spark, source / name, data, night, out) for source in (JOBS, patched))
        assert rows and rows == same, f"{name} gives other rows on the {night} night:\n{report['diff']}"
        assert before >= MIN_FALL * after, f"{name}, {night} night: {before} before and {after} after\n{report['diff']}"
        falls.append(f"{before / after:.1f}")
    print(
        f"{name}: {len(fixes)} fixes in {signs['+']} lines; the busiest task falls {' and '.join(falls)} times",
        flush=True,
    )


def check(spark: SparkSession, folder: Path, jobs: list[str]) -> None:
    for name in jobs or EXPECTED:
        _check_job(spark, name, folder)
