"""Makes the diff of a job's own files from its findings."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import libcst as cst
from unskew import _native
from unskew._diagnosis.findings import Finding, use_join_helper
from unskew._edits import Editor
from unskew._edits.change import Change
from unskew._edits.strings import SqlString
from unskew._plans.model import Call
from unskew._sites import RECORDER, is_users_file


@dataclass
class SqlFile:
    path: str
    old: str
    new: str


class Patch:
    def __init__(self, job: str) -> None:
        self.folder = os.path.dirname(os.path.realpath(job))
        # `git apply` takes neither an absolute path nor one that goes up.
        current = os.path.realpath(os.getcwd())
        self.root = current if (self.folder + os.sep).startswith(current.rstrip(os.sep) + os.sep) else self.folder
        self.sql_files: dict[str, SqlFile] = {}
        self._editors: dict[str, Editor | None] = {}

    def _editor(self, call: Call | None) -> Editor | None:
        """Only a file of the job's own is edited, and none of a library."""
        path = os.path.realpath(call.path) if call else ""
        if path not in self._editors:
            self._editors[path] = None
            if path.startswith(self.root.rstrip(os.sep) + os.sep) and is_users_file(path) and os.path.isfile(path):
                with open(path, "rb") as file:
                    try:
                        self._editors[path] = Editor(file.read())
                    except cst.ParserSyntaxError:
                        return None
        return self._editors[path]

    def sql_string(self, call: Call) -> SqlString | None:
        editor = self._editor(call)
        return editor.sql_string(call) if editor else None

    def _can_make(self, change: Change) -> bool:
        editor = self._editor(change.call)
        return change.kind == "sql_file" or (editor is not None and editor.can_make(change))

    def add(self, finding: Finding, needed_repartitions: Collection[Call]) -> bool:
        """Whether the whole fix is in the diff. A fix that only suits the rows that were counted is replaced first."""
        kinds = {change.kind for change in finding.changes}
        runs_again = any(RECORDER.runs[call[:3]] > 1 for call in finding.calls)
        if "rebalance" in kinds and (runs_again or set(finding.calls) & set(needed_repartitions)):
            finding.give_up(
                "Its rows do not only go to a write, and the code after it may rely on each key being together."
            )
        elif "hint" in kinds and runs_again:
            # Another run of the call may have a side that is too large to broadcast.
            use_join_helper(finding)
        elif kinds & {"sql", "sql_file"} and runs_again:
            finding.reason += " This call runs several times, perhaps on other tables, so its patch is not in the diff."
            return False
        if not finding.changes or not all(map(self._can_make, finding.changes)):
            return False
        for change in finding.changes:
            if change.kind == "sql_file":
                self.sql_files[os.path.realpath(change.detail.path)] = change.detail
            elif editor := self._editor(change.call):
                editor.add(change)
        return True

    def sources(self) -> dict[str, bytes]:
        """The Python files that change, with their new content."""
        return {path: own.edited().bytes for path, own in self._editors.items() if own and own.has_changes()}

    def diff(self) -> bytes:
        files: list[tuple[str, Sequence[bytes]]] = []
        for path, new in self.sources().items():
            with open(path, "rb") as file:
                files.append((path, (file.read(), new)))
        files += [(path, (own.old.encode(), own.new.encode())) for path, own in self.sql_files.items()]
        # Latin-1 takes each byte to a character and back, whatever the file's encoding is.
        diffs = [
            _native.file_diff(os.path.relpath(path, self.root), *(text.decode("latin-1") for text in texts))
            for path, texts in sorted(files)
        ]
        return "".join(diffs).encode("latin-1")
