"""What `advise`, `diagnose` and `read_log` return: JSON, with its fields as attributes."""

from __future__ import annotations

import copy
import json
from typing import Any

from unskew import _html, _native, _text

# These fields map the user's or Spark's names to values, and so stay dictionaries.
MAPPINGS = {"settings", "job"}


def _wrapped(value: Any) -> Any:
    if isinstance(value, dict):
        return Record(value)
    return [_wrapped(item) for item in value] if isinstance(value, list) else value


class Record:
    """An object in a result. Its fields can be read as `record.name` or as `record["name"]`."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def __getitem__(self, name: str) -> Any:
        value = self._fields[name]
        return copy.deepcopy(value) if name in MAPPINGS else _wrapped(value)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._fields:
            return self[name]
        # The service leaves out some fields when they are null.
        if name in getattr(type(self), "__annotations__", ()):
            return None
        raise AttributeError(f"{type(self).__name__} has no field {name!r}")

    def __dir__(self) -> list[str]:
        return [*self._fields, "to_dict"]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._fields == other._fields

    def __repr__(self) -> str:
        return repr(self._fields)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain dictionaries and lists, ready for `json.dumps`."""
        return copy.deepcopy(self._fields)


class Advice(Record):
    """The fix for a query: run `sql` under `settings`. It has the fields of the service's `/advice`."""

    __module__ = "unskew"

    verdict: str
    diagnosis: str
    sql: str
    settings: dict[str, str]
    diff: str
    steps: list[Record]
    warnings: list[str]
    proof: Record | None
    probes: Record
    views: list[Record] | None

    def __repr__(self) -> str:
        report = _native.advice_text(json.dumps(self._fields))
        diff = "\n".join(_native.for_terminal(line.expandtabs(4)) for line in self.diff.splitlines())
        return f"{report}\n\n{diff}" if diff else report

    def _repr_html_(self) -> str:
        return _html.advice(self._fields)


class Diagnosis(Record):
    """The shuffles of a DataFrame, in the order that they run.

    Each step has `kind`, `site`, `keys`, `hot_keys`, `action`, `verdict`, `reason`, `settings` and `code`.
    """

    __module__ = "unskew"

    verdict: str
    steps: list[Record]
    warnings: list[str]

    def __repr__(self) -> str:
        return _text.diagnosis(self._fields)

    def _repr_html_(self) -> str:
        return _html.diagnosis(self._fields)


class EventLog(Record):
    """The diagnosis of a Spark application. It has the fields of the service's `GET /v1/event-logs/{id}`."""

    __module__ = "unskew"

    diagnosis: str
    application: str
    application_id: str | None
    spark_version: str | None
    started_at: str | None
    seconds: float
    finished: bool
    stage_count: int
    task_count: int
    settings: dict[str, str]
    warnings: list[str]
    seconds_lost: float
    lacks_jobs: bool
    stages: list[Record]

    def __repr__(self) -> str:
        return _native.log_text(json.dumps(self._fields))

    def _repr_html_(self) -> str:
        return _html.event_log(self._fields)
