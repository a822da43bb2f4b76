"""Draws queries that cross every rewrite with types, contexts and settings. Each query has one right answer."""

import random
from collections.abc import Callable
from dataclasses import dataclass, field

from checks.patch_safety.tables import KEYS

ZONES = ["UTC", "America/New_York", "America/New_York", "Australia/Lord_Howe"]
JOIN_KINDS = ["inner", "inner", "left", "left", "right", "full", "left semi", "left anti"]
JOIN_REWRITES = ["split_union", "salt_replicate", "grid", "broadcast"]
MIXED_KEYS = [("n", "i"), ("d", "n"), ("c3", "c5"), ("c5", "code"), ("code", "c3"), ("ntz", "ts"), ("day", "ntz")]
ORDERS = ["t", "price", "huge", "x", "local_time", "local_time", "instant", "date"]
# For each column that a range join can use, a short distance.
DISTANCES = {
    "t": "3",
    "price": "0.25",
    "huge": "2",
    "x": "0.75",
    "local_time": "interval 5 minutes",
    "instant": "interval 5 minutes",
    "date": "2",
}
CARRIED = ["c3", "c5", "price", "x", "local_time", "bin", "pair", "tags", "s"]
AGGREGATES = [
    "count(*)",
    "sum(v)",
    "avg(v)",
    "avg(price)",
    "sum(price)",
    "sum(huge)",
    "count(v, nullif(g, 1))",
    "min(x)",
    "max(c5)",
    "min(local_time)",
    "max(bin)",
    "min(pair)",
]
RANKS = ["rank()", "dense_rank()", "percent_rank()", "cume_dist()"]
BY_POSITION = ["row_number()", "ntile(7)", "lag(v)", "lead(c3, 2, 'no')", "lag(price, 3)", "lead(pair)", "lag(bin)"]
PICKS = ["first_value(name)", "last_value(v) ignore nulls", "first(local_time, true)", "last_value(c5)"]
FRAMES = [
    "rows unbounded preceding",
    "rows between unbounded preceding and 1 preceding",
    "rows between current row and unbounded following",
    "rows between unbounded preceding and unbounded following",
    "rows 3 preceding",
]


@dataclass
class Query:
    """Its result has the columns `id` and `g`, and `conditions` are filters that can be put on it."""

    kind: str
    sql: str
    strategies: list[str]
    conditions: list[str] = field(default_factory=list)
    # The leading columns of the result whose order is part of the answer.
    ordered_columns: int = 0


class Generator:
    def __init__(self, seed: str, has_collations: bool) -> None:
        self.random = random.Random(seed)
        self.keys = [key for key in KEYS if key != "anycase" or has_collations]
        self.settings = {
            "spark.sql.ansi.enabled": self.pick("true", "false"),
            "spark.sql.caseSensitive": self.pick("true", "false", "false"),
            "spark.sql.session.timeZone": self.pick(*ZONES),
            "spark.sql.parser.escapedStringLiterals": self.pick("true", *["false"] * 7),
        }
        self.listing = self.pick("listed", "listed", "any")

    def pick(self, *options: str) -> str:
        return self.random.choice(options)

    def key(self) -> str:
        return self.pick("n", "n", "c3", "d", *self.keys)

    def source(self, nested_share: float = 0.3) -> str:
        """Something with the columns of `a`."""
        twice = "(select * from a union all select * from a)"
        nested = [
            "stored",
            "(select * from a where id % 5 > 0)",
            "(select * from a where g = 0 union all select * from a where g > 1)",
            "(select a.* from a left semi join b on a.g = b.g)",
            "(select * from (select *, row_number() over (partition by id % 300 order by id) as rn from a) where rn = 1)",
            "(select *, count(*) over (partition by g) as peers from a)",
            f"(select * from (select *, row_number() over (partition by id order by g) as rn from {twice}) where rn = 1)",
        ]
        if self.settings["spark.sql.caseSensitive"] == "true":
            nested += ["(select n + 1 as N, id + 1 as ID, 7 as T, * from a)"] * 3
        return self.pick(*nested) if self.random.random() < nested_share else "a"

    def key_pair(self) -> tuple[str, str]:
        key = self.key()
        return self.random.choice(MIXED_KEYS) if self.random.random() < 0.25 else (key, key)

    def join(self) -> Query:
        kind, (left, right) = self.pick(*JOIN_KINDS), self.key_pair()
        has_right = not kind.startswith("left ")
        on = f"on l.{left} {self.pick('=', '=', '=', '<=>')} r.{right}"
        on += self.pick(
            "", "", "", " and l.g = r.g", " and l.t > r.t", " and r.id % 4 > 0", " and l.g = r.g and r.g = 1"
        )
        filters = ["", "", " where l.c3 = 'c1'", " where l.price >= 9.99"]
        filters += [" where r.c5 = 'c1'", " where r.id is null or l.c5 = r.c3"] * has_right
        where = self.pick(*filters)
        items = (
            f"l.id, l.g, {self.pick('l.c3', 'l.code as c3')}, l.{self.pick(*CARRIED)} as kept"
            + self.pick(", r.id as other", ", r.id as other, r.price as cost", ", r.id as other, r.c5") * has_right
        )
        form = self.random.random()
        if form < 0.2 and left == right and left not in ("c3", "c5"):
            on, items = f"using ({left})", f"{items}, {self.pick('', '', 'l.')}{left} as merged"
        elif form < 0.3:
            kind = self.pick("inner", "inner", "left", "left semi")
            on, where = "on cast(l.digits as bigint) = r.n", " where l.digits rlike '^[0-9]+$'"
            items = "l.id, l.g, l.c3"
        elif form < 0.45 and has_right:
            on += f" {self.pick('left', 'inner', 'full')} join (select n as m, id as third from b where id % 2 = 0) z on z.m = l.n"
            items += ", third"
        sql = f"select {items} from {self.source()} l {kind} join b r {on}{where}"
        return Query("join", sql, JOIN_REWRITES, ["c3 = 'c1'", "c3 in ('c2', 'c5')"])

    def subquery(self) -> Query:
        left, right = self.key_pair()
        test = self.pick(
            f"l.{left} in (select {right} from b)",
            f"l.{left} in (select {right} from b where g > 0)",
            f"exists (select 1 from b r where r.{right} = l.{left})",
            f"not exists (select 1 from b r where r.{right} = l.{left} and r.g = 1)",
        )
        sql = f"select l.id, l.g, l.c3 from {self.source()} l where {test}{self.pick('', ' and l.id > 3')}"
        return Query("subquery", sql, JOIN_REWRITES, ["c3 = 'c1'"])

    def not_in(self) -> Query:
        left, right = self.key_pair()
        where = self.pick("", " where n > 1", " where n > 1", " where n is not null and g = 0", " where id < 0")
        sql = f"select id, g, c3 from {self.source()} l where l.{left} not in (select {right} from b{where})"
        return Query("not in", sql, ["not_exists"], ["c3 = 'c1'"])

    def pairing(self, kind: str, condition: str, strategy: str) -> Query:
        others = ["left", "left semi", "left anti"]
        join = self.pick(*others, *["inner"] * 2)
        other = "" if join.startswith("left ") else self.pick(", r.id as other", ", r.t, r.id as other")
        sql = f"select l.id, l.g, l.c3{other} from {self.source()} l {join} join b r on {condition}"
        return Query(kind, sql, [strategy], ["c3 = 'c1'"])

    def range_join(self) -> Query:
        column = self.pick(*ORDERS)
        value, low, distance = f"l.{column}", f"r.{column}", DISTANCES[column]
        condition = self.pick(
            f"{value} between {low} and {low} + {distance}", f"{value} > {low} - {distance} and {value} <= {low}"
        )
        return self.pairing("range join", self.pick("", "", "l.g = r.g and ") + condition, "ranges")

    def or_join(self) -> Query:
        (left, right), other = self.key_pair(), self.pick("t", "price", "x", "local_time")
        either = f"l.{left} = r.{right} or l.{other} = r.{other}"
        return self.pairing("or join", self.pick(either, either, f"l.g = r.g and ({either})"), "or_union")

    def group(self) -> Query:
        key = self.key()
        more = ["sort_array(collect_list(t))", "count(distinct c5)", "median(t)", "max_by(c3, id)"]
        calls = ", ".join(
            f"{call} as r{number}" for number, call in enumerate(self.random.sample(AGGREGATES + more, 3))
        )
        where = self.pick("", "", " where c3 = 'c1'", " where t > 20", " where input_file_name() like '%part%'")
        source = "a" if "input_file" in where else self.source()
        sql = f"select min(id) as id, min(g) as g, {calls} from {source} l{where} group by {key}"
        return Query("group by", sql + self.pick("", "", " having count(*) > 1"), ["two_phase"], ["r0 is not null"])

    def percentile(self) -> Query:
        value, key = self.pick("t", "x", "huge"), self.pick("n", "d", "c3", "ntz", "f")
        call = self.pick(f"median({value})", f"percentile({value}, 0.95)", f"percentile({value}, 0)")
        sql = self.pick(
            f"select min(id) as id, min(g) as g, {call} as r0 from many group by {key}",
            f"select min(id) as id, min(g) as g, {call} as r0 from many where t > 5000 group by {key}",
            f"select 0 as id, 0 as g, {call} as r0 from many",
            f"select id, g, (select {call} from many where many.n = b.n) as r0 from b",
        )
        return Query("percentile", sql, ["auto"], ["r0 > 0"])

    def window(self) -> Query:
        """Functions that go by single rows get `id` as a last key, which leaves one right answer."""
        key = self.key()
        partition = self.pick(*[f"partition by {key}"] * 5, f"partition by {key}, g", "")
        column, direction = self.pick(*ORDERS), self.pick("", " desc")
        coarse = self.pick("", "", "", f"g{direction}, ", f"name{direction}, ")
        order = f"{partition} order by {coarse}{column}{direction}"
        form = self.random.random()
        if form < 0.2:
            calls = [f"{call} over ({partition})" for call in self.random.sample(AGGREGATES, 2)]
        elif form < 0.55:
            order += self.pick("", "", " nulls first", " nulls last")
            calls = [f"{call} over ({order})" for call in self.random.sample(AGGREGATES + RANKS, 2)]
        elif form < 0.65:
            frame = f"range between {DISTANCES[column]} preceding and current row"
            calls = [f"{self.pick(*AGGREGATES)} over ({partition} order by {column}{direction} {frame})"]
        else:
            order += f", id{direction}"
            calls = [f"{self.pick(*BY_POSITION)} over ({order})"]
            calls.append(f"{self.pick(*AGGREGATES, *PICKS * 2)} over ({order} {self.pick(*FRAMES)})")
        if self.random.random() < 0.2:
            other = self.pick(partition, partition, "partition by g")
            calls.append(f"{self.pick(*RANKS, 'sum(v)')} over ({other} order by {self.pick(*ORDERS)} desc)")
        conditions = ["c3 = 'c1'", "r0 is not null"]
        if self.random.random() < 0.2:
            calls.append(f"avg(price) over ({partition})")
            conditions = [f"price >= r{len(calls) - 1}"]
        if form < 0.2 and self.random.random() < 0.4:
            # All but a few rows of a key have one name. Which row is the first is open, but a null would be no use.
            sql = "select id, g, first_value(name) over (partition by n) as r0 from a where n = 1"
            return Query("window", sql, ["ranges"], ["r0 is not null"])
        items = ", ".join(f"{call} as r{number}" for number, call in enumerate(calls))
        more = self.pick(
            *[""] * 5,
            " where id % 7 > 0 and (g < 2 or t > 50)",
            " left join (select id as other from b) r on other = l.id % 90",
            " lateral view explode(array(1, 2)) e as copy where copy = 1",
        )
        sql = f"select id, g, c3, price, {items} from {self.source(0.6)} l{more}"
        if not more and self.random.random() < 0.05:
            sql = f"select w.* from (select distinct g as own from b) o, lateral ({sql} where l.g = o.own) w"
        return Query("window", sql, ["ranges"], conditions)

    def tied_window(self) -> Query:
        """Which row gets which number is open, so only the numbers and the rows are compared, each on their own."""
        key, order = self.pick("n", "d", "c3"), self.pick("1", "null", "g", "g desc", "name, g")
        numbered = (
            f"select id, {key} as k, row_number() over (partition by {key} order by {order}) from {self.source(0.6)} l"
        )
        sql = (
            f"select sum(id) as id, 0 as g, sort_array(collect_list(r)) as r0 from ({numbered}) t(id, k, r) group by k"
        )
        return Query("window", sql, ["ranges"], ["id > 0"])

    def guarded_later(self) -> Query:
        """A value that fails to cast on some rows, which only the outer select's filter removes."""
        flagged = "(select *, digits = 'none' as bad, cast(digits as int) as parsed from a) l"
        value = self.pick("parsed", "cast(digits as int)")
        sql, strategy = self.random.choice(
            [
                (
                    f"select id, g, bad, sum({value}) over (partition by n, bad order by t) as r0 from {flagged}",
                    "ranges",
                ),
                (f"select l.id, l.g, bad from {flagged} left join b r on {value} = r.n or l.t = r.t", "or_union"),
                (f"select l.id, l.g, bad from {flagged} join b r on parsed = r.i", "split_union"),
            ]
        )
        return Query("later filter", f"select * from ({sql}) q where not bad", [strategy], ["id > 3"])

    def sort(self) -> Query:
        key = self.pick(*(key for key in self.keys if key != "anycase"))
        sql = (
            f"select {key} as k, id, g, x from {self.source()} l order by {key}{self.pick('', ' desc', ' nulls last')}"
        )
        return Query("sort", sql, ["ranges"], ordered_columns=1)

    def in_context(self, query: Query) -> Query:
        if query.ordered_columns or self.random.random() < 0.45:
            return query
        filtered = f"select * from ({query.sql}) q where {self.pick(*query.conditions)}"
        query.sql = self.pick(
            filtered,
            filtered.replace("select *", "select id, g", 1),
            f"with q as ({query.sql}) select * from q where {self.pick(*query.conditions)}",
            f"select g, count(*), sum(id) from ({query.sql}) q group by g",
            f"select o.id, (select count(*) from ({query.sql}) q where q.g = o.g) from b o where o.id < 4",
            f"select q.*, o.id as outer_id from ({query.sql}) q left join b o on o.id = q.g",
        )
        return query

    def query(self) -> Query:
        weights: dict[Callable[[], Query], int] = {
            self.join: 20,
            self.subquery: 6,
            self.not_in: 6,
            self.range_join: 10,
            self.or_join: 7,
            self.group: 10,
            self.percentile: 3,
            self.window: 34,
            self.tied_window: 5,
            self.guarded_later: 2,
            self.sort: 4,
        }
        (make,) = self.random.choices(list(weights), list(weights.values()))
        return self.in_context(make())
