"""Holds unskew against real Spark. All parts share one JVM."""

import argparse
import tempfile
from pathlib import Path

from checks import (
    local_spark,
    spark_aqe,
    spark_dialect,
    spark_engine,
    spark_export,
    spark_files,
    spark_fixes,
    spark_logs,
    spark_package,
    spark_patches,
    spark_reports,
    spark_tpcds,
)
from checks.browser import on_spark
from checks.patch_safety import cases, retries, screening, scripts, seeded
from checks.service import serve

PARTS = [
    "engine",
    "page",
    "patches",
    "fixes",
    "safety",
    "reports",
    "aqe",
    "package",
    "tpcds",
    "export",
    "dialect",
    "files",
    "logs",
]


def on_one_server(folder: Path, parts: list[str], arguments: argparse.Namespace) -> None:
    with (
        local_spark.connect_server(folder, 6, "4g", local_spark.FOR_SMALL_DATA) as server,
        serve(folder / "data", *server.flags()) as service,
    ):
        if "engine" in parts:
            spark_engine.check(service, server, folder / "engine")
        if "page" in parts:
            on_spark.check(service)
        if "patches" in parts:
            spark_patches.check(
                service, server, arguments.keep or folder / "patches", arguments.seed, arguments.patches
            )
        if "fixes" in parts:
            spark_fixes.check(service, server, arguments.keep or folder / "fixes", arguments.seed, arguments.windows)
        if {"safety", "reports"} & set(parts):
            cases.create_tables(server.session.newSession())
        if "safety" in parts:
            cases.check(server.session)
            scripts.check(server.session)
            screening.check(server.session)
            seeded.check(server.session, arguments.seed, seeded.QUICK_PATCHES)
        if "reports" in parts:
            spark_reports.check(service, server, folder)
        if "aqe" in parts:
            spark_aqe.check(service, server, arguments.keep or folder / "aqe", arguments.seed, arguments.joins)
        if "package" in parts:
            spark_package.check(service, server, folder / "package", arguments.seed, not arguments.all_advice)
        if "tpcds" in parts:
            print("TPC-DS:", dict(spark_tpcds.check(service, server, folder / "tpcds", arguments.queries)))
        if "export" in parts:
            spark_export.check(service, server.session, folder)
        if "dialect" in parts:
            spark_dialect.check(server, folder / "dialect", arguments.queries)
        if "files" in parts:
            spark_files.check(server.session, folder / "files", not arguments.all_files)
        if "safety" in parts:
            retries.check(server.session)  # It must come last.


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m checks.spark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--patches", type=int, default=20, help="how many random joins to patch")
    parser.add_argument("--windows", type=int, default=8, help="how many random windows to patch")
    parser.add_argument("--joins", type=int, default=10, help="for how many random joins to predict the tasks")
    parser.add_argument("--queries", nargs="*", default=spark_tpcds.QUICK, help="of TPC-DS; name none for all")
    parser.add_argument("--all-files", action="store_true", help="every codec and time zone, not half of them")
    parser.add_argument("--all-advice", action="store_true", help="compare the package on all queries, not a sixth")
    parser.add_argument("--keep", type=Path, help="a new folder for the advice and data of `patches`, or of `fixes`")
    parser.add_argument("--replay", type=Path, help="only run the advice in such a folder, as on Spark 3.5")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    parts = arguments.parts or PARTS
    if arguments.keep and {"patches", "fixes"} <= set(parts):
        parser.error("--keep is for one part")
    with tempfile.TemporaryDirectory() as name:
        folder, small = Path(name), local_spark.FOR_SMALL_DATA
        if arguments.replay:
            raise SystemExit(spark_patches.replay(local_spark.start(folder, 8, more=small), arguments.replay) > 0)
        # The first session's settings stay with the JVM, so it has only those that all parts share.
        first = local_spark.start(folder, 6, "4g", small)
        has_connect = not first.version.startswith("3.")
        first.stop()
        if set(parts) - {"logs"}:
            on_one_server(folder, parts, arguments)
        if "logs" in parts:
            spark_logs.check(folder / "logs", has_connect)


if __name__ == "__main__":
    main()
