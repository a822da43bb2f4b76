"""Runs the service, alone and on a cluster, over moto's S3 server on loopback."""

import io
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import boto3
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import requests

from checks.service import JOIN_STRATEGIES, Service, cluster, free_port, serve, wait_until

BUCKET = "lake"
SPEC = {
    "from": "sales",
    "join": {"with": "shops", "on": ["shop"], "type": "left"},
    "aggregate": {"group_by": ["city", "year"], "measures": [{"fn": "count"}]},
    "partitions": 4,
    "compare": JOIN_STRATEGIES,
}
ANSWER = ["city,year,count", ",2023,1", ",2024,1", "Oslo,2023,900", "Oslo,2024,900"]


def put_part(s3: Any, year: int) -> None:
    body = io.BytesIO()
    pq.write_table(pa.table({"shop": [1] * 900 + [2]}), body)
    s3.put_object(Bucket=BUCKET, Key=f"open/sales/year={year}/part-0.parquet", Body=body.getvalue())


def keys_under(s3: Any, prefix: str) -> list[str]:
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=BUCKET, Prefix=prefix).get("Contents", [])]


def lines(service: Service, job: Any) -> list[str]:
    header, *rows = service.call("GET", job["links"]["result"]).text.splitlines()
    return [header, *sorted(rows)]


def check(s3: Any, env: dict[str, str], data: Path, *flags: str) -> None:
    for year in (2023, 2024):
        put_part(s3, year)
    flags = (*flags, "--store", f"s3://{BUCKET}/own", "--allow-root", f"s3://{BUCKET}/open")
    with serve(data, *flags, env=env) as service:
        service.upload("shops", "shop,city\n1,Oslo\n3,Bergen\n")
        assert service.upload("sales", "", f"&location=s3://{BUCKET}/open/sales")["rows"] == 1802
        orc = io.BytesIO()
        pyarrow.orc.write_table(pa.table({"n": range(100_000)}), orc, compression="zstd", stripe_size=1 << 10)
        for day in ("01", "02"):
            s3.put_object(Bucket=BUCKET, Key=f"open/orc/day={day}/part-0", Body=orc.getvalue())
        service.upload("orc", "", f"&location=s3://{BUCKET}/open/orc")
        summed = service.run({"sql": "select day, sum(n) as n from orc group by day"})
        assert lines(service, summed) == ["day,n", "1,4999950000", "2,4999950000"]
        for path in (summed["links"]["self"], "/v1/datasets/orc"):
            service.call("DELETE", path)
        for outside in ("own", "opened", "open/../own"):
            query = {"name": "no", "location": f"s3://{BUCKET}/{outside}"}
            assert requests.post(f"{service.url}/v1/datasets", params=query, timeout=60).status_code == 403
        job = service.run(SPEC)
        assert all(run["same_result"] for run in service.report(job, "partitions")["runs"])
        assert not list(data.rglob("*.parquet")), "tables belong in the store"
        assert any(job["id"] in key for key in keys_under(s3, "own/"))

    with serve(data, *flags, env=env) as service:
        assert lines(service, job) == ANSWER
        s3.delete_object(Bucket=BUCKET, Key="open/sales/year=2023/part-0.parquet")
        assert service.finish(SPEC)["error"]["code"] == "dataset_changed"
        for path in (job["links"]["self"], "/v1/datasets/sales", "/v1/datasets/shops"):
            service.call("DELETE", path)
        wait_until("the store is empty", lambda: not keys_under(s3, "own/"))
        assert keys_under(s3, "open/sales") == ["open/sales/year=2024/part-0.parquet"]


def check_watching(s3: Any, env: dict[str, str], data: Path) -> None:
    log = (Path(__file__).parents[1] / "tests/data/event-logs/join.zstd").read_bytes()
    s3.put_object(Bucket=BUCKET, Key="logs/eventlog_v2_app/events_1_app.zstd", Body=log)
    s3.put_object(Bucket=BUCKET, Key="logs-of-others/app", Body=b"not under the prefix")
    with serve(data, "--watch", f"s3://{BUCKET}/logs", "--poll", "100ms", env=env) as service:
        wait_until("the log is read", lambda: service.call("GET", "/v1/applications").json()["items"])
        assert service.call("GET", "/v1/applications/join").json()["worst"]["keys"] == ["customer"]
        s3.put_object(Bucket=BUCKET, Key="logs/notes", Body=b"no log")
        wait_until("a bad log shows", lambda: service.call("GET", "/v1/sources").json()["items"][0]["failures"])
        source = service.call("GET", "/v1/sources").json()["items"][0]
        assert (source["logs_read"], [own["log"] for own in source["failures"]]) == (1, ["notes"]), source


def main() -> None:
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    # Without keys, an S3 client would ask the cloud's metadata address for some.
    env = {
        "AWS_ENDPOINT": endpoint,
        "AWS_ACCESS_KEY_ID": "check",
        "AWS_SECRET_ACCESS_KEY": "check",
        "AWS_REGION": "us-east-1",
    }
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with tempfile.TemporaryDirectory() as name, subprocess.Popen(command, stderr=subprocess.DEVNULL) as moto:
        try:
            wait_until("moto answers", lambda: requests.get(f"{endpoint}/moto-api/", timeout=10))
            s3 = boto3.client(
                "s3",
                endpoint_url=endpoint,
                aws_access_key_id="check",
                aws_secret_access_key="check",
                region_name="us-east-1",
            )
            s3.create_bucket(Bucket=BUCKET)
            check(s3, env, Path(name) / "embedded")
            check_watching(s3, env, Path(name) / "watching")
            with cluster(executors=2, slots=1, env=env) as address:
                check(s3, env, Path(name) / "clustered", "--cluster", address)
        finally:
            moto.terminate()
    print("S3: stored and registered datasets work, embedded and on a cluster, and a prefix of logs is watched")


if __name__ == "__main__":
    main()
