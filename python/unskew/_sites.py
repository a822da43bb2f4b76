"""Ties shuffles to the lines of the user's source that made them."""

from __future__ import annotations

import ast
import functools
import importlib
import itertools
import json
import os
import re
import sys
import sysconfig
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any

import executing
import pyspark
from unskew._plans import reader_of
from unskew._plans.model import METHODS, Call, Shuffle

SETTING = "spark.unskew.sites"
# The setting is copied into every job's event, so it holds only the latest calls.
MAX_SITES_IN_SETTING = 100
FRAME_CLASSES = ["dataframe.DataFrame", "classic.dataframe.DataFrame", "connect.dataframe.DataFrame"]
GROUP_CLASSES = ["group.GroupedData", "connect.group.GroupedData"]
OWN_FOLDERS = (os.path.dirname(__file__) + os.sep, os.path.dirname(pyspark.__file__) + os.sep)


def classes(paths: Sequence[str], package: str = "pyspark.sql") -> Iterator[Any]:
    """Those that this installation has. The Connect client's need gRPC, and some exist only in Spark 4."""
    for path in paths:
        module, _, name = f"{package}.{path}".rpartition(".")
        with suppress(ImportError, AttributeError):
            yield getattr(importlib.import_module(module), name)


def is_internal(frame: FrameType) -> bool:
    return frame.f_code.co_filename.startswith(OWN_FOLDERS)


def is_users_file(path: str) -> bool:
    libraries = (*OWN_FOLDERS, sysconfig.get_path("stdlib") + os.sep, "<frozen")
    return not path.startswith(libraries) and not re.search(r"[\\/](site|dist)-packages[\\/]", path)


def site_of(call: Call) -> str:
    """The path is from the current folder, if the file lies in it."""
    inside = os.path.abspath(call.path).startswith(os.getcwd() + os.sep)
    return f"{os.path.relpath(call.path) if inside else os.path.basename(call.path)}:{call.line}"


def _call_of_node(source: executing.Source, node: ast.AST | None, number: int = 0) -> Call | None:
    name = node.func if isinstance(node, ast.Call) else node
    if not isinstance(name, ast.Attribute) or name.end_lineno is None:
        return None
    # The syntax tree counts bytes, and LibCST counts characters.
    column = len(source.lines[name.end_lineno - 1].encode()[: name.end_col_offset].decode())
    return Call(source.filename, name.end_lineno, column, name.attr, number)


def wrap(owner: Any, name: str, replacement: Callable[..., Any]) -> None:
    """`replacement` gets the original method and the caller's frame, and then the method's own arguments."""
    original = getattr(owner, name, None)
    if original is None:
        return

    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        return replacement(original, sys._getframe(1), *arguments, **keywords)

    setattr(owner, name, wrapper)


class Recorder:
    """Notes each call of a method that can shuffle on the plan that it returns."""

    def __init__(self) -> None:
        self.is_on = False
        # How often each call in the source has run.
        self.runs: Counter[tuple[object, ...]] = Counter()
        # For each call, the name under which its code can reach the session.
        self.session_names: dict[tuple[object, ...], str] = {}
        self._writes_setting = False
        self._in_setting: dict[str, None] = {}
        self._numbers = itertools.count(1)

    def start(self, writes_setting: bool = False) -> None:
        self._writes_setting |= writes_setting
        if self.is_on:
            return
        self.is_on = True
        for kind, names in METHODS.items():
            is_of_groups = kind in ("aggregate", "apply_in_pandas")
            for owner, name in itertools.product(classes(GROUP_CLASSES if is_of_groups else FRAME_CLASSES), names):
                wrap(owner, name, functools.partial(self._record, kind, name))

    def call_at(self, caller: FrameType, method: str) -> Call:
        number, running = next(self._numbers), executing.Source.executing(caller)
        call = _call_of_node(running.source, running.node, number)
        if call is None or call.method != method:
            call = Call(caller.f_code.co_filename, caller.f_lineno, None, method, number)
        self.runs[call[:3]] += 1
        visible = {**caller.f_globals, **caller.f_locals}
        names = [name for name, value in visible.items() if type(value).__name__ == "SparkSession"]
        if names:
            self.session_names[call[:3]] = "spark" if "spark" in names else names[0]
        return call

    def _record(
        self, kind: str, name: str, original: Any, caller: FrameType, /, *arguments: Any, **keywords: Any
    ) -> Any:
        result = original(*arguments, **keywords)
        if not is_internal(caller):
            # A job must never fail because its lines could not be noted.
            with suppress(Exception):
                source, call = vars(arguments[0]).get("_df", arguments[0]), self.call_at(caller, name)
                columns = reader_of(result).mark(result, source, kind, call)
                if columns and self._writes_setting:
                    self._publish(result.sparkSession, {"site": site_of(call), "kind": kind, "columns": columns})
        return result

    def _publish(self, spark: Any, entry: dict[str, object]) -> None:
        self._in_setting.pop(json.dumps(entry), None)
        self._in_setting = dict.fromkeys([*self._in_setting, json.dumps(entry)][-MAX_SITES_IN_SETTING:])
        spark.conf.set(SETTING, f"[{','.join(self._in_setting)}]")


RECORDER = Recorder()


def _scopes() -> Iterator[Sequence[tuple[executing.Source, ast.AST, float]]]:
    """First the functions that are running, up to their current lines, and then all of the user's modules."""
    running, frame = [], sys._getframe().f_back
    while frame is not None:
        source = executing.Source.for_frame(frame)
        if source.tree is not None and is_users_file(source.filename):
            functions = [node for node in ast.walk(source.tree) if isinstance(node, ast.FunctionDef)]
            around = [node for node in functions if node.lineno <= frame.f_lineno <= (node.end_lineno or 0)]
            ends = [getattr(statement, "end_lineno", 0) for statement in source.statements_at_line(frame.f_lineno)]
            running.append((source, around[-1] if around else source.tree, float(max(ends, default=frame.f_lineno))))
        frame = frame.f_back
    yield from ([scope] for scope in running)
    paths = {getattr(module, "__dict__", {}).get("__file__") or "" for module in list(sys.modules.values())}
    sources = [executing.Source.for_filename(path) for path in paths if path.endswith(".py") and is_users_file(path)]
    yield [(source, source.tree, float("inf")) for source in sources if source.tree is not None]


def _names_all(node: ast.Call, method: str, words: set[str]) -> bool:
    arguments = " ".join(ast.unparse(part) for part in [*node.args, *node.keywords])
    has_window = method.startswith("withColumn") or re.search(r"\bover\s*\(", arguments, re.IGNORECASE)
    return bool(has_window or not method.startswith("select")) and words <= set(re.findall(r"\w+", arguments))


def search(shuffle: Shuffle, names: Sequence[str]) -> Call | None:
    """For a step whose call was not recorded: the one call in the source that names its new column, or its keys."""
    is_grouped = shuffle.kind in ("aggregate", "apply_in_pandas")
    methods = ["groupBy", "groupby"] if is_grouped else METHODS[shuffle.kind]
    labels = names or [key.label for own in shuffle.inputs for key in own.keys]
    words = {label for label in labels if label.isidentifier()}
    for scopes in _scopes() if words else []:
        found = [
            call
            for source, scope, last_line in scopes
            for node in ast.walk(scope)
            if isinstance(node, ast.Call) and (call := _call_of_node(source, node))
            if call.method in methods and call.line <= last_line and _names_all(node, call.method, words)
        ]
        if found:
            return found[0] if len(found) == 1 else None
    return None
