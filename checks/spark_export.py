"""Runs the exports on real Spark, and holds the predicted partitions against Spark's own."""

import datetime
import io
import itertools
import math
import random
import tempfile
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from checks import local_spark
from checks.service import JOIN_STRATEGIES, JOIN_TYPES, Json, Service

AWKWARD = 'it\'s "a" \\ ${env:HOME}; -- */ 北京\n'
MEASURES = ["count", "count_distinct", "sum", "min", "max", "avg", "stddev", "median", "collect_list", "collect_set"]
ODD_NAME = "a `b`.c"
QUERIES = [
    "select l.v, r.w from l left join r on l.n = r.n and l.v % 7 > r.w % 7 where l.v between 3 and 900",
    (
        "select l.n, count(distinct r.w) as c, sum(l.v) as s, max(l.v) / 7 as m from l"
        " join r on l.n = r.n group by l.n"
        " having count(*) > 1 order by c desc, n limit 5"
    ),
    "select v from l where n not in (select n from r where n is not null) and v > (select avg(w) / 2 from r)",
    "select l.v, r.w from l full join r on (l.n is not distinct from r.n)",
    "select n, v from (select n, v, rank() over (partition by n order by v desc) as place from l) where place < 3",
    (
        "select upper(k) as k, v from (select `a ``b``.c` as k, v from l union all select 'x', w from r)"
        " where k like '%x%'"
    ),
]
EDGES = [
    "select id, w from e join moments on e.at = moments.at",
    "select id from e where at >= timestamp '2024-03-10 03:00:00' and at in ('2024-03-10 03:00:00', '2024-03-10 02:00:00')",
    "select u.id, t.id as tid from e t join e u on t.id = u.k order by tid",
    "select case when id > 1 then 86400 else 3600 end * 1000000 as v from e",
    "select avg(d) as mean, array_agg(nullif(id, id)) ignore nulls as none from e",
    "select concat(s, '|', id) as c, trim(s) as t, floor(f) as f, try_cast(s as bigint) as n from e where s like '_%' or id = 1",
    "select to_date(s) as day from e where s like '2024%'",
    "select d, s, grouping(s) as g, count(*) as n from e group by rollup (d, s)",
    "select d, count(*) as n from e where id < 0 group by grouping sets ((d), ())",
    "select id, sum(id) over (partition by d) as total from e",
]


def table(seed: int, value: str, hot: list[tuple[Any, Any, int]]) -> pa.Table:
    """Cold keys with nulls among them, and each hot key so many times."""
    draw = random.Random(seed)
    keys = [(draw.choice([None, *range(30)]), draw.choice([None, "", "x", "y"])) for _ in range(150)]
    keys += [(number, text) for number, text, rows in hot for _ in range(rows)]
    values = [draw.choice([None, *range(1000)]) if draw.random() < 0.9 else None for _ in keys]
    numbers, texts = zip(*keys, strict=True)
    return pa.table({"n": pa.array(numbers, pa.int64()), ODD_NAME: texts, value: pa.array(values, pa.int64())})


TODAY = {
    "l": table(1, "v", [(1, AWKWARD, 90), (2, "x", 300), (3, "y", 2), (None, None, 200), (77, "x", 200)]),
    "r": table(2, "w", [(1, AWKWARD, 40), (2, "x", 1), (3, "y", 250), (None, None, 90), (88, "x", 150)]),
}
# Today's hot keys lose one side or both, unmatched ones find a match, and another key is hot.
TOMORROW = {
    "l": table(3, "v", [(1, AWKWARD, 3), (5, "y", 200), (88, "x", 2), (77, "x", 1)]),
    "r": table(4, "w", [(2, "x", 4), (5, "y", 9), (77, "x", 30), (88, "x", 1)]),
}


def specs() -> list[Json]:
    common = {"from": "l", "partitions": 6}
    on = ["n", ODD_NAME]
    found: list[Json] = [
        {**common, "join": {"with": "r", "on": on, "type": kind, "strategy": strategy}}
        for strategy, kind in itertools.product(JOIN_STRATEGIES, JOIN_TYPES)
    ]
    # The small side is then the left one.
    found += [
        {**common, "from": "r", "join": {"with": "l", "on": on, "type": kind, "strategy": "broadcast"}}
        for kind in JOIN_TYPES
    ]
    measures = [{"fn": "count"}, *({"fn": name, "column": "v"} for name in MEASURES)]
    found += [
        {**common, "aggregate": {"group_by": on, "measures": measures, "strategy": strategy}}
        for strategy in ["none", "repartition", "two_phase"]
    ]
    dropping = {"nulls": True, "values": [[1, AWKWARD]]}
    aggregate = {"group_by": ["n"], "measures": [{"fn": "count_distinct", "column": "w"}], "strategy": "two_phase"}
    join = {"with": "r", "on": on, "type": "full", "strategy": "grid", "drop_keys": dropping}
    found.append({**common, "join": join, "aggregate": aggregate})
    found.append({**common, "join": {"with": "l", "on": [{"left": "n", "right": ODD_NAME}], "type": "left"}})
    return found + [{"sql": sql, "partitions": 6, "broadcast_limit": 0} for sql in QUERIES]


def plain(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(value)
    return float(value) if isinstance(value, Decimal) else value


def assert_same(ours: pa.Table, sparks: pa.Table, context: str) -> None:
    assert ours.column_names == sparks.column_names, f"{sparks.column_names}\n{context}"
    first, second = (
        sorted((tuple(map(plain, row.values())) for row in rows.to_pylist()), key=sort_key) for rows in (ours, sparks)
    )
    assert len(first) == len(second), f"{len(first)} rows, but {len(second)} on Spark\n{context}"
    for row, other in zip(first, second, strict=True):
        for a, b in zip(row, other, strict=True):
            close = isinstance(a, float) and b is not None and math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9)
            assert a == b or close, f"{row}, but {other} on Spark\n{context}"


def sort_key(row: tuple[Any, ...]) -> str:
    return repr([f"{value:.6e}" if isinstance(value, int | float) else value for value in row])


def load(service: Service, spark: SparkSession, folder: Path, tables: dict[str, pa.Table]) -> None:
    for name, rows in tables.items():
        path = Path(tempfile.mkdtemp(dir=folder)) / "part.parquet"
        pq.write_table(rows, path)
        service.upload(name, path)
        spark.read.parquet(str(path)).createOrReplaceTempView(name)


def result(service: Service, spec: Json) -> pa.Table:
    job = service.run(spec)
    return pq.read_table(io.BytesIO(service.call("GET", job["links"]["result"] + "?format=parquet").content))


def check_exports(service: Service, spark: SparkSession, folder: Path) -> int:
    load(service, spark, folder, TODAY)
    planned = [(spec, service.run({**spec, "dry_run": True})) for spec in specs()]
    checked = 0
    for tables in (None, TOMORROW):
        if tables:
            for name in tables:
                service.call("DELETE", f"/v1/datasets/{name}")
            load(service, spark, folder, tables)
        for spec, job in planned:
            expected = result(service, spec)
            # Both hold the same SQL, so they take turns.
            dialect = ("spark-sql", "pyspark")[checked % 2]
            code = service.export(job, dialect)
            with local_spark.under(spark, service.report(job, "advice")["settings"]):
                assert_same(expected, local_spark.exported(spark, code, dialect).toArrow(), f"{spec}\n{code}")
            checked += 1
    return checked


def check_edges(service: Service, spark: SparkSession, folder: Path) -> int:
    """Where the two engines differ unless the export sees to it. Spark reads `at` as instants, in New York."""
    moments = [datetime.datetime(2024, 3, 10, hour) for hour in (2, 3, 7)] * 100
    columns = {
        "id": range(300),
        "k": range(299, -1, -1),
        "at": moments,
        "f": [1.005, -2.5, 1e300] * 100,
        "d": pa.array([Decimal("0.01"), Decimal("0.01"), Decimal(0)] * 100, pa.decimal128(5, 2)),
        "s": [" 7 ", None, "1.0", "+8", "2024-02-29", "x"] * 50,
    }
    for name, rows in {"e": pa.table(columns), "moments": pa.table({"at": moments[:3], "w": [1, 2, 3]})}.items():
        pq.write_table(rows, folder / f"{name}.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
        service.upload(name, folder / f"{name}.parquet")
        spark.read.parquet(str(folder / f"{name}.parquet")).createOrReplaceTempView(name)
    for sql in EDGES:
        spec = {"sql": sql, "partitions": 8, "broadcast_limit": 0}
        expected, advice = result(service, spec), service.report(service.run(spec), "advice")
        # The patch must do without the advice's own time zone.
        with local_spark.under(spark, {**advice["settings"], "spark.sql.session.timeZone": "America/New_York"}):
            rows = spark.sql(advice["sql"]).toArrow()
        assert_same(expected, rows, advice["sql"])
        assert "order by tid" not in sql or rows.to_pylist() == expected.to_pylist(), advice["sql"]
    return len(EDGES)


def check_partitioner(service: Service, spark: SparkSession, folder: Path) -> int:
    draw = random.Random(5)
    numbers = [draw.choice([None, 7, draw.randint(-(2**31), 2**31 - 1)]) for _ in range(2000)]

    def column(make: Any, kind: pa.DataType) -> pa.Array:
        return pa.array([None if number is None else make(number) for number in numbers], kind)

    moment = datetime.datetime(2024, 2, 29)
    columns = {
        "int": column(int, pa.int32()),
        "bigint": column(int, pa.int64()),
        "short": column(lambda n: n % 1000 - 500, pa.int16()),
        "text": column(lambda n: f"é北{n}"[n % 5 :], pa.string()),
        "date": column(lambda n: datetime.date.fromordinal(700_000 + n % 50_000), pa.date32()),
        "local": column(lambda n: moment + datetime.timedelta(milliseconds=n), pa.timestamp("ms")),
        "instant": column(lambda n: moment + datetime.timedelta(microseconds=n), pa.timestamp("us", "UTC")),
        "money": column(lambda n: Decimal(n) / 100, pa.decimal128(12, 2)),
        "wide": column(lambda n: Decimal(n * 7 ** (n % 12)), pa.decimal128(30, 3)),
        "flag": column(lambda n: n % 2 == 0, pa.bool_()),
        "double": column(lambda n: n / 3, pa.float64()),
    }
    load(service, spark, folder, {"typed": pa.table(columns)})
    keys: list[tuple[list[str], list[str]]] = [([name], []) for name in columns]
    keys += [(["text", "bigint", "date"], []), (["bigint"], ["int"])]
    for names, types in keys:
        query = {"column": names, "spark_type": types, "partitioner": "spark", "partitions": 200}
        predicted = service.call("GET", "/v1/datasets/typed/keys", params=query).json()
        by = [F.col(name).cast(types[0]) if types else F.col(name) for name in names]
        placed = spark.table("typed").repartition(200, *by).select(F.spark_partition_id()).collect()
        counts = Counter(row[0] for row in placed)
        assert predicted["partition_rows"] == [counts[partition] for partition in range(200)], names
        assert all(counts[hot["partition"]] >= hot["rows"] for hot in predicted["hot_keys"]), names
    return len(keys)


def check(service: Service, spark: SparkSession, folder: Path) -> None:
    # Or Spark would broadcast these small tables, whatever the code says.
    with local_spark.under(spark, local_spark.NO_BROADCAST):
        keys = check_partitioner(service, spark, folder)
        exports = check_exports(service, spark, folder) + check_edges(service, spark, folder)
    print(f"Spark {spark.version} agrees on the partitions of {keys} keys and the rows of {exports} exports")
