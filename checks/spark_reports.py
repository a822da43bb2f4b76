"""Reports of jobs on Spark that once misled, over the tables of `patch_safety.cases`."""

import re
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import grpc

from checks.local_spark import TOKEN, ConnectServer, difference, tasks_by_stage, under
from checks.patch_safety.cases import ADAPTIVE, HOT_ROWS, JOIN, ROWS, SETTINGS
from checks.service import Json, Service, serve, wait_until

SESSION_ID = re.compile(rb"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def on_spark(sql: str, conf: dict[str, str] | None = None, **fields: Any) -> Json:
    spec = {"engine": "spark", "sql": f"use cases; {sql}", "broadcast_limit": 0, "keep_result": False}
    return {**spec, "spark_conf": SETTINGS | (conf or {}), **fields}


def check_figures(service: Service, server: ConnectServer) -> None:
    broadcast = service.run(on_spark(JOIN, strategy="broadcast", broadcast_limit=1 << 20))["summary"]
    assert broadcast["verdict"] == "fixed" and broadcast["steps"][0]["imbalance"] < 1.5, broadcast

    points = "(select id % 1000 / 10 as x, id div 1000 % 40 + 0.5 as y from cases.o) p"
    boxes = "(select id % 100 as x0, id div 100 as y0 from range(4000)) b"
    cells = "floor(x / 20) = floor(x0 / 20) and floor(y / 20) = floor(y0 / 20)"
    sql = f"select x from {points} join {boxes} on {cells} and x >= x0 and x < x0 + 1 and y >= y0 and y < y0 + 1"
    diagnosis = service.run(on_spark(sql, dry_run=True))["summary"]["diagnosis"]
    found = re.search(r"to find ([\d,]+)", diagnosis)
    assert found and 0.7 < int(found[1].replace(",", "")) / server.session.sql(sql).count() < 1.4, diagnosis

    initial = {**ADAPTIVE, "spark.sql.adaptive.coalescePartitions.enabled": "true"}
    initial |= {"spark.sql.adaptive.coalescePartitions.initialPartitionNum": "100"}
    plan = service.report(service.run(on_spark(JOIN, initial, dry_run=True)), "plan")
    assert len(plan["steps"][0]["predicted_unmitigated_rows"]) >= 100, plan


def check_proofs(server: ConnectServer, folder: Path) -> None:
    with serve(folder / "proofs", *server.flags(with_ui=True)) as service:
        job = service.run(on_spark("select k, id from o order by k", compare=["none"], strategy="ranges"))
        advised, plain = (run["stages"][0] for run in service.report(job, "partitions")["runs"])
        assert plain["basis"] == "measured" and max(task["input_rows"] for task in plain["partitions"]) >= HOT_ROWS, (
            plain
        )
        assert max(task["input_rows"] for task in advised["partitions"]) < HOT_ROWS / 2, advised

        # Every row is copied to all salts, which is far more work than the hot key was.
        wasteful = "select o.id from o join (select id as k from range(400000)) c on o.k = c.k"
        job = service.run(on_spark(wasteful, compare=["none"], strategy="salt_replicate"))
        advice = service.report(job, "advice")
        assert (
            advice["verdict"] != "fixed" and job["summary"]["verdict"] != "fixed" and "no better" in advice["diagnosis"]
        ), advice


def check_exports(service: Service, server: ConnectServer) -> None:
    sql = "select o.id, c.state from cases.o join cases.c on o.k = c.k"
    conf = {name: value for name, value in ADAPTIVE.items() if "InBytes" not in name or "openCost" in name}
    job = service.run({**on_spark("", conf, dry_run=True), "sql": sql})
    assert service.report(job, "advice")["steps"][0]["action"] == "setting"
    export = f"/v1/jobs/{job['id']}/export?format="
    spark = server.session.newSession()
    with under(spark, SETTINGS | conf):
        assert not difference(spark, sql, {"sql": service.call("GET", f"{export}spark-sql").text, "settings": {}})
        *settings, query = service.call("GET", f"{export}spark-sql-script").text.split(";")
        assert max(tasks_by_stage(spark, query)[0]) >= HOT_ROWS
        for setting in settings:
            spark.sql(setting)
        assert max(tasks_by_stage(spark, query)[0]) < HOT_ROWS / 2


def check_long_error(service: Service) -> None:
    error = service.finish({"engine": "spark", "sql": "select raise_error(repeat('北', 2000))"})["error"]
    assert error["code"] == "query_failed" and "北北北" in error["detail"], error


@contextmanager
def without_release(server: ConnectServer) -> Iterator[tuple[int, set[bytes], list[str]]]:
    """Relays to the server, but lacks `ReleaseSession` as Spark 3.5 does. It gives its port, and the sessions and
    methods that it has seen."""
    sessions: set[bytes] = set()
    methods: list[str] = []

    def relay(method: str) -> Callable[[bytes, Any], Iterator[bytes]]:
        def call(request: bytes, context: Any) -> Iterator[bytes]:
            sessions.update(SESSION_ID.findall(request)[:1])
            methods.append(method.rsplit("/")[-1])
            if method.endswith("/ReleaseSession"):
                context.abort(grpc.StatusCode.UNIMPLEMENTED, "Method not found")
            try:
                yield from channel.unary_stream(method)(request, metadata=[("authorization", f"Bearer {TOKEN}")])
            except grpc.RpcError as error:
                context.abort(error.code(), error.details())

        return call

    class Relay(grpc.GenericRpcHandler):  # type: ignore[misc]
        def service(self, details: Any) -> Any:
            return grpc.unary_stream_rpc_method_handler(relay(details.method))

    with grpc.insecure_channel(f"127.0.0.1:{server.port}", [("grpc.enable_http_proxy", 0)]) as channel:
        listener = grpc.server(ThreadPoolExecutor(8), [Relay()])
        port = listener.add_insecure_port("127.0.0.1:0")
        listener.start()
        try:
            yield port, sessions, methods
        finally:
            listener.stop(0)


def check_session_reuse(server: ConnectServer, folder: Path) -> None:
    with (
        without_release(server) as (port, sessions, methods),
        serve(folder / "reuse", "--spark", f"sc://127.0.0.1:{port}") as service,
    ):

        def finish(sql: str) -> Json:
            ended = methods.count("ReleaseSession")
            job = service.finish({"engine": "spark", "sql": sql})
            wait_until("the session is given back", lambda: methods.count("ReleaseSession") > ended)
            return job

        view = f"v{uuid.uuid4().hex}"
        for _ in range(4):
            job = finish(
                f"use cases; set spark.sql.ansi.enabled=false; create temp view {view} as select * from o; select count(*) from {view}"
            )
            assert job["status"] == "succeeded" and str(ROWS) in service.call("GET", job["links"]["result"]).text, job
        for leftover in (f"select * from {view}", "select * from d", "select cast('x' as int)"):
            assert finish(leftover)["error"]["code"] == "query_failed", leftover
        assert len(sessions) <= 3, sessions


def check(service: Service, server: ConnectServer, folder: Path) -> None:
    check_figures(service, server)
    check_proofs(server, folder)
    check_exports(service, server)
    check_long_error(service)
    check_session_reuse(server, folder)
    print(f"Spark {server.session.version}: figures, proofs, exports and errors are true, and sessions are reused")
