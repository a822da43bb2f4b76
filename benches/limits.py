"""Small inputs that could take much memory or time, each on a fresh service with a 256 MiB limit."""

import http.client
import io
import json
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import requests

from benches.measure import Bench, child_processes, holds_memory, peak_mib, resident_mib, table, time_job
from checks.service import WAIT, Json, Service, serve

# Prepares the service, and gives the part that is timed, which tells its outcome.
Case = Callable[[Service], Callable[[], str]]


def described(problem: Json) -> str:
    return f"{problem['status']} `{problem['code']}`" if problem else "succeeds"


def outcome(response: requests.Response) -> str:
    answer: Json = response.json()
    assert answer.get("status") not in ("queued", "running"), answer
    return described(answer.get("error") if response.ok else answer)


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


def beside_another_job(sql: str, dialect: str = "spark") -> Case:
    """The table `w` has 70,000 rows of one key. An ordinary job runs again and again meanwhile, and must succeed."""

    def prepare(service: Service) -> Callable[[], str]:
        service.upload("w", "id,k\n" + "".join(f"{row},1\n" for row in range(70_000)))
        service.upload("one", "id,k\n1,1\n")

        def run() -> str:
            spec = {"sql": sql} | ({"dialect": dialect} if dialect == "spark" else {})
            with ThreadPoolExecutor(1) as pool:
                answer = pool.submit(service.finish, spec)
                while not answer.done():
                    service.run({"sql": "select k, count(distinct id) from w group by k"})
            return described(answer.result()["error"])

        return run

    return prepare


def chained_ctes(links: int, link: str, clause: str = "") -> str:
    ctes = "".join(f", c{at + 1} as (select id, {link} x from c{at} {clause})" for at in range(links))
    return f"with c0 as (select id, k x from one){ctes} select x, count(*) from c{links} where x > 0 group by x"


LONG_QUERIES: dict[str, tuple[Callable[[int], str], int]] = {
    "Unused CTEs": (lambda size: f"with {','.join(f'c{at} as(select 1)' for at in range(size))} select 1", 6000),
    "A chain of CTEs": (lambda size: chained_ctes(size, "x + 1"), 250),
    "A chain of CTEs that each use a column twice": (lambda size: chained_ctes(size, "coalesce(x, id)"), 100),
    "A chain of CTEs that each filter": (lambda size: chained_ctes(size, "x + x % 7", "where x <> 900"), 100),
    "A chain of CTEs that each group": (lambda size: chained_ctes(size, "max(x) + 1", "group by id"), 100),
    "Nested `CASE`s": (lambda size: f"select {'case when id = 2 then k else ' * size}0{' end' * size} from one", 250),
    "Computed columns": (lambda size: f"select {','.join(f'id + {at} c{at}' for at in range(size))} from one", 3000),
}
ENDLESS_QUERIES = {
    "A join whose condition never holds": "select count(*) from w a join w b on a.k = b.k and a.id * b.id % 7 = 8",
    "A window over long frames": "select median(id) over (order by id rows between 1 following and unbounded following) from w",
}
ENDLESS_PLANNING = "select levenshtein(repeat('a', 3000000), repeat('b', 3000000))"
LISTS = "(select k, collect_list(id) a from w group by k)"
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
    "A group's list, joined back to its 70,000 rows": beside_another_job(
        f"select sum(size(a) + id) from w join {LISTS} using (k)"
    ),
    "The same list as a window": beside_another_job("select collect_list(id) over (partition by k) from w"),
    "The same list, exploded and kept": beside_another_job(f"select explode(a), a from {LISTS}"),
    "8,000 rows joined to one text of 200 KB": beside_another_job(
        "select id, s from w join (select k, repeat('x', 200000 + k) s from one) using (k) where id < 8000"
    ),
    "A text of 30,000 words, split, exploded and kept": beside_another_job(
        "select explode(split(s, ' ')), s from (select repeat('ab ', 30000 + k) s from one)"
    ),
    "A lambda that reads its own list of 15,000 items": beside_another_job(
        "select transform(a, x -> x + size(a)) from (select collect_list(id) a from w where id < 15000)"
    ),
    "A window's `string_agg`": beside_another_job(
        "select string_agg(cast(id as varchar), ',') over (partition by k) from w", "default"
    ),
    **{f"{name}: {size:,}": beside_another_job(sql(size)) for name, (sql, size) in LONG_QUERIES.items()},
}


def measure(folder: Path, case: Case) -> list[object]:
    (folder / "registered").mkdir(parents=True)
    with serve(folder / "data", "--memory-limit", "256MiB", "--allow-root", str(folder / "registered")) as service:
        timed = case(service)
        start, peak = time.perf_counter(), 0.0
        with ThreadPoolExecutor(1) as pool:
            told = pool.submit(timed)
            # A process that is killed leaves no record of its peak.
            while not told.done():
                peak = max(peak, resident_mib(service.pid))
                time.sleep(0.001)
        return [told.result(), time.perf_counter() - start, max(peak, peak_mib(service.pid))]


def growth(folder: Path) -> None:
    with serve(folder) as service:
        service.upload("one", "id,k\n1,1\n")

        def seconds(sql: str) -> float:
            return min(time_job(service, {"sql": sql, "dialect": "spark"}, False).seconds for _ in range(3))

        times = {
            name: (size, seconds(sql(size // 2)), seconds(sql(size))) for name, (sql, size) in LONG_QUERIES.items()
        }
    rows = [[name, size, half, whole, whole / half] for name, (size, half, whole) in times.items()]
    table("Long queries", ["", "number", "s for half as many", "s", "ratio"], rows)


def seconds_until_freed(service: Service, stop: Callable[[], object]) -> float:
    """From `stop` until the process that was at work has ended, which frees its CPU and memory."""
    busy = child_processes(service.pid)
    assert busy, "nothing is running"
    start = time.perf_counter()
    stop()
    while any(map(holds_memory, busy)):
        time.sleep(0.001)
    return time.perf_counter() - start


def stopping(folder: Path) -> None:
    rows: list[list[object]] = []
    for name, sql in ENDLESS_QUERIES.items():
        with serve(folder / name, "--max-output-rows", str(10**12)) as service:
            service.upload("w", "id,k\n" + "".join(f"{row},1\n" for row in range(300_000)))
            job = service.call("POST", "/v1/jobs", json={"sql": sql}).json()
            time.sleep(2)
            assert service.report(job, "self")["status"] == "running", service.report(job, "self")
            rows.append([name, seconds_until_freed(service, partial(service.call, "POST", job["links"]["cancel"]))])
    with serve(folder / "planning") as service:
        client = http.client.HTTPConnection(service.url.removeprefix("http://"))
        client.request("POST", "/v1/jobs", json.dumps({"sql": ENDLESS_PLANNING}), {"Content-Type": "application/json"})
        time.sleep(1)
        rows.append(["Planning, when the client hangs up", seconds_until_freed(service, client.close)])
    table("Canceling", ["", "s until the process has ended"], rows)


def run(bench: Bench) -> None:
    rows = [[name, *measure(bench.folder / str(at), case)] for at, (name, case) in enumerate(CASES.items())]
    table("Small inputs under `--memory-limit 256MiB`", ["", "Outcome", "s", "peak MiB, all processes"], rows)
    growth(bench.folder / "growth")
    stopping(bench.folder / "stopping")
