"""Runs these checks on whichever PySpark is installed, with no service. This is how they run on Spark 3.5."""

import argparse
import tempfile
from pathlib import Path

from checks import local_spark
from checks.patch_safety import cases, retries, screening, scripts, seeded

PARTS = ["cases", "scripts", "screening", "seeded", "retries"]
# From this many patches on, the JVM's optimizing compiler pays for itself.
LONG_RUN = 500


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m checks.patch_safety", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--patches", type=int, default=seeded.QUICK_PATCHES, help="how many seeded patches to compare")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    parts, settings = arguments.parts or PARTS, dict(local_spark.FOR_SMALL_DATA)
    if arguments.patches >= LONG_RUN:
        settings |= {"spark.driver.extraJavaOptions": "-XX:+UseSerialGC -XX:ReservedCodeCacheSize=512m"}
    if parts == ["seeded"]:
        settings |= {"spark.ui.enabled": "false", "spark.sql.ui.explainMode": "simple"}
    with tempfile.TemporaryDirectory() as folder:
        spark = local_spark.start(Path(folder), 4, "3g", settings)
        if {"cases", "scripts", "screening"} & set(parts):
            cases.create_tables(spark.newSession())
        if "cases" in parts:
            cases.check(spark)
        if "scripts" in parts:
            scripts.check(spark)
        if "screening" in parts:
            screening.check(spark)
        if "seeded" in parts:
            seeded.check(spark, arguments.seed, arguments.patches)
        if "retries" in parts:
            retries.check(spark)  # It must come last.


if __name__ == "__main__":
    main()
