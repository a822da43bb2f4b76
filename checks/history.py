"""Has the service follow PySpark's own History Server over several nights, through a kill and an outage."""

import json
import os
import shutil
import signal
import ssl
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import pyspark
import requests

from checks import local_spark
from checks.service import Json, Service, free_port, serve, wait_until

# The share of the rows that the hot key has in `revenue`, and whether that job has its fix.
NIGHTS = [(0, False), (0, False), (70, False), (70, False), (70, True), (70, True)]
# `sessions` has the same skew every night.
STEADY_SHARE = 60
ROWS = 150_000
TOKEN = "not-a-secret"


def run_job(folder: Path, name: str, hot_percent: int, is_fixed: bool) -> Path:
    """Gives its event log, which the History Server cannot see yet."""
    logs = folder / "written" / name
    logs.mkdir(parents=True)
    settings = {
        **local_spark.FOR_SMALL_DATA,
        **local_spark.NO_BROADCAST,
        "spark.master": "local[4]",
        "spark.app.name": name,
        "spark.ui.enabled": "false",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": str(logs),
        "spark.eventLog.rolling.enabled": "false",
        "spark.eventLog.compress": "false",
        "spark.sql.adaptive.enabled": "false",
    }
    spark = local_spark.start(folder, 16, "2g", settings)
    orders = spark.range(0, ROWS, 1, 4).selectExpr("id", f"if(id % 100 < {hot_percent}, 42, id % 19997) AS customer")
    customers = spark.range(0, 20_000, 1, 2).toDF("customer")
    joined = orders.join(customers.hint("broadcast") if is_fixed else customers, "customer")
    joined.selectExpr("sha2(repeat(string(id), 150), 512)").write.format("noop").mode("overwrite").save()
    spark.stop()
    return next(path for path in logs.iterdir() if not path.name.startswith("."))


@contextmanager
def history_server(logs: Path, port: int) -> Iterator[None]:
    home = Path(pyspark.__file__).parent
    options = {"fs.logDirectory": logs.as_uri(), "fs.update.interval": "1s", "ui.port": port}
    environment = {
        **os.environ,
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_HISTORY_OPTS": " ".join(f"-Dspark.history.{name}={value}" for name, value in options.items()),
        "SPARK_DAEMON_JAVA_OPTS": "-XX:TieredStopAtLevel=1",
    }
    command = [str(home / "bin/spark-class"), "org.apache.spark.deploy.history.HistoryServer"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(
                "the History Server answers",
                lambda: requests.get(f"http://127.0.0.1:{port}/api/v1/version", timeout=30).ok,
            )
            yield
        finally:
            server.kill()


class Gateway(BaseHTTPRequestHandler):
    """Stands in front of the History Server as a company's proxy does, with TLS and a token. It is also the webhook."""

    history_port = 0
    downloads: list[str] = []  # noqa: RUF012 (the server makes a handler for each request)
    notifications: list[Json] = []  # noqa: RUF012
    refusals_left = 1

    def answer(self, status: int, body: bytes = b"") -> None:
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self.answer(401)
        try:
            reply = requests.get(f"http://127.0.0.1:{self.history_port}{self.path}", timeout=60)
        except requests.RequestException:
            return self.answer(502)
        if self.path.endswith("/logs"):
            self.downloads.append(self.path)
        return self.answer(reply.status_code, reply.content)

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        Gateway.refusals_left -= 1
        if Gateway.refusals_left >= 0:
            return self.answer(503)
        self.notifications.append(body)
        return self.answer(200)

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def gateway(folder: Path) -> Iterator[str]:
    """Its certificate is signed by the authority in `folder / "ca.pem"`."""
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1"
    server_only = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    for arguments in (
        "-subj /CN=authority -keyout ca.key -out ca.pem",
        f"-subj /CN=gateway -keyout gateway.key -out gateway.pem -CA ca.pem -CAkey ca.key {server_only}",
    ):
        subprocess.run(f"{request} {arguments}".split(), cwd=folder, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "gateway.pem", folder / "gateway.key")
    with ThreadingHTTPServer(("127.0.0.1", 0), Gateway) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"https://127.0.0.1:{server.server_port}"
        server.shutdown()


def source_of(service: Service) -> Json:
    return service.call("GET", "/v1/sources").json()["items"][0]


def applications(service: Service) -> dict[str, Json]:
    return {own["name"]: own for own in service.call("GET", "/v1/applications").json()["items"]}


def wait_for_runs(service: Service, count: int) -> None:
    wait_until(f"{count} runs are read", lambda: sum(own["runs"] for own in applications(service).values()) == count)


def check_refusals(folder: Path, url: str) -> None:
    for name, flags, words in (
        ("without-ca", [], "--ca-file"),
        ("without-token", ["--ca-file", str(folder / "ca.pem")], "UNSKEW_HISTORY_TOKEN"),
    ):
        with serve(folder / name, "--history", url, *flags) as service:
            wait_until("the poll fails", lambda: source_of(service)["status"] == "failing")
            assert words in source_of(service)["error"], source_of(service)


def as_if_killed(log: Path) -> str:
    """The log of another run of the job, which ends before the hot key's task does."""
    events = [json.loads(line) for line in log.read_text().splitlines()]
    ends = [event for event in events if event["Event"] == "SparkListenerTaskEnd"]
    hot = max(ends, key=lambda event: event["Task Metrics"]["Shuffle Read Metrics"]["Total Records Read"])
    text = "".join(json.dumps(event, separators=(",", ":")) + "\n" for event in events[: events.index(hot)])
    return text.replace(log.name, "local-1").replace("revenue-", "backfill-")


def check(folder: Path) -> None:
    nights = [
        [
            run_job(folder, f"revenue-2024-03-0{day}", *night),
            run_job(folder, f"sessions_2024030{day}", STEADY_SHARE, False),
        ]
        for day, night in enumerate(NIGHTS, 1)
    ]
    logs = folder / "logs"
    logs.mkdir()

    def publish(*days: int) -> None:
        for log in (log for day in days for log in nights[day]):
            shutil.copy(log, folder / "copy")
            (folder / "copy").rename(logs / log.name)

    port = Gateway.history_port = free_port()
    with gateway(folder) as url, ExitStack() as history, ExitStack() as services:
        flags = ["--history", url, "--notify", f"{url}/hook", "--ca-file", str(folder / "ca.pem"), "--poll", "300ms"]

        def start() -> Service:
            return services.enter_context(serve(folder / "data", *flags, env={"UNSKEW_HISTORY_TOKEN": TOKEN}))

        check_refusals(folder, url)
        publish(0, 1)
        history.enter_context(history_server(logs, port))
        service = start()
        wait_for_runs(service, 4)
        publish(2)
        wait_for_runs(service, 6)

        # The webhook refuses the first try, so the alert is still to be sent when the service dies.
        wait_until("the alert is tried", lambda: Gateway.refusals_left <= 0)
        os.kill(service.pid, signal.SIGKILL)
        services.close()
        history.close()
        service = start()
        wait_until("the outage shows", lambda: source_of(service)["status"] == "failing")
        assert "502" in source_of(service)["error"] and applications(service)["revenue"]["trend"] == "new"

        publish(4)
        history.enter_context(history_server(logs, port))
        wait_for_runs(service, 8)
        assert applications(service)["revenue"]["trend"] == "fixed", applications(service)
        # One night's logs come late, and one driver is killed.
        publish(5, 3)
        (logs / "local-1.inprogress").write_text(as_if_killed(nights[2][0]))
        wait_for_runs(service, 13)
        wait_until("the alerts are sent", lambda: len(Gateway.notifications) >= 2)

        alerts = service.call("GET", "/v1/alerts").json()["items"]
        assert [(own["name"], own["kind"]) for own in alerts] == [("revenue", "fixed"), ("revenue", "new")], alerts
        assert Gateway.notifications == alerts[::-1], Gateway.notifications
        assert len(Gateway.downloads) == len(set(Gateway.downloads)) == 13, Gateway.downloads
        ranking = applications(service)
        history_of = {
            name: service.call("GET", own["links"]["self"]).json()["history"] for name, own in ranking.items()
        }
        assert [run["trend"] for run in history_of["revenue"]] == ["even", "even", "new", "steady", "fixed", "even"]
        assert ranking["sessions"]["trend"] == "steady" and ranking["sessions"]["worst"]["keys"] == ["customer"]
        assert not history_of["backfill"][0]["complete"] and ranking["backfill"]["worst"]["kind"] == "keys"
        assert source_of(service)["status"] == "ok" and not source_of(service)["failures"]
        assert not any(TOKEN.encode() in path.read_bytes() for path in service.data.glob("unskew.db*"))
    print(f"History Server {pyspark.__version__}: 13 runs are read once each, with one alert for each of 2 changes")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        check(Path(scratch))
