"""Patches seeded random joins, and holds each against its own text on tomorrow's data, in another time zone."""

import datetime
import itertools
import json
import math
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

from checks import local_spark
from checks.local_spark import NO_BROADCAST, ConnectServer
from checks.service import Json, Service

KINDS = ["inner", "left", "right", "full", "left semi", "left anti"]
STRATEGIES = ["repartition", "broadcast", "split_union", "salt_replicate", "grid", "shuffle_hash"]
# Rows for each key. 0 stands for null. Tomorrow today's hot keys lose a side or find one, and another is hot.
TODAY = {"a": {1: 90, 2: 300, 3: 2, 0: 200, 77: 200}, "b": {1: 40, 2: 1, 3: 250, 0: 90, 88: 150}, "c": {2: 2, 3: 1}}
TOMORROW = {"a": {1: 3, 3: 5, 5: 60, 88: 2, 77: 1, 0: 3}, "b": {2: 4, 3: 2, 5: 9, 77: 30, 88: 1, 0: 4}, "c": {5: 2}}
ZONES = {"profiled": "Asia/Kolkata", "run": "America/New_York"}
TEXTS = {1: 'it\'s "a" \\ ${env:HOME}; -- */ 北京\n', 2: ""}
# Around the night on which New York's clocks skip an hour.
HOURS = {1: 2, 2: 3, 3: 7}
FLOATS = {1: math.nan, 2: 0.0}
CONDITIONS = [
    "on x.n = y.n",
    "on y.s = x.s and x.n = y.n",
    "on x.at = y.at",
    "on x.f = y.f",
    "on x.n <=> y.n",
    "on x.n = y.digits",
    "on x.d = y.n",
    "on (x.n + 1 = y.n + 1) -- a comment\n",
    "on x.n = y.n and x.a_row % 7 > y.b_row % 5",
    "on x.n = y.n and y.b_row % 3 > 0",
    "on x.n = y.n and x.a_row between 5 and 700",
    "using (n)",
    "using (n, s)",
]
FORMS = [
    "select * from a x {kind} join b y {on}",
    "select a_row, {right} from a x\n  {kind} join b y {on}\nwhere a_row % 3 > 0 or a_row is null",
    "select count(*), sum(a_row), max({right}) from a x {kind} join b y {on} where {right} > 10",
    "with j as (select x.*, {right} as w from a x {kind} join (select * from b) y {on}) select a_row, w from j",
    "select c_row, a_row, {right} from c z join a x on z.c_row = x.a_row % 40 {kind} join b y {on}",
    "select a_row, {right}, z.c_row from a x {kind} join b y {on} left join c z on x.a_row % 3 = z.n",
    "select a_row % 5, count({right}), struct(min(a_row)) from a x {kind} join b y {on} group by 1",
]
WITHOUT_JOIN = [
    "select a_row, b_row, c_row from a, c, b where a.n = b.n and b.b_row % 50 = c.c_row and a_row > 3",
    "select * from c, a, b where c.n = a.n and a.s = b.s",
    "select a_row from a where n in (select n from b where b_row % 2 = 0) and a_row > 3",
    "select * from a x where not exists (select 1 from b y where y.n = x.n and b_row > 9)",
    "select a_row, c_row from a, c where a.n = c.n and exists (select * from b where b.s = a.s)",
    "select x.n, count(distinct b_row), sort_array(collect_list(a_row)) from a x join b y on x.n = y.n group by x.n",
    "select hash(*), e from a x join (select n as m, b_row from b) on n = m lateral view explode(array(1, 2)) v as e",
]


def table(name: str, hot: dict[int, int], seed: int) -> pa.Table:
    draw = random.Random(f"{name} {seed}")
    keys = [draw.randrange(4, 40) for _ in range(60)] + [key for key, rows in hot.items() for _ in range(rows)]
    draw.shuffle(keys)
    midnight = datetime.datetime(2024, 3, 10, tzinfo=datetime.UTC)

    def column(value: Any, kind: pa.DataType) -> pa.Array:
        return pa.array([value(key) if key else None for key in keys], kind)

    return pa.table(
        {
            "n": column(int, pa.int64()),
            "s": column(lambda key: TEXTS.get(key, f"k{key}"), pa.string()),
            "at": column(
                lambda key: midnight + datetime.timedelta(hours=HOURS.get(key, key + 8)), pa.timestamp("us", "UTC")
            ),
            "f": column(
                lambda key: FLOATS.get(key, key / 3) * (draw.choice([1, -1]) if key in FLOATS else 1), pa.float64()
            ),
            "d": column(Decimal, pa.decimal128(6, 2)),
            "digits": column(lambda key: draw.choice(["", "00"]) + str(key), pa.string()),
            f"{name}_row": range(len(keys)),
        }
    )


def write_tables(folder: Path, tables: dict[str, dict[int, int]], seed: int) -> None:
    for name, hot in tables.items():
        (folder / name).mkdir(parents=True)
        pq.write_table(table(name, hot, seed), folder / name / "part.parquet")


def specs(seed: int, more: int) -> list[Json]:
    """Every strategy for every type of join, and then so many drawn at random."""
    draw = random.Random(seed)

    def join(kind: str, form: str, on: str) -> str:
        right = "a_row" if kind.startswith("left ") else "b_row"
        # USING would make its key ambiguous beside a third table's.
        return form.format(kind=kind, on=CONDITIONS[0] if " c z" in form and "using" in on else on, right=right)

    cases = [
        (join(kind, FORMS[0], draw.choice(CONDITIONS[:7])), strategy)
        for kind, strategy in itertools.product(KINDS, STRATEGIES[:5])
    ]
    for _ in range(more):
        sql = join(draw.choice(KINDS), draw.choice(FORMS), draw.choice(CONDITIONS))
        strategy = draw.choice([*STRATEGIES[1:], "split_union", "grid", "two_phase", "auto"])
        cases.append((draw.choice(WITHOUT_JOIN) if draw.random() < 0.2 else sql, strategy))
    conf = {**NO_BROADCAST, "spark.sql.session.timeZone": ZONES["profiled"], "spark.sql.adaptive.enabled": "false"}
    return [
        {"engine": "spark", "sql": sql, "strategy": strategy, "partitions": 8, "dry_run": True, "spark_conf": conf}
        for sql, strategy in cases
    ]


def replay(spark: SparkSession, folder: Path) -> int:
    """Runs the advice that `check` has left in a folder, on any Spark, and gives how many differ."""
    cases, different = json.loads((folder / "advice.json").read_text()), 0
    names = [path.name for path in (folder / "today").iterdir()]
    with local_spark.under(spark, {**NO_BROADCAST, "spark.sql.session.timeZone": ZONES["run"]}):
        for day, own in (("tomorrow", cases), ("today", cases[::4])):
            for name in names:
                spark.read.parquet(str(folder / day / name)).createOrReplaceTempView(name)
            for sql, advice in own:
                if differs := local_spark.difference(spark, sql, advice):
                    print(f"{day}: {differs}\n{advice['sql']}\n", flush=True)
                    different += 1
    for name in names:
        spark.catalog.dropTempView(name)
    print(f"Spark {spark.version}: {len(cases)} pieces of advice, of which {different} gave other rows")
    return different


def check(service: Service, server: ConnectServer, folder: Path, seed: int, more: int) -> None:
    write_tables(folder / "today", TODAY, seed)
    write_tables(folder / "tomorrow", TOMORROW, seed + 1)
    for name in TODAY:
        server.add_table(name, folder / "today" / name)
    all_specs, cases, outcomes = specs(seed, more), [], Counter[str]()
    with ThreadPoolExecutor(2) as pool:
        jobs = list(pool.map(service.finish, all_specs))
    for number, (spec, job) in enumerate(zip(all_specs, jobs, strict=True)):
        if error := job["error"]:
            is_drawn = number >= len(all_specs) - more
            is_fair = is_drawn and error["code"] == "strategy_refused" and "Spark refuses" not in error["detail"]
            outcomes["refused" if is_fair else "failed"] += 1
            print(f"{spec['strategy']}: {error['detail']}\n  {spec['sql']}", flush=True)
            continue
        advice = service.report(job, "advice")
        assert advice["steps"] and not advice["warnings"], f"{spec}\n{advice}"
        if advice["sql"] != spec["sql"] or advice["settings"] != {"spark.sql.shuffle.partitions": "8"}:
            cases.append((spec["sql"], advice))
        outcomes["patched" if advice["sql"] != spec["sql"] else "not patched"] += 1
    print(f"seed {seed}: " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()), flush=True)
    (folder / "advice.json").write_text(json.dumps(cases))
    assert not replay(server.session, folder) and not outcomes["failed"] and outcomes["refused"] <= more / 3
