"""`unskew.read_log`."""

from __future__ import annotations

import json
import os
from contextlib import closing

from unskew import _native
from unskew._errors import Error
from unskew._progress import Progress
from unskew._results import EventLog


def read_log(path: str | os.PathLike[str]) -> EventLog:
    """Finds the stages of a Spark application that lost time to skew. It needs no Spark.

    `path` is a local event log: a file, a rolled folder, or the History Server's zip.
    """
    local = os.path.expanduser(os.fspath(path))
    if "://" in local and not os.path.exists(local):
        raise Error("unreadable_file", f"{local} is not a local path. Copy the event log to this machine first.")
    with closing(Progress()) as progress:
        log = _native.read_log(local, lambda share: progress.show(f"Read {min(share, 1):.0%} of the event log"))
    return EventLog(json.loads(log))
