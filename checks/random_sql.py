"""Seeded random tables, and random queries that mean the same in unskew and in DuckDB."""

import datetime
import math
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa

# The one operator that the two spell differently: `/` in unskew, and `//` in DuckDB.
WHOLE_DIVISION = "÷"
LARGEST = 2**63 - 1
# Sums of the finite ones are exact in any order, so DuckDB's rounding cannot change a group or a join.
FLOATS = [0.0, -0.0, 1.5, -2.25, 100.5, 7.0, 2.0**30, math.nan, -math.nan, math.inf, -math.inf]
VALUES: dict[str, tuple[pa.DataType, Sequence[Any]]] = {
    "int": (pa.int64(), [7] * 8 + list(range(-3, 12))),
    "big": (pa.int64(), [LARGEST, LARGEST - 1, -LARGEST - 1, 2**53 + 1, 0, 7]),
    "float": (pa.float64(), FLOATS[:7] * 3 + FLOATS),
    "text": (pa.string(), ["hot"] * 5 + ["", " ", "a", "A", "b", "7", "007", "é", "北京", "it's"]),
    "decimal": (pa.decimal128(10, 2), [Decimal(text) for text in ("0", "0.01", "-0.01", "1.5", "7", "99999999.99")]),
    "date": (pa.date32(), [datetime.date(*day) for day in ((1, 1, 1), (1969, 12, 31), (2024, 2, 29), (9999, 12, 31))]),
    "bool": (pa.bool_(), [True, False]),
}
LITERALS = {
    "int": ["0", "1", "2", "7", "(-3)"],
    "big": [str(LARGEST), "7"],
    "float": [f"cast('{text}' as double)" for text in ("0", "-0", "1.5", "7", "NaN", "inf", "-inf")],
    "text": ["''", "'hot'", "'a'", "'7'", "'it''s'"],
    "decimal": [f"cast('{text}' as decimal(10,2))" for text in ("0", "0.01", "7")],
    "date": ["date '2024-02-29'", "date '1970-01-01'"],
    "bool": ["true", "false"],
}
COLUMNS = {"k": "int", "i": "int", "n": "big", "f": "float", "s": "text", "d": "decimal", "day": "date", "b": "bool"}
TABLE_ROWS = {"t": 90, "u": 36, "v": 9, "nothing": 0}
KEY_KINDS = ["int"] * 4 + ["float", "float", "text", "text", "big", "decimal", "date", "bool"]
COMPARISONS = ["=", "<>", "<", "<=", ">", ">=", "is distinct from", "is not distinct from"]


def tables(seed: int) -> dict[str, pa.Table]:
    draw = random.Random(seed)

    def column(kind: str, rows: int) -> pa.Array:
        arrow_type, values = VALUES[kind]
        return pa.array([None if draw.random() < 0.15 else draw.choice(values) for _ in range(rows)], arrow_type)

    return {
        table: pa.table({name: column(kind, rows) for name, kind in COLUMNS.items()})
        for table, rows in TABLE_ROWS.items()
    }


@dataclass(frozen=True)
class Value:
    sql: str
    # One of VALUES, or "final" for a value that may be rounded or widened, and is only ever shown.
    kind: str


@dataclass(frozen=True)
class Rows:
    """What follows FROM, and its columns."""

    sql: str
    columns: list[Value]


@dataclass(frozen=True)
class Select:
    """A query whose columns are c0, c1 and on."""

    sql: str
    kinds: list[str]
    # Its ORDER BY leaves no two different rows tied.
    is_ordered: bool = False


class Generator:
    def __init__(self, seed: str) -> None:
        self.draw = random.Random(seed)
        self.aliases = 0

    def chance(self, share: float) -> bool:
        return self.draw.random() < share

    def one(self, *options: Callable[[], str]) -> str:
        return self.draw.choice(options)()

    def column(self, columns: list[Value], kind: str) -> str:
        fitting = [column.sql for column in columns if column.kind == kind]
        return self.draw.choice(fitting or LITERALS[kind])

    def some_columns(self, columns: list[Value], most: int) -> list[Value]:
        usable = [column for column in columns if column.kind != "final"]
        return self.draw.sample(usable, min(len(usable), self.draw.randint(1, most)))

    def value(self, columns: list[Value], kind: str, depth: int = 2) -> str:
        if depth == 0 or self.chance(0.5):
            return self.column(columns, kind)

        def sub(own: str = kind) -> str:
            return self.draw.choice(LITERALS[own]) if self.chance(0.25) else self.value(columns, own, depth - 1)

        def test() -> str:
            return self.condition(columns, depth - 1)

        general = [
            lambda: f"coalesce({sub()}, {sub()})",
            lambda: f"nullif({sub()}, {sub()})",
            lambda: f"case when {test()} then {sub()} else {sub()} end",
            lambda: f"case {sub('float')} when {sub('float')} then {sub()} end",
            lambda: f"{self.draw.choice(['greatest', 'least'])}({sub()}, {sub()})",
        ]
        own: dict[str, list[Callable[[], str]]] = {
            "int": [
                lambda: f"({sub()} {self.draw.choice('+-*')} {sub()})",
                lambda: f"({sub()} {self.draw.choice(['%', WHOLE_DIVISION])} {self.draw.choice(['2', '3', '(-2)'])})",
                lambda: f"(- {sub()})",
                lambda: f"abs({sub()})",
                lambda: f"length({sub('text')})",
            ],
            "float": [
                lambda: f"({sub()} {self.draw.choice('+-')} {sub()})",
                lambda: f"({sub()} * {self.draw.choice(['0', '1', '2', '(-1)'])})",
                lambda: f"(- {sub()})",
                lambda: f"cast({sub('int')} as double)",
            ],
            "text": [lambda: f"({sub()} || {sub()})", lambda: f"upper({sub()})", lambda: f"cast({sub('int')} as text)"],
            "bool": [lambda: f"({test()})"],
        }
        return self.one(*general, *own.get(kind, []) * 2)

    def condition(self, columns: list[Value], depth: int = 2) -> str:
        kind = self.draw.choice([column.kind for column in columns if column.kind != "final"] or ["int"])
        negated = self.draw.choice(["", "not "])

        def value() -> str:
            return self.value(columns, kind, depth)

        def other() -> str:
            return self.draw.choice(LITERALS[kind]) if self.chance(0.6) else value()

        def listed() -> str:
            return ", ".join("null" if self.chance(0.1) else other() for _ in range(self.draw.randint(1, 5)))

        if depth > 0 and self.chance(0.3):
            first, second = (self.condition(columns, depth - 1) for _ in range(2))
            joined = f"{negated}{first} {self.draw.choice(['and', 'or'])} {second}"
            return f"({joined})" if self.chance(0.5) else joined
        return self.one(
            *[lambda: f"{value()} {self.draw.choice(COMPARISONS)} {other()}"] * 3,
            lambda: f"{value()} is {negated}null",
            lambda: f"{value()} {negated}in ({listed()})",
            lambda: f"{value()} {negated}between {other()} and {other()}",
        )

    def alias(self) -> str:
        self.aliases += 1
        return f"r{self.aliases}"

    def table(self, names: Sequence[str] = ("t", "u", "v") * 6 + ("nothing",)) -> Rows:
        alias = self.alias()
        columns = [Value(f"{alias}.{name}", kind) for name, kind in COLUMNS.items()]
        return Rows(f"{self.draw.choice(names)} {alias}", columns)

    def rows(self, depth: int) -> Rows:
        if depth == 0 or self.chance(0.6):
            return self.table()
        inner, alias = self.select(depth - 1), self.alias()
        return Rows(f"({inner.sql}) {alias}", [Value(f"{alias}.c{at}", kind) for at, kind in enumerate(inner.kinds)])

    def link(self, left: list[Value], right: list[Value], operators: Sequence[str]) -> str:
        shared = [kind for kind in KEY_KINDS if all(any(one.kind == kind for one in side) for side in (left, right))]
        kind = self.draw.choice(shared or ["int"])
        return f"{self.column(left, kind)} {self.draw.choice(operators)} {self.column(right, kind)}"

    def join(self, depth: int) -> Rows:
        left, right = self.rows(depth), self.rows(depth) if self.chance(0.3) else self.table(("u", "v", "v", "nothing"))

        def equal() -> str:
            return self.link(left.columns, right.columns, ["=", "=", "=", "is not distinct from"])

        def unequal() -> str:
            return self.link(left.columns, right.columns, ["<", ">=", "<>"])

        on = self.one(
            equal,
            equal,
            unequal,
            lambda: f"{equal()} and {equal()}",
            lambda: f"{equal()} and {unequal()}",
            lambda: f"{equal()} or {equal()}",
            lambda: f"{equal()} and ({self.condition(left.columns + right.columns, 1)})",
        )
        kind = self.draw.choice(["inner", "left", "right", "full"])
        return Rows(f"{left.sql} {kind} join {right.sql} on {on}", left.columns + right.columns)

    def subquery_test(self, outer: list[Value]) -> str:
        inner, negated = self.table(("u", "v", "v", "nothing")), self.draw.choice(["", "not "])
        (tested,) = self.some_columns(outer, 1) or [Value("7", "int")]
        listed, own = self.column(inner.columns, tested.kind), self.condition(inner.columns, 1)
        equal = self.link(inner.columns, outer, ["="])
        any_link = self.link(inner.columns, outer, ["=", "=", "<", "<>"])
        quantifier = f"{self.draw.choice(COMPARISONS[:6])} {self.draw.choice(['any', 'all'])}"
        return self.draw.choice(
            [
                f"{tested.sql} {negated}in (select {listed} from {inner.sql} where {own})",
                f"{tested.sql} {negated}in (select {listed} from {inner.sql} where {any_link})",
                f"{negated}exists (select 1 from {inner.sql} where {any_link} and ({own}))",
                f"{tested.sql} {quantifier} (select {listed} from {inner.sql} where {own})",
                f"{tested.sql} <= (select max({listed}) from {inner.sql} where {self.draw.choice([own, equal])})",
                f"(select count(*) from {inner.sql} where {equal}) {self.draw.choice(['= 0', '> 1'])}",
            ]
        )

    def source(self, depth: int) -> Rows:
        """With its WHERE."""
        rows = self.join(depth) if self.chance(0.4) else self.rows(depth)
        if self.chance(0.5):
            return rows
        where = self.one(
            *[lambda: self.condition(rows.columns)] * 3,
            *[lambda: self.subquery_test(rows.columns)] * 2,
            lambda: f"({self.condition(rows.columns, 1)}) or {self.subquery_test(rows.columns)}",
            lambda: f"({self.subquery_test(rows.columns)}) is not {self.draw.choice(['true', 'false'])}",
        )
        return Rows(f"{rows.sql} where {where}", rows.columns)

    def measure(self, columns: list[Value], may_be_distinct: bool) -> Value:
        kind = self.draw.choice(KEY_KINDS)
        value, number = self.value(columns, kind, 1), self.value(columns, self.draw.choice(["int", "float"]), 1)
        distinct = "distinct " if may_be_distinct and self.chance(0.3) else ""
        summed = self.value(columns, self.draw.choice(["int", "big", "decimal"]), 1)
        call, result = self.draw.choice(
            [
                ("count(*)", "int"),
                (f"count({distinct}{value})", "int"),
                (f"min({value})", kind),
                (f"max({value})", kind),
                (f"sum({distinct}{self.value(columns, 'float', 1)})", "float"),
                (f"sum({distinct}{summed})", "final"),
                (f"avg({distinct}{number})", "final"),
                (f"{self.draw.choice(['stddev_samp', 'var_pop'])}({self.value(columns, 'int', 1)})", "final"),
                (f"median({self.value(columns, 'int', 1)})", "final"),
                (f"quantile_cont({self.value(columns, 'int', 1)}, {self.draw.choice(['0.95', '0.3', '1'])})", "final"),
                (f"bool_and({self.value(columns, 'bool', 1)})", "bool"),
            ]
        )
        return Value(call + (f" filter (where {self.condition(columns, 1)})" if self.chance(0.2) else ""), result)

    def order(self, keys: Sequence[str]) -> str:
        def direction() -> str:
            return f"{self.draw.choice(['asc', 'desc'])} nulls {self.draw.choice(['first', 'last'])}"

        return "order by " + ", ".join(f"{key} {direction()}" for key in keys)

    def window_clauses(self, shown: list[Value]) -> tuple[str, str, str]:
        """A partition and two orders. Rows that tie in the second are equal in all that is shown."""
        keys = ", ".join(key.sql for key in self.some_columns(shown, 2))
        partition = f"partition by {keys}" if self.chance(0.75) else ""
        by_some = self.order([key.sql for key in self.some_columns(shown, 2)])
        return partition, by_some, self.order([key.sql for key in self.draw.sample(shown, len(shown))])

    def window(self, shown: list[Value], clauses: tuple[str, str, str]) -> Value:
        partition, by_some, by_all = clauses
        bounds = ["unbounded preceding", "2 preceding", "1 preceding", "current row", "1 following"]
        start, end = sorted(self.draw.choices(range(1, 5), k=2))
        first, last = (
            bounds[0 if self.chance(0.3) else start],
            "unbounded following" if self.chance(0.2) else bounds[end],
        )
        frame = f"between {first} and {last}"
        value, measure = self.draw.choice(shown), self.measure(shown, may_be_distinct=False)
        nulls = self.draw.choice(["", " ignore nulls"])
        shifted = f"{self.draw.choice(['lag', 'lead'])}({value.sql}, {self.draw.randint(1, 2)}{nulls})"
        picked = self.draw.choice([f"first_value({value.sql}", f"last_value({value.sql}", f"nth_value({value.sql}, 2"])
        options = [
            (f"{self.draw.choice(['rank', 'dense_rank'])}()", by_some, "rank"),
            (self.draw.choice(["row_number()", "ntile(3)"]), by_all, "rank"),
            (self.draw.choice(["percent_rank()", "cume_dist()"]), by_some, "final"),
            (shifted, by_all, value.kind),
            (f"{picked}{nulls})", f"{by_all} rows {frame}", value.kind),
            (measure.sql, "", measure.kind),
            (measure.sql, by_some, measure.kind),
            (measure.sql, f"{by_all} rows {frame}", measure.kind),
            (measure.sql, f"{by_some} groups {frame}", measure.kind),
        ]
        numbers = [column.sql for column in shown if column.kind == "int"]
        if numbers:
            options.append((measure.sql, f"{self.order([self.draw.choice(numbers)])} range {frame}", measure.kind))
        call, rest, kind = self.draw.choice(options)
        over = f"{call} over ({partition} {rest})"
        return Value(f"cast({over} as bigint)", "int") if kind == "rank" else Value(over, kind)

    def finish(self, values: list[Value], rest: str, distinct: str = "") -> Select:
        listed = ", ".join(f"{value.sql} as c{at}" for at, value in enumerate(values))
        return Select(f"select {distinct}{listed} from {rest}", [value.kind for value in values])

    def plain(self, depth: int, kinds: list[str] | None = None) -> Select:
        rows = self.source(depth)
        kinds = kinds or self.draw.choices(KEY_KINDS, k=self.draw.randint(1, 3))
        values = [Value(self.value(rows.columns, kind), kind) for kind in kinds]
        return self.finish(values, rows.sql, "distinct " if self.chance(0.2) else "")

    def grouped(self, depth: int) -> Select:
        rows = self.source(depth)
        keys = self.some_columns(rows.columns, 3) if self.chance(0.85) else []
        measures = [self.measure(rows.columns, may_be_distinct=True) for _ in range(self.draw.randint(1, 3))]
        listed = ", ".join(key.sql for key in keys)
        clause = f" group by {listed}" if keys else ""
        if keys and self.chance(0.4):
            sets = f"grouping sets (({listed}), ({keys[0].sql}), ({keys[-1].sql}), ())"
            clause = " group by " + self.draw.choice([f"rollup ({listed})", f"cube ({listed})", sets])
            measures.append(Value(f"cast(grouping({keys[0].sql}) as bigint)", "int"))
        having = " having count(*) > 1" if self.chance(0.15) else ""
        return self.finish(keys + measures, rows.sql + clause + having)

    def windowed(self, depth: int) -> Select:
        rows = self.source(depth)
        shown = self.some_columns(rows.columns, 3)
        if not shown:
            return self.plain(depth)
        # Two windows could each break the same tie in their own way.
        select = self.finish([*shown, self.window(shown, self.window_clauses(shown))], rows.sql)
        if select.kinds[-1] == "int" and self.chance(0.3):
            return Select(f"select * from ({select.sql}) {self.alias()} where c{len(shown)} <= 2", select.kinds)
        return select

    def combined(self, depth: int) -> Select:
        first = self.plain(depth)
        constants = ", ".join(self.draw.choice(LITERALS[kind]) for kind in first.kinds)
        second = f"select {constants}" if self.chance(0.15) else self.plain(depth, first.kinds).sql
        operator = self.draw.choice(["union", "except", "intersect"]) + self.draw.choice(["", " all"])
        return Select(f"({first.sql}) {operator} ({second})", first.kinds)

    def select(self, depth: int) -> Select:
        select = self.draw.choice([self.plain, self.grouped, self.windowed, self.combined])(depth)
        if "final" in select.kinds or self.chance(0.8):
            return select
        order = self.order([f"c{at}" for at in range(len(select.kinds))])
        limit = f"limit {self.draw.choice([1, 5, 1000])} offset {self.draw.choice([0, 0, 2])}"
        return Select(f"{select.sql} {order} {limit}", select.kinds, is_ordered=True)
