"""Finds the hot keys in a sample.

A key is known by its hash, which spares every type the trip to Python and back. Equal keys have equal hashes, and that
is all that the answer needs: the hot keys decide only where rows go.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, StringType
from unskew import _native
from unskew._plans import reader_of

FIRST_SAMPLE = 0.01
MIN_SAMPLED_ROWS = 1000
# Tables up to this size are counted whole.
SMALL_TABLE_BYTES = 256 << 10
# With fewer rows than this in the sample, a key's share is mostly chance.
MIN_SAMPLED_ROWS_OF_KEY = 10
# A task has nothing to gain from spreading fewer rows than this.
MIN_ROWS_OF_KEY = 200
MAX_KEYS = 200
DEFAULT_PARTITIONS = 200
_numbers = itertools.count(1)


class Even(Exception):
    """The call needs no levelling. The text is the reason, as a clause."""


def own_name(purpose: str) -> str:
    """The name for a column of a helper's own. The native module knows them by this prefix."""
    return f"_unskew_{purpose}_{next(_numbers)}"


def shuffle_partitions(spark: SparkSession) -> int:
    names = ["spark.sql.adaptive.coalescePartitions.initialPartitionNum", "spark.sql.shuffle.partitions"]
    values = [str(spark.conf.get(name, None)) for name in names]
    # Databricks has the value `auto`.
    return next((int(value) for value in values if value.isdigit()), DEFAULT_PARTITIONS)


def table_bytes(frame: DataFrame) -> float:
    """Spark's estimate for the tables that it reads. That of an RDD is immense."""
    plan = reader_of(frame).explain(frame, "cost")
    sizes = re.findall(r"(?:Relation|RDD|Range)\b.*sizeInBytes=([\d.E+]+) ([KMGTPE]?)", plan)
    return sum(float(size) * 1024.0 ** " KMGTPE".index(unit or " ") for size, unit in sizes)


def types_of(frame: DataFrame, columns: Sequence[Column]) -> list[DataType]:
    return [column.dataType for column in frame.select(*columns).schema] if columns else []


def can_hash(kind: DataType) -> bool:
    """Under a collation, equal strings can have different hashes."""
    return not any(word in f"{kind.simpleString()} {kind.json()}".lower() for word in ("collat", "map<", "variant"))


def key_hash(columns: Sequence[Column], types: Sequence[DataType]) -> Column:
    # Spark pads CHAR values before it compares them.
    return F.xxhash64(*[F.rtrim(key) if kind == StringType() else key for key, kind in zip(columns, types)])


def is_among(hashed: Column, hashes: Iterable[int]) -> Column:
    hashes = list(hashes)
    return hashed.isin(hashes) if hashes else F.lit(False)


@dataclass
class KeyCounts:
    """Estimated rows. `of_key` has the most frequent keys, by their hashes."""

    rows: float = 0
    of_key: dict[int, float] = field(default_factory=dict)
    # The rows with a null in a key that matches no null.
    unmatchable: float = 0
    labels: dict[int, str] = field(default_factory=dict)
    fraction: float = 1


@dataclass
class Keys:
    """The keys of one input of a shuffle."""

    frame: DataFrame
    columns: list[Column]
    types: list[DataType]
    # The positions of the keys that match nothing if they are null.
    strict: Sequence[int] = ()

    def hash(self) -> Column:
        return key_hash(self.columns, self.types)

    def is_unmatchable(self, columns: Sequence[Column] | None = None) -> Column:
        found = F.lit(False)
        for position in self.strict:
            found |= (columns or self.columns)[position].isNull()
        return found

    def source(self, *others: Column) -> tuple[DataFrame, list[Column]]:
        """Where the keys and `others` are cheapest to sample, and their columns there."""
        names = [f"c{position}" for position in range(len(self.columns) + len(others))]
        values = self.frame.select(*self.columns, *others).toDF(*names)
        return reader_of(values).cheapest_source(values), [F.col(name) for name in names]

    def _sample_counts(self, fraction: float) -> DataFrame:
        source, columns = self.source()
        # The rollup's last row counts the whole sample.
        counted = source.sample(fraction, 1).select(F.struct(*columns).alias("key")).rollup("key").count()
        top = counted.orderBy(F.desc("count")).limit(MAX_KEYS + 1)
        columns = [F.col(f"key.{name}") for name in source.columns]
        label = F.concat_ws(", ", *[F.coalesce(column.cast("string"), F.lit("null")) for column in columns])
        figures = [
            F.col("key").isNull(),
            self.is_unmatchable(columns),
            key_hash(columns, self.types),
            label,
            F.col("count"),
        ]
        return top.select(*figures).toDF("is_total", "is_unmatchable", "hash", "label", "sampled")

    def hashes_of(self, hot: Iterable[object]) -> KeyCounts:
        """The keys that the caller has named. Nothing is known of their rows."""
        keys = [key if isinstance(key, (tuple, list)) else (key,) for key in hot]
        values = [[F.lit(value).cast(kind) for value, kind in zip(key, self.types)] for key in keys]
        hashes = F.array(*[key_hash(key, self.types) for key in values])
        found = self.frame.sparkSession.range(0, 1, 1, 1).select(hashes).collect()[0][0]
        counts = KeyCounts(labels={own: ", ".join(map(str, key)) for own, key in zip(found, keys)})
        for own, key in zip(found, keys):
            if any(key[position] is None for position in self.strict):
                counts.unmatchable = 1
            else:
                counts.of_key[own] = 1
        return counts


def _counted(inputs: Sequence[Keys], fractions: Sequence[float]) -> list[KeyCounts]:
    """In one Spark job, so that the inputs are read side by side."""
    samples = [
        keys._sample_counts(share).withColumn("input", F.lit(n))
        for n, (keys, share) in enumerate(zip(inputs, fractions))
    ]
    counts = [KeyCounts(fraction=fraction) for fraction in fractions]
    for row in (samples[0].union(samples[1]) if len(samples) > 1 else samples[0]).collect():
        own = counts[row.input]
        rows = row.sampled / own.fraction
        if row.is_total:
            own.rows = rows
        elif row.is_unmatchable:
            own.unmatchable += rows
        elif row.sampled >= MIN_SAMPLED_ROWS_OF_KEY or own.fraction == 1:
            own.of_key[row.hash] = own.of_key.get(row.hash, 0) + rows
            own.labels[row.hash] = row.label
    return counts


def count_keys(inputs: Sequence[Keys]) -> list[KeyCounts]:
    if all(0 < table_bytes(keys.frame) <= SMALL_TABLE_BYTES for keys in inputs):
        return _counted(inputs, [1.0] * len(inputs))
    counts = _counted(inputs, [FIRST_SAMPLE] * len(inputs))
    rows = sum(own.rows for own in counts)
    if rows * FIRST_SAMPLE >= MIN_SAMPLED_ROWS:
        return counts
    return _counted(inputs, [min(1.0, 20 * MIN_SAMPLED_ROWS / max(rows, 1))] * len(inputs))


def hot_of(loads: dict[int, float], total: float, partitions: int) -> list[int]:
    """Heaviest first. There are none unless some key alone is as large as an even partition."""
    even = max(total / partitions, MIN_ROWS_OF_KEY)
    if max(loads.values(), default=0) < even:
        return []
    return sorted((key for key, load in loads.items() if load >= even / 2), key=lambda key: -loads[key])[:MAX_KEYS]


def described(counts: KeyCounts, hot: Sequence[int]) -> str:
    """The first of the hot keys for a log, where it must not steer a terminal."""
    label = _native.for_terminal(counts.labels[hot[0]][:60].replace("\n", " "))
    share = f", about {counts.of_key[hot[0]] / counts.rows:.0%} of the rows" if counts.rows else ""
    others = f", and {len(hot) - 1} more" if len(hot) > 1 else ""
    return f"the key ({label}){share}{others}"
