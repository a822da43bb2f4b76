"""Seeded random queries over a snowflake of tables, whose joins can be moved and whose `WITH` is used twice."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

# Each table's rows, and for each of its columns, how many values it has. A column `id` has one for each row.
TABLES: dict[str, tuple[int, dict[str, int]]] = {
    "sales": (45_000, {"item": 330, "shop": 33, "buyer": 23_000}),
    "item": (300, {"id": 300, "maker": 66}),
    "maker": (60, {"id": 60, "land": 13}),
    "land": (12, {"id": 12}),
    "shop": (30, {"id": 30, "land": 13}),
    "buyer": (21_000, {"id": 21_000, "land": 13}),
    "tag": (450, {"item": 330}),
}
# A table, its key, and the table that it refers to. A tag's item is not unique, so that join can add rows.
LINKS = [
    *((table, key, key, "id") for table, (_, keys) in TABLES.items() for key in keys if key != "id" and table != "tag"),
    ("sales", "item", "tag", "item"),
    ("item", "id", "tag", "item"),
]
SORTS = 20


def tables(seed: int) -> dict[str, pa.Table]:
    """Keys are text, narrow integers or wide ones. Some are null, some have no match, and 1 is hot."""
    draw = random.Random(seed)

    def column(table: str, name: str, rows: int, values: int) -> pa.Array:
        keys: Sequence[Any] = [None, *range(1, rows)]
        if name != "id":
            keys = draw.choices([None, 1, *range(values)], [values / 20, values / 10, *[1] * values], k=rows)
        if "buyer" in (name, name == "id" and table):
            return pa.array([None if key is None else f"b{key}" for key in keys])
        return pa.array(keys, pa.int32() if table in ("sales", "land") and name != "item" else pa.int64())

    return {
        table: pa.table(
            {name: column(table, name, rows, values) for name, values in keys.items()}
            | {"sort": column(table, "sort", rows, SORTS).cast(pa.int64())}
        )
        for table, (rows, keys) in TABLES.items()
    }


@dataclass
class Query:
    sql: str
    is_ordered: bool = False


class Generator:
    def __init__(self, seed: str) -> None:
        self.draw = random.Random(seed)

    def test(self, alias: str) -> str:
        limit = self.draw.randrange(SORTS // 2)
        return self.draw.choice([f"{alias}.sort <= {limit}", f"{alias}.sort <= {limit}", f"{alias}.sort = {limit}"])

    def joins(self) -> tuple[str, list[str]]:
        """`FROM` and `WHERE`, and the aliases whose columns can be read."""
        draw, joined, conditions, text = self.draw, [("sales", "t0")], ["true"], "sales t0"
        for number in range(1, draw.randint(3, 7)):
            links = [(alias, link) for table, alias in joined for link in LINKS if link[0] == table]
            known, (_, key, table, own_key) = draw.choice(links)
            alias, kind = f"t{number}", draw.choice(["inner"] * 8 + ["left", "left", "right", "in", "in", "not exists"])
            equals = "is not distinct from" if own_key == "id" and draw.random() < 0.1 else "="
            on = f"({known}.{key} {equals} {alias}.{own_key})"
            if kind == "in":
                conditions.append(f"{known}.{key} in (select {own_key} from {table} {alias} where {self.test(alias)})")
            elif kind == "not exists":
                conditions.append(f"not exists (select 1 from {table} {alias} where {on} and {self.test(alias)})")
            elif table != "tag" or all(other != "tag" for other, _ in joined):
                on += f" and {known}.sort <> {alias}.sort" if draw.random() < 0.1 else ""
                if draw.random() < min(0.8, number / 4):
                    on += f" and {self.test(alias)}"
                if number == 1 and kind == "inner" and draw.random() < 0.4:
                    text = f"{table} {alias} join {text} on {on}"
                else:
                    text += f" {kind} join {table} {alias} on {on}"
                joined.append((table, alias))
        if draw.random() < 0.1:
            conditions.append(f"{joined[-1][1]}.sort = {draw.choice(joined)[1]}.sort")
        for table, alias in joined[:]:
            if table == "buyer" and draw.random() < 0.7:
                totals = "select buyer, max(sort) as sort from sales group by buyer having count(*) > 1"
                key, kind = draw.choice([f"{alias}.id", "t0.buyer"]), draw.choice(["inner", "inner", "left", "right"])
                text += f" {kind} join ({totals}) {alias}_total on {alias}_total.buyer = {key}"
                joined.append(("totals", f"{alias}_total"))
        return f"from {text} where {' and '.join(conditions)}", [alias for _, alias in joined]

    def select(self, depth: int) -> Query:
        rows, aliases = self.joins()
        first, second, third = (f"{self.draw.choice(aliases)}.sort" for _ in range(3))
        grouped = f"select {first} as a, {second} as b, count(*) as n, sum({third}) as m {rows} group by 1, 2"
        if depth < 2:
            return Query(grouped)
        other, limit = self.select(depth - 1).sql, self.draw.randrange(SORTS)
        ranked = "select *, rank() over (partition by a order by n desc) as place from w"
        uses = [
            "select * from w",
            "select * from w union all select * from v",
            "select * from w union all select * from v union all select * from w",
            "select x.*, y.n as n2, y.m as m2 from w x join w y on x.a = y.b and x.b = y.a",
            f"select * from w where a <= {limit} union all select * from w where n > {limit}",
            "select * from w where n * 2 > (select max(n) + 0 * max(m) from w)",
            "select w.*, (select count(*) from v) as c, (select count(*) from v) + 1 as d from w",
            f", r as ({ranked}) select * from r x join r y using (a, b) where x.place <= 2 and y.place <= 2",
            f", r as ({ranked}) select * from r union all select * from r union all select *, 0 from w",
            "select x.a, x.n, y.m from w x left join w y on x.a = y.a and x.b = y.b",
            "select n from w union all select m from w union all select a from w",
            "select a, b from w except select a, b from v union all select a, b from w",
        ]
        return Query(f"with w as ({grouped}), v as ({other}) {self.draw.choice(uses)}")
