"""Jobs with `engine: "spark"`, from a pasted script to a crash."""

import os
import signal
import subprocess
from pathlib import Path

import requests

from checks import proxy
from checks.local_spark import NO_BROADCAST, TOKEN, ConnectServer
from checks.service import WAIT, Json, Service, serve, wait_until

SKEWED = {**NO_BROADCAST, "spark.sql.adaptive.coalescePartitions.enabled": "false"}
ON_SPARK = {"engine": "spark", "partitions": 16, "broadcast_limit": 0, "spark_conf": SKEWED}
JOIN = "select o.id, c.region from shop.orders o join shop.customers c on o.customer = c.id"
ENDLESS = {"engine": "spark", "sql": "select max(hash(id)) from range(1000000000000)"}
SCRIPT = """\
-- Revenue by region
SET least = 5;
USE shop;
CREATE TEMPORARY VIEW placed AS
SELECT o.id, c.region  -- every order
FROM orders o
FULL JOIN customers c ON o.customer = c.id
WHERE coalesce(o.id, 9) >= ${least};

INSERT OVERWRITE TABLE customers
SELECT sum(id) * ${hivevar:factor}, region FROM placed GROUP BY region ORDER BY region;
"""


def csv_of(service: Service, job: Json) -> list[str]:
    return service.call("GET", job["links"]["result"]).text.splitlines()


def assert_fails(service: Service, spec: Json, code: str, *words: str) -> None:
    error = service.finish(spec)["error"]
    assert error and error["code"] == code and all(word in error["detail"] for word in words), error


def check_script(service: Service, server: ConnectServer) -> None:
    query = "?engine=spark&partitions=16&broadcast_limit=0&compare=none&variables=factor=2" + "".join(
        f"&spark_conf={name}={value}" for name, value in SKEWED.items()
    )
    headers = {**WAIT, "Content-Type": "application/sql"}
    job = service.wait(service.call("POST", f"/v1/jobs{query}", data=SCRIPT, headers=headers).json())
    assert job["status"] == "succeeded" and not job["warnings"], job
    advice = service.report(job, "advice")
    assert [(step["line"], step["action"]) for step in advice["steps"]] == [(7, "rewrite"), (11, "none")], advice
    for kept in ("-- every order", "${least}", "${hivevar:factor}", "\nINSERT OVERWRITE TABLE customers\n"):
        assert kept in advice["sql"], advice["sql"]
    plain = "select sum(o.id) * 2, region from shop.orders o full join shop.customers c on customer = c.id"
    expected = server.session.sql(f"{plain} where coalesce(o.id, 9) >= 5 group by 2 order by 2").collect()
    assert csv_of(service, job)[1:] == [f"{total or ''},{region}" for total, region in expected]
    main, none = service.report(job, "partitions")["runs"]
    assert none["same_result"] and main["stages"][0]["basis"] == none["stages"][0]["basis"] == "counted", main
    assert main["steps"][0]["imbalance"] < 2 and none["steps"][0]["imbalance"] > 7, (main["steps"], none["steps"])
    assert server.session.table("shop.customers").count() == 2000, "the INSERT has run"
    hot = service.report(job, "keys")["steps"][0]["inputs"][0]["hot_keys"][0]
    ((partition,),) = server.session.sql("select pmod(hash(42L), 16)").collect()
    assert (hot["key"], hot["rows"], hot["partition"]) == ([42], 20_000, partition), hot
    assert "What to change" in service.call("GET", job["links"]["report"]).text


def check_command(server: ConnectServer, folder: Path) -> None:
    """`unskew sql` on this Spark: its diff, its proof, its errors, and Ctrl-C."""
    command = [os.environ["UNSKEW_BINARY"], "sql", "query.sql", *server.flags(with_ui=True), "--var=factor=2"]
    command += ["--partitions=16", "--broadcast-limit=0", *(f"--conf={name}={value}" for name, value in SKEWED.items())]
    (folder / "query.sql").write_text(SCRIPT)
    done = subprocess.run([*command, "--prove"], cwd=folder, capture_output=True, text=True, check=True)
    assert "the same rows" in done.stderr and "slowest task of each stage" in done.stderr, done.stderr
    subprocess.run(["git", "apply"], input=done.stdout, cwd=folder, text=True, check=True)
    assert "o.customer = 42" in (folder / "query.sql").read_text()

    (folder / "query.sql").write_text("select 1\nfrom nope")
    failed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert failed.returncode == 1 and "query.sql: At line 2, Spark says: [TABLE_OR" in failed.stderr, failed.stderr

    running = server.session.sparkContext.statusTracker().getActiveJobsIds
    (folder / "query.sql").write_text("select count(*) from range(1000000000000) group by id % 7")
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as endless:
        wait_until("the probe runs", running)
        endless.send_signal(signal.SIGINT)
        assert endless.wait() == 130
    wait_until("Ctrl-C stops the probe", lambda: not running())


def check_specs(service: Service) -> None:
    join = {"with": "shop.customers", "on": [{"left": "customer", "right": "id"}], "drop_keys": {"hottest": 1}}
    aggregate = {"group_by": ["region"], "measures": [{"fn": "count"}], "strategy": "two_phase"}
    job = service.run({**ON_SPARK, "from": "shop.orders", "join": join, "aggregate": aggregate, "compare": ["grid"]})
    assert sorted(csv_of(service, job)[1:]) == ["r1,10000", "r3,10000"] and "42" in job["warnings"][0], job
    assert service.report(job, "partitions")["runs"][1]["same_result"]
    # A fingerprint that could not differ would prove nothing.
    drawn = service.run({**ON_SPARK, "sql": "select uuid()", "compare": ["none"], "keep_result": False})
    assert "different rows" in drawn["warnings"][0] and drawn["result"] is None, drawn
    odd = "select map(1, array(2)) m, null n, null n, interval 1 day i, timestamp'2024-03-10 07:00:00Z' t |> limit 1"
    unfollowed = service.run({**ON_SPARK, "sql": odd, "compare": ["none"]})
    assert "pipe syntax" in unfollowed["warnings"][0] and csv_of(service, unfollowed)[0] == "m,n,n_2,i,t", unfollowed


def check_java_zone(service: Service) -> None:
    """Arrow has no zone of this name, and Spark gives it to nested timestamps too."""
    sql = "select array(t) a, named_struct('t', t) s, map(1, t) m from (select timestamp'2024-01-01 08:00' t)"
    job = service.run({"engine": "spark", "sql": sql, "spark_conf": {"spark.sql.session.timeZone": "GMT+8"}})
    assert csv_of(service, job)[1].count("2024-01-01T00:00:00") == 3, csv_of(service, job)


def check_errors(service: Service, server: ConnectServer, folder: Path) -> None:
    for sql, words in [
        ("use shop;\nselect id,\n  nope from orders", ["At line 3,", "UNRESOLVED_COLUMN", "`nope`"]),
        ("select 1\nfrom t t t t", ["At line 2,", "PARSE_SYNTAX_ERROR"]),
        ("\n\ncreate temp view v as\nselect * from nope;\nselect 1", ["At line 4,", "TABLE_OR_VIEW_NOT_FOUND"]),
        ("select 1 drop table shop.customers", ["PARSE_SYNTAX_ERROR"]),
        ("select\n1 / (id - 5) from shop.orders", ["At line 2,", "DIVIDE_BY_ZERO"]),
    ]:
        assert_fails(service, {"engine": "spark", "sql": sql}, "query_failed", *words)
    with serve(folder / "wrong-token", "--spark", f"sc://127.0.0.1:{server.port}/;token=wrong") as other:
        assert_fails(other, {"engine": "spark", "sql": "select 1"}, "spark_denied", "token")


def check_measured(server: ConnectServer, folder: Path) -> None:
    """Also that a setting is advised where it is enough, and nothing once it is set."""
    with serve(folder / "with-ui", *server.flags(with_ui=True)) as service:
        conf = {**SKEWED, "spark.sql.files.maxPartitionBytes": "8k"}
        spec = {
            **ON_SPARK,
            "sql": JOIN,
            "spark_conf": conf,
            "keep_result": False,
            "compare": ["none", "grid", "split_union"],
        }
        job = service.run(spec)
        advice, runs = service.report(job, "advice"), service.report(job, "partitions")["runs"]
        assert all(run["stages"][0]["basis"] == "measured" and run["same_result"] for run in runs), job
        main, none, *forced = (run["steps"][0]["imbalance"] for run in runs)
        assert max(main, *forced) < 2.5 and none > 7, (main, none, forced)
        assert advice["steps"][0]["action"] == "setting" and advice["sql"] == JOIN, advice
        assert all(f"+SET {name}={value};" in advice["diff"] for name, value in advice["settings"].items()), advice
        again = service.run({**spec, "spark_conf": {**conf, **advice["settings"]}, "compare": []})
        assert service.report(again, "advice")["steps"][0]["action"] == "none", again["summary"]


def check_tls_and_reattach(server: ConnectServer, folder: Path) -> None:
    public, tls = proxy.certificate(folder)
    with proxy.proxy(server.port, tls, drops_after=1 << 20) as (port, dropped):
        flags = ["--spark", f"sc://localhost:{port}/;use_ssl=true;token={TOKEN}"]
        with serve(folder / "tls", *flags, env={"SSL_CERT_FILE": str(public)}) as service:
            job = service.run({"engine": "spark", "sql": "select id from range(0, 500000, 1, 20)"})
            assert csv_of(service, job)[1:] == [str(number) for number in range(500_000)] and len(dropped) > 1
        with serve(folder / "untrusting", *flags) as service:
            assert_fails(service, {"engine": "spark", "sql": "select 1"}, "spark_unavailable", "certificate")
    assert not any(TOKEN.encode() in file.read_bytes() for file in (folder / "tls").glob("unskew.db*"))


def check_stops(server: ConnectServer, folder: Path) -> None:
    def running() -> set[int]:
        jobs = f"{server.ui}/api/v1/applications/{server.session.sparkContext.applicationId}/jobs?status=running"
        return {job["jobId"] for job in requests.get(jobs, timeout=60).json()}

    def started(service: Service) -> tuple[Json, set[int]]:
        job = service.call("POST", "/v1/jobs", json=ENDLESS).json()
        wait_until("the query runs", running)
        return job, running()

    with serve(folder / "stops", *server.flags()) as service:
        service.call("POST", started(service)[0]["links"]["cancel"])
        wait_until("a canceled query stops", lambda: not running())
        job, before_the_crash = started(service)
        os.kill(service.pid, signal.SIGKILL)
    assert running()
    with serve(folder / "stops", *server.flags()) as service:
        wait_until("only the second attempt runs", lambda: running() and not running() & before_the_crash)
    wait_until("a shutdown stops the query", lambda: not running())
    with serve(folder / "stops", *server.flags(), "--job-timeout", "3s") as service:
        assert service.wait(job)["error"]["code"] == "timed_out"
        wait_until("a timeout stops the query", lambda: not running())


def check(service: Service, server: ConnectServer, folder: Path) -> None:
    folder.mkdir()
    spark = server.session
    spark.sql("CREATE DATABASE shop")
    orders = "SELECT id, IF(id % 2 = 0, 42, id % 2000) AS customer FROM range(0, 40000, 1, 32)"
    spark.sql(f"CREATE TABLE shop.orders USING parquet AS {orders}")
    spark.sql("CREATE TABLE shop.customers USING parquet AS SELECT id, 'r' || id % 4 AS region FROM range(2000)")
    check_script(service, server)
    check_command(server, folder)
    check_specs(service)
    check_java_zone(service)
    check_errors(service, server, folder)
    check_measured(server, folder)
    check_tls_and_reattach(server, folder)
    check_stops(server, folder)
    print(f"Spark {spark.version} runs scripts and specs, over TLS and dropped streams, and stops when told")
