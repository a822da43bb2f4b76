import argparse
import tempfile
from pathlib import Path

from benches import (
    event_logs,
    fleet,
    helpers,
    ingest,
    kinds,
    limits,
    queries,
    real_keys,
    serving,
    spark_advice,
    tpcds,
    tpch,
    weights,
)
from benches.measure import Bench
from benches.nightly import run as nightly

SECTIONS = {
    "joins": queries.joins,
    "real-keys": real_keys.run,
    "aggregates": queries.aggregates,
    "balance": queries.balance,
    "scaling": queries.scaling,
    "memory": queries.memory,
    "limits": limits.run,
    "cluster": queries.on_cluster,
    "advice": spark_advice.run,
    "nightly": nightly.run,
    "helpers": helpers.run,
    "weights": weights.run,
    "kinds": kinds.here,
    "kinds-on-spark": kinds.on_spark,
    "ingest": ingest.run,
    "ingest-growth": ingest.growth,
    "logs": event_logs.run,
    "fleet": fleet.run,
    "serving": serving.run,
    "tpch": tpch.run,
    "tpcds": tpcds.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run", description="Needs Linux, Java 17 and 15 GB of disk.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--rows", type=int, default=10_000_000, help="rows of the left table")
    parser.add_argument("--runs", type=int, default=5, help="timed runs after one warm-up; the median counts")
    parser.add_argument("--without", nargs="*", default=[], help="peers or strategies to leave out")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    for section in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="unskew-bench-") as folder:
            SECTIONS[section](Bench(Path(folder), arguments.rows, arguments.runs, arguments.without))


main()
