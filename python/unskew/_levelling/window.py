"""Levels a window by cutting each hot key's rows into ranges of its order.

A first pass runs within each range. Then the rows at the edges of each range are copied to the other ranges, a second
pass completes each row's value, and the copies are dropped. The input is read once, so it may come from a dedup.
A `RANGE` frame with offsets needs only the second pass, since a row's value tells which ranges need it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F
from unskew._levelling import window_functions as functions
from unskew._levelling.keys import (
    Even,
    KeyCounts,
    Keys,
    can_hash,
    count_keys,
    described,
    hot_of,
    is_among,
    key_hash,
    own_name,
    shuffle_partitions,
    types_of,
)
from unskew._levelling.ranges import MIN_RANGES, Ranges, comparable
from unskew._levelling.stability import check_keys, stability_of
from unskew._levelling.window_functions import WHOLE, Passes, with_windows
from unskew._plans import reader_of
from unskew._plans.model import Declined, Frame, OrderKey, WindowCall

# Ranges are hashed to partitions, so it takes several for each partition to fill them evenly.
RANGES_PER_PARTITION = 4
MAX_RANGES = 1024
# The copies may be up to this share of the rows.
MAX_COPIES = 0.1
SAMPLED_ROWS_PER_RANGE = 20
NOT_HOT = -1


def _directed(key: OrderKey, column: Column) -> Column:
    if key.is_descending:
        return column.desc_nulls_first() if key.nulls_first else column.desc_nulls_last()
    return column.asc_nulls_first() if key.nulls_first else column.asc_nulls_last()


def _shared_window(frame: DataFrame, calls: Sequence[WindowCall]) -> WindowCall:
    """A call with the window that they all have. A total over the whole partition fits any order."""
    leader = max(calls, key=lambda call: len(call.order))

    def are_same(first: Sequence[Column], second: Sequence[Column]) -> bool:
        return len(first) == len(second) and (not first or frame.select(*first).sameSemantics(frame.select(*second)))

    for call in (call for call in calls if call is not leader):
        directions = [[(key.is_descending, key.nulls_first) for key in own.order] for own in (call, leader)]
        orders = [[key.term.column for key in own.order] for own in (call, leader)]
        is_total = not call.order and call.frame[1:] == (None, None)
        has_same_order = is_total or (directions[0] == directions[1] and are_same(*orders))
        if not (has_same_order and are_same(*([key.column for key in own.partition] for own in (call, leader)))):
            raise Declined("its column has several different windows. Give each a column of its own")
    if not leader.order and any(call.frame[1:] != (None, None) for call in calls):
        raise Declined("its window has a frame but no ORDER BY. Add one")
    return leader


class _Window:
    def __init__(self, frame: DataFrame, calls: Sequence[WindowCall]) -> None:
        self.frame, self.calls = frame, calls
        leader = _shared_window(frame, calls)
        self.terms, self.order = leader.partition, leader.order
        self.partition = [term.column for term in self.terms]
        self.partitions = shuffle_partitions(frame.sparkSession)
        hashed = [(key, kind) for key, kind in zip(self.partition, types_of(frame, self.partition)) if can_hash(kind)]
        if self.partition and not hashed:
            raise Declined("its keys have a collation")
        # Without PARTITION BY, all rows are of one key.
        columns = [key for key, _ in hashed] or [F.lit("all rows")]
        self.keys = Keys(frame, columns, types_of(frame, columns))
        self.counts, self.hot, self.passes = KeyCounts(), list[int](), Passes()

    def find_hot_keys(self, given: Sequence[object] | None) -> None:
        count = len(self.keys.columns)
        if given and any(len(key) != count if isinstance(key, (tuple, list)) else count > 1 for key in given):
            raise Declined(f"each key in `hot` must be a tuple with a value for each of its {count} keys")
        if given is None:
            (self.counts,) = count_keys([self.keys])
            self.hot = hot_of(self.counts.of_key, self.counts.rows, self.partitions)
        elif given:
            self.counts = self.keys.hashes_of(given)
            self.hot = list(self.counts.of_key)
        if not self.hot:
            raise Even("no key is hot")

    def _range_count(self, edge_rows: int) -> int:
        """Each range gets copies from all others, so the copies grow with the square of their number."""
        count = min(RANGES_PER_PARTITION * self.partitions, MAX_RANGES)
        if self.counts.rows and edge_rows:
            count = min(count, int(math.sqrt(2 * MAX_COPIES * self.counts.rows / (edge_rows * len(self.hot)))))
        return max(count, MIN_RANGES)

    def _ranges(self, count: int, least_width: float = 0) -> tuple[Ranges, Column]:
        key = self.order[0]
        value = comparable(key, types_of(self.frame, [key.term.column])[0])
        source, (*keys, sampled) = self.keys.source(value)
        values = source.where(is_among(key_hash(keys, self.keys.types), self.hot)).select(sampled.alias("value"))
        wanted = SAMPLED_ROWS_PER_RANGE * count
        if self.counts.rows:
            values = values.sample(min(1.0, 2 * wanted / sum(self.counts.of_key[key] for key in self.hot)), 1)
        sample = [row.value for row in values.orderBy(F.rand(1)).limit(wanted).collect()]
        if not sample:
            raise Even("its hot keys have no rows")
        return Ranges.of_sample(key, sample, count, least_width), value

    def _check_stability(self) -> Column | None:
        """For a window without an order, this gives the hash that stands in for one."""
        first = [key.term for key in self.order[:1]]
        stability = stability_of(self.frame, [*first, *self.terms], self.terms)
        check_keys(self.terms, stability.of_terms[len(first) :])
        if first and stability.of_terms[0] not in ("stable", "picked"):
            raise Declined(
                f"{first[0].label}, which it orders by first, may have another value when a task is retried. "
                "Write this input to a table first"
            )
        return None if first else stability.salt(MAX_RANGES * MAX_RANGES)

    def _with_own_columns(self) -> tuple[DataFrame, list[Column], list[list[str]]]:
        """Computes the order and the arguments once, so that a row and its copies agree."""
        order = {own_name("order"): key.term.column for key in self.order}
        arguments = [{own_name("argument"): argument for argument in call.arguments} for call in self.calls]
        frame = self.frame.withColumns({name: column for own in (order, *arguments) for name, column in own.items()})
        return frame, [_directed(key, F.col(name)) for key, name in zip(self.order, order)], list(map(list, arguments))

    def _spec(self, cut_by: str, order: Sequence[Column]) -> WindowSpec:
        return Window.partitionBy(*self.partition, F.col(cut_by)).orderBy(*order)

    def _only_if_hot(self, frame: DataFrame, *names: str) -> DataFrame:
        is_hot = is_among(self.keys.hash(), self.hot)
        return frame.withColumns({name: F.when(is_hot, F.col(name)).otherwise(NOT_HOT) for name in names})

    def _by_reach(self) -> tuple[DataFrame, list[str], int]:
        passes, (frame, order, arguments) = self.passes, self._with_own_columns()
        before = max(0, *(-(call.frame.start or 0) for call in self.calls))
        after = max(0, *(call.frame.end or 0 for call in self.calls))
        kind = types_of(frame, [self.order[0].term.column])[0].typeName()
        if len(order) > 1 or kind.startswith(("string", "timestamp")):
            raise Declined("its RANGE frame is not over one number or date")
        ranges, value = self._ranges(self._range_count(0), before + after)
        # The margin covers what a large number loses to rounding.
        margin = F.least(F.abs(value), F.lit(1e300)) * (1e-6 if kind == "float" else 1e-14) + 1e-9
        sign = -1 if self.order[0].is_descending else 1
        first, last = own_name("first"), own_name("last")
        frame = ranges.add(frame, passes.range, value)
        frame = ranges.add(frame, first, value - sign * (after + margin) if after else value)
        frame = ranges.add(frame, last, value + sign * (before + margin) if before else value)
        frame = self._only_if_hot(frame, passes.range, first, last)
        frame = frame.withColumn(passes.bucket, F.explode(F.sequence(first, last)))
        values = [
            passes.value_of(call, names, [frame.schema[names[0]].dataType])
            for call, names in zip(self.calls, arguments)
        ]
        return (
            with_windows(frame, passes.second, lambda _: self._spec(passes.bucket, order)),
            values,
            ranges.count,
        )

    def _in_two_passes(self, salt: Column | None) -> tuple[DataFrame, list[str], int]:
        passes, (frame, order, arguments) = self.passes, self._with_own_columns()
        from_earlier, from_later = map(max, zip(*map(functions.edge_rows, self.calls)))
        types = {field.name: field.dataType for field in frame.schema}
        values = [passes.value_of(call, own, [types[name] for name in own]) for call, own in zip(self.calls, arguments)]
        # Rows that tie are put in the order of their values, so that a retried task agrees with its first attempt.
        picked = [own[0] for call, own in zip(self.calls, arguments) if functions.takes_values_by_order(call)]
        if not all(can_hash(types[name]) for name in picked):
            raise Declined("it takes a map, a variant or a collated string from other rows")
        count = self._range_count(from_earlier + from_later)
        if salt is None:
            ranges, value = self._ranges(count)
            frame, count = ranges.add(frame, passes.range, value), ranges.count
        else:
            frame, order = frame.withColumn(passes.range, salt % count), [F.col(passes.range)]
        frame = self._only_if_hot(frame, passes.range)

        in_full_order = self._spec(passes.range, [*order, *map(F.col, picked)])
        own = {passes.position: ("row_number()", None), passes.size: ("count(1)", WHOLE)}
        frame = with_windows(frame, own, lambda _: in_full_order)
        frame = with_windows(frame, passes.first, lambda _: self._spec(passes.range, order))
        frame = with_windows(frame, passes.totals, lambda _: in_full_order)

        is_hot = f"{passes.range} != {NOT_HOT}"
        first = f"IF({is_hot} AND {passes.position} <= {from_later}, 0, {passes.range})"
        last = f"IF({is_hot} AND {passes.position} > {passes.size} - {from_earlier}, {count - 1}, {passes.range})"
        frame = frame.withColumn(passes.bucket, F.expr(f"explode(sequence({first}, {last}))"))

        def second_spec(own: Frame | None) -> WindowSpec:
            has_peers = own is not None and not own.counts_rows
            return self._spec(passes.bucket, order if has_peers else [*order, F.col(passes.position)])

        return with_windows(frame, passes.second, second_spec), values, count

    def levelled(self) -> tuple[DataFrame, list[Column], int]:
        """The input with the helper's own columns, the columns among those with the calls' values, and the ranges."""
        salt = self._check_stability()
        is_reach = all(map(functions.is_reach, self.calls))
        frame, values, count = self._by_reach() if is_reach else self._in_two_passes(salt)
        names = {own_name("value"): F.expr(value) for value in values}
        own_rows = frame.where(F.col(self.passes.range) == F.col(self.passes.bucket))
        return own_rows.withColumns(names), [F.col(name) for name in names], count


def design(frame: DataFrame, name: str, column: Column, hot: Sequence[object] | None = None) -> tuple[DataFrame, str]:
    found = reader_of(frame).window_column(frame, column)
    if not found.calls:
        raise Even("its column has no window")
    window = _Window(frame, found.calls)
    window.find_hot_keys(hot)
    levelled, values, count = window.levelled()
    own_columns = [own for own in levelled.columns if own.startswith("_unskew_") and own not in frame.columns]
    result = levelled.withColumn(name, found.rebuild(values)).drop(*own_columns)
    return result, f"cuts {described(window.counts, window.hot)}, into {count} ranges"
