"""Runs these checks on whichever PySpark is installed."""

import argparse
import tempfile
from pathlib import Path

import pyspark

from checks import local_spark
from checks.dataframes import diffs, seeded, shop_data, snippets
from checks.dataframes.sessions import over_connect

SETTINGS = {
    **local_spark.FOR_SMALL_DATA,
    "spark.master": "local[2]",
    "spark.ui.enabled": "false",
    "spark.sql.ui.explainMode": "simple",
}
PARTS = ["classic", "connect", "snippets", "jobs"]


def on_shop_data(folder: Path, parts: set[str], jobs: list[str]) -> None:
    shop_data.write(folder / "data")
    (folder / "logs").mkdir()
    logging = {"spark.eventLog.enabled": str("snippets" in parts), "spark.eventLog.dir": str(folder / "logs")}
    logging |= {"spark.eventLog.compress": "false", "spark.eventLog.rolling.enabled": "false"}
    spark = local_spark.start(folder, shop_data.PARTITIONS, "3g", {**SETTINGS, **shop_data.SETTINGS, **logging})
    if "snippets" in parts:
        snippets.check(spark, folder, folder / "logs")
    if "jobs" in parts:
        diffs.check(spark, folder, jobs)
    spark.stop()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m checks.dataframes", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", type=int, default=seeded.QUICK_CASES, help="how many seeded calls to compare")
    parser.add_argument("--first", type=int, default=0, help="the number of the first of those")
    parser.add_argument("--jobs", nargs="*", default=diffs.QUICK, help="those in jobs/ to patch; name none for all")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    parts = set(arguments.parts or PARTS)
    has_connect = "connect" in parts and not pyspark.__version__.startswith("3.")
    with tempfile.TemporaryDirectory() as folder:
        if parts & {"snippets", "jobs"}:
            on_shop_data(Path(folder), parts, arguments.jobs)
        if parts & {"classic", "connect"}:
            with local_spark.connect_server(Path(folder), 6, "3g", SETTINGS, has_connect) as server:
                spark = server.session
                seeded.create_tables(spark)
                if "classic" in parts:
                    seeded.check(spark, arguments.seed, arguments.cases, f"Spark {spark.version}", arguments.first)
                if has_connect:
                    with over_connect(server) as client:
                        seeded.check(client, arguments.seed + 1, arguments.cases, "Spark Connect", arguments.first)


if __name__ == "__main__":
    main()
