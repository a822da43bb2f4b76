"""Reads DataFrames' plans. Spark has no public way to, so there is one reader for each kind of session."""

from __future__ import annotations

from pyspark.sql import DataFrame
from unskew._plans.model import PlanReader
from unskew._session import is_connect


def reader_of(frame: DataFrame) -> PlanReader:
    # The Connect client needs gRPC, and the classic one a JVM, so only the one in use is imported.
    if is_connect(frame):
        from unskew._plans.connect import ConnectReader

        return ConnectReader()
    from unskew._plans.catalyst import CatalystReader

    return CatalystReader(frame)
