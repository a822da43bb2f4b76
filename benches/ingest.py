"""A large CSV file to Parquet."""

import subprocess
import time
from pathlib import Path

import duckdb

from benches.measure import Bench, peak_mib, table
from benches.peers import own_process, timed
from checks.service import serve

# About 100 bytes a row.
ROWS = """
select range as id, hash(range) % 2000000 as customer, (hash(range, 1) % 1000000) / 100 as amount,
    date '2020-01-01' + (hash(range, 2) % 2000)::int as day,
    timestamp '2020-01-01' + to_seconds(hash(range, 3) % 100000000) as seen,
    ['NO', 'US', 'CN', 'BR', null][(hash(range, 4) % 5)::int + 1] as country,
    md5(range::text)[:24] || if(range % 10 = 0, ', "late"', '') as note, range % 3 = 0 as paid
from range({})
"""


def on_duckdb(source: Path, runs: int) -> tuple[float, float]:
    copy = f"copy (from '{source}') to '{source}.parquet' (format parquet, compression snappy)"
    return timed(lambda: duckdb.connect().execute(f"set enable_progress_bar = false; {copy}"), runs), peak_mib()


def run(bench: Bench) -> None:
    plain, late, rows = bench.folder / "plain.csv", bench.folder / "late.csv", []
    duckdb.execute(f"set enable_progress_bar = false; copy ({ROWS.format(bench.rows * 23 // 10)}) to '{plain}'")
    size = plain.stat().st_size
    with own_process() as process:
        rows.append(["DuckDB", *process.submit(on_duckdb, plain, 1).result()])
    for name, path in (("unskew", plain), ("unskew, with a type that changes in the last row", late)):
        if path == late:
            with plain.rename(late).open("a") as file:
                file.write("0,0.5,1,2020-01-01,2020-01-01 00:00:00,NO,x,true\n")
        with serve(bench.folder / path.stem) as service:
            start = time.perf_counter()
            upload = ["curl", "--fail", "-sS", "-X", "POST", "-T", str(path), f"{service.url}/v1/datasets?name=t"]
            subprocess.run(upload, check=True, stdout=subprocess.DEVNULL)
            rows.append([name, time.perf_counter() - start, peak_mib(service.pid)])
    table(f"{size / 1e9:.2f} GB of CSV to Parquet; unskew's time includes the upload", ["", "s", "peak MiB"], rows)
