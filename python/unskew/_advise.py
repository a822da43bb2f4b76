"""`unskew.advise`."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from contextlib import closing
from typing import TYPE_CHECKING, Any

from unskew import _native
from unskew._errors import Error
from unskew._log import read_log
from unskew._progress import Progress
from unskew._results import Advice, EventLog
from unskew._session import Session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

POLL_SECONDS = 0.1


def _stages_of(event_log: object) -> str | None:
    if isinstance(event_log, (str, os.PathLike)):
        event_log = read_log(event_log)
    if isinstance(event_log, EventLog):
        return json.dumps(event_log.to_dict()["stages"])
    if event_log is not None:
        raise Error("invalid_spec", "`event_log` must be a log's path, or what `read_log` has returned.")
    return None


def advise(
    spark: SparkSession,
    sql: str,
    *,
    variables: Mapping[str, object] | None = None,
    prove: bool = False,
    **job_fields: Any,
) -> Advice:
    """Counts the keys of each shuffle in `sql` on `spark`, and returns the fix for those that are skewed.

    `sql` is a query or a whole script. Only its queries run, so nothing is written, and the session is left as it
    was. Ctrl-C cancels the query that is running.

    `variables` gives the values of `${name}`. With `prove`, the query runs with and without the fix, and the rows
    are compared. The job fields are `keys`, `sample`, `event_log`, `strategy`, `partitions`, `broadcast_limit`,
    `spark_conf` and `seed`.
    """
    if not isinstance(sql, str):
        raise Error("invalid_spec", f"`sql` must be the query's text, but is of type {type(sql).__name__}.")
    try:
        sql.encode()
    except UnicodeEncodeError as error:
        line = sql.count("\n", 0, error.start) + 1
        raise Error("invalid_spec", f"Line {line} of the SQL holds a character that is not valid Unicode.") from None
    stages = _stages_of(job_fields.pop("event_log", None))
    # Dates and the like are given as their text.
    options = json.dumps({**job_fields, "variables": dict(variables or {}), "prove": prove}, default=str)
    return Advice(run_planner(spark, lambda advisor, session: advisor.advise(session, sql, options, stages)))


def run_planner(
    spark: SparkSession, plan: Callable[[_native.Advisor, Session], str], reword: Callable[[str], str] = str
) -> Any:
    """Runs `plan` while showing its progress, and gives the JSON that it returns. Ctrl-C cancels its probe."""
    session = Session(spark)
    advisor = _native.Advisor()
    outcome: Future[str] = Future()

    def work() -> None:
        try:
            with session.on_this_thread():
                advice = plan(advisor, session)
            outcome.set_result(advice)
        except BaseException as error:  # noqa: BLE001 (the caller's thread raises it)
            outcome.set_exception(error)

    # Python delivers Ctrl-C only to the main thread, so the work goes to another, which lives to restore the session.
    worker = threading.Thread(target=work, name="unskew", daemon=True)
    with closing(Progress()) as progress:
        worker.start()
        try:
            while not wait([outcome], POLL_SECONDS).done:
                progress.show(reword(advisor.activity()))
        finally:
            # A cancel can fall between two of a query's Spark jobs, so it is repeated until the worker has stopped.
            while not outcome.done():
                session.interrupt()
                wait([outcome], POLL_SECONDS)
    try:
        return json.loads(outcome.result())
    except Error as error:
        raise error.with_traceback(None) from None
