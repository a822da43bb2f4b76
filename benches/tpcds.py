"""TPC-DS on so little data that overhead is all."""

import statistics
from functools import partial
from pathlib import Path

import duckdb

from benches.measure import NO_CACHE, Bench, Timing, geomean, in_turns, table, time_job
from benches.peers import time_once
from checks import tpcds
from checks.service import Service, serve

SCALE = 0.05
SLOWEST_SHOWN = 5


def one_query(service: Service, database: duckdb.DuckDBPyConnection, sql: str, out: Path, runs: int) -> list[float]:
    """Our seconds and DuckDB's."""
    copy = partial(database.execute, f"copy ({sql}) to '{out}' (format parquet, compression snappy)")
    contenders = {
        "unskew": lambda *_: time_job(service, {"sql": sql}, False),
        "DuckDB": lambda *_: Timing(time_once(copy), 0, None),
    }
    timings = in_turns(contenders, runs + 1)
    assert [(timings["unskew"].run["rows"],)] == database.sql(f"select count(*) from '{out}'").fetchall(), sql
    return [timing.seconds for timing in timings.values()]


def run(bench: Bench) -> None:
    queries, database, rows, refused = tpcds.generate(bench.folder / "tables", SCALE), duckdb.connect(), {}, []
    with serve(bench.folder / "data", *NO_CACHE) as service:
        for file in (bench.folder / "tables").iterdir():
            stored = service.data / "datasets" / service.upload(file.stem, file)["id"]
            database.execute(f"create view {file.stem} as from '{stored}/data.parquet'")
        for name, text in queries.items():
            sql = text.strip().removesuffix(";")
            if service.accepts({"sql": sql, "dry_run": True}):
                rows[name] = one_query(service, database, sql, bench.folder / "peer.parquet", bench.runs)
            else:
                refused.append(name)
    ratios = {name: ours / theirs for name, (ours, theirs) in rows.items()}
    shown = [[name, *rows[name], ratios[name]] for name in sorted(ratios, key=ratios.__getitem__)[::-1][:SLOWEST_SHOWN]]
    columns = [*zip(*rows.values(), strict=True), ratios.values()]
    summaries = [[name, *map(of, columns)] for name, of in (("median", statistics.median), ("geometric mean", geomean))]
    title = f"TPC-DS at scale {SCALE}: {len(rows)} queries. Refused: {', '.join(refused) or 'none'}"
    table(title, ["", "unskew, s", "DuckDB, s", "ratio"], [*summaries, *shown])
