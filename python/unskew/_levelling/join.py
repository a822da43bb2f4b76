"""Salts a join's hot keys.

The rows of a hot key get a salt from their own columns, and the key's rows on the other side are copied for each salt.
The salt joins the condition, so every pair of rows still meets exactly once. Only columns are added and dropped, which
is why references such as `a["x"]` still resolve in the result.

Where the other side's unmatched rows are kept, a copy that meets no row would be an extra row. So there the copies are
made only for the salts that occur, which takes a second read of the hot side.
"""

from __future__ import annotations

import functools
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, DataType
from unskew._levelling.keys import (
    MIN_ROWS_OF_KEY,
    Even,
    KeyCounts,
    Keys,
    can_hash,
    count_keys,
    described,
    hot_of,
    is_among,
    own_name,
    shuffle_partitions,
    table_bytes,
    types_of,
)
from unskew._levelling.stability import Stability, check_keys, stability_of
from unskew._plans import reader_of
from unskew._plans.model import Declined, JoinCondition, KeyPair, Term, join_type, quoted

# Salts are hashed to partitions, so it takes several for each partition to fill them evenly.
SALTS_PER_PARTITION = 8
MAX_SALTS = 4096
# The copies may be up to this share of the rows that the join reads and gives.
MAX_COPIES = 0.1
PRESERVED = {"left": (0,), "anti": (0,), "right": (1,), "full": (0, 1)}
SIDES = ("left", "right")


def _names_in(on: Any) -> list[str] | None:
    names = [on] if isinstance(on, str) else on if isinstance(on, list) else []
    return names if names and all(isinstance(name, str) for name in names) else None


def _all_of(conditions: Column | list[Column]) -> Column:
    return functools.reduce(operator.and_, conditions) if isinstance(conditions, list) else conditions


def _condition(left: DataFrame, right: DataFrame, on: Any) -> JoinCondition:
    if names := _names_in(on):
        terms = [Term(F.col(quoted(name)), name, True) for name in names]
        return JoinCondition([KeyPair((term, term)) for term in terms], False)
    if on is None or (isinstance(on, list) and not on):
        return JoinCondition([], False)
    return reader_of(left).join_condition(left, right, _all_of(on))


def _compared_as(spark: SparkSession, left: DataType, right: DataType) -> str | None:
    """The type in which Spark compares the two, by its own plan. It differs by version and by ANSI mode."""
    if not (isinstance(left, AtomicType) and isinstance(right, AtomicType)):
        return None
    values = spark.range(0).select(F.lit(None).cast(left).alias("a"), F.lit(None).cast(right).alias("b"))
    compared = values.select((F.col("a") == F.col("b")).alias("equal"))
    line = reader_of(values).explain(compared, "extended").partition("== Analyzed")[2].partition(" AS equal#")[0]
    targets = re.findall(r" as (\w+(?:\(\d+,\d+\))?)\)", line)
    # A whole number becomes a decimal in two casts, which give the same as one.
    is_one_type = len(set(targets)) == 1 or all(target.startswith("decimal") for target in targets)
    return targets[-1] if targets and is_one_type and line.count("cast(") == len(targets) else None


def _is_broadcast(plain: DataFrame) -> bool:
    top_join = re.search(r"^[\s:+*()\d-]*(\w+Join) ", reader_of(plain).explain(plain, "simple"), re.MULTILINE)
    return top_join is not None and top_join[1].startswith("Broadcast")


@dataclass
class _Side:
    keys: Keys
    terms: list[Term]
    is_preserved: bool
    counts: KeyCounts = field(default_factory=KeyCounts)
    # The hashes of the keys whose rows on this side are salted.
    hot: list[int] = field(default_factory=list)
    spreads_nulls: bool = False
    salts: int = 1

    @cached_property
    def stability(self) -> Stability:
        return stability_of(self.keys.frame, self.terms, self.terms)

    def salt(self) -> Column:
        if not (self.hot or self.spreads_nulls):
            return F.lit(0)
        is_spread = is_among(self.keys.hash(), self.hot)
        if self.spreads_nulls:
            is_spread |= self.keys.is_unmatchable()
        return F.when(is_spread, self.stability.salt(self.salts)).otherwise(0)


class _Join:
    def __init__(self, left: DataFrame, right: DataFrame, on: Any, how: Any) -> None:
        self.on, self.how, self.kind = on, how, join_type(how)
        self.partitions = shuffle_partitions(left.sparkSession)
        condition = _condition(left, right, on)
        self.pairs: list[KeyPair] = []
        columns: tuple[list[Column], list[Column]] = ([], [])
        # Whether rows match exactly if the keys in `columns` are equal.
        self.is_decided_by_keys = not condition.has_other_terms
        for pair in condition.pairs:
            fields = [frame.select(term.column).schema[0] for frame, term in zip((left, right), pair.terms)]
            first, second = (field.dataType for field in fields)
            common = None if first == second else _compared_as(left.sparkSession, first, second)
            is_usable = can_hash(first) and can_hash(second) and (first == second or common is not None)
            self.is_decided_by_keys &= is_usable and not any("char" in str(f.metadata).lower() for f in fields)
            if is_usable:
                self.pairs.append(pair)
                for own, term in zip(columns, pair.terms):
                    own.append(term.column.cast(common) if common else term.column)
        if not condition.pairs:
            raise Declined(
                "its `on` has no equality between its two sides. If that is in a later `where`, move it here"
            )
        if not self.pairs:
            raise Declined("its keys have a collation, or nested types that differ")
        strict = [position for position, pair in enumerate(self.pairs) if not pair.nulls_match]
        self.sides = [
            _Side(
                Keys(frame, columns[side], types_of(frame, columns[side]), strict),
                [pair.terms[side] for pair in self.pairs],
                side in PRESERVED.get(self.kind, ()),
            )
            for side, frame in enumerate((left, right))
        ]

    def find_hot_keys(self) -> None:
        left, right = counts = count_keys([side.keys for side in self.sides])
        rows = {key: [own.of_key.get(key, 0) for own in counts] for key in {*left.of_key, *right.of_key}}
        gives_pairs = self.kind not in ("semi", "anti")
        loads = {key: max(*both, both[0] * both[1] * gives_pairs) for key, both in rows.items()}
        hot = hot_of(loads, left.rows + right.rows, self.partitions)
        allowed_copies = MAX_COPIES * (left.rows + right.rows + sum(loads[key] for key in hot))
        for position, (side, own) in enumerate(zip(self.sides, counts)):
            side.counts = own
            side.hot = [key for key in hot if (rows[key][1] > rows[key][0]) == position]
            is_null_hot = own.unmatchable >= max((left.rows + right.rows) / self.partitions, MIN_ROWS_OF_KEY)
            side.spreads_nulls = side.is_preserved and is_null_hot
            matches = sum(max(rows[key][1 - position], 1) for key in side.hot)
            side.salts = max(2, int(min(allowed_copies / max(matches, 1), self._most_salts())))

    def take_hot_keys(self, hot: Sequence[object]) -> None:
        if any(len(key) != len(self.pairs) if isinstance(key, (tuple, list)) else len(self.pairs) > 1 for key in hot):
            raise Declined(f"each key in `hot` must be a tuple with a value for each of its {len(self.pairs)} keys")
        position = int(self.kind == "right")
        if self.kind not in ("semi", "anti"):
            # The other side is copied, so the keys are taken to be hot on the side with the larger tables.
            left, right = (table_bytes(side.keys.frame) for side in self.sides)
            position = position if left == right else int(right > left)
        side = self.sides[position]
        side.counts = side.keys.hashes_of(hot)
        side.hot, side.spreads_nulls = list(side.counts.of_key), side.is_preserved and side.counts.unmatchable > 0
        side.salts = self._most_salts()

    def _most_salts(self) -> int:
        return min(SALTS_PER_PARTITION * self.partitions, MAX_SALTS)

    def _without_duplicate_keys(self, side: _Side) -> None:
        """A semi or anti join only asks whether a key is on the right, so that side needs each key once."""
        if not self.is_decided_by_keys or not all(term.is_plain for term in side.terms):
            raise Declined("its right side is hot, and its condition is more than equalities of columns")
        side.keys.frame = side.keys.frame.groupBy(*[term.column for term in side.terms]).agg(
            F.count(F.lit(1)).alias(own_name("rows"))
        )
        side.hot = []

    def _copied_for_salts_in_use(self, side: _Side, other: _Side, name: str) -> DataFrame:
        if not self.is_decided_by_keys:
            raise Declined(
                "it keeps the unmatched rows of the side that would be copied, and its keys alone do not decide a match"
            )
        if not other.stability.is_repeatable or set(other.stability.of_terms) != {"stable"}:
            raise Declined(
                "it would read its hot side twice, and the two reads could differ. Write that side to a table first"
            )
        names = [[own_name("key") for _ in self.pairs] for _ in range(2)]
        used_salt = own_name("salt")
        used = other.keys.frame.where(is_among(other.keys.hash(), other.hot))
        used = used.select(*other.keys.columns, other.salt()).toDF(*names[1], used_salt).distinct()
        equalities = [
            F.col(own).eqNullSafe(F.col(theirs)) if pair.nulls_match else F.col(own) == F.col(theirs)
            for own, theirs, pair in zip(*names, self.pairs)
        ]
        keyed = side.keys.frame.withColumns({name: side.salt(), **dict(zip(names[0], side.keys.columns))})
        copied = keyed.join(F.broadcast(reader_of(used).fresh_copy(used)), equalities, "left")
        return copied.withColumn(name, F.coalesce(used_salt, name)).drop(used_salt, *names[0], *names[1])

    def _salted(self, side: _Side, other: _Side, name: str) -> DataFrame:
        if not other.hot:
            return side.keys.frame.withColumn(name, side.salt())
        if side.is_preserved:
            return self._copied_for_salts_in_use(side, other, name)
        all_salts = F.sequence(F.lit(0), F.lit(other.salts - 1))
        salts = F.when(is_among(side.keys.hash(), other.hot), all_salts).otherwise(F.array(side.salt()))
        return side.keys.frame.withColumn(name, F.explode(salts))

    def _summary(self) -> str:
        def of_side(side: _Side, name: str) -> str:
            keys = [described(side.counts, side.hot)] if side.hot else []
            rows = "; ".join(keys + ["null keys"] * side.spreads_nulls)
            return f"the {name} side's hot rows over {side.salts} salts: {rows}"

        spread = [of_side(side, name) for side, name in zip(self.sides, SIDES) if side.hot or side.spreads_nulls]
        return f"spreads {', and '.join(spread)}"

    def levelled(self) -> tuple[DataFrame, str]:
        left, right = self.sides
        if not any(side.hot or side.spreads_nulls for side in self.sides):
            raise Even("no key is hot")
        for side in self.sides:
            if not all(term.is_plain for term in side.terms):
                check_keys(side.terms, side.stability.of_terms)
        if right.hot and self.kind in ("semi", "anti"):
            self._without_duplicate_keys(right)
            if not (left.hot or left.spreads_nulls):
                return left.keys.frame.join(
                    right.keys.frame, self.on, self.how
                ), "keeps each key of the right side once"
        salts = [own_name("salt"), own_name("salt")]
        if names := _names_in(self.on):
            salts[1] = salts[0]
        on: Any = [*names, salts[0]] if names else _all_of(self.on) & (F.col(salts[0]) == F.col(salts[1]))
        joined = self._salted(left, right, salts[0]).join(self._salted(right, left, salts[1]), on, self.how)
        return joined.drop(*salts), self._summary()


def design(
    left: DataFrame, right: DataFrame, on: Any, how: Any, hot: Sequence[object] | None = None
) -> tuple[DataFrame, str]:
    if _is_broadcast(left.join(right, on, how)):
        raise Even("Spark broadcasts one of its sides")
    join = _Join(left, right, on, how)
    if hot is None:
        join.find_hot_keys()
    elif hot:
        join.take_hot_keys(hot)
    return join.levelled()
