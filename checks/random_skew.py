"""Seeded random queries over tables that are large and skewed enough for the fixes to be chosen."""

import datetime
import random
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import pyarrow as pa

from checks import random_sql
from checks.random_sql import COLUMNS, VALUES, Rows, Select, Value

# Fewer rows than the last has are sorted in one task.
TABLE_ROWS = {"many": 1500, "fewer": 240, "huge": 102_000}
START = datetime.date(2024, 1, 1)


def tables(seed: int) -> dict[str, pa.Table]:
    """Most columns have a few values, as in the small tables. These have enough to be cut into ranges, and still tie."""
    draw = random.Random(seed)
    spread: dict[str, Sequence[Any]] = {
        "i": [*range(-20, 300), *[7] * 30],
        "f": [*(number / 4 for number in range(-40, 400)), *random_sql.FLOATS * 2],
        "d": [Decimal(number) / 4 for number in range(-40, 400)],
        "day": [START + datetime.timedelta(days) for days in range(200)],
    }

    def column(name: str, rows: int) -> pa.Array:
        arrow_type, values = VALUES[COLUMNS[name]]
        drawn = draw.choices(spread.get(name, values), k=rows)
        return pa.array([None if draw.random() < 0.1 else value for value in drawn], arrow_type)

    return {table: pa.table({name: column(name, rows) for name in COLUMNS}) for table, rows in TABLE_ROWS.items()}


class Generator(random_sql.Generator):
    def table(self, names: Sequence[str] = ("many",)) -> Rows:
        return super().table([{"u": "fewer", "v": "fewer"}.get(name, name) for name in names])

    def windows(self) -> Select:
        """Several functions over one window, which then share their cuts."""
        rows = self.table()
        shown = self.some_columns(rows.columns, 3)
        clauses = self.window_clauses(shown)
        functions = [self.window(shown, clauses) for _ in range(self.draw.choice([1, 1, 2, 3]))]
        where = f" where {self.condition(rows.columns, 1)}" if self.chance(0.2) else ""
        return self.finish(shown + functions, rows.sql + where)

    def value_frame(self) -> Select:
        rows = self.table()
        by, offset = self.draw.choice([(1, "3"), (3, "1.5"), (5, "2"), (6, "interval '3 days'")])
        bounds = [f"{offset} preceding", "current row", f"{offset} following"]
        start, end = sorted(self.draw.choices(range(3), k=2))
        partition = self.draw.choice(["", f"partition by {rows.columns[0].sql}"])
        order, measure = self.order([rows.columns[by].sql]), self.measure(rows.columns, may_be_distinct=False)
        over = f"{measure.sql} over ({partition} {order} range between {bounds[start]} and {bounds[end]})"
        return self.finish([rows.columns[0], rows.columns[by], Value(over, measure.kind)], rows.sql)

    def overlap(self, left: Rows, right: Rows) -> str:
        first, second = self.draw.sample([left.columns, right.columns], 2)
        at, width = self.draw.choice([(1, "2"), (1, "0"), (3, "1.5"), (5, "1"), (6, "interval '2 days'")])
        ours, theirs, below = first[at].sql, second[at].sql, self.draw.choice(["<", "<="])
        number, other, length = first[1].sql, second[1].sql, second[0].sql
        band = self.draw.choice(
            [
                f"{ours} between {theirs} - {width} and {theirs} + {width}",
                f"{ours} >= {theirs} and {ours} {below} {theirs} + {width}",
                f"{number} between {other} and {other} + {length}",
                f"{number} {below} {other} + {length} and {other} {below} {number} + {first[0].sql}",
                f"abs({number} - {other}) {below} 2",
            ]
        )
        key = f"{first[0].sql} {self.draw.choice(['=', 'is not distinct from'])} {second[0].sql} and "
        more = f" and ({self.condition(first + second, 1)})"
        return (key if self.chance(0.5) else "") + band + (more if self.chance(0.3) else "")

    def band_join(self) -> Select:
        left, right = self.table(), self.table(("many", "fewer", "fewer"))
        on, kind = self.overlap(left, right), self.draw.choice(["inner", "inner", "left", "right", "full", "test"])
        if kind == "test":
            test = f"{self.draw.choice(['', 'not '])}exists (select 1 from {right.sql} where {on})"
            either = f" or {left.columns[7].sql}" if self.chance(0.3) else ""
            return self.finish(self.some_columns(left.columns, 3), f"{left.sql} where {test}{either}")
        shown = self.some_columns(left.columns, 2) + self.some_columns(right.columns, 2)
        return self.finish(shown, f"{left.sql} {kind} join {right.sql} on {on}")

    def either_join(self) -> Select:
        left, right = self.table(), self.table(("fewer",))
        options = [f"{left.columns[at].sql} = {right.columns[at].sql}" for at in self.draw.sample([0, 1, 3, 5, 6], 3)]
        options[0] += f" and ({self.condition(left.columns + right.columns, 1)})" if self.chance(0.3) else ""
        on = " or ".join(options[: self.draw.randint(2, 3)])
        return self.finish([left.columns[1], right.columns[3]], f"{left.sql} join {right.sql} on {on}")

    def not_in(self) -> Select:
        left, right, at = self.table(), self.table(("fewer", "fewer", "nothing")), self.draw.choice([0, 1, 3, 4])
        listed = right.columns[at].sql
        where = self.draw.choice(["true", f"{listed} is not null", f"{listed} is not null and {right.columns[7].sql}"])
        test = f"{left.columns[at].sql} not in (select {listed} from {right.sql} where {where})"
        return self.finish(self.some_columns(left.columns, 2), f"{left.sql} where {test}")

    def sorted(self) -> Select:
        rows = self.table(("huge",))
        select = self.finish(self.some_columns(rows.columns, 2), rows.sql)
        return Select(f"{select.sql} {self.order([f'c{at}' for at in range(len(select.kinds))])}", select.kinds, True)

    def holding_values(self) -> Select:
        rows = self.table(("many", "many", "huge"))
        key, other, number = rows.columns[0], rows.columns[self.draw.choice([4, 7])], rows.columns[1].sql
        options = [
            Value(f"count(distinct {self.draw.choice(rows.columns).sql})", "int"),
            Value(f"count(distinct {rows.columns[3].sql})", "int"),
            Value(f"quantile_cont({number}, {self.draw.choice(['0', '0.01', '0.5', '0.95', '1'])})", "final"),
            Value(f"median({number}) filter (where {rows.columns[7].sql})", "final"),
            self.measure(rows.columns, may_be_distinct=True),
        ]
        measures, both = self.draw.sample(options, self.draw.randint(1, 3)), f"{key.sql}, {other.sql}"
        if self.chance(0.2):
            return self.finish(measures, rows.sql)
        sets = self.draw.choice(
            [both, f"rollup ({both})", f"cube ({both})", f"grouping sets (({key.sql}), ({other.sql}))"]
        )
        if sets != both:
            measures.append(Value(f"cast(grouping({other.sql}) as bigint)", "int"))
        return self.finish([key, other, *measures], f"{rows.sql} group by {sets}")

    def select(self, depth: int) -> Select:
        kinds = {
            self.windows: 16,
            self.value_frame: 4,
            self.band_join: 9,
            self.either_join: 2,
            self.not_in: 2,
            self.holding_values: 6,
            self.sorted: 1,
        }
        return self.draw.choices(list(kinds), list(kinds.values()))[0]()
