"""Large files to Parquet."""

import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.orc

from benches.measure import Bench, peak_mib, table
from benches.peers import own_process, timed
from checks.service import serve

# About 100 bytes a row.
ROWS = """
select range as id, (hash(range) % 2000000)::bigint as customer, (hash(range, 1) % 1000000) / 100 as amount,
    date '2020-01-01' + (hash(range, 2) % 2000)::int as day,
    timestamp '2020-01-01' + to_seconds(hash(range, 3) % 100000000) as seen,
    ['NO', 'US', 'CN', 'BR', null][(hash(range, 4) % 5)::int + 1] as country,
    md5(range::text)[:24] || if(range % 10 = 0, ', "late"', '') as note, range % 3 = 0 as paid
from range({})
"""


def on_duckdb(source: Path, runs: int) -> tuple[float, float]:
    copy = f"copy (from '{source}') to '{source}.parquet' (format parquet, compression snappy)"
    return timed(lambda: duckdb.connect().execute(f"set enable_progress_bar = false; {copy}"), runs), peak_mib()


def ingest(path: Path) -> tuple[float, float]:
    """The seconds, and the peak MiB."""
    with tempfile.TemporaryDirectory(dir=path.parent) as data, serve(Path(data)) as service:
        start = time.perf_counter()
        upload = ["curl", "--fail", "-sS", "-X", "POST", "-T", str(path), f"{service.url}/v1/datasets?name=t"]
        subprocess.run(upload, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start, peak_mib(service.pid)


def write(path: Path, kind: str, rows: int) -> None:
    table_of_rows = duckdb.connect().sql(ROWS.format(rows))
    assert table_of_rows is not None
    batches = table_of_rows.to_arrow_reader()
    with ExitStack() as stack:
        if kind == "ORC":
            writer = stack.enter_context(pyarrow.orc.ORCWriter(path, compression="zstd"))
        else:
            stream = stack.enter_context(pa.CompressedOutputStream(str(path), kind.split()[-1]))
            writer = stack.enter_context(pyarrow.csv.CSVWriter(stream, batches.schema))
        for batch in batches:
            writer.write(pa.table(batch))


def growth(bench: Bench) -> None:
    rows, path = [], bench.folder / "file"
    for kind, most in (("ORC", bench.rows * 2), ("CSV, zstd", bench.rows), ("CSV, bz2", bench.rows // 5)):
        figures = []
        for count in (most // 16, most // 4, most):
            write(path, kind, count)
            figures.append(ingest(path))
        rows.append([kind, most, *(seconds for seconds, _ in figures), *(peak for _, peak in figures)])
    header = [f"{share}, {unit}" for unit in ("s", "peak MiB") for share in ("1/16", "1/4", "all")]
    table("Ingest as the rows grow", ["", "rows", *header], rows)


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
        rows.append([name, *ingest(path)])
    table(f"{size / 1e9:.2f} GB of CSV to Parquet; unskew's time includes the upload", ["", "s", "peak MiB"], rows)
