"""Reads the event log of skewed DataFrame and RDD jobs, and runs each stage's `code` in Python and in Scala."""

import subprocess
import textwrap
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import pyspark
import unskew
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from checks.dataframes.diffs import with_own_spark
from checks.local_spark import under
from checks.service import Json, Service, serve

STATIC = {"spark.sql.adaptive.enabled": "false"}
# Each input, in Python and in Scala.
INPUTS = {
    "orders": ("orders", "orders"),
    "customers": ("customers", "customers"),
    "accounts": ('customers.withColumnRenamed("customer", "account")',) * 2,
    "two_files": ("orders.repartition(2)",) * 2,
    "few": ('orders.where("order_id < 1500")',) * 2,
    "few_ids": ('orders.where("order_id < 1500").selectExpr("customer", "order_id AS other")',) * 2,
    "amounts": (
        "orders.rdd.map(lambda row: (row.customer, row.cents))",
        'orders.rdd.map(row => (row.getAs[Long]("customer"), row.getAs[Long]("cents")))',
    ),
    "tiers": (
        "customers.rdd.map(lambda row: (row.customer, row.tier))",
        'customers.rdd.map(row => (row.getAs[Long]("customer"), row.getAs[String]("tier")))',
    ),
}
SCALA_WINDOWS = """{
    val history = org.apache.spark.sql.expressions.Window.partitionBy("customer").orderBy(desc("placed_at"), col("order_id"))
    df.select(col("*"), row_number().over(history).as("nth"), lag("cents", 2).over(history).as("before"),
      sum("cents").over(history).as("spent"), max("cents").over(history.rowsBetween(-1, 3)).as("near"))
  }"""
SCALA_PROGRAM = """
import org.apache.spark.rdd.RDD
import org.apache.spark.sql.{DataFrame, SparkSession}
import org.apache.spark.sql.functions._

object Snippets {
  val spark = SparkSession.builder().getOrCreate()
  def orders = spark.read.parquet("data/orders").where("night = 'first'").drop("night")
  def customers = spark.read.parquet("data/customers")
  def texts(rows: Any): Array[Array[String]] = rows match {
    case frame: org.apache.spark.sql.Dataset[_] => texts(frame.rdd)
    case rdd: RDD[_] => rdd.asInstanceOf[RDD[Any]].map(_.toString).glom().collect()
  }
  def main(arguments: Array[String]): Unit = {
CASES
  }
}
"""


def full_join(left: DataFrame, right: DataFrame) -> DataFrame:
    return left.join(right, "customer", "full")


def hot_on_the_right(left: DataFrame, right: DataFrame) -> DataFrame:
    return left.join(right, left["account"] == right["customer"], "left")


def exploding_join(left: DataFrame, right: DataFrame) -> DataFrame:
    return left.join(right, "customer")


def join_of_two_files(left: DataFrame, right: DataFrame) -> DataFrame:
    return left.join(right, left["customer"] == right["account"], "left")


def join_of_many_files(left: DataFrame, right: DataFrame) -> DataFrame:
    return left.join(right, "customer", "left")


def _window_columns() -> list[Any]:
    history = Window.partitionBy("customer").orderBy(F.desc("placed_at"), "order_id")
    calls = {"nth": F.row_number(), "before": F.lag("cents", 2), "spent": F.sum("cents")}
    near = F.max("cents").over(history.rowsBetween(-1, 3)).alias("near")
    return [*(call.over(history).alias(name) for name, call in calls.items()), near]


def windows(df: DataFrame) -> DataFrame:
    return df.select("*", *_window_columns())


def write(df: DataFrame) -> DataFrame:
    return df.repartition("country")


def rdd_join(left: Any, right: Any) -> Any:
    return left.leftOuterJoin(right, 32)


def rdd_groups(rdd: Any) -> Any:
    return rdd.groupByKey(32).mapValues(lambda values: sum(own + 0 * sum(range(500)) for own in values))


@dataclass
class Case:
    plain: Callable[..., Any]
    inputs: dict[str, str]
    # What the Python must hold.
    sign: str
    plain_in_scala: str
    is_key_named: bool = False
    # The largest partition of the snippet's result may be this share of the plain call's. Groups are a row each.
    max_left: float = 0.5


def _sides(left: str, right: str) -> dict[str, str]:
    return {"left": left, "right": right}


CASES = [
    Case(full_join, _sides("orders", "customers"), "hot = [4242]", 'left.join(right, Seq("customer"), "full")', True),
    Case(
        hot_on_the_right,
        _sides("accounts", "orders"),
        "unskew.join",
        'left.join(right, left("account") === right("customer"), "left")',
    ),
    Case(exploding_join, _sides("few", "few_ids"), "unskew.join", 'left.join(right, "customer")'),
    Case(
        join_of_two_files,
        _sides("two_files", "accounts"),
        "broadcast",
        'left.join(right, left("customer") === right("account"), "left")',
        # The join then runs in the two tasks of its input, which have half of the rows each.
        max_left=1.3,
    ),
    Case(join_of_many_files, _sides("orders", "customers"), "conf.set", 'left.join(right, Seq("customer"), "left")'),
    Case(windows, {"df": "orders"}, "hot = [4242]", SCALA_WINDOWS, True),
    Case(write, {"df": "orders"}, "rebalance", 'df.repartition(col("country"))'),
    Case(rdd_join, _sides("amounts", "tiers"), "unskew.rdd.join", "left.leftOuterJoin(right, 32)"),
    Case(rdd_groups, {"rdd": "amounts"}, "reduceByKey", "rdd.groupByKey(32).mapValues(_.sum)", max_left=32),
]


def _inputs(spark: SparkSession, data: Path, case: Case) -> dict[str, Any]:
    orders = spark.read.parquet(str(data / "orders")).where("night = 'first'").drop("night")
    tables = {"orders": orders, "customers": spark.read.parquet(str(data / "customers"))}
    return {name: eval(INPUTS[own][0], tables) for name, own in case.inputs.items()}


def _write_log(spark: SparkSession, folder: Path) -> None:
    unskew.record_sites(spark)
    for case in CASES:
        spark.sparkContext.setJobDescription(case.plain.__name__)
        result = case.plain(**_inputs(spark, folder / "data", case))
        if isinstance(result, DataFrame):
            # Work for each row, so that a task's time follows its rows and not the JVM's warming up.
            work = F.sha2(F.repeat(F.to_json(F.struct("*")), 20), 512)
            result.withColumn("work", work).write.parquet(str(folder / "out"), mode="overwrite")
        else:
            result.map(lambda pair: sum(range(500))).sum()
    spark.sparkContext.setJobDescription(None)  # type: ignore[arg-type]
    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()


def _stage(service: Service, log: Json, case: Case) -> Json:
    site = f"snippets.py:{case.plain.__code__.co_firstlineno + 1}"
    found = [stage for stage in log["stages"] if (stage["site"] or "").endswith(site) and stage["code"]]
    assert len(found) == 1, (
        site,
        [(own["stage"], own["kind"], own["site"], own["description"]) for own in log["stages"]],
    )
    path = f"{log['links']['self']}/stages/{found[0]['stage']}"
    if case.is_key_named:
        service.call("GET", f"{path}/keys", params={"dataset": "orders"})
    return service.call("GET", path).json()


def _partitions(result: Any) -> list[list[str]]:
    if not isinstance(result, DataFrame):
        return list(result.map(repr).glom().collect())
    partitions = defaultdict(list)
    for partition, row in result.select(F.spark_partition_id(), F.struct("*").cast("string")).collect():
        partitions[partition].append(row)
    return list(partitions.values())


def _run_in_python(spark: SparkSession, data: Path, case: Case, code: str) -> None:
    scope = {"spark": spark, **_inputs(spark, data, case)}
    plain = _partitions(case.plain(**{name: scope[name] for name in case.inputs}))
    settings = {
        name: str(spark.conf.get(name)) for name in ("spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes",)
    }
    with under(spark, {**settings, "spark.sql.adaptive.enabled": str(case.plain is write).lower()}):
        exec(code, scope)  # noqa: S102 (running the snippet is the check)
        result = scope["result"] if "result" in scope else case.plain(**{name: scope[name] for name in case.inputs})
        fixed = _partitions(result)
    assert Counter(chain(*plain)) == Counter(chain(*fixed)), code
    assert max(map(len, fixed)) <= case.max_left * max(map(len, plain)), code


def _scala_case(case: Case, code: str) -> str:
    inputs = "".join(f"val {name} = {INPUTS[own][1]}\n" for name, own in case.inputs.items())
    result = "result" if "val result" in code else "plain"
    return textwrap.indent(
        f"""locally {{
spark.conf.set("spark.sql.adaptive.enabled", "false")
{inputs}def plain = {case.plain_in_scala}
val before = texts(plain)
spark.conf.set("spark.sql.adaptive.enabled", "{str(case.plain is write).lower()}")
{code}
val after = texts({result})
assert(before.flatten.sorted.sameElements(after.flatten.sorted), "{case.plain.__name__} gives other rows")
assert(after.map(_.length).max <= {case.max_left} * before.map(_.length).max, "{case.plain.__name__} stays skewed")
}}""",
        "    ",
    )


def _run_in_scala(folder: Path, cases: list[str]) -> None:
    """PySpark ships the Scala compiler."""
    home, classes = Path(pyspark.__file__).parent, folder / "classes"
    classes.mkdir()
    (folder / "Snippets.scala").write_text(SCALA_PROGRAM.replace("CASES", "\n".join(cases)))
    compiler = [
        "java",
        "-XX:TieredStopAtLevel=1",
        "-cp",
        f"{home}/jars/*",
        "scala.tools.nsc.Main",
        "-usejavacp",
        "-nowarn",
    ]
    subprocess.run([*compiler, "-d", classes, "Snippets.scala"], cwd=folder, check=True)
    with zipfile.ZipFile(folder / "snippets.jar", "w") as jar:
        for path in classes.iterdir():
            jar.write(path, path.name)
    submit = [str(home / "bin/spark-submit"), "--class", "Snippets", "snippets.jar"]
    subprocess.run(submit, cwd=folder, env={**with_own_spark(folder), "SPARK_HOME": str(home)}, check=True)


def check(spark: SparkSession, folder: Path, logs: Path) -> None:
    """`spark` writes its event log into `logs`, as one plain file."""
    with under(spark, STATIC):
        _write_log(spark, folder)
        with serve(folder / "service", "--allow-root", str(folder)) as service:
            service.upload("orders", "", f"&location={folder}/data/orders/night=first")
            path = next(path for path in logs.iterdir() if not path.name.startswith("."))
            log = service.call("POST", "/v1/event-logs", files={"file": path.read_bytes()}).json()
            codes = [_stage(service, log, case)["code"] for case in CASES]
        for case, code in zip(CASES, codes, strict=True):
            assert case.sign in code["python"], code["python"]
            _run_in_python(spark, folder / "data", case, code["python"])
    _run_in_scala(folder, [_scala_case(case, code["scala"]) for case, code in zip(CASES, codes, strict=True)])
    print(f"Spark {spark.version}: {len(CASES)} stages name their lines, and their code runs in Python and in Scala")
