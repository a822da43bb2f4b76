"""Runs queries on Spark, and in Spark's dialect here. Each must give Spark's answer, or be refused for Spark."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import requests
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.logger import PySparkLogger
from pyspark.sql import SparkSession

from benches import kinds
from checks import local_spark, spark_tpcds
from checks.service import WAIT, Service, cluster, serve

CASES = Path(__file__).parent.parent / "tests" / "spark"
LEAST_SAME = 0.95
MOST_TPCDS_REFUSED = 3
ON_CLUSTER_EVERY = 5
ADVISED_ROWS = 40_000
FOR_SPARK = 'engine: "spark"'


def at(text: str) -> datetime:
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def tables() -> dict[str, pa.Table]:
    """Each column of `t` has a null, an empty or zero value, and its type's edges."""
    texts = ["Hello World", "", None, "  a,b,,c  ", "ünï😀 straße", "a-b-c", "o'neil McDonald\tx\n", "007"]
    days = ["2024-02-29", "1970-01-01", None, "2023-12-31", "1969-12-31", "2024-03-10", "2021-01-03", "2024-01-31"]
    clocks = ["13:45:07.123456", "00:00", None, "23:59:59.999", "23:59:58.5", "07:30", "12:00", "00:00:01"]
    decimals = ["12.35", "0", None, "-2.5", "99999999.99", "0.01", "0.01", "-0.05"]
    json = ['{"a":1,"b":{"c":"x","d":[1,2.50,{"e":null}]},"f":1e3}', "", None, "{}", "[1,2]", "nope"]
    t = {
        "id": pa.array(range(1, 9), pa.int32()),
        "k": ["a", "a", None, "b", "a", "b", "c", None],
        "i": pa.array([3, 0, None, -7, 15, 2, 3, -1], pa.int32()),
        "b": [10_000_000_000, 0, None, -3, 2**53 + 1, 25, 7, 1],
        "f": [1.5, 0.0, None, -2.5, 1e10, 0.1, 1.005, 1.234e-5],
        "odd": [math.nan, -0.0, None, math.inf, -math.inf, 0.0, 1.0, math.nan],
        "d": pa.array([own and Decimal(own) for own in decimals], pa.decimal128(10, 2)),
        "s": texts,
        "n": ["3", "0", None, " -7 ", "015", "+2", "4", "-1"],
        "dt": [own and date.fromisoformat(own) for own in days],
        "ts": pa.array(
            [day and at(f"{day} {own}") for day, own in zip(days, clocks, strict=True)], pa.timestamp("us", "UTC")
        ),
        "ok": [True, False, None, True, False, True, None, False],
        "tags": [["x", "y"], [], None, [None], ["b", "a", "b"], ["x", None, ""], ["z"], ["y", "x"]],
        "nums": pa.array([[3, 1, 2], [], None, [None, 1], [5, 5], [0], [2, None, -1], [9]], pa.list_(pa.int32())),
        "m": pa.array(
            [[("a", 1), ("b", 2)], [], None, [("a", None)], [("z", 9)], [("b", 0)], [], [("", 1)]],
            pa.map_(pa.string(), pa.int32()),
        ),
        "st": [
            None if number == 2 else {"a": None if number == 3 else number % 3, "B": texts[number]}
            for number in range(8)
        ],
        "js": [*json, "{'a':'q\"t','b':null}", '{"a":"7","a":8,"f":true} x'],
    }
    u = {
        "id": [1, 2, 2, 4, 9, None],
        "k": ["a", "b", "b", None, "z", "a"],
        "code": ["001", "2", "02", None, "9", "4"],
        "Qty": pa.array([3, 0, 5, None, 1, 2], pa.int16()),
    }
    return {"t": pa.table(t), "u": pa.table(u)}


@dataclass
class Answer:
    types: list[str]
    rows: list[list[Any]]


def type_name(kind: pa.DataType) -> str:
    if pa.types.is_map(kind):
        return f"map<{type_name(kind.key_type)},{type_name(kind.item_type)}>"
    if pa.types.is_list(kind):
        return f"array<{type_name(kind.value_type)}>"
    if pa.types.is_struct(kind):
        return f"struct<{','.join(f'{field.name}:{type_name(field.type)}' for field in kind)}>"
    return f"timestamp{'' if kind.tz else '_ntz'}" if pa.types.is_timestamp(kind) else str(kind)


def answer_of(table: pa.Table) -> Answer:
    columns = (column.to_pylist() for column in table.columns)
    return Answer([type_name(field.type) for field in table.schema], [list(row) for row in zip(*columns, strict=True)])


def plain(value: Any) -> Any:
    """Sums of floats differ in their last digits, with the order of the rows."""
    if isinstance(value, list | tuple | dict):
        return [plain(item) for item in (value.values() if isinstance(value, dict) else value)]
    if isinstance(value, datetime) and value.tzinfo:
        return value.astimezone(UTC).isoformat()
    return f"{value + 0.0:.11g}" if isinstance(value, float) else value


def on_spark(spark: SparkSession, sql: str) -> Answer | str:
    """The answer, or the error. A script runs in a session of its own."""
    *setup, query = sql.split(";; ")
    session = spark.newSession() if setup else spark
    try:
        for statement in setup:
            session.sql(statement)
        result = session.sql(query)
        return answer_of(result.toDF(*(f"c{number}" for number in range(len(result.columns)))).toArrow())
    except (PySparkException, Py4JJavaError) as error:
        return str(error)[:200]


def here(service: Service, sql: str) -> Answer | str:
    spec = {"sql": sql.replace(";; ", ";\n"), "dialect": "spark", "partitions": 4}
    response = requests.post(f"{service.url}/v1/jobs", json=spec, headers=WAIT, timeout=600)
    if not response.ok:
        assert response.status_code == 422, f"{sql}: {response.text}"
        return str(response.json()["detail"])
    job = service.wait(response.json())
    if job["error"]:
        assert job["error"]["code"] == "query_failed", f"{sql}: {job['error']}"
        return str(job["error"]["detail"])
    assert not any("no advice" in warning for warning in job["warnings"]), f"{sql}: {job['warnings']}"
    stored = service.call("GET", job["links"]["result"], params={"format": "parquet"}).content
    return answer_of(pq.ParquetFile(pa.BufferReader(stored)).read())


def outcome(theirs: Answer | str, ours: Answer | str, is_ordered: bool) -> tuple[str, str]:
    if isinstance(ours, str):
        if isinstance(theirs, str):
            return "both fail", theirs
        return (
            "refused" if FOR_SPARK in ours and "Syntax error" not in ours and "planner" not in ours else "unclear",
            ours,
        )
    if isinstance(theirs, str):
        return "different", f"Spark fails: {theirs}"
    if ours.types != theirs.types:
        return "different", f"types {ours.types}, but Spark has {theirs.types}"
    own, other = ([plain(row) for row in answer.rows] for answer in (ours, theirs))
    if not is_ordered:
        own, other = sorted(own, key=repr), sorted(other, key=repr)
    unlike = [pair for pair in zip(own, other, strict=False) if pair[0] != pair[1]]
    return (
        ("same", "")
        if own == other
        else ("different", f"{len(own)} and {len(other)} rows; ours and Spark's: {unlike[:3]}")
    )


def compare(
    service: Service, queries: dict[str, str], answers: dict[str, Answer | str], ordered: Iterable[str]
) -> Counter[str]:
    counts, in_order = Counter[str](), set(ordered)
    with ThreadPoolExecutor(2) as pool:
        for name, ours in zip(queries, pool.map(lambda sql: here(service, sql), queries.values()), strict=True):
            kind, why = outcome(answers[name], ours, name in in_order)
            # A case that is meant to fail says so, or a slip of the pen would pass for agreement.
            if (
                (kind == "both fail") != name.endswith("-- fails")
                and kind != "different"
                and name not in spark_tpcds.WITHOUT_ANSI
            ):
                kind, why = "unclear", f"{kind}, which it is not marked for: {why}"
            counts[kind] += 1
            if kind not in ("same", "both fail"):
                print(f"{kind}: {name}\n    {why[:700]}", flush=True)
    return counts


def short_queries() -> dict[str, str]:
    lines = (line for file in sorted(CASES.glob("*.sql")) for line in file.read_text().splitlines())
    return {line: line for line in lines if line and not line.startswith("--")}


def check_advice(service: Service, server: local_spark.ConnectServer, folder: Path) -> None:
    """The advice from datasets does to each step what that from Spark does, and keeps Spark's rows."""
    patched = 0
    for name, file in kinds.write_tables(folder, ADVISED_ROWS).items():
        service.upload(name, file)
        server.add_table(name, file)
    for sql in [*kinds.KINDS.values(), "select id, w from e full join r using (k) where w is null or t < 9"]:
        spec = {"sql": sql, "partitions": 16, "broadcast_limit": 0, "dry_run": True, "spark_conf": spark_tpcds.CONF}
        ours, theirs = (
            service.report(service.run(spec | way), "advice") for way in ({"dialect": "spark"}, {"engine": "spark"})
        )
        actions = [[(step["line"], step["action"]) for step in advice["steps"]] for advice in (ours, theirs)]
        assert actions[0] == actions[1], f"{sql}: {ours['steps']} {ours['warnings']}, but on Spark {theirs['steps']}"
        if ours["sql"] != sql:
            patched += 1
            assert not (why := local_spark.difference(server.session, sql, ours)), f"{ours['sql']}: {why}"
    assert patched, "no query got a patch"
    print(f"Advice from datasets: the same actions as on Spark, and {patched} patches keep the rows")


def check(server: local_spark.ConnectServer, folder: Path, tpcds: list[str] | None) -> None:
    """With no names, all of TPC-DS runs."""
    spark, queries, local = server.session, short_queries(), ["--allow-root", str(folder)]
    # The views of other checks would hide these tables.
    for view in spark.catalog.listTables():
        if view.isTemporary:
            spark.catalog.dropTempView(view.name)
    for name, rows in tables().items():
        (folder / name).mkdir(parents=True)
        for part in range(2):
            pq.write_table(rows.slice(part * 4, 4), folder / name / f"part-{part}.parquet")
        server.add_table(name, folder / name)
    standard = {
        name: sql for name, sql in spark_tpcds.prepare(server, folder / "tpcds").items() if not tpcds or name in tpcds
    }
    for logger in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        PySparkLogger.getLogger(logger).disabled = True
    answers = {name: on_spark(spark, sql) for name, sql in (queries | standard).items()}
    ordered = [sql for sql in queries if re.search(r"order by [^()]*$", sql)]
    with serve(folder / "data", *local, *server.flags()) as service:
        for table in [folder / "t", folder / "u", *(own.parent for own in (folder / "tpcds").glob("*/part.parquet"))]:
            service.upload(table.name, "", f"&location={table}")
        short, long = compare(service, queries, answers, ordered), compare(service, standard, answers, [])
        check_advice(service, server, folder / "kinds")
    with cluster(2, 1) as scheduler, serve(folder / "cluster", *local, "--cluster", scheduler) as service:
        for name in tables():
            service.upload(name, "", f"&location={folder / name}")
        clustered = compare(service, dict(list(queries.items())[:: ON_CLUSTER_EVERY if tpcds else 1]), answers, ordered)
    print(f"Spark's dialect: short queries {dict(short)}; on a cluster {dict(clustered)}; TPC-DS {dict(long)}")
    assert not any(counts["different"] + counts["unclear"] for counts in (short, long, clustered))
    assert short["same"] >= LEAST_SAME * (short["same"] + short["refused"]) and long["refused"] <= MOST_TPCDS_REFUSED
