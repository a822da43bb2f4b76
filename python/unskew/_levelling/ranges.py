"""Cuts a window's order into ranges that hold about as many hot rows each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, NumericType, StringType
from unskew._levelling.keys import own_name
from unskew._plans.model import Declined, OrderKey

MIN_RANGES = 4
# If one range keeps more of the hot rows than this, cutting is not worth a second shuffle.
MAX_SHARE_OF_RANGE = 0.6


def comparable(key: OrderKey, kind: DataType) -> Column:
    """A number or a string that never falls while the key rises. Several keys may get the same."""
    column, name = key.term.column, kind.typeName()
    if kind == StringType():
        return column
    if isinstance(kind, NumericType) or name == "timestamp":
        return column.cast("double")
    if name in ("date", "timestamp_ntz"):
        # A local time is read by its fields, since a time zone can turn its clocks back.
        days = F.datediff(column.cast("date"), F.lit("1970-01-01").cast("date")).cast("double")
        return (
            days if name == "date" else days * 86400 + F.hour(column) * 3600 + F.minute(column) * 60 + F.second(column)
        )
    raise Declined(f"its ORDER BY begins with a column of type {kind.simpleString()}, which is not cut into ranges")


@dataclass
class Ranges:
    """Range 0 comes first in the window's order. Any cuts give the right answer, so a poor sample costs only time."""

    key: OrderKey
    cuts: list[Any]

    @classmethod
    def of_sample(cls, key: OrderKey, sample: Sequence[Any], count: int, least_width: float) -> Ranges:
        values = sorted(v for v in sample if isinstance(v, str) or (v is not None and math.isfinite(v)))
        cuts: list[Any] = []
        for position in range(1, count if values else 0):
            cut = values[position * len(values) // count]
            if not cuts or (cut > cuts[-1] if isinstance(cut, str) else cut > cuts[-1] + least_width):
                cuts.append(cut)
        ties = [len(sample) - len(values), *(values.count(cut) for cut in cuts[:MIN_RANGES])]
        if len(cuts) + 1 < min(MIN_RANGES, count) or max(ties) > MAX_SHARE_OF_RANGE * len(sample):
            fault = (
                "its frame spans most"
                if least_width
                else f"{key.term.label}, which it orders by first, is equal in most"
            )
            raise Declined(f"{fault} of the hot key's rows, so those cannot be cut into ranges")
        return cls(key, cuts)

    @property
    def count(self) -> int:
        return len(self.cuts) + 1

    def add(self, frame: DataFrame, name: str, value: Column) -> DataFrame:
        """Adds the range of `value` by a binary search, with one small projection for each of its steps."""
        levels = len(self.cuts).bit_length()
        padded = self.cuts + self.cuts[-1:] * (2**levels - self.count)
        compared, found = own_name("value"), own_name("found")
        frame = frame.withColumns({compared: value, found: F.lit(0)})
        for level in range(levels):
            step = 2 ** (levels - level)
            cut = F.lit(padded[step // 2 - 1 :: step])[F.col(found)]
            frame = frame.withColumn(found, F.col(found) * 2 + F.when(F.col(compared) >= cut, 1).otherwise(0))
        last = self.count - 1
        rising = F.least(F.col(found), F.lit(last))
        ordered = F.when(F.col(compared).isNull(), 0 if self.key.nulls_first else last)
        return frame.withColumn(name, ordered.otherwise(last - rising if self.key.is_descending else rising)).drop(
            compared, found
        )
