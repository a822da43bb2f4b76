"""Writes each window function over ranges. `window.py` tells how the rows get there.

The second pass sees a range's own rows, and copies of the rows at the edges of the other ranges. A function with a
bounded frame just runs over those. For an unbounded frame, one copy from each range stands for all of that range's rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Optional

from pyspark.sql import DataFrame, Window, WindowSpec
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, DecimalType, NumericType
from unskew._levelling.keys import own_name
from unskew._plans.model import Declined, Frame, WindowCall

ALIASES = {"mean": "avg", "first_value": "first", "last_value": "last", "std": "stddev", "array_agg": "collect_list"}
RANKS = {"row_number", "rank", "dense_rank", "percent_rank", "cume_dist", "ntile"}
COMBINABLE = {"sum", "count", "min", "max", "avg", "first", "last"}
ORDER_FREE = {"sum", "count", "min", "max", "avg", "collect_set"}
ORDER_FREE |= {"stddev", "stddev_samp", "stddev_pop", "variance", "var_samp", "var_pop"}
WHOLE = Frame(True, None, None)
MAX_NEIGHBOURS = 1000
# The widest decimals that Spark averages as doubles, and the widest whose quotient keeps enough places to round it.
MAX_DIGITS_AVERAGED_AS_DOUBLE = 11
MAX_DIGITS_AVERAGED = 22
# By name: a window function's SQL, and its frame unless the function has one of its own.
Columns = dict[str, tuple[str, Optional[Frame]]]


def function_of(call: WindowCall) -> str:
    return ALIASES.get(call.function, call.function)


def framed(spec: WindowSpec, frame: Frame) -> WindowSpec:
    start = Window.unboundedPreceding if frame.start is None else frame.start
    end = Window.unboundedFollowing if frame.end is None else frame.end
    return spec.rowsBetween(start, end) if frame.counts_rows else spec.rangeBetween(start, end)


def with_windows(rows: DataFrame, wanted: Columns, spec: Callable[[Frame | None], WindowSpec]) -> DataFrame:
    """`spec` gives the window, without its frame, for a function with that frame."""
    columns = {
        name: F.expr(sql).over(framed(spec(frame), frame) if frame else spec(frame))
        for name, (sql, frame) in wanted.items()
    }
    return rows.withColumns(columns) if columns else rows


def is_reach(call: WindowCall) -> bool:
    """Whether its frame holds the rows whose value is near the row's own."""
    frame = call.frame
    is_bounded = not frame.counts_rows and frame.start is not None and frame.end is not None
    return is_bounded and function_of(call) in ORDER_FREE and len(call.arguments) == 1


def edge_rows(call: WindowCall) -> tuple[int, int]:
    """How many rows it needs from the end of each earlier range, and from the start of each later one."""
    function, (counts_rows, start, end) = function_of(call), call.frame
    if function in RANKS:
        return 1, int(function in ("percent_rank", "cume_dist", "ntile"))
    if function in ("lag", "lead") and not call.ignores_nulls:
        start = end = -call.count if function == "lag" else call.count
    elif len(call.arguments) != 1 or function not in COMBINABLE | ORDER_FREE | {"collect_list"}:
        raise Declined(f"{call.function}{' ignoring nulls' * call.ignores_nulls} cannot be put together from ranges")
    elif start is None or end is None:
        ends = (None, 0, -1 if start is None else 1) if counts_rows else (None, 0)
        if function not in COMBINABLE or start not in ends or end not in ends:
            raise Declined(f"{call.function} cannot be put together from ranges for this frame")
        return int(start is None), int(end is None)
    elif not counts_rows:
        raise Declined(f"{call.function} cannot be put together from ranges for this frame")
    if max(-start, end) > MAX_NEIGHBOURS:
        raise Declined(f"it looks more than {MAX_NEIGHBOURS} rows ahead or back")
    return max(-start, 0), max(end, 0)


def takes_values_by_order(call: WindowCall) -> bool:
    """Whether it matters to another range which of two rows that tie comes last."""
    function, (counts_rows, start, end) = function_of(call), call.frame
    is_bounded = counts_rows and start is not None and end is not None
    return function in ("lag", "lead", "first", "last") or (is_bounded and function not in RANKS)


def _decimal_average(total: str, count: str, kind: DecimalType) -> str:
    unit = f"1{'0' * kind.scale}BD"
    quotient = f"CAST({total} * {unit} AS DOUBLE) / nullif({count}, 0) / {unit}"
    if kind.precision > MAX_DIGITS_AVERAGED_AS_DOUBLE:
        # Cutting the quotient off one place beyond the result's last keeps it from being rounded twice.
        divisor = f"CAST(nullif({count}, 0) AS DECIMAL(11, 0))"
        cut = f"{total} - {total} % ({divisor} * 1E-{kind.scale + 5}BD)"
        quotient = f"CAST({cut} AS DECIMAL({kind.precision + 15}, {kind.scale + 5})) / {divisor}"
    return f"CAST({quotient} AS DECIMAL({kind.precision + 4}, {kind.scale + 4}))"


@dataclass
class Passes:
    """Collects the columns of both passes. Each is SQL over the helper's own columns, with the frame to run it in."""

    range: str = field(default_factory=lambda: own_name("range"))
    bucket: str = field(default_factory=lambda: own_name("bucket"))
    position: str = field(default_factory=lambda: own_name("position"))
    size: str = field(default_factory=lambda: own_name("size"))
    first: Columns = field(default_factory=dict)
    # Computed after `first`, over each whole range.
    totals: Columns = field(default_factory=dict)
    second: Columns = field(default_factory=dict)

    @staticmethod
    def _added(columns: Columns, sql: str, frame: Frame | None) -> str:
        name = next((name for name, known in columns.items() if known == (sql, frame)), None) or own_name("part")
        columns[name] = sql, frame
        return name

    def _merged(self, function: str, of_row: str, of_range: str, frame: Frame) -> str:
        """An aggregate over the own rows in the frame, and over one copy from each other range in it."""
        is_summary = f"{self.position} = IF({self.range} < {self.bucket}, {self.size}, 1)"
        value = f"CASE WHEN {self.range} = {self.bucket} THEN {of_row} WHEN {is_summary} THEN {of_range} END"
        return self._added(self.second, f"{function}({value})", frame)

    def _aggregate(self, function: str, value: str, frame: Frame) -> str:
        if function == "count":
            of_range = self.size if value == "1" else self._added(self.totals, f"count({value})", WHOLE)
            return f"coalesce({self._merged('sum', f'IF({value} IS NULL, 0, 1)', of_range, frame)}, 0)"
        return self._merged(function, value, self._added(self.totals, f"{function}({value})", WHOLE), frame)

    def _before(self, of_range: str) -> str:
        """The sum of a figure that each earlier range has in its last row."""
        is_summary = f"{self.range} < {self.bucket} AND {self.position} = {self.size}"
        return f"coalesce({self._added(self.second, f'sum(IF({is_summary}, {of_range}, 0))', WHOLE)}, 0)"

    def _rank(self, function: str, tiles: int) -> str:
        if function == "cume_dist":
            return f"{self._aggregate('count', '1', Frame(False, None, 0))} / {self._aggregate('count', '1', WHOLE)}"
        if function == "dense_rank":
            local = self._added(self.first, "dense_rank()", None)
            return f"CAST({local} + {self._before(local)} AS INT)"
        local = self._added(self.first, "rank()", None) if function in ("rank", "percent_rank") else self.position
        rank = f"({local} + {self._before(self.size)})"
        if function in ("rank", "row_number"):
            return f"CAST({rank} AS INT)"
        rows = self._aggregate("count", "1", WHOLE)
        if function == "percent_rank":
            return f"({rank} - 1) / greatest({rows} - 1, 1)"
        # The first tiles have one row more than the others.
        size, larger = f"({rows} div {tiles})", f"({rows} % {tiles})"
        in_larger = f"{larger} * ({size} + 1)"
        in_smaller = f"{larger} + ({rank} - {in_larger} - 1) div greatest({size}, 1)"
        return f"CAST(1 + IF({rank} <= {in_larger}, ({rank} - 1) div ({size} + 1), {in_smaller}) AS INT)"

    def _sum(self, value: str, kind: DataType, frame: Frame) -> str:
        total = self._aggregate("sum", value, frame)
        if not isinstance(kind, DecimalType):
            return total
        return f"CAST({total} AS DECIMAL({min(kind.precision + 10, 38)}, {kind.scale}))"

    def value_of(self, call: WindowCall, arguments: list[str], types: list[DataType]) -> str:
        """The SQL for a call's value after the second pass. `arguments` are the columns that hold its arguments."""
        function, frame = function_of(call), call.frame
        if function in RANKS:
            return self._rank(function, call.count)
        value, kind = arguments[0], types[0]
        if function in ("lag", "lead"):
            return self._added(self.second, f"{function}({', '.join([value, str(call.count), *arguments[1:]])})", None)
        if frame.start is not None and frame.end is not None:
            return self._added(self.second, f"{function}({value}{', true' * call.ignores_nulls})", frame)
        if function in ("first", "last"):
            row = f"named_struct('range', {self.range}, 'position', {self.position}, 'value', {value})"
            row = f"IF({value} IS NULL, NULL, {row})" if call.ignores_nulls else row
            return f"{self._aggregate('min' if function == 'first' else 'max', row, frame)}.value"
        if function in ("count", "min", "max"):
            return self._aggregate(function, value, frame)
        if not isinstance(kind, NumericType):
            raise Declined(f"{function} of a {kind.simpleString()} cannot be put together from ranges")
        if function == "sum":
            return self._sum(value, kind, frame)
        count = self._aggregate("count", value, frame)
        if not isinstance(kind, DecimalType):
            return f"{self._aggregate('sum', f'CAST({value} AS DOUBLE)', frame)} / nullif({count}, 0)"
        if kind.precision > MAX_DIGITS_AVERAGED:
            raise Declined(f"avg would lose digits of its decimal. Cast that to at most {MAX_DIGITS_AVERAGED} digits")
        return _decimal_average(self._sum(value, kind, frame), count, kind)
