"""The service under many clients and many stored jobs."""

import asyncio
import contextlib
import random
import sqlite3
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from benches.measure import Bench, table
from benches.peers import timed
from checks.service import Json, Service, serve

POLLERS, POLLS_EACH, POLL_PAUSE = 100, 150, 0.1
SUBMITTERS, SMALL_JOBS, STORED_JOBS = 50, 1000, 100_000
SMALL = {"from": "small", "aggregate": {"group_by": ["k"], "measures": [{"fn": "count"}]}}


async def poll(url: str, path: str) -> list[float]:
    """On a bare socket, since an HTTP library's own time would swamp the service's."""
    host, port = url.removeprefix("http://").split(":")
    reader, writer = await asyncio.open_connection(host, port)
    times = []
    for _ in range(POLLS_EACH):
        await asyncio.sleep(random.uniform(0, 2 * POLL_PAUSE))
        start = time.perf_counter()
        writer.write(f"GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        head = await reader.readuntil(b"\r\n\r\n")
        body = await reader.readexactly(int(head.split(b"content-length: ")[1].split(b"\r\n")[0]))
        times.append((time.perf_counter() - start) * 1000)
        assert head.startswith(b"HTTP/1.1 200") and b'"status":"running"' in body, body
    writer.close()
    return times


async def poll_together(url: str, path: str) -> list[float]:
    return [own for times in await asyncio.gather(*(poll(url, path) for _ in range(POLLERS))) for own in times]


def while_busy(service: Service) -> list[list[object]]:
    service.upload("hot", "k,v\n" + "".join(f"1,{row}\n" for row in range(40_000)))
    spec = {"from": "hot", "join": {"with": "hot", "on": ["k"], "strategy": "grid"}}
    job = service.call("POST", "/v1/jobs", json=spec).json()
    time.sleep(1)
    times = asyncio.run(poll_together(service.url, job["links"]["self"]))
    start = time.perf_counter()
    service.call("POST", job["links"]["cancel"])
    while any((service.data / "results").iterdir()) or any((service.data / "scratch").iterdir()):
        time.sleep(0.01)
    freed = (time.perf_counter() - start) * 1000
    percentiles = statistics.quantiles(times, n=100)
    polling = f"{POLLERS} clients polling a job that fills both cores ({len(times):,} requests, no errors)"
    return [
        [f"{polling}: median", percentiles[49]],
        ["The same: 99th percentile", percentiles[98]],
        ["From canceling that job until its files are gone", freed],
    ]


def many_small_jobs(service: Service) -> list[object]:
    service.upload("small", "k\n" + "".join(f"{row % 10}\n" for row in range(1000)))
    start = time.perf_counter()
    with ThreadPoolExecutor(SUBMITTERS) as pool:
        jobs: list[Json] = list(pool.map(service.run, [SMALL] * SMALL_JOBS))
    elapsed = time.perf_counter() - start
    assert len({job["id"] for job in jobs}) == SMALL_JOBS
    assert all(job["attempts"] == 1 and job["result"]["rows"] == 10 for job in jobs)
    assert f'unskew_jobs_ended_total{{status="succeeded"}} {SMALL_JOBS}\n' in service.call("GET", "/metrics").text
    return [f"{SMALL_JOBS:,} small jobs from {SUBMITTERS} clients, each run exactly once", elapsed * 1000]


def run(bench: Bench) -> None:
    data = bench.folder / "data"
    with serve(data) as service:
        rows = [*while_busy(service), many_small_jobs(service)]
    columns = "status, spec_json, attempts, created_at, finished_at, warnings_json, summary_json, result_json"
    copy = f"INSERT INTO jobs (id, {columns}) SELECT id || ?, {columns} FROM jobs WHERE seq BETWEEN 2 AND ?"
    with contextlib.closing(sqlite3.connect(data / "unskew.db")) as database, database:
        database.executemany(copy, [(f"_{number}", SMALL_JOBS + 1) for number in range(STORED_JOBS // SMALL_JOBS - 1)])
    with serve(data) as service:
        for query in ("", "?cursor=500", "?status=canceled"):
            seconds = timed(lambda query=query: service.call("GET", f"/v1/jobs{query}"), 20)  # type: ignore[misc]
            rows.append([f"`GET /v1/jobs{query}` with {STORED_JOBS:,} jobs stored", seconds * 1000])
    table("Serving", ["", "ms"], rows)
