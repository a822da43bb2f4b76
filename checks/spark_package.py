"""The Python package gives the service's advice: on a classic session, over Spark Connect, and on another PySpark."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import unskew
from pyspark.sql import SparkSession

from checks import local_spark, spark_fixes, spark_patches
from checks.local_spark import ConnectServer
from checks.service import Json, Service

# Spark 3.5 and 4 differ in their defaults for these.
CONF = {**spark_fixes.CONF, "spark.sql.ansi.enabled": "false"}
# With each, how its hot key must be shown. The session's zone is not UTC, and neither is the process's.
KEYS = {
    "timestamp_micros(1710054000120000 + n * 3600000000)": '"2024-03-10T07:00:00.120Z"',
    "timestamp_ntz'2024-03-10 02:30:00' + make_dt_interval(n)": '"2024-03-10T02:30:00"',
    "date'1500-01-01' + int(n)": '"1500-01-01"',
    "cast(n + 0.00000012 as decimal(20, 9))": '"0.000000120"',
    "float(n + 0.1)": "0.1",
    "if(n = 0, double('nan'), n)": '"NaN"',
    "unhex('ff00' || hex(n + 16))": '"FF0010"',
    "'北京 é 🙂 ' || n": '"北京 é 🙂 0"',
    "n = 0": "true",
}


def keyed_join(key: str) -> str:
    return f"""with t as (select id, {key} as k from (select id, if(id % 4 > 0, 0, id) as n from range(0, 4000, 1, 2))),
u as (select id, {key} as k from (select id, id as n from range(0, 4, 1, 1)))
select t.id, u.id from t full join u on t.k = u.k"""


def jobs(seed: int, is_quick: bool) -> list[Json]:
    """The fields that the service and the package both take."""
    joins = [{"sql": spec["sql"], "strategy": spec["strategy"]} for spec in spark_patches.specs(seed, 20)]
    others = [{"sql": sql, "broadcast_limit": 0} for sql, _ in spark_fixes.FIXED]
    keyed = [{"sql": keyed_join(key), "broadcast_limit": 0} for key in KEYS]
    chosen = keyed + (joins + others)[:: 6 if is_quick else 1]
    return [{**job, "partitions": 8, "seed": seed, "spark_conf": CONF} for job in chosen]


def compare(spark: SparkSession, folder: Path, label: str) -> None:
    for table in (folder / "tables").iterdir():
        spark.read.parquet(str(table)).createOrReplaceTempView(table.name)
    cases = json.loads((folder / "expected.json").read_text())
    different = 0
    for job, expected in cases:
        try:
            advice = unskew.advise(spark, **job).to_dict()
        except unskew.Error as error:
            advice = {"code": error.code, "detail": error.detail}
        if advice != expected:
            print(f"{label}: {job}\n  service: {expected}\n  package: {advice}", flush=True)
            different += 1
    print(f"Spark {spark.version}, {label}: {len(cases) - different} of {len(cases)} queries got the service's advice")
    assert not different


def check(service: Service, server: ConnectServer, folder: Path, seed: int, is_quick: bool) -> None:
    spark_patches.write_tables(folder / "tables", spark_patches.TODAY, seed)
    spark_fixes.write_tables(folder / "tables", seed, hot=1, reach=1)
    for table in (folder / "tables").iterdir():
        server.add_table(table.name, table)
    cases = []
    for job in jobs(seed, is_quick):
        ended = service.finish({**job, "engine": "spark", "dry_run": True})
        error = ended["error"] and {name: ended["error"][name] for name in ("code", "detail")}
        cases.append((job, error or service.report(ended, "advice")))
    for shown, (_, advice) in zip(KEYS.values(), cases, strict=False):
        assert f"Key {shown} holds 75%" in advice["steps"][0]["reason"], advice
    (folder / "expected.json").write_text(json.dumps(cases))
    compare(server.session.newSession(), folder, "classic")
    # A session that is still open at exit would keep calling the stopped server for ten minutes.
    with server.connect() as session:
        compare(session, folder, "Connect")
    if other_python := os.environ.get("UNSKEW_OTHER_PYSPARK"):
        environment = {**os.environ, "TZ": "Pacific/Auckland"}
        subprocess.run([other_python, "-m", "checks.spark_package", folder], env=environment, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compare(local_spark.start(Path(scratch), 6, more=local_spark.FOR_SMALL_DATA), Path(sys.argv[1]), "classic")
