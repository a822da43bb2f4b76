"""Runs each job as written, on even keys, and as advised, and tells what the probes cost."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import duckdb

from benches.measure import Bench, geomean, table
from benches.nightly import tables
from benches.spark_advice import Cost, Meter
from checks import local_spark
from checks.local_spark import ConnectServer
from checks.service import Json, serve

PARTITIONS = 32
SAMPLE = 0.05
# Spark's sizes, scaled down about a hundred times with the data.
SCALED = {
    "spark.sql.autoBroadcastJoinThreshold": "200k",
    "spark.sql.files.maxPartitionBytes": "8m",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "1m",
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "4m",
}
PUBLISHED = """CREATE TABLE published_parcels (parcel_id BIGINT, recipient STRING, address STRING, grams INT,
    size_class STRING, declared_value DECIMAL(9, 2), needs_customs_form BOOLEAN, handed_over_at TIMESTAMP, dt DATE,
    destination STRING) USING parquet PARTITIONED BY (dt, destination) LOCATION '{}'"""
Advise = Callable[[str, Json], Json]


@dataclass
class Job:
    name: str
    sql: str
    # The night that is profiled, the next one, and one with another hot key.
    nights: list[str]
    even_night: str


class Runner:
    def __init__(self, server: ConnectServer, out: Path, advise: Advise) -> None:
        self.spark, self.meter, self.out, self.advise = server.session, Meter(server), out, advise

    def run(self, sql: str, night: str, settings: Mapping[str, str]) -> tuple[Cost, object]:
        """The cost of a script, and a checksum of the rows that it writes."""
        script = re.sub(r"--[^\n]*", "", sql).replace("${run_date}", night)
        self.meter.read()
        with local_spark.under(self.spark, {**settings, "spark.sql.sources.partitionOverwriteMode": "static"}):
            for statement in filter(str.strip, script.split(";")):
                if re.match(r"\s*(set|create)\b", statement, re.IGNORECASE) or "insert overwrite" in statement:
                    self.spark.sql(statement)
                elif not re.match(r"\s*(drop|analyze)\b", statement):
                    self.spark.sql(statement).write.parquet(str(self.out), mode="overwrite")
        rows = f"read_parquet('{self.out}/**/*.parquet', hive_partitioning = true)"
        return self.meter.read(), duckdb.connect().execute(f"select count(*), sum(hash(t)) from {rows} t").fetchall()

    def probe(self, job: Job, **fields: object) -> tuple[Json, Cost]:
        self.meter.read()
        # The small tables stand for ones that are too large to broadcast.
        advice = self.advise(
            job.sql, {"variables": {"run_date": job.nights[0]}, "broadcast_limit": 0, "seed": 1, **fields}
        )
        return advice, self.meter.read()

    def measure(self, job: Job) -> tuple[list[object], list[float]]:
        """A row of figures, and the ratios."""
        any_key, _ = self.probe(job, keys="any")
        listed, probes = self.probe(job)
        _, sampled = self.probe(job, sample=SAMPLE)

        def advised(advice: Json, night: str) -> tuple[Cost, object]:
            return self.run(advice["sql"], night, advice["settings"])

        # The first run of each kind only warms the JVM up.
        self.run(job.sql, job.even_night, {})
        for advice in (listed, any_key):
            advised(advice, job.nights[0])
        # The kinds take turns, since the JVM goes on getting quicker.
        originals, evens, listed_runs, any_runs = [], [], [], []
        for night in job.nights:
            originals.append(self.run(job.sql, night, {}))
            if night != job.nights[-1]:
                listed_runs.append(advised(listed, night))
            any_runs.append(advised(any_key, night))
            evens.append(self.run(job.sql, job.even_night, {})[0])
        even = Cost(geomean([cost.makespan for cost in evens]), geomean([cost.work for cost in evens]))
        ratios = []
        for runs in (listed_runs, any_runs):
            pairs = list(zip(runs, originals, strict=False))
            assert all(own[1] == original[1] for own, original in pairs), f"{job.name} gives other rows"
            ratios.append(geomean([cost.makespan / even.makespan for cost, _ in runs]))
            ratios.append(geomean([own[0].work / original[0].work for own, original in pairs]))
        first = originals[0][0]
        actions = ", ".join(step["action"] for step in listed["steps"] if step["action"] != "none")
        ratios = [first.makespan / even.makespan, *ratios, probes.work / first.work, sampled.work / first.work]
        return [job.name, actions or "none", even, first], ratios


def report(runner: Runner, jobs: list[Job]) -> None:
    measured = [runner.measure(job) for job in jobs]
    rows = [[*figures, *ratios] for figures, ratios in measured]
    rows.append(
        ["geometric mean", None, None, None, *map(geomean, zip(*(ratios for _, ratios in measured), strict=True))]
    )
    ways = ["makespan, as written", "listed", "its work", "any", "its work", "probes", f"with sample={SAMPLE}"]
    table(f"Nightly jobs on Spark {runner.spark.version}", ["", "advice", "even keys", "as written", *ways], rows)


def create_tables(server: ConnectServer, folder: Path, out: Path) -> None:
    for path in folder.iterdir():
        server.add_table(path.name, path)
        if any(path.glob("dt=*")):
            server.session.sql(f"MSCK REPAIR TABLE {path.name}")
    server.session.sql(PUBLISHED.format(out))


def jobs() -> list[Job]:
    paths = sorted(Path(__file__).parent.glob("*.sql"))
    return [Job(path.stem, path.read_text(), list(tables.NIGHTS), tables.EVEN_NIGHT) for path in paths]


def run(bench: Bench) -> None:
    tables.write(bench.folder / "tables", bench.rows // 10)
    with (
        local_spark.connect_server(bench.folder, PARTITIONS, "6g", SCALED) as server,
        serve(bench.folder / "data", *server.flags()) as service,
    ):

        def advise(sql: str, fields: Json) -> Json:
            return service.report(service.run({"engine": "spark", "sql": sql, "dry_run": True, **fields}), "advice")

        create_tables(server, bench.folder / "tables", bench.folder / "out")
        report(Runner(server, bench.folder / "out", advise), jobs())
