"""Runs seeded random SQL on unskew and on DuckDB, and fails if any rows differ."""

import argparse
import math
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import requests

from checks import random_joins, random_skew, random_sql
from checks.service import Service, cluster, serve

FILES = 3
# One query in so many joins a snowflake of tables.
SNOWFLAKE_INTERVAL = 7
# A refusal is no wrong answer, but a check that was mostly refused would show little.
MOST_REFUSED = 0.02

Row = tuple[Any, ...]


def load(service: Service, database: duckdb.DuckDBPyConnection, folder: Path, seed: int) -> None:
    """Each table is several files, so that every scan has several tasks."""
    for name, rows in (random_sql.tables(seed) | random_skew.tables(seed) | random_joins.tables(seed)).items():
        (folder / name).mkdir(parents=True)
        size = rows.num_rows // FILES
        for part in range(FILES):
            pq.write_table(rows.slice(part * size, size), folder / name / f"part-{part}.parquet")
        service.upload(name, "", f"&location={folder / name}")
        database.from_arrow(rows).create(name)


def rows_of(table: pa.Table) -> list[Row]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def sort_key(row: Row) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, float):
            return f"{round(value, 6) + 0.0:.11e}"
        return f"{value:.2f}" if isinstance(value, Decimal) else value

    return repr([plain(Decimal(value) if type(value) is int else value) for value in row])


def same_value(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, float) and isinstance(theirs, float):
        return math.isclose(ours, theirs, rel_tol=1e-9, abs_tol=1e-12) or (math.isnan(ours) and math.isnan(theirs))
    return bool(ours == theirs)


def difference(ours: list[Row], theirs: list[Row], is_ordered: bool) -> str | None:
    if not is_ordered:
        ours, theirs = sorted(ours, key=sort_key), sorted(theirs, key=sort_key)
    for row, other in zip(ours, theirs, strict=False):
        if not all(same_value(*pair) for pair in zip(row, other, strict=True)):
            return f"{row}, but {other} in DuckDB ({len(ours)} and {len(theirs)} rows)"
    return None if len(ours) == len(theirs) else f"{len(ours)} rows, but {len(theirs)} in DuckDB"


def check(service: Service, database: duckdb.DuckDBPyConnection, seed: int, number: int, used: list[str]) -> str:
    """Adds the kind and strategy of each step to `used`."""
    is_skewed = number % 2 == 1
    generator: random_sql.Generator | random_joins.Generator
    if number % SNOWFLAKE_INTERVAL == 0:
        generator = random_joins.Generator(f"{seed} {number}")
    else:
        generator = (random_skew if is_skewed else random_sql).Generator(f"{seed} {number}")
    query = generator.select(depth=2)
    spec = {
        "sql": query.sql.replace(random_sql.WHOLE_DIVISION, "/"),
        "partitions": generator.draw.choice([3, 8, 30] if is_skewed else [1, 3, 8]),
        "strategy": generator.draw.choice(["auto"] * (9 if is_skewed else 2) + ["none"]),
        "broadcast_limit": generator.draw.choice([0, 1 << 20]),
    }

    def told(outcome: str, detail: str) -> str:
        print(f"query {number} {outcome}: {detail[:400]}\n  {spec}", flush=True)
        return outcome

    try:
        expected = database.cursor().sql(query.sql.replace(random_sql.WHOLE_DIVISION, "//")).to_arrow_table()
    except duckdb.Error as error:
        return told("unanswered by DuckDB", str(error))
    submitted = requests.post(f"{service.url}/v1/jobs", json=spec, timeout=600)
    if submitted.status_code == 422:
        return told("refused", submitted.json()["detail"])
    job = service.wait(submitted.json())
    if job["status"] != "succeeded":
        return told("failed", job["error"]["detail"])
    result = pa.ipc.open_stream(service.call("GET", job["links"]["result"] + "?format=arrow").content).read_all()
    used.extend(f"{step['step']} {step['strategy']}" for step in job["summary"]["steps"])
    service.call("DELETE", job["links"]["self"])
    differs = difference(rows_of(result), rows_of(expected), query.is_ordered)
    return told("different", differs) if differs else "same" if result.num_rows else "same, and empty"


def run(engine: str, seed: int, numbers: range) -> bool:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "tables").mkdir()
        flags = ["--cluster", stack.enter_context(cluster(executors=2, slots=2))] if engine == "cluster" else []
        service = stack.enter_context(serve(folder / "data", "--allow-root", str(folder / "tables"), *flags))
        database = stack.enter_context(duckdb.connect(config={"threads": 1}))
        load(service, database, folder / "tables", seed)
        used: list[str] = []
        with ThreadPoolExecutor(2) as pool:
            outcomes = Counter(pool.map(lambda number: check(service, database, seed, number, used), numbers))
    print(f"{engine}, seed {seed}: " + ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common()))
    print("  steps: " + ", ".join(f"{count} {step}" for step, count in sorted(Counter(used).items())))
    assert len(numbers) < 40 or {"window ranges", "join ranges"} <= set(used), "the fixes were not chosen"
    unchecked = outcomes["refused"] + outcomes["unanswered by DuckDB"]
    return not outcomes["different"] and not outcomes["failed"] and unchecked <= MOST_REFUSED * len(numbers) + 1


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m checks.differential", description=__doc__)
    parser.add_argument("--embedded", type=int, default=150, help="how many queries to run in the service itself")
    parser.add_argument("--cluster", type=int, default=40, help="how many to run on two executors")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--first", type=int, default=0, help="the number of the first query, to run one again")
    arguments = parser.parse_args()
    counts = {"embedded": arguments.embedded, "cluster": arguments.cluster}
    numbers = {engine: range(arguments.first, arguments.first + count) for engine, count in counts.items() if count}
    passed = [run(engine, arguments.seed, own) for engine, own in numbers.items()]
    raise SystemExit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
