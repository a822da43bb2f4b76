"""Diagnoses each action of a running job."""

from __future__ import annotations

import glob
import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from unskew import _diagnosis, _native
from unskew._advise import advise
from unskew._diagnosis import rdds
from unskew._diagnosis.findings import Finding
from unskew._edits.change import Change
from unskew._errors import Error
from unskew._plans import reader_of
from unskew._plans.model import Call, Shuffle
from unskew._run.patch import Patch, SqlFile
from unskew._session import message_of
from unskew._sites import site_of

MAX_SQL_FILES = 5000


def _sql_file_with(sql: str, folder: str) -> str | None:
    """The one file near the job that has just this text."""
    paths = glob.iglob(os.path.join(glob.escape(folder), "**", "*.sql"), recursive=True)
    found = []
    for _, path in zip(range(MAX_SQL_FILES), paths):
        with suppress(OSError, UnicodeDecodeError), open(path, encoding="utf-8", newline="") as file:
            found += [path] if file.read(len(sql) + 1) == sql else []
    return found[0] if len(found) == 1 else None


class Diagnosing:
    def __init__(self, job_fields: Mapping[str, Any], patch: Patch) -> None:
        self.findings: list[Finding] = []
        # A sentence for each shuffle that was not examined.
        self.unseen: list[str] = []
        self.actions = 0
        # The repartitions whose rows go to something other than a write.
        self.needed_repartitions: set[Call] = set()
        self._job_fields, self._patch = job_fields, patch
        self._examined: set[object] = set()
        self._rdd_steps: list[tuple[Call, Sequence[Any], int]] = []
        self._advised: set[Call] = set()
        self._own_views: set[str] = set()

    @contextmanager
    def _examining(self, what: str, call: Call) -> Iterator[None]:
        """The job goes on whatever happens here, and then shows its own error if it has one."""
        print(f"unskew: Examining the {what} at {_native.for_terminal(site_of(call))}", file=sys.stderr, flush=True)
        try:
            yield
        except Exception as error:  # noqa: BLE001
            cause = message_of(error).partition("\n")[0]
            if isinstance(error, Error) and error.code == "spark_unavailable":
                raise SystemExit(f"unskew: {cause}") from None
            self.unseen.append(f"The {what} at {site_of(call)} was not checked: {cause}")

    def _is_new(self, shuffle: Shuffle) -> bool:
        calls = _diagnosis.recorded_calls(shuffle)
        name = (shuffle.kind, *calls, *(key.label for own in shuffle.inputs for key in own.keys))
        is_new = name not in self._examined and not self._advised.intersection(calls)
        self._examined.update([name] if calls else [])
        return is_new

    def on_frame(self, frame: Any, call: Call, is_write: bool) -> None:
        self.actions += 1
        self._examine_rdd_steps()
        with self._examining("write" if is_write else f"`{call.method}`", call):
            shuffles = _diagnosis.shuffles_of(frame)
            self.unseen += [f"At {site_of(call)}: {sentence}" for sentence in shuffles.unseen]
            for shuffle in shuffles.found:
                if shuffle.kind == "repartition" and not (is_write and shuffle.may_move_rows):
                    self.needed_repartitions.update(_diagnosis.recorded_calls(shuffle))
            self.findings += _diagnosis.examine(frame, list(filter(self._is_new, shuffles.found)), self._job_fields)

    def on_rdd_shuffle(self, call: Call, inputs: Sequence[Any], result: Any) -> None:
        self._rdd_steps.append((call, inputs, result.getNumPartitions()))

    def _examine_rdd_steps(self) -> None:
        while self._rdd_steps:
            call, inputs, partitions = self._rdd_steps.pop(0)
            with self._examining(f"`{call.method}`", call):
                self.findings.append(rdds.examine(call, inputs, partitions))

    def on_rdd(self, rdd: Any, call: Call) -> None:
        self.actions += 1
        self._examine_rdd_steps()

    def on_sql(self, spark: Any, sql: str, call: Call, has_arguments: bool) -> str:
        statement = json.loads(_native.statement(sql))
        if statement["query"] and not has_arguments:
            with self._examining("SQL", call):
                self._advise(spark, sql, call, statement["view"] is not None)
                self._advised.add(call)
        self._own_views.update([statement["view"]] if statement["view"] else [])
        return sql

    def on_sql_result(self, frame: Any, call: Call) -> None:
        if call in self._advised:
            with suppress(Exception):
                reader_of(frame).mark(frame, None, "sql", call)

    def _advise(self, spark: Any, sql: str, call: Call, is_view: bool) -> None:
        string = self._patch.sql_string(call)
        variables = string.variables_in(sql) if string else None
        text = string.template if string and variables is not None else sql
        # The planner advises on queries, so a view's own query is given to it.
        query = json.loads(_native.statement(text))["query"] if is_view else text
        advice = advise(spark, query, variables=variables, **self._job_fields)
        patched, changes = text.replace(query, advice.sql), []
        if any(warning.startswith("A patch cuts into the value") for warning in advice.warnings):
            changes = [Change("sql", None)]
        elif patched != text and variables is None and (path := _sql_file_with(sql, self._patch.folder)):
            changes = [Change("sql_file", call, SqlFile(path, sql, patched))]
        elif patched != text:
            changes = [Change("sql", call if variables is not None else None, patched)]
        changes += [Change("settings", call, advice.settings)] if advice.settings and advice.diff else []
        # The steps inside a DataFrame's view are examined with the action, and those of the job's own views were.
        gaps = [own for own in advice.warnings if "not checked" in own.lower() and "whose text could not" not in own]
        self.unseen += [f"In the SQL at {site_of(call)}: {gap}" for gap in gaps]
        for step in advice.to_dict()["steps"]:
            if str(step.get("view")).lower() not in self._own_views:
                place = f"line {step['line']} of " + (f"the view {step['view']}" if "view" in step else "the SQL")
                finding = Finding("sql", [call], [step["label"]], step["action"], step["verdict"])
                finding.reason = finding.cause = f"At {place}: {step['reason']}"
                if step["action"] in ("setting", "hint", "rewrite"):
                    views = [view.diff for view in advice.views or [] if view.name == step.get("view")]
                    finding.changes, finding.settings = [] if views else changes, advice.settings
                    finding.code = next(iter(views), advice.diff)
                self.findings.append(finding)
