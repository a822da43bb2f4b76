"""A diagnosis as text for a terminal."""

from __future__ import annotations

import json
import textwrap
from typing import Any

from unskew import _native

VERDICTS = {
    "even": "No skew.",
    "fixed": "Skew found, with a fix.",
    "partly_fixed": "Skew found, with a partial fix.",
    "not_fixed": "Skew found, and not fixed.",
    "not_checked": "No skew was found, but not every shuffle was examined.",
}
MAX_CELL = 40


def headline(fields: dict[str, Any]) -> str:
    return VERDICTS[fields["verdict"]] + (
        " No rows are shuffled by key." if not fields["steps"] and fields["verdict"] == "even" else ""
    )


def hottest_key(step: dict[str, Any]) -> str:
    if not step["hot_keys"]:
        return ""
    hottest = step["hot_keys"][0]
    key = ", ".join(json.dumps(part, ensure_ascii=False) for part in hottest["key"])
    return f"{_shortened(key)} ({hottest['share']:.0%})"


def _shortened(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= MAX_CELL else text[: MAX_CELL - 1] + "…"


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def diagnosis(fields: dict[str, Any], shows_code_in_diff: bool = True) -> str:
    steps, blocks = fields["steps"], [headline(fields)]
    rows = [[s["site"] or "?", s["kind"], _shortened(", ".join(s["keys"])), hottest_key(s), s["action"]] for s in steps]
    blocks += [_table([["site", "step", "keys", "hottest key", "action"], *rows])] if rows else []
    for step in (step for step in steps if step["action"] != "none"):
        block = f"{step['site'] or 'The ' + step['kind'] + ' on ' + ', '.join(step['keys'])}: {step['reason']}"
        if step["code"] and (shows_code_in_diff or not step.get("in_diff")):
            block += "\n\n" + textwrap.indent(step["code"].expandtabs(4), "    ")
        blocks.append(block)
    blocks += [f"Warning: {warning}" for warning in fields["warnings"]]
    return _native.for_terminal("\n\n".join(blocks))
