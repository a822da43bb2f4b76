"""`python -m unskew run`. checks/dataframes has it patch whole jobs."""

import json
import subprocess
import sys

from checks.dataframes.diffs import with_own_spark

START = """\
from pyspark.sql import SparkSession, Window, functions as F
spark = SparkSession.builder.config("spark.sql.shuffle.partitions", 8).getOrCreate()
"""
WRITES = """\
rows = spark.range(3)
print("The job's own output")
rows.write.parquet("out/a")
rows.write.format("json").option("path", "out/b").save()
rows.write.saveAsTable("c")
rows.write.insertInto("c")
rows.write.jdbc("jdbc:derby:out/db;create=true", "d")
rows.writeTo("e").using("parquet").create()
rows.rdd.saveAsTextFile("out/f")
rows.createOrReplaceTempView("numbers")
spark.sql("create table g using parquet as select * from numbers")
spark.sql("/* select */ insert overwrite directory 'out/h' using csv select * from {rows}", rows=rows)
spark.sql("drop view numbers")
spark.sql("create database i")
spark.catalog.createTable("j", "out/j", schema=rows.schema)
assert not spark.catalog.listTables() and len(spark.catalog.listDatabases()) == 1
def load():
    return spark.read.parquet("out/a/part=1")
load()
"""
SKEWED = """\
orders = spark.range(0, 30000, 1, 2).selectExpr("id", "if(id % 4 > 0, 42, id) AS k", "current_timestamp() AS loaded")
orders.withColumn("total", F.sum("id").over(Window.partitionBy("k").orderBy("id"))).write.parquet("out")
"""


def run(folder, source, *flags):
    (folder / "job.py").write_text(source)
    command = [sys.executable, "-m", "unskew", "run", *flags, "job.py", "--json", "an argument"]
    return subprocess.run(command, cwd=folder, env=with_own_spark(folder), capture_output=True, text=True, check=False)


def test_every_write_is_held_back_and_the_jobs_own_error_shows(tmp_path):
    done = run(tmp_path, START + WRITES, "--json")
    report = json.loads(done.stdout)
    targets = ["out/a", "out/b", "c", "c", "d", "e", "out/f", "g", "out/h", None, "j"]
    assert [write["target"] for write in report["held_writes"]] == targets, done.stderr
    assert not (tmp_path / "out").exists() and not list(tmp_path.glob("spark-warehouse/*"))
    assert done.stderr.index("Whatever else it does is real") < done.stderr.index("The job's own output")
    assert (done.returncode, report["verdict"]) == (1, "not_checked")
    assert any("job.py:20 reads out/a, which job.py:5 would have written" in own for own in report["warnings"])
    assert 'job.py", line 20, in load' in done.stderr and "PATH_NOT_FOUND" in done.stderr and "_run/" not in done.stderr


def test_a_proof_compares_the_rows_and_the_tasks(tmp_path):
    report = json.loads(run(tmp_path, START + SKEWED, "--json", "--prove").stdout)
    proof = report["proof"]
    assert "+unskew.with_column(orders" in report["diff"]
    assert report["verdict"] == ("fixed" if proof["is_better"] else "not_fixed")
    assert proof["same_rows"] and proof["original"]["rows"] == proof["advised"]["rows"] == 30_000
    assert proof["advised"]["busiest_task_rows"] * 2 < proof["original"]["busiest_task_rows"]
    assert not (tmp_path / "out").exists() and (tmp_path / "job.py").read_text() == START + SKEWED


def test_a_job_without_spark_gets_its_arguments_and_its_status(tmp_path):
    done = run(tmp_path, "import sys; print(sys.argv, __name__); sys.exit(7)")
    assert (done.returncode, done.stdout) == (7, "") and "['job.py', '--json', 'an argument'] __main__" in done.stderr
    assert "--diff would overwrite" in run(tmp_path, "", "--diff", "job.py").stderr
    assert "--sample is not valid" in run(tmp_path, "", "--sample", "5").stderr
