"""Each kind of skew beyond a hot join key: here against `none` and DuckDB's rows, and on Spark against its own text."""

import shutil
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benches.measure import Bench, Contender, Timing, checksum, in_turns, table, time_job
from benches.spark_advice import SCALED, SLOTS, Meter, write
from checks import local_spark
from checks.service import Service, serve

GROUP_ROWS = 16 * 1024
BY_TIME = "over (partition by k order by t"
KINDS = {
    "rank, ntile": f"select id, rank() {BY_TIME}) as a, ntile(10) {BY_TIME}) as b from e",
    "running sum": f"select id, sum(v) {BY_TIME}) as a from e",
    "lag, lead": f"select id, lag(v) {BY_TIME}) as a, lead(v) {BY_TIME}) as b from e",
    "last value, ignoring nulls": f"select id, last_value(rare) ignore nulls {BY_TIME}) as a from e",
    "ROWS frame": f"select id, sum(v) {BY_TIME} rows 10 preceding) as a from e",
    "RANGE frame": f"select id, sum(v) {BY_TIME} range 100 preceding) as a from e",
    "no PARTITION BY": "select id, row_number() over (order by t) as a from e",
    "sessions": f"""select id, sum(is_new) {BY_TIME}) as a
        from (select id, k, t, case when t - lag(t) {BY_TIME}) > 3 then 1 else 0 end as is_new from e) gaps""",
    "band join on a key": "select id, w from e join r on e.k = r.k and t between low and high",
    "range join": "select id, w from e join r on t between low and high",
    "OR join": "select id, w from e join r on t = low or v = w",
    "NOT IN": "select id from e where k not in (select v + 1 from e where rare is null)",
    "ROLLUP, distinct": "select k, few, count(distinct v) as a from e group by rollup (k, few)",
    "global distinct": "select count(distinct v) as a, count(*) as b from e",
    "two global distincts": "select count(distinct v) as a, count(distinct t) as b from e",
    "median": "select k, median(v) as m from e group by k",
    "heavy rows": "select id, length(note) + w as a from notes join heads on author = head",
    "sort": "select id, k from e order by k",
}
WRITE = "insert overwrite table written partition (few) select id, t, v, few from e distribute by few"


def write_tables(folder: Path, rows: int) -> dict[str, Path]:
    """Key 0 has 60% of `e` and of the spans in `r`, and one author 60% of the bytes of `notes`, in 0.1% of its rows."""
    draw, ids, spans = np.random.default_rng(1), np.arange(rows), rows // 1000

    def keys(count: int, others: int) -> np.ndarray:
        return np.where(draw.random(count) < 0.6, 0, draw.integers(1, others, count))

    values, lows, is_heavy = draw.integers(0, rows, rows), draw.integers(0, rows, spans), ids % 1000 == 0
    notes = [draw.bytes(16_000).hex() if heavy else "a" for heavy in is_heavy]
    rare = pa.array(values, mask=draw.random(rows) < 0.99)
    tables = {
        "e": {
            "id": ids,
            "k": keys(rows, rows // 100),
            "t": draw.permutation(rows),
            "v": values,
            "rare": rare,
            "few": keys(rows, 30),
        },
        "r": {
            "k": keys(spans, rows // 100),
            "low": lows,
            "high": lows + draw.integers(0, 2000, spans),
            "w": draw.integers(0, rows, spans),
        },
        "notes": {"id": ids, "author": np.where(is_heavy, 0, ids // 5), "note": notes},
        "heads": {"head": ids[: rows // 5], "w": values[: rows // 5]},
    }
    folder.mkdir()
    for name, columns in tables.items():
        pq.write_table(pa.table(columns), folder / f"{name}.parquet", row_group_size=GROUP_ROWS)
    return {name: folder / f"{name}.parquet" for name in tables}


def timed(service: Service, sql: str, strategies: list[str], runs: int) -> dict[str, Timing]:
    def contender(strategy: str) -> Contender:
        spec = {"sql": sql, "strategy": strategy, "partitions": SLOTS, "broadcast_limit": 0}
        return lambda _, check: time_job(service, spec, check)

    return in_turns({strategy: contender(strategy) for strategy in strategies}, runs + 1)


def here(bench: Bench) -> None:
    results, out = [], bench.folder / "duckdb.parquet"
    for rows, strategies, runs in ((bench.rows // 10, ["none", "auto"], bench.runs), (bench.rows, ["auto"], 1)):
        with serve(bench.folder / f"data{rows}") as service, duckdb.connect() as database:
            for name, path in write_tables(bench.folder / str(rows), rows).items():
                service.upload(name, path)
                database.execute(f"create view {name} as from '{path}'")
            results.append({kind: timed(service, sql, strategies, runs) for kind, sql in KINDS.items()})
            for kind, sql in KINDS.items() if "none" in strategies else []:
                database.execute(f"copy ({sql.replace(') ignore nulls', ' ignore nulls)')}) to '{out}'")
                assert {timing.checksum for timing in results[0][kind].values()} == {checksum(out)}, kind

    def row(kind: str) -> list[object]:
        plain, fixed, larger = results[0][kind]["none"], results[0][kind]["auto"], results[1][kind]["auto"]
        before, after = (max(step["imbalance"] for step in own.run["steps"]) for own in (plain, fixed))
        slowest = [plain.slowest_ms, fixed.slowest_ms, (fixed.slowest_ms or 0) / (plain.slowest_ms or 1)]
        return [
            kind,
            fixed.step["strategy"],
            before,
            after,
            *slowest,
            plain.seconds,
            fixed.seconds,
            larger.seconds / fixed.seconds,
        ]

    header = [
        "",
        "fix",
        "imbalance, none",
        "auto",
        "slowest ms, none",
        "auto",
        "ratio",
        "wall s, none",
        "auto",
        "ten times the rows",
    ]
    table(f"{bench.rows // 10:,} rows", header, map(row, KINDS))


def on_spark(bench: Bench) -> None:
    rows, out = [], bench.folder / "out"
    with (
        local_spark.connect_server(bench.folder, SLOTS, "5g", SCALED) as server,
        serve(bench.folder / "data", *server.flags()) as service,
    ):
        spark, meter = server.session, Meter(server)
        for name, path in write_tables(bench.folder / "tables", bench.rows // 10).items():
            server.add_table(name, path)
        spark.sql(
            f"create table written (id long, t long, v long, few long) using parquet partitioned by (few) location '{out}'"
        )

        def run(sql: str, settings: dict[str, str]) -> tuple[float, float, object]:
            """The second of two runs, as the first compiles its code."""
            result: object
            for _ in range(2):
                if sql.startswith("insert"):
                    shutil.rmtree(out, ignore_errors=True)
                    with local_spark.under(spark, settings):
                        meter.read()
                        spark.sql(sql)
                    cost, result = meter.read(), spark.sql("select count(*), sum(hash(*)) from written").collect()
                else:
                    cost, result = write(server, meter, sql, settings, out)
            return cost.slowest, cost.work, result

        for kind, sql in {**KINDS, "write": WRITE}.items():
            job = service.run({"engine": "spark", "sql": sql, "dry_run": True, "broadcast_limit": 0})
            advice, steps = service.report(job, "advice"), job["summary"]["steps"]
            before = after = run(sql, {})
            if advice["diff"] or advice["settings"]:
                after = run(advice["sql"], advice["settings"])
            assert before[2] == after[2], f"the results of {kind} differ"
            fix = f"{advice['steps'][-1]['action']}, {steps[-1]['strategy']}" if steps else "no step"
            rows.append([kind, fix, before[0], after[0], after[0] / before[0], before[1], after[1]])
    table(
        "On Spark",
        ["", "advice", "slowest task s, as written", "advised", "ratio", "work s, as written", "advised"],
        rows,
    )
