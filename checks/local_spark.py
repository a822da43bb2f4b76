"""A Spark session on loopback."""

import os
import sys
from pathlib import Path

from pyspark.sql import DataFrame, SparkSession


def start(folder: Path, partitions: int, memory: str = "2g") -> SparkSession:
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.master": "local[*]",
        "spark.driver.memory": memory,
        "spark.local.dir": str(folder / "spark-local"),
        "spark.sql.warehouse.dir": str(folder / "spark-warehouse"),
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return SparkSession.builder.config(map=dict(settings)).getOrCreate()


def exported(spark: SparkSession, code: str, dialect: str) -> DataFrame:
    """The result of an export."""
    if dialect == "spark-sql":
        return spark.sql(code)
    scope: dict[str, DataFrame] = {}
    exec(code, scope)  # noqa: S102 (running the export is the check)
    return scope["result"]
