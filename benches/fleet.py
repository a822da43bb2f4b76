"""Many nights of many jobs, read from a stand-in for a History Server. The logs are copies of one that Spark wrote."""

import io
import json
import multiprocessing
import statistics
import string
import time
import zipfile
from collections.abc import Callable
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import pyarrow as pa

from benches.event_logs import many_queries, seed_log
from benches.measure import Bench, peak_mib, table
from checks.service import Service, free_port, serve

APPLICATIONS = 200
RUNS = [2_000, 20_000]
QUERIES_PER_RUN = 5
DAY_MS = 86_400_000


def name_of(application: int) -> str:
    return f"job-{string.ascii_lowercase[application // 26]}{string.ascii_lowercase[application % 26]}"


def history_server(lines: list[str], runs: int, port: int, downloads: Any) -> None:
    """A run's log is two zstd frames: one of its own with its name and start, and one that all runs share."""
    start = next(index for index, line in enumerate(lines) if "SparkListenerApplicationStart" in line[:50])
    event = json.loads(lines[start])
    shared = pa.compress("".join(lines[start + 1 :]).encode(), "zstd", asbytes=True)
    before = pa.compress("".join(lines[:start]).encode(), "zstd", asbytes=True)

    def log(run: int) -> bytes:
        own = {"App Name": f"{name_of(run % APPLICATIONS)}-{run}", "App ID": f"app-{run}"}
        line = json.dumps(
            {**event, **own, "Timestamp": event["Timestamp"] - (runs - run) // APPLICATIONS}, separators=(",", ":")
        )
        body = io.BytesIO()
        with zipfile.ZipFile(body, "w") as archive:
            archive.writestr(
                f"app-{run}.zstd", before + pa.compress(f"{line}\n".encode(), "zstd", asbytes=True) + shared
            )
        return body.getvalue()

    def listed(query: dict[str, str]) -> bytes:
        last = runs - 1 if query["status"] == "completed" else -1
        if bound := query.get("maxEndDate"):
            last = round(datetime.fromisoformat(bound.replace("GMT", "+00:00")).timestamp() * 1000) // DAY_MS
        page = islice(range(last, -1, -1), int(query.get("limit", runs)))
        attempts = ((run, {"completed": True, "endTimeEpoch": run * DAY_MS}) for run in page)
        return json.dumps([{"id": str(run), "attempts": [attempt]} for run, attempt in attempts]).encode()

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            url = urlsplit(self.path)
            is_download = url.path.endswith("/logs")
            body = log(int(url.path.split("/")[-2])) if is_download else listed(dict(parse_qsl(url.query)))
            with downloads.get_lock():
                downloads.value += is_download
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()


def source_of(service: Service) -> Any:
    return service.call("GET", "/v1/sources").json()["items"][0]


def seconds_of(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def measure(folder: Path, lines: list[str], runs: int) -> list[object]:
    port, downloads = free_port(), multiprocessing.Value("i", 0)
    server = multiprocessing.Process(target=history_server, args=(lines, runs, port, downloads), daemon=True)
    server.start()
    time.sleep(1)
    with serve(folder / f"data-{runs}", "--history", f"http://127.0.0.1:{port}", "--poll", "200ms") as service:
        start = time.perf_counter()
        while source_of(service)["status"] == "starting":
            time.sleep(0.25)
        seconds, peak = time.perf_counter() - start, peak_mib(service.pid)
        ranking = service.call("GET", "/v1/applications?limit=1000").json()["items"]
        assert [own["runs"] for own in ranking] == [runs // APPLICATIONS] * APPLICATIONS, source_of(service)
        waits = [seconds_of(lambda: service.call("GET", "/v1/applications?limit=1000")) for _ in range(21)]
        # Enough polls for one that goes through the whole list.
        polls: set[str] = set()
        while len(polls) < 12:
            polls.add(source_of(service)["polled_at"])
            time.sleep(0.05)
    server.terminate()
    size = runs * sum(map(len, lines))
    return [
        runs,
        size / 1e9,
        seconds,
        size / 1e6 / seconds,
        peak,
        statistics.median(waits) * 1000,
        downloads.value - runs,
    ]


def run(bench: Bench) -> None:
    seed = seed_log(bench.folder)
    lines = "".join([*islice(many_queries(seed), 1 + QUERIES_PER_RUN), seed[-1]]).splitlines(True)
    header = ["runs", "decoded GB", "s", "MB/s", "peak MiB", "ranking ms", "downloads in later polls"]
    table(
        f"{APPLICATIONS} applications, from the first poll on",
        header,
        [measure(bench.folder, lines, runs) for runs in RUNS],
    )
