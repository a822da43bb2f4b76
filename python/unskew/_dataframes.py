"""The public functions for DataFrames. They import PySpark only when they are called, as `read_log` needs none."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from unskew._errors import Error

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame, SparkSession
    from unskew._results import Diagnosis


def _check_is_frame(frame: object) -> None:
    if not hasattr(type(frame), "withColumn"):
        other = " For RDDs, use `unskew.rdd`." if hasattr(type(frame), "mapPartitions") else ""
        raise Error("invalid_spec", f"This needs a PySpark DataFrame, but got a {type(frame).__name__}.{other}")


def _listed(hot: Iterable[object] | None) -> list[object] | None:
    if hot is not None and (isinstance(hot, (str, bytes)) or not isinstance(hot, Iterable)):
        raise Error("invalid_spec", f"`hot` must be a list of keys, as in hot=[{hot!r}].")
    return None if hot is None else list(hot)


def diagnose(df: DataFrame, **job_fields: Any) -> Diagnosis:
    """Counts the keys of each shuffle in `df`, and returns the code that fixes those that are skewed.

    Nothing is written, and the session is left as it was. The job fields are those of `advise`, such as `sample` and
    `broadcast_limit`.
    """
    _check_is_frame(df)
    from unskew._diagnosis import diagnose_frame

    return diagnose_frame(df, job_fields)


def join(
    left: DataFrame,
    right: DataFrame,
    on: str | list[str] | Column | list[Column] | None = None,
    how: str | None = "inner",
    *,
    hot: Iterable[object] | None = None,
) -> DataFrame:
    """Gives the rows and columns of `left.join(right, on, how)`, with the rows of hot keys spread over many tasks.

    It samples the keys when it is called, unless `hot` lists them. A key of several columns is a tuple. If no key is
    hot, or spreading would not be safe, it makes the plain call and says why on the logger "unskew".
    """
    _check_is_frame(left)
    _check_is_frame(right)
    keys = _listed(hot)
    from unskew._levelling import levelled_or_plain
    from unskew._levelling.join import design

    return levelled_or_plain("join", left.join(right, on, how), lambda: design(left, right, on, how, keys))


def with_column(df: DataFrame, name: str, column: Column | str, *, hot: Iterable[object] | None = None) -> DataFrame:
    """Gives the rows and columns of `df.withColumn(name, column)`, with a window's hot keys spread over many tasks.

    `column` is a Column or SQL text. `hot` and the logging are as for `join`.
    """
    _check_is_frame(df)
    keys = _listed(hot)
    from pyspark.sql import functions
    from unskew._levelling import levelled_or_plain
    from unskew._levelling.window import design

    value = functions.expr(column) if isinstance(column, str) else column
    return levelled_or_plain("with_column", df.withColumn(name, value), lambda: design(df, name, value, keys))


def record_sites(spark: SparkSession) -> None:
    """From now on, notes the file and line of each join, window, group-by and repartition.

    `diagnose` and the report on this application's event log then name the line of each step. For that it wraps those
    methods of PySpark's DataFrame, and keeps the lines in the setting `spark.unskew.sites`.
    """
    from unskew._session import Session
    from unskew._sites import RECORDER

    Session(spark)
    RECORDER.start(writes_setting=True)
