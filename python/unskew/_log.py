"""`unskew.read_log`."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from unskew import _native
from unskew._errors import Error
from unskew._progress import Progress
from unskew._results import EventLog


def local_path(path: str | os.PathLike[str]) -> str:
    local = os.path.expanduser(os.fspath(path))
    if "://" in local and not os.path.exists(local):
        raise Error("unreadable_file", f"{local} is not a local path. Copy the event log to this machine first.")
    return local


@contextmanager
def reading() -> Iterator[Callable[[float], None]]:
    """Gives a function that shows the share that has been read."""
    with closing(Progress()) as progress:
        yield lambda share: progress.show(f"Read {min(share, 1):.0%} of the event log")


def read_log(path: str | os.PathLike[str]) -> EventLog:
    """Finds the stages of a Spark application that lost time to skew. It needs no Spark.

    `path` is a local event log: a file, a rolled folder, or the History Server's zip.
    """
    with reading() as on_progress:
        return EventLog(json.loads(_native.read_log(local_path(path), on_progress)))
