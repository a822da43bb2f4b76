"""Small inputs that could take much memory or time, each on a fresh service with a 256 MiB limit."""

import io
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import requests

from benches.measure import Bench, peak_mib, table
from checks.service import WAIT, Json, Service, serve

# Prepares the service, and gives the part that is timed, which tells its outcome.
Case = Callable[[Service], Callable[[], str]]


def outcome(response: requests.Response) -> str:
    answer: Json = response.json()
    problem = answer.get("error") if response.ok else answer
    return f"{problem['status']} `{problem['code']}`" if problem else "succeeds"


def upload(body: Callable[[], bytes]) -> Case:
    def prepare(service: Service) -> Callable[[], str]:
        data = body()
        return lambda: outcome(requests.post(f"{service.url}/v1/datasets?name=t", data=data, timeout=600))

    return prepare


def jobs(rows: Callable[[], bytes], spec: Json, count: int = 1) -> Case:
    def prepare(service: Service) -> Callable[[], str]:
        service.call("POST", "/v1/datasets?name=t", data=rows())

        def one(_: int) -> str:
            return outcome(requests.post(f"{service.url}/v1/jobs", json=spec, headers=WAIT, timeout=600))

        return lambda: ", ".join(set(ThreadPoolExecutor(count).map(one, range(count))))

    return prepare


def parquet(column: pa.Array) -> bytes:
    file = io.BytesIO()
    pq.write_table(pa.table({"v": column}), file, compression="zstd", store_schema=False)
    return file.getvalue()


def nested(depth: int) -> bytes:
    column = pa.array([1])
    for _ in range(depth):
        column = pa.StructArray.from_arrays([column], ["s"])
    return parquet(column)


def wide(columns: int) -> bytes:
    return "\n".join(",".join(f"{prefix}{at}" for at in range(columns)) for prefix in ("c", "", "")).encode()


def repeated_megabyte() -> bytes:
    return parquet(pa.DictionaryArray.from_arrays(np.zeros(4000, np.int32), ["x" * 2**20]))


def long_list() -> bytes:
    return parquet(pa.ListArray.from_arrays([0, 50_000_000], np.zeros(50_000_000, np.int64)))


def wide_rows() -> bytes:
    rows = (f"{row},{row % 2 * row},x{os.urandom(10_000).hex()}\n" for row in range(20_000))
    return ("id,k,text\n" + "".join(rows)).encode()


def chain(column: str, link: str) -> Case:
    links = "".join(f", c{at + 1} as (select {link} x from c{at})" for at in range(30))
    sql = f"with c0 as (select {column} x from t){links} select * from c30 where x > '0'"
    return jobs(lambda: b"k,s\n1,a\n", {"sql": sql})


def markers(service: Service) -> Callable[[], str]:
    root = service.data.parent / "registered"
    for part in range(100):
        folder = root / f"day={part}"
        folder.mkdir()
        (folder / "part-0.parquet").write_bytes(parquet(pa.array([1])))
        for marker in range(2500):
            (folder / f"_started_{marker}").touch()
    return lambda: f"{service.upload('t', '', f'&location={root}')['rows']} files read"


SELF_JOIN = {"from": "t", "join": {"with": "t", "on": [{"left": "k", "right": "id"}]}}
CASES: dict[str, Case] = {
    "Parquet with a struct 61 deep": upload(lambda: nested(61)),
    "The same, 300 deep": upload(lambda: nested(300)),
    "CSV of 5,000 columns and 2 rows": upload(lambda: wide(5000)),
    "CSV of 10,000 columns and 2 rows": upload(lambda: wide(10_000)),
    "30 CTEs that each take `x + x`": chain("k", "x + x"),
    "The same with `concat(x, x)`": chain("s", "concat(x, x)"),
    "One column with 20 million blank lines": upload(lambda: b"k\n1\n" + b"\n" * 20_000_000 + b"2\n"),
    "JSON Lines with 10,001 fields": upload(lambda: "".join(f'{{"f{at}": 1}}\n' for at in range(10_001)).encode()),
    "A 17 MiB value in Parquet": upload(lambda: parquet(pa.array(["x" * 17 * 2**20]))),
    "Parquet that repeats a 1 MiB value 4,000 times": upload(repeated_megabyte),
    "Parquet with a list of 50 million zeros": upload(long_list),
    "Two self-joins at once, of 20,000 rows of 20 KB": jobs(wide_rows, SELF_JOIN, count=2),
    "A folder of 100 files and 250,000 markers": markers,
}


def measure(folder: Path, case: Case) -> list[object]:
    (folder / "registered").mkdir(parents=True)
    with serve(folder / "data", "--memory-limit", "256MiB", "--allow-root", str(folder / "registered")) as service:
        timed = case(service)
        start = time.perf_counter()
        told = timed()
        return [told, time.perf_counter() - start, peak_mib(service.pid)]


def run(bench: Bench) -> None:
    rows = [[name, *measure(bench.folder / str(at), case)] for at, (name, case) in enumerate(CASES.items())]
    table("Small inputs under `--memory-limit 256MiB`", ["", "Outcome", "s", "peak MiB"], rows)
