"""Diagnoses the event logs of jobs whose skew is known, and names their keys in every way there is."""

import shutil
from pathlib import Path

from pyspark.sql import SparkSession

from checks import local_spark
from checks.log_workloads import ADAPTIVE, INDIRECT, PARTITIONS, STATIC, WORKLOADS, Workload, write_log, write_tables
from checks.service import Json, Service, serve

ONE_FILE = {"spark.eventLog.rolling.enabled": "false", "spark.eventLog.compress": "true"}
ROLLED = {"spark.eventLog.rolling.enabled": "true", "spark.eventLog.compress": "true"}


def upload(service: Service, log: Path) -> Json:
    files = [("file", (path.name, path.read_bytes())) for path in (log.iterdir() if log.is_dir() else [log])]
    return service.call("POST", "/v1/event-logs", files=files).json()


def skewed_stage(log: Json, name: str) -> Json:
    """On a busy machine, other stages can have stragglers."""
    own = [stage for stage in log["stages"] if stage["description"] == name]
    skewed = [stage for stage in own if stage["kind"] not in ("none", "straggler", "single_task")]
    assert len(skewed) == 1, (name, own)
    assert skewed[0]["stage"] == max(stage["stage"] for stage in own), (name, own)
    return skewed[0]


def check_stage(service: Service, spark: SparkSession, log: Json, workload: Workload, has_connect: bool) -> None:
    stage = skewed_stage(log, workload.name)
    assert stage["kind"] == workload.kind and workload.operator in (None, stage["operator"]), stage
    if not workload.hot:
        return
    dataset, key = workload.hot
    assert list(spark.sql(stage["probe_sql"]).collect()[0][: len(key)]) == key, stage["probe_sql"]
    for place in [*([{"dataset": dataset}] if dataset else []), *([{"engine": "spark"}] if has_connect else [])]:
        found = service.call("GET", f"{log['links']['self']}/stages/{stage['stage']}/keys", params=place).json()
        is_exact = workload.is_of_one_table or "engine" in place
        assert found["hot_keys"][0]["key"] == key, (workload.name, place, found)
        assert found["match"]["verdict"] == ("exact" if is_exact else "similar"), (workload.name, found["match"])


def check_setting(service: Service, folder: Path, log: Json) -> None:
    """Under the advised settings, Spark does split the partition."""
    before = skewed_stage(log, "hot key")
    splitting = write_log(folder, "advised", {**ADAPTIVE, **before["settings"]}, WORKLOADS[:1])
    after = next(stage for stage in upload(service, splitting)["stages"] if stage["operator"] == "SortMergeJoin")
    assert after["aqe_split"] and after["max"]["records"] < before["max"]["records"] * 0.6, (before, after)
    path = f"/v1/event-logs/{upload(service, splitting)['id']}/stages/{after['stage']}/keys?dataset=purchases"
    assert service.call("GET", path).json()["match"]["verdict"] == "exact"


def check_job(service: Service, logs: Path) -> None:
    """Under Spark Connect the log has the SQL, even while it is being written."""
    sql = "select hash(repeat(sha2(string(p.id), 512), 80)) -- 'é'\nfrom purchases p full join range(20000) b on customer = b.id"
    conf = {**STATIC, **local_spark.NO_BROADCAST}
    service.run({"engine": "spark", "sql": sql, "spark_conf": conf, "strategy": "none"})
    log = upload(service, next(path for path in logs.iterdir() if not path.name.startswith(".")))
    job = next(stage["job"] for stage in log["stages"] if stage["join_type"] == "full" and stage["kind"] == "keys")
    assert sql in job["sql"] and not log["finished"], job
    assert service.report(service.run(job), "advice")["diff"]


def check(folder: Path, has_connect: bool) -> None:
    """Starts applications of its own, one after the other, so no other may be running."""
    tables, workloads = folder / "tables", WORKLOADS + INDIRECT
    write_tables(tables)
    codec = "spark.eventLog.compression.codec"
    logs = [
        write_log(tables, "adaptive", {**ADAPTIVE, **ROLLED, codec: "zstd"}, workloads),
        write_log(tables, "static", {**STATIC, **ONE_FILE, codec: "lz4"}, workloads),
    ]
    zipped = Path(shutil.make_archive(str(folder / "zipped"), "zip", logs[0].parent))
    others = [write_log(tables, name, {**STATIC, **ONE_FILE, codec: name}, WORKLOADS[:1]) for name in ("snappy", "lzf")]

    def add_datasets(service: Service) -> None:
        for name in ("purchases", "visits", "notes", "by_state"):
            service.call("POST", "/v1/datasets", params={"name": name, "location": str(tables / name)})

    with serve(folder / "first", "--allow-root", str(tables)) as service:
        add_datasets(service)
        assert all(skewed_stage(upload(service, log), "hot key")["keys"] == ["customer"] for log in others)
        check_setting(service, tables, upload(service, zipped))

    live = folder / "live"
    live.mkdir()
    logging = {"spark.eventLog.enabled": "true", "spark.eventLog.dir": str(live), "spark.eventLog.compress": "false"}
    with (
        local_spark.connect_server(folder, PARTITIONS, "4g", logging, has_connect) as server,
        serve(folder / "second", "--allow-root", str(tables), *(server.flags() if has_connect else [])) as service,
    ):
        server.add_table("purchases", tables / "purchases")
        if has_connect:
            check_job(service, live)
        add_datasets(service)
        for log in (upload(service, path) for path in logs):
            assert log["finished"] and not log["warnings"], log["warnings"]
            for workload in workloads:
                check_stage(service, server.session, log, workload, has_connect)
        print(f"Logs of Spark {server.session.version}: {len(workloads)} jobs, with AQE on and off, are diagnosed")
