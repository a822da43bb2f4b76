"""Makes the fixes in the user's Python source. LibCST keeps every byte that a fix does not change."""

from __future__ import annotations

import ast
import linecache
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import libcst as cst
from libcst import matchers
from libcst.metadata import MetadataWrapper, ParentNodeProvider, PositionProvider
from unskew._edits import calls
from unskew._edits.change import Change, setting_lines
from unskew._edits.strings import SqlString
from unskew._plans.model import Call
from unskew._sites import RECORDER

HELPERS = ("join", "with_column", "rdd.join")
IMPORT = cst.parse_statement("import unskew")
SETTINGS_COMMENT = cst.EmptyLine(
    comment=cst.Comment("# unskew: These settings let Spark spread a hot key. Any sizes were chosen for today's data.")
)


def _rewritten(change: Change, node: cst.Call) -> cst.Call | None:
    if change.kind == "with_column":
        return calls.window_to_helper(node, change.detail)
    if change.kind == "rdd.join":
        return calls.rdd_join_to_helper(node, change.detail)
    if change.kind == "hint":
        return calls.with_broadcast(node, change.detail)
    if change.kind == "rebalance":
        return calls.to_rebalance(node, change.detail)
    if change.kind == "combine":
        return calls.to_combining(node)
    method = calls.method_of(node)
    return calls.to_helper(node, "join") if method is not None and method.attr.value == "join" else None


class Editor(cst.CSTTransformer):
    """Collects the changes to one file, and then makes them all at once."""

    def __init__(self, source: str | bytes) -> None:
        super().__init__()
        self.module = cst.parse_module(source)
        wrapper = MetadataWrapper(self.module, unsafe_skip_copy=True)
        self._parents, positions = wrapper.resolve(ParentNodeProvider), wrapper.resolve(PositionProvider)
        methods = [(node, method) for node in positions if (method := calls.method_of(node)) is not None]
        ends = [(positions[method.attr].end, node) for node, method in methods]
        self._calls = {(end.line, end.column): node for end, node in ends if isinstance(node, cst.Call)}
        self._changes: dict[cst.CSTNode, Change] = {}
        self._strings: dict[cst.CSTNode, cst.BaseExpression] = {}
        self._lines_before: dict[cst.CSTNode, dict[str, None]] = {}

    def _node(self, call: Call | None) -> cst.Call | None:
        return None if call is None or call.column is None else self._calls.get((call.line, call.column))

    def _ancestors(self, node: cst.CSTNode) -> Iterator[cst.CSTNode]:
        while node in self._parents:
            node = self._parents[node]
            yield node

    def statement_of(self, call: Call | None) -> cst.CSTNode | None:
        node = self._node(call)
        return node and next((own for own in self._ancestors(node) if isinstance(own, cst.BaseStatement)), None)

    def sql_string(self, call: Call) -> SqlString | None:
        """The string that `spark.sql` is given: in the call, or in the file's only assignment to the name there."""
        node = self._node(call)
        value = node.args[0].value if node and node.args and not node.args[0].star else None
        if isinstance(value, cst.Name):
            name = matchers.Name(value.value)
            # With any other use, the patch could reach code that it was not made for.
            uses = matchers.findall(self.module, name)
            assigned = matchers.findall(self.module, matchers.Assign([matchers.AssignTarget(name)]))
            value = assigned[0].value if len(uses) == 2 and assigned and isinstance(assigned[0], cst.Assign) else None
        return None if value is None else SqlString.of(value)

    def _changed_node(self, change: Change) -> cst.Call | None:
        node: cst.CSTNode | None = self._node(change.call)
        if node is not None and change.kind == "combine":
            node = self._parents.get(self._parents[node])
        return node if isinstance(node, cst.Call) else None

    def _new_string(self, change: Change) -> dict[cst.CSTNode, cst.BaseExpression]:
        string = change.call and self.sql_string(change.call)
        new = string and string.with_text(change.detail)
        return {string.node: new} if string and new else {}

    def can_make(self, change: Change) -> bool:
        node = self._changed_node(change)
        if node is None or change.call is None:
            return False
        if change.kind == "settings":
            return self._session_at(change.call) is not None
        return bool(self._new_string(change) if change.kind == "sql" else _rewritten(change, node))

    def add(self, change: Change) -> None:
        """The change must be one that it can make."""
        node, statement = self._changed_node(change), self.statement_of(change.call)
        if change.kind == "settings" and change.call and statement:
            lines = setting_lines(change.detail, self._session_at(change.call) or "spark")
            self._lines_before.setdefault(statement, {}).update(dict.fromkeys(lines))
        elif change.kind == "sql":
            self._strings.update(self._new_string(change))
        elif node:
            self._changes[node] = change

    def _session_at(self, call: Call) -> str | None:
        """The code for the session, in a line before the call's statement, if such a line can be added."""
        statement, node = self.statement_of(call), self._node(call)
        method = node and calls.method_of(node)
        if not (method and statement and isinstance(self._parents[statement], (cst.Module, cst.IndentedBlock))):
            return None
        # Where no name has the session, a DataFrame or the receiver of `.sql` leads to it.
        receiver = self.module.code_for_node(method.value)
        session = receiver if call.method == "sql" else f"{receiver}.sparkSession"
        return RECORDER.session_names.get(call[:3]) or (session if "(" not in receiver else None)

    def on_leave(self, original_node: Any, updated_node: Any) -> Any:
        if original_node in self._changes and isinstance(updated_node, cst.Call):
            return _rewritten(self._changes[original_node], updated_node) or updated_node
        if original_node in self._lines_before:
            first, *others = map(cst.parse_statement, self._lines_before[original_node])
            # The blank lines and the comment before the statement stay on top.
            first = first.with_changes(leading_lines=[*getattr(updated_node, "leading_lines", []), SETTINGS_COMMENT])
            return cst.FlattenSentinel([first, *others, updated_node.with_changes(leading_lines=[])])
        return self._strings.get(original_node, updated_node)

    def has_changes(self) -> bool:
        return bool(self._changes or self._strings or self._lines_before)

    def edited(self) -> cst.Module:
        module = self.module.visit(self)
        body = list(module.body)
        is_import = matchers.SimpleStatementLine([matchers.Import() | matchers.ImportFrom()])
        if not any(change.kind in HELPERS for change in self._changes.values()) or any(
            IMPORT.deep_equals(statement.with_changes(leading_lines=[])) for statement in body
        ):
            return module
        # It goes after the docstring and the imports at the top.
        position = int(module.get_docstring() is not None)
        while position < len(body) and matchers.matches(body[position], is_import):
            position += 1
        return module.with_changes(body=[*body[:position], IMPORT, *body[position:]])


def statement_with(changes: Sequence[Change]) -> str | None:
    """The user's own statements with the changes made, if their source can be had and edited."""
    paths = {change.call.path for change in changes if change.call}
    if len(paths) != 1:
        return None
    source = "".join(linecache.getlines(paths.pop()))
    try:
        ast.parse(source)
        editor = Editor(source)
    except (SyntaxError, cst.ParserSyntaxError):
        return None
    if not all(map(editor.can_make, changes)):
        return None
    for change in changes:
        editor.add(change)
    statements = dict.fromkeys(editor.statement_of(change.call) for change in changes)
    if not all(isinstance(statement, cst.SimpleStatementLine) for statement in statements):
        return None
    edited = cst.Module(
        [statement for statement in statements if isinstance(statement, cst.SimpleStatementLine)]
    ).visit(editor)
    lines = [line.with_changes(leading_lines=[]) for line in edited.body]
    return textwrap.dedent(cst.Module(lines).code).strip()
