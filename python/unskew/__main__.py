"""`python -m unskew run`, `sql`, `log` and `compare`."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import unskew
from unskew import _native
from unskew._log import local_path, reading
from unskew._session import message_of

INTERRUPTED = 130
CONNECT_PORT = 15002
CONNECT_TIMEOUT_SECONDS = 10
LOOPBACK = {"localhost", "127.0.0.1", "::1"}
JOB_FIELDS = ["keys", "sample", "event_log", "strategy", "partitions", "broadcast_limit", "seed"]
# For a Spark that this command starts. Its errors are reported once, by us.
QUIET = {"spark.log.level": "OFF", "spark.ui.showConsoleProgress": "false", "spark.ui.enabled": "false"}


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError("give a name and a value, as in NAME=VALUE")
    return name, value


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m unskew", description="Finds skew in Spark jobs, and the fix.")
    parser.add_argument("--version", action="version", version=f"unskew {_native.VERSION}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    about = (
        "Run a PySpark job with its writes held back, and diagnose it. "
        "The diff of its source goes to standard output, and the report to standard error"
    )
    run = commands.add_parser("run", help=about, description=about)
    run.set_defaults(run=_run)
    run.add_argument("--diff", metavar="FILE", help="write the diff to this file")
    run.add_argument(
        "--prove", action="store_true", help="run the job twice more, with and without the diff, and compare"
    )
    run.add_argument("--json", action="store_true", help="print the diagnosis as JSON, with the diff in it")
    run.add_argument("--sample", type=float, metavar="SHARE", help="probe only this share of large tables, as 0.05")
    run.add_argument("--broadcast-limit", metavar="SIZE", help="the largest table to advise broadcasting, as 64MiB")
    run.add_argument("job", metavar="JOB.py", help="the job's main file")
    run.add_argument("arguments", metavar="ARGS", nargs=argparse.REMAINDER, help="the job's own arguments")

    about = "Count a query's keys on your Spark. The diff goes to standard output, and the report to standard error"
    sql = commands.add_parser("sql", help=about, description=about)
    sql.set_defaults(run=_sql)
    sql.add_argument("file", metavar="FILE", help="a query or a script in Spark SQL. Only its queries run")
    sql.add_argument(
        "--source", metavar="MODEL.sql", help="the dbt model that FILE was compiled from, for a diff of it"
    )
    sql.add_argument("--spark", metavar="sc://HOST:PORT", help="a Spark Connect server, in place of PySpark's default")
    pairs: dict[str, Any] = {"action": "append", "type": _pair, "default": [], "metavar": "NAME=VALUE"}
    sql.add_argument("--var", help="the value of ${NAME} in the file; repeatable", **pairs)
    sql.add_argument("--conf", help="a Spark setting that the job runs under; repeatable", **pairs)
    sql.add_argument("--prove", action="store_true", help="run the query with and without the fix, and compare")
    sql.add_argument("--json", action="store_true", help="print the advice as JSON, in place of the diff")
    sql.add_argument("--keys", choices=["listed", "any"], help="with `any`, the patch finds its hot keys in each run")
    sql.add_argument("--sample", type=float, metavar="SHARE", help="probe only this share of large tables, as 0.05")
    sql.add_argument("--event-log", metavar="PATH", help="a log of this query. Only its slow steps are probed")
    sql.add_argument("--strategy", help="force a strategy, such as grid, in the steps that know it")
    sql.add_argument("--partitions", type=int, metavar="N", help="plan for this spark.sql.shuffle.partitions")
    sql.add_argument("--broadcast-limit", metavar="SIZE", help="the largest table to advise broadcasting, as 64MiB")
    sql.add_argument("--seed", type=int, help="makes the probes' samples repeatable")

    about = "Diagnose a Spark event log, or rank the jobs of many"
    log = commands.add_parser("log", help=about, description=about)
    log.set_defaults(run=_log)
    log.add_argument(
        "paths", nargs="+", metavar="PATH", help="a log (a file, a rolled folder, or a zip), or a folder of logs"
    )
    log.add_argument("--json", action="store_true", help="print the diagnosis or the ranking as JSON")
    log.add_argument(
        "--fail-over",
        type=_native.duration,
        metavar="DURATION",
        help="exit with status 3 if a run lost more than this to skew, such as 10m",
    )

    about = "Compare the event logs of two runs of a job, to see whether a fix worked"
    compare = commands.add_parser("compare", help=about, description=about)
    compare.set_defaults(run=_compare)
    compare.add_argument("before", metavar="BEFORE", help="the log of a run before the fix")
    compare.add_argument("after", metavar="AFTER", help="the log of a run of the same job after it")
    compare.add_argument("--json", action="store_true", help="print the comparison as JSON")
    return parser


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """A JVM that starts meanwhile keeps this for good, so nothing that it prints can end up in the diff."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)


def _check_is_listening(remote: str) -> None:
    """PySpark would retry in silence for ten minutes, and again when Python exits."""
    try:
        url = urlsplit(remote)
        # Behind a proxy, only gRPC itself can tell.
        has_proxy = any(name in os.environ for name in ("grpc_proxy", "https_proxy", "http_proxy"))
        if url.scheme == "sc" and (url.hostname in LOOPBACK or not has_proxy):
            socket.create_connection((url.hostname, url.port or CONNECT_PORT), CONNECT_TIMEOUT_SECONDS).close()
    except OSError as error:
        place = f"{url.hostname}:{url.port or CONNECT_PORT}"
        detail = f"No Spark Connect server answers at {place} ({error}). Check that it runs."
        raise unskew.Error("spark_unavailable", detail) from None
    except ValueError:
        raise unskew.Error("invalid_spec", "Give the server as sc://HOST:PORT.") from None


def _check_has_pyspark() -> None:
    try:
        importlib.import_module("pyspark.sql")
    except ImportError:
        missing = "This command needs PySpark. Run it where your Spark jobs run, or run `pip install pyspark`."
        raise unskew.Error("spark_unavailable", missing) from None


def _start_spark(remote: str | None, conf: dict[str, str]) -> Any:
    _check_has_pyspark()
    from pyspark.sql import SparkSession

    try:
        builder = SparkSession.builder.appName("unskew")
        if remote:
            builder = builder.remote(remote)
        is_connect = remote or "SPARK_REMOTE" in os.environ
        with _stdout_to_stderr():
            return builder.config(map={} if is_connect else {**QUIET, **conf}).getOrCreate()
    except Exception as error:  # noqa: BLE001 (PySpark and Py4J raise many kinds)
        cause = (message_of(error).splitlines() or [type(error).__name__])[0]
        raise unskew.Error("spark_unavailable", f"PySpark could not start a session: {cause}") from None


def _write(text: str) -> None:
    """As bytes, since a diff must keep the file's encoding and line ends whatever the locale is."""
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def _job_fields(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given as flags. `run` has flags for only some of them."""
    return {name: value for name in JOB_FIELDS if (value := getattr(arguments, name, None)) is not None}


def _sql(arguments: argparse.Namespace) -> None:
    file = _native.SqlFile(arguments.file, arguments.source)
    conf = dict(arguments.conf)
    if remote := arguments.spark or os.environ.get("SPARK_REMOTE"):
        _check_is_listening(remote)
    spark = _start_spark(arguments.spark, conf)
    fields = _job_fields(arguments)
    unapplied = {name: value for name, value in conf.items() if spark.conf.get(name, None) != value}
    variables = {**dict(arguments.var), **file.variables}
    try:
        advice = unskew.advise(
            spark, file.sql, variables=variables, prove=arguments.prove, spark_conf=unapplied, **fields
        )
    except unskew.Error as error:
        raise unskew.Error(error.code, f"{arguments.source or arguments.file}: {error}") from None
    stdout, stderr = file.output(json.dumps(advice.to_dict()), arguments.json, sys.stdout.isatty())
    print(stderr, file=sys.stderr)
    _write(stdout)


def _run(arguments: argparse.Namespace) -> None:
    _check_has_pyspark()
    from unskew._run.command import run_job

    # What the job prints must not end up in the diff, and neither must what it prints while Python exits.
    output = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    with output:
        run_job(arguments, _job_fields(arguments), output)


def _log(arguments: argparse.Namespace) -> None:
    paths = list(map(local_path, arguments.paths))
    with reading() as on_progress:
        output, status, reason = _native.log_command(paths, arguments.json, arguments.fail_over, on_progress)
    _write(f"{output}\n")
    if status:
        print(f"unskew: {reason}", file=sys.stderr)
        sys.exit(status)


def _compare(arguments: argparse.Namespace) -> None:
    before, after = local_path(arguments.before), local_path(arguments.after)
    with reading() as on_progress:
        output = _native.compare_command(before, after, arguments.json, on_progress)
    _write(f"{output}\n")


def main() -> int:
    arguments = _parser().parse_args()
    try:
        arguments.run(arguments)
    except unskew.Error as error:
        print(f"unskew: {_native.for_terminal(_native.command_line_terms(str(error)))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        # A reader such as `head` has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    return 0


if __name__ == "__main__":
    sys.exit(main())
