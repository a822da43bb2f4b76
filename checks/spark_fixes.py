"""Patches windows, ranges, ORs, NOT IN, percentiles, sorts and writes, and replays the patches on tomorrow's data."""

import datetime
import json
import math
import random
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from checks.local_spark import NO_BROADCAST, ConnectServer, under
from checks.patch_safety import queries
from checks.service import Json, Service
from checks.spark_patches import ZONES, replay

START = datetime.datetime(2024, 3, 9, tzinfo=datetime.UTC)
CONF = {**NO_BROADCAST, "spark.sql.session.timeZone": ZONES["profiled"], "spark.sql.adaptive.enabled": "false"}
# With each, the strategy that it must get.
FIXED = [
    ("select id, r_id from e join r on e.t between r.low and r.high", "ranges"),
    ("select * from e left join r on e.k = r.k and e.t >= r.low and e.t < r.high", "ranges"),
    ("select id, r_id from e, r where e.t - 2 <= high and low < e.t + 3 and id % 3 > 0", "ranges"),
    ("select id, r_id from r join e on e.at between r.at and r.at + interval 2 minutes", "ranges"),
    ("select id from e left anti join r on e.f > r.f - 1 and e.f <= r.f", "ranges"),
    ("select id, r_id from e join r on e.t = r.low or e.f = r.f and id % 2 = 0 or r.high = e.d", "or_union"),
    ("select id, r_id from e, r where e.t = r.low or e.id = r.r_id", "or_union"),
    ("select id from e where t not in (select x from many where x > 900 or x is null and k = 2)", "not_exists"),
    ("select id from e where t not in (select x + 900 from many where k = 1 and x is not null)", "not_exists"),
    ("select k, median(x) as m, percentile(f, 0.95) as p, count(*) from many group by k", "two_phase"),
    ("select percentile(x, 0) as least, percentile(f, 1) as most from many", "two_phase"),
    (
        "select id, sum(v) over (partition by k order by t desc range between 3 preceding and 5 following) s from e",
        "ranges",
    ),
    ("select id, count(*) over (order by at range interval 20 minutes preceding) as near from e", "ranges"),
    ("select id, k from e order by k desc", "ranges"),
    ("select id, k from e cluster by k", "grid"),
    (
        """with gaps as (select *, if(t - lag(t) over (partition by k order by t) > 1, 1, 0) as is_new from e)
        select id, sum(is_new) over (partition by k order by t) as session from gaps""",
        "ranges",
    ),
]
TIED = ["rank()", "dense_rank()", "percent_rank()", "cume_dist()", "sum(d)", "count(v)", "max(s)", "avg(v)"]
UNTIED = ["row_number()", "ntile(7)", "lag(v)", "lead(s, 3, 'none')", "lag(t, 2)"]
FRAMED = ["sum(v)", "count(*)", "min(f)", "avg(v)", "last_value(v) ignore nulls", "first(s, true)", "last_value(s)"]
FRAMES = [*queries.FRAMES, "rows between 1 preceding and 40 following"]


def write_tables(folder: Path, seed: int, hot: int, reach: int) -> None:
    """`reach` stretches the values, so that tomorrow's lie beyond today's and leave ranges empty."""
    draw = random.Random(seed)

    def column(rows: int, value: Any, kind: pa.DataType, nulls: float = 0.03) -> pa.Array:
        return pa.array([None if draw.random() < nulls else value() for _ in range(rows)], kind)

    def number() -> int:
        return draw.randrange(-50, 1000) * reach

    def shared(rows: int) -> dict[str, pa.Array]:
        edges = [math.nan, math.inf, -math.inf, -0.0, 0.0]
        return {
            "k": column(rows, lambda: hot if draw.random() < 0.8 else draw.randrange(40), pa.int64()),
            "f": column(rows, lambda: draw.choice(edges) if draw.random() < 0.0007 else number() / 4, pa.float64()),
            "at": column(rows, lambda: START + datetime.timedelta(minutes=3 * number()), pa.timestamp("us", "UTC")),
        }

    rows, lows = 4000, [number() for _ in range(1500)]
    events = {
        "id": pa.array(range(rows)),
        "t": column(rows, number, pa.int32()),
        "d": column(rows, lambda: Decimal(number()) / 2, pa.decimal128(9, 2)),
        "v": column(rows, number, pa.int64(), nulls=0.7),
        "s": column(rows, lambda: str(number()), pa.string(), nulls=0.99),
    }
    spans = {
        "r_id": pa.array(range(len(lows))),
        "low": pa.array(lows),
        "high": pa.array(low + draw.randrange(-1, 4) for low in lows),
    }
    many = {"x": column(150_000, lambda: draw.randrange(10**6) * reach, pa.int64()), **shared(150_000)}
    for name, columns in {"e": events | shared(rows), "r": spans | shared(len(lows)), "many": many}.items():
        (folder / name).mkdir(parents=True)
        pq.write_table(pa.table(columns), folder / name / "part.parquet")


def window(draw: random.Random) -> str:
    """Functions that go by single rows get `id` as a last key, which leaves one right answer."""
    partition, direction = draw.choice(["partition by k", "partition by k", ""]), draw.choice(["", " desc"])
    order = f"{partition} order by {draw.choice(['t', 'f', 'd', 'at'])}{direction}"
    if draw.random() < 0.35:
        order += draw.choice(["", " nulls first", " nulls last"])
        calls = [f"{call} over ({order})" for call in draw.sample(TIED, 3)] + [f"sum(v) over ({partition})"]
    else:
        order += f", id{direction}"
        calls = [f"{draw.choice(UNTIED)} over ({order})"]
        calls += [f"{call} over ({order} {draw.choice(FRAMES)})" for call in draw.sample(FRAMED, 3)]
    items = ", ".join(f"{call} as c{number}" for number, call in enumerate(calls))
    return f"select {draw.choice(['id', '*'])}, {items} from e{draw.choice(['', ' where id % 9 > 0'])}"


def advise(service: Service, sql: str, more: Json, strategy: str = "auto") -> tuple[Json, Json]:
    spec = {"engine": "spark", "sql": sql, "partitions": 8, "dry_run": True, "broadcast_limit": 0}
    job = service.run({**spec, "spark_conf": CONF | more, "strategy": strategy})
    return job, service.report(job, "advice")


def check_writes(service: Service, server: ConnectServer, folder: Path) -> None:
    """The advised write gives the table's rows in about the files that the report says."""
    spark, path = server.session, folder / "sliced"
    spark.range(0, 120_000, 1, 24).selectExpr("id", "if(id % 10 < 6, 0, id % 31) as day").write.parquet(str(path))
    server.add_table("sliced", path)
    small = {"spark.sql.files.maxPartitionBytes": "64k", "spark.sql.adaptive.enabled": "true"}
    small |= {"spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k"}
    create = "create table written using parquet partitioned by (day) as select"
    for sql, files in ((f"{create} * from sliced distribute by day", 31), (f"{create} id, day from sliced", 24 * 31)):
        job, advice = advise(service, sql, small)
        report = service.report(job, "keys")["steps"][0]["write"]
        assert report["files"] == files and report["partitions"][0]["rows"] == 73_548, report
        assert "rebalance(day)" in advice["sql"] and advice["steps"][0]["action"] == "hint", advice
        with under(spark, small | advice["settings"]):
            spark.sql(advice["sql"])
        written = spark.table("written")
        assert written.count() == 120_000 and 31 < len(written.inputFiles()) <= 2 * report["rebalanced_files"], report
        spark.sql("drop table written")


def check(service: Service, server: ConnectServer, folder: Path, seed: int, windows: int) -> None:
    write_tables(folder / "today", seed, hot=1, reach=1)
    write_tables(folder / "tomorrow", seed + 1, hot=1, reach=3)
    for path in (folder / "today").iterdir():
        server.add_table(path.name, path)
    draw = random.Random(seed)
    cases = FIXED + [(window(draw), "ranges") for _ in range(windows)]
    with ThreadPoolExecutor(2) as pool:
        # `auto` advises `not_exists` only for a list of a gigabyte.
        advised = list(
            pool.map(lambda case: advise(service, case[0], {}, case[1] if case[1] == "not_exists" else "auto"), cases)
        )
    missed = 0
    for (sql, strategy), (job, advice) in zip(cases, advised, strict=True):
        steps = service.report(job, "plan")["steps"]
        if not steps or advice["warnings"] or any(step["strategy"] != strategy for step in steps):
            print(f"no {strategy}: {sql}\n{advice['warnings']} {[step['candidates'] for step in steps]}", flush=True)
            missed += 1
    (folder / "advice.json").write_text(
        json.dumps([(sql, own) for (sql, _), (_, own) in zip(cases, advised, strict=True)])
    )
    assert not replay(server.session, folder) + missed
    check_writes(service, server, folder)
