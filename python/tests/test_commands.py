"""`python -m unskew`, and what else needs a process of its own."""

import json
import subprocess
import sys
from pathlib import Path

LOG = Path(__file__).parents[2] / "tests/data/event-logs/join.zstd"
QUERY = """\
create temp view o as select id, if(id % 2 = 0, ${hot}, id) k from range(0, 8000, 1, 2);\r
select id, sum(id) over (partition by k order by id) as größe\r
from o""".replace("größe", "`größe`")


def python(*arguments, folder=None):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, check=False)


def test_sql_prints_a_diff_that_git_applies(server, tmp_path):
    (tmp_path / "my query.sql").write_bytes(QUERY.encode())
    conf = ["spark.master=local[1]", "spark.sql.shuffle.partitions=8", "spark.sql.adaptive.enabled=false"]
    flags = ["--var", "hot=7", *(f"--conf={setting}" for setting in conf)]
    done = python("-m", "unskew", "sql", "my query.sql", *flags, folder=tmp_path)
    assert done.returncode == 0 and b"Key 7 holds 50%" in done.stderr, done.stderr.decode()
    subprocess.run(["git", "apply"], input=done.stdout, cwd=tmp_path, check=True)
    patched = (tmp_path / "my query.sql").read_bytes().decode()
    assert "if(k = 7" in patched and "${hot}" in patched and "größe" in patched


def test_sql_names_a_missing_file():
    done = python("-m", "unskew", "sql", "nope.sql")
    assert (done.returncode, done.stdout) == (1, b"") and done.stderr.startswith(b"unskew: cannot read nope.sql")


def test_log_needs_no_pyspark():
    without_pyspark = (
        "import runpy, sys; sys.modules['pyspark'] = None; runpy.run_module('unskew', run_name='__main__')"
    )
    assert b"Stage 4 is skewed by its key" in python("-c", without_pyspark, "log", LOG).stdout
    assert json.loads(python("-m", "unskew", "log", LOG, "--json").stdout)["stages"][0]["keys"] == ["customer"]


def test_log_ranks_and_fails_over_a_limit():
    folder = str(Path(LOG).parent)
    ranked = python("-m", "unskew", "log", folder, "--json", "--fail-over", "1h")
    assert (ranked.returncode, [own["name"] for own in json.loads(ranked.stdout)["applications"]]) == (
        0,
        ["aqe", "join"],
    )
    over = python("-m", "unskew", "log", LOG, "--fail-over", "100ms")
    assert over.returncode == 3 and b"lost 382 ms" in over.stderr and b"Stage 4" in over.stdout
    assert python("-m", "unskew", "log", LOG, "--fail-over", "soon").returncode == 2


def test_compare_tells_the_trend():
    assert json.loads(python("-m", "unskew", "compare", LOG, LOG, "--json").stdout)["trend"] == "steady"


def test_a_stopped_session_is_named(server, tmp_path):
    script = """
import unskew
from pyspark.sql import SparkSession
spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
spark.stop()
try:
    unskew.advise(spark, "select 1")
except unskew.Error as error:
    print(error.code, error)
"""
    assert python("-c", script, folder=tmp_path).stdout.startswith(b"spark_unavailable The Spark session has stopped")
