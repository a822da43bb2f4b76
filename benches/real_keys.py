"""A Zipf join on keys and rows as they are in practice, by itself and under a group-by."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa

from benches.measure import NO_CACHE, Bench, Timing, geomean, in_turns, table, time_job
from benches.peers import DUCKDB_OPTIONS, own_process, time_once
from checks.service import serve

GROUPS = 300
MIXED = """, n as id, hash(n, 1) % 1000 / 8 as price, (hash(n, 2) % 100000 / 100)::decimal(12, 2) as tax, n % 3 = 0 as paid,
    date '2020-01-01' + (hash(n, 3) % 2000)::int as day, timestamp '2020-01-01' + to_seconds(hash(n, 4) % 100000000) as seen,
    ['NO', 'US', 'CN', 'BR', null][(hash(n, 5) % 5)::int + 1] as land, md5(n::text)[:(hash(n, 6) % 24)::int + 4] as note,
    (hash(n, 7) % 50)::int as items, 'shop ' || hash(n, 8) % 900 as shop"""
MIXED_RIGHT = """, 'Customer#' || key as name, hash(key, 2) % 100000 / 7 as balance, (hash(key, 3) % 25)::int as nation,
    date '2000-01-01' + (hash(key, 4) % 7000)::int as since, md5(key::text)[:12] as code"""
# Each has its key columns, and what the left and the right side have beside those, `v` and `g`.
SHAPES = {
    "UUID text": ({"k": "md5(key::text)::uuid::text"}, ", n as id", ""),
    "two columns": ({"k": "key // 1000", "k2": "'region-' || key % 1000"}, ", n as id", ""),
    "18 mixed columns": ({"k": "(hash(key) >> 1)::bigint"}, MIXED, MIXED_RIGHT),
}


def write_tables(folder: Path, shape: str, rows: int) -> list[Path]:
    draw, (keys, more_left, more_right) = np.random.default_rng(1), SHAPES[shape]
    sides = {
        "l": ((draw.zipf(1.2, rows) - 1) % (rows // 5), f"(hash(n) % 1000)::bigint as v{more_left}"),
        "r": (draw.permutation(rows // 5), f"'group ' || hash(key) % {GROUPS} as g{more_right}"),
    }
    for name, (drawn, columns) in sides.items():
        numbers = duckdb.from_arrow(pa.table({"key": drawn, "n": np.arange(len(drawn))}))
        named = ", ".join(f"{value} as {key}" for key, value in keys.items())
        numbers.select(f"{named}, {columns}").write_parquet(str(folder / f"{name}.parquet"))
    return [folder / f"{name}.parquet" for name in sides]


def sql_of(keys: tuple[str, ...], is_grouped: bool) -> str:
    joined = f"from l join r using ({', '.join(keys)})"
    return f"select g, count(*) as n, sum(v) as m {joined} group by g" if is_grouped else f"select * {joined}"


@cache
def prepared(
    engine: str, keys: tuple[str, ...], is_grouped: bool, left: Path, right: Path, out: Path
) -> Callable[[], object]:
    if engine == "Polars":
        import polars as pl

        query = pl.scan_parquet(left).join(pl.scan_parquet(right), on=keys)
        query = query.group_by("g").agg(n=pl.len(), m=pl.col("v").sum()) if is_grouped else query
        return lambda: query.sink_parquet(out, compression="snappy", statistics=False, maintain_order=False)
    database = duckdb.connect(config={"preserve_insertion_order": False})
    database.sql(f"set enable_progress_bar = false; create view l as from '{left}'; create view r as from '{right}'")
    options = f"format parquet, compression snappy{DUCKDB_OPTIONS[engine]}"
    return lambda: database.sql(f"copy ({sql_of(keys, is_grouped)}) to '{out}' ({options})")


def digest(files: Path) -> object:
    with duckdb.connect() as database:
        database.execute("set enable_progress_bar = false")
        names = sorted(row[0] for row in database.execute(f"describe from '{files}'").fetchall())
        values = ", ".join(f"{name}::{'bigint' if name == 'm' else 'text'}" for name in names)
        return database.execute(f"select count(*), sum(hash({values})) from '{files}'").fetchone()


def on_peer(engine: str, keys: tuple[str, ...], is_grouped: bool, files: list[Path], check: bool) -> Timing:
    timing = Timing(time_once(prepared(engine, keys, is_grouped, *files)), 0, digest(files[-1]) if check else None)
    files[-1].unlink()
    return timing


def one_shape(bench: Bench, shape: str) -> list[dict[str, Timing]]:
    """The join's timings, and those under the group-by."""
    keys, both = tuple(SHAPES[shape][0]), []
    with serve(bench.folder / "data", *NO_CACHE) as service, ExitStack() as stack:
        uploads = [service.upload(path.stem, path) for path in write_tables(bench.folder, shape, bench.rows // 2)]
        files = [
            *(service.data / "datasets" / own["id"] / "data.parquet" for own in uploads),
            bench.folder / "out.parquet",
        ]
        names = [name for name in (*DUCKDB_OPTIONS, "Polars") if name not in bench.without]
        processes = {name: stack.enter_context(own_process()) for name in names}

        def time(engine: str, is_grouped: bool, _number: int, check: bool) -> Timing:
            if engine == "auto":
                return time_job(
                    service, {"sql": sql_of(keys, is_grouped)}, check, lambda own: digest(own / "*.parquet")
                )
            return processes[engine].submit(on_peer, engine, keys, is_grouped, files, check).result()

        for is_grouped in (False, True):
            both.append(in_turns({name: partial(time, name, is_grouped) for name in ("auto", *names)}, bench.runs + 1))
            assert len({timing.checksum for timing in both[-1].values()}) == 1, f"the results of {shape} differ"
    shutil.rmtree(bench.folder / "data")
    return both


def run(bench: Bench) -> None:
    results = {shape: one_shape(bench, shape) for shape in SHAPES}
    for index, title in enumerate(("The join", "The join under a group-by")):
        timings = {shape: both[index] for shape, both in results.items()}
        engines = list(next(iter(timings.values())))
        rows: list[list[object]] = []
        for shape, own in timings.items():
            first = own["auto"].run["steps"][0]
            rows.append(
                [
                    shape,
                    *(timing.seconds for timing in own.values()),
                    first["strategy"],
                    first["imbalance"],
                    own["auto"].run["profile_ms"],
                ]
            )
        rows.append(
            ["geometric mean", *(geomean(own[engine].seconds for own in timings.values()) for engine in engines)]
        )
        table(f"{title}: wall time, s", ["", *engines, "auto picks", "imbalance", "profiling, ms"], rows)
