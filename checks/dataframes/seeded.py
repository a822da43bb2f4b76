"""Draws joins and windows, and compares each helper's result with that of the plain call."""

import datetime
import random
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import unskew
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from unskew._session import errors_unlogged

from checks.dataframes.sessions import helper_log
from checks.local_spark import NO_BROADCAST, plain_row, under

QUICK_CASES = 20
# At least this share of the cases must be levelled, so that making the plain call is not how the check passes.
MIN_LEVELLED = 0.6
# Each key column is a function of the number `n`. Some spell one value in several ways.
KEYS = {
    "k_int": "int(n)",
    "k_long": "bigint(n)",
    "k_digits": "IF(id % 3 = 0, '0' || n, string(n))",
    "k_text": "'é' || n",
    "k_char": "CAST('c' || n AS CHAR({width}))",
    "k_decimal": "CAST(n AS DECIMAL({width}, 2))",
    "k_double": "CASE n WHEN 7 THEN IF(id % 2 = 0, 0.0D, -0.0D) WHEN 9 THEN double('nan') ELSE double(n) END",
    "k_date": "date_add(DATE'2024-01-01', int(n))",
    "k_time": "CAST(date_add(DATE'2024-01-01', int(n)) AS TIMESTAMP)",
    "k_binary": "CAST(string(n) AS BINARY)",
    "k_struct": "named_struct('a', n)",
}
MIXED = [
    ("k_int", "k_long"),
    ("k_long", "k_digits"),
    ("k_digits", "k_int"),
    ("k_decimal", "k_int"),
    ("k_date", "k_time"),
    ("k_double", "k_long"),
]
VALUES = {
    "part": "int(id % 2)",
    "amount": "IF(id % 11 = 0, NULL, CAST(id * 37 % 1000 / 7 AS DECIMAL(9, 2)))",
    "wide": "CAST(id * 53 % 997 / 3 AS DECIMAL(18, 4))",
    "ratio": "IF(id % 13 = 0, NULL, (id % 89) / 8)",
    "word": "IF(id % 4 = 0, NULL, 'w' || id * 7 % 101)",
    "second": "IF(id % 97 = 0, NULL, id * 7919 % 1500)",
    # Across the night in which New York turns its clocks back.
    "instant": "timestamp_seconds(1730606400 + id * 7919 % 15000)",
    "local": "timestampadd(SECOND, id * 7919 % 15000, TIMESTAMP_NTZ'2024-11-03 00:00:00')",
    "day": "date_add(DATE'2024-01-01', int(id * 31 % 400))",
}
# By table: its rows, the width of its CHAR and DECIMAL, and its number `n`. Keys 7 and 9 and null are hot.
TABLES = {
    "hot_facts": (1600, 6, "CASE WHEN id % 10 < 4 THEN 7 WHEN id % 10 < 7 THEN NULL ELSE id % 50 END"),
    "hot_dimension": (90, 8, "IF(id % 17 = 0, NULL, id % 40 + 5)"),
    "hot_others": (900, 7, "CASE WHEN id % 10 < 8 THEN 9 WHEN id % 100 = 8 THEN NULL ELSE id % 70 END"),
}
JOIN_TYPES = ["inner", "left", "left_outer", "right", "full", "outer", "semi", "left_anti", "cross", None]


@dataclass
class Case:
    description: str
    plain: Callable[[], DataFrame]
    helped: Callable[[], DataFrame]
    # Each selects from the result by references that were made before the call.
    references: list[Callable[[DataFrame], DataFrame]]


def create_tables(spark: SparkSession) -> None:
    for name, (rows, width, number) in TABLES.items():
        expressions = {**{key: sql.format(width=width) for key, sql in KEYS.items()}, **VALUES}
        columns = ", ".join(f"{sql} AS {column}" for column, sql in expressions.items())
        query = f"SELECT id, {columns} FROM (SELECT id, {number} AS n FROM range(0, {rows}, 1, 2))"
        types = {field.name: field.dataType.simpleString() for field in spark.sql(query).schema}
        declared = ", ".join(f"{column} {kind}" for column, kind in {**types, "k_char": f"char({width})"}.items())
        spark.sql(f"CREATE TABLE {name} ({declared}) USING parquet")
        spark.sql(f"INSERT INTO {name} {query}")


def _prepared(chance: random.Random, frame: DataFrame) -> tuple[DataFrame, str]:
    """An input as a job might have made it."""
    how = chance.choice(["table"] * 5 + ["filtered", "deduplicated", "dropDuplicates", "united"])
    if how == "filtered":
        return frame.where("id % 5 != 1"), how
    if how == "deduplicated":
        rank = F.row_number().over(Window.partitionBy("id").orderBy("part"))
        return frame.withColumn("rank", rank).where("rank = 1").drop("rank"), how
    if how == "dropDuplicates":
        return frame.dropDuplicates(["id"]), how
    return (frame.where("part = 0").union(frame.where("part = 1")) if how == "united" else frame), how


def _hot(chance: random.Random, keys: list[str]) -> list[object] | None:
    """The hot keys by value, for some cases. One is not hot at all."""
    day = datetime.date(2024, 1, 1)
    of_number: dict[str, Callable[[int], object]] = {
        "k_int": int, "k_long": int, "k_decimal": int, "part": lambda _: 0,
        "k_text": lambda n: f"é{n}", "k_date": lambda n: day + datetime.timedelta(n),
    }  # fmt: skip
    if chance.random() < 0.4 or not set(keys) <= set(of_number):
        return None
    hot: list[tuple[object, ...]] = [tuple(of_number[key](n) for key in keys) for n in (7, 9, 999)]
    return [key if len(keys) > 1 else key[0] for key in [*hot, (None,) * len(keys)]]


def _join(chance: random.Random, spark: SparkSession) -> Case:
    tables = chance.choice(
        [("hot_facts", "hot_dimension")] * 2 + [("hot_dimension", "hot_facts"), ("hot_facts", "hot_others"), None]
    )
    keys = [chance.choice(MIXED) if chance.random() < 0.3 else (chance.choice(list(KEYS)),) * 2]
    keys += [("part", "part")] * (chance.random() < 0.25)
    form = chance.choice(["name", "names", "column", "column", "columns", "aliases", "text", "null-safe", "other term"])
    if tables is None:
        source = spark.table("hot_facts").select(
            *dict.fromkeys(["id", "amount", *(name for pair in keys for name in pair)])
        )
        left, right, ways = source, source.where("id % 41 < 2"), ("self-join",)
        form = form if form in ("name", "names", "text") else "aliases"
    else:
        (left, first), (right, second) = (_prepared(chance, spark.table(name)) for name in tables)
        left, right = (
            frame.select("id", *own, "amount")
            for frame, own in zip((left, right), zip(*keys, strict=True), strict=True)
        )
        ways = (*tables, first, second)  # type: ignore[assignment]
    if form in ("name", "names"):
        right = right.drop(keys[0][0]).withColumnRenamed(keys[0][1], keys[0][0]) if keys[0][0] != keys[0][1] else right
    left, right = left.alias("a"), right.alias("b")
    equalities = [left[own] == right[other] for own, other in keys] if form.startswith(("col", "other")) else []
    forms: dict[str, Callable[[], Any]] = {
        "name": lambda: keys[0][0],
        "names": lambda: [own for own, _ in keys],
        "column": lambda: equalities[0] if len(keys) == 1 else equalities[1] & equalities[0],
        "columns": lambda: equalities,
        "aliases": lambda: [F.col(f"b.{other}") == F.col(f"a.{own}") for own, other in keys],
        "text": lambda: F.expr(" AND ".join(f"a.{own} = b.{other}" for own, other in keys)),
        "null-safe": lambda: [left[own].eqNullSafe(right[other]) for own, other in keys],
        "other term": lambda: [*equalities, left["amount"] > right["amount"]],
    }
    on = forms[form]()
    how, hot = chance.choice(JOIN_TYPES), _hot(chance, [own for own, _ in keys[: 1 if form == "name" else 2]])
    references: list[Callable[[DataFrame], DataFrame]] = [
        lambda result: result.select(left["id"], right["id"]),
        lambda result: result.select("a.*"),
        lambda result: result.select("b.*", "a.amount"),
        lambda result: result.select(right[keys[0][form not in ("name", "names")]], left[keys[0][0]]),
        lambda result: result.drop(right["amount"]).where(left["id"] % 2 == 0),
    ]
    return Case(
        f"{how} join of {ways} on {keys} as {form}, hot={hot}",
        lambda: left.join(right, on, how),
        lambda: unskew.join(left, right, on, how, hot=hot),
        [chance.choice(references)],
    )


def _window_call(chance: random.Random) -> tuple[str, Callable[[], Any], tuple[str, int | None, int | None] | None]:
    """A function as SQL and as a column, and its frame."""
    value, number = chance.choice(["amount", "ratio", "word", "id"]), chance.choice(["amount", "wide", "ratio", "id"])
    count = chance.choice([1, 1, 2, 30])
    bounded = [("rows", -2, 0), ("rows", -1, 3), ("rows", -40, -2), ("rows", 1, 2)]
    unbounded = [
        ("rows", None, 0),
        ("rows", None, -1),
        ("rows", 0, None),
        ("rows", None, None),
        ("range", 0, None),
        None,
    ]
    frame: Any = chance.choice(bounded + unbounded * 2)
    rank = chance.choice(["row_number", "rank", "dense_rank", "percent_rank", "cume_dist"])
    shift, pick = chance.choice(["lag", "lead"]), chance.choice(["first", "last"])
    extreme, total, skips = chance.choice(["min", "max", "count"]), chance.choice(["sum", "avg"]), chance.random() < 0.6
    reach: Any = chance.choice([("range", -20, 0), ("range", -5, 40), ("range", 0, 0), ("range", 3, 9)])
    calls: list[Any] = [
        (f"{rank}()", getattr(F, rank), None),
        (f"{rank}()", getattr(F, rank), None),
        ("ntile(7)", lambda: F.ntile(7), None),
        (f"{shift}({value}, {count})", lambda: getattr(F, shift)(value, count), None),
        (f"{shift}(id, {count}, -1)", lambda: getattr(F, shift)("id", count, -1), None),
        (f"{pick}({value}, {str(skips).lower()})", lambda: getattr(F, pick)(value, skips), frame),
        (f"{extreme}({value})", lambda: getattr(F, extreme)(value), frame),
        (f"{total}({number} * 2)", lambda: getattr(F, total)(F.col(number) * 2), frame),
        (f"{total}({number})", lambda: getattr(F, total)(number), chance.choice([frame, reach])),
        ("count(*)", lambda: F.count("*"), chance.choice([frame, reach])),
        (f"stddev({number})", lambda: F.stddev(number), chance.choice([*bounded, None])),
    ]
    return chance.choice(calls)  # type: ignore[no-any-return]


def _frame_sql(frame: tuple[str, int | None, int | None] | None) -> str:
    def bound(offset: int | None, unbounded: str) -> str:
        if offset is None:
            return f"UNBOUNDED {unbounded}"
        return f"{abs(offset)} {'PRECEDING' if offset < 0 else 'FOLLOWING'}" if offset else "CURRENT ROW"

    return f"{frame[0]} BETWEEN {bound(frame[1], 'PRECEDING')} AND {bound(frame[2], 'FOLLOWING')}" if frame else ""


def _window(chance: random.Random, spark: SparkSession) -> Case:
    keys = chance.choice([[chance.choice(list(KEYS))]] * 5 + [["k_int", "part"], []])
    sql, function, frame = _window_call(chance)
    is_reach = frame is not None and frame[0] == "range" and None not in frame
    first = "second" if is_reach else chance.choice(["second", "instant", "local", "day", "word", "ratio", "amount"])
    direction = chance.choice(["asc_nulls_first", "asc_nulls_last", "desc_nulls_first", "desc_nulls_last"])
    # Rows may tie only where that leaves one right answer.
    allows_ties = re.match(r"(dense_|percent_)?rank|cume", sql) or (
        re.match("sum|avg|m..\\(|count", sql) and (frame is None or frame[0] == "range")
    )
    order = [(first, direction)] + [("id", "asc_nulls_first")] * (
        not is_reach and not (allows_ties and chance.random() < 0.7)
    )
    order = [] if allows_ties and frame is None and "(" + ")" not in sql and chance.random() < 0.4 else order
    source, way = _prepared(chance, spark.table("hot_facts"))
    source = source.select("id", *KEYS.keys() & set(keys), *VALUES).alias("c")
    if chance.random() < 0.25:
        way += ", joined"
        names = spark.table("hot_dimension").select("id", F.col("id").alias("other")).alias("d")
        source = (
            source.join(names, source["second"] == names["other"], "left")
            .drop(names["id"])
            .withColumn("twice", F.lit(1))
        )
        source = source.select("*", "twice")
    is_text, has_arithmetic = chance.random() < 0.35, chance.random() < 0.25 and "word" not in sql
    partition = f"PARTITION BY {', '.join(keys)}" * bool(keys)
    ordering = f"ORDER BY {', '.join(name + ' ' + way.replace('_', ' ') for name, way in order)}" * bool(order)
    text = f"{sql} OVER ({partition} {ordering} {_frame_sql(frame)})"
    spec = Window.partitionBy(*keys).orderBy(*[getattr(F.col(name), way)() for name, way in order])
    if frame:
        bounds = [
            Window.unboundedPreceding if frame[1] is None else frame[1],
            Window.unboundedFollowing if frame[2] is None else frame[2],
        ]
        spec = spec.rowsBetween(*bounds) if frame[0] == "rows" else spec.rangeBetween(*bounds)
    column = function().over(spec)
    if has_arithmetic:
        text = f"part - {text} + count(*) OVER ({partition})"
        column = F.col("part") - column + F.count("*").over(Window.partitionBy(*keys))
    name, hot = chance.choice(["value", "value", "ratio"]), _hot(chance, keys) if keys else None
    return Case(
        f"{text} as {'text' if is_text else 'a column'} over {way} named {name}, hot={hot}",
        lambda: source.withColumn(name, F.expr(text) if is_text else column),
        lambda: unskew.with_column(source, name, text if is_text else column, hot=hot),
        [chance.choice([lambda result: result.select(source["id"], name), lambda result: result.select("c.*")])],
    )


def _answer(make: Callable[[], DataFrame]) -> tuple[str, Counter[str]] | None:
    """`None` stands for an error."""
    try:
        with errors_unlogged():
            result = make()
            return result.schema.simpleString(), Counter(map(plain_row, result.collect()))
    except Exception:  # noqa: BLE001
        return None


def _difference(case: Case) -> tuple[str | None, str]:
    """How the results differ, if they do, and what the helper has logged."""
    expected = _answer(case.plain)
    if expected is None:
        return None, "the plain call fails"
    with helper_log() as log:
        helped = case.helped()
    found = helped.schema.simpleString(), Counter(map(plain_row, helped.collect()))
    if "could not examine" in log[0] or "report this" in log[0]:
        return log[0], log[0]
    if found != expected:
        return f"{found[0]}: lost {list(expected[1] - found[1])[:2]}, added {list(found[1] - expected[1])[:2]}", log[0]
    for position, reference in enumerate(case.references):
        wanted = _answer(lambda: reference(case.plain()))  # noqa: B023
        if wanted is not None and _answer(lambda: reference(helped)) != wanted:  # noqa: B023
            return f"reference {position} gives other columns or rows, or fails", log[0]
    return None, log[0]


def check(spark: SparkSession, seed: int, count: int, title: str, first: int = 0) -> None:
    outcomes, faults = Counter[str](), 0
    for number in range(first, first + count):
        chance = random.Random(f"{seed} {number}")
        settings = {
            **NO_BROADCAST,
            "spark.sql.shuffle.partitions": "6",
            "spark.sql.ansi.enabled": chance.choice(["true", "false"]),
            "spark.sql.session.timeZone": chance.choice(["UTC", "America/New_York"]),
        }
        with under(spark, settings):
            case = chance.choice([_join, _window])(chance, spark)
            fault, logged = _difference(case)
        outcomes[logged.partition(": ")[2][:60] if "plain call" in logged else "levelled"] += 1
        if fault:
            faults += 1
            print(f"Case {number}: {case.description}\n    {fault[:600]}", flush=True)
    print(
        f"Helpers on {title}: {count} cases, {faults} differ from the plain call; {dict(outcomes.most_common())}",
        flush=True,
    )
    assert not faults and outcomes["levelled"] >= MIN_LEVELLED * count
