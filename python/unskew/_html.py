"""Results as HTML for a notebook. All of their text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from unskew._text import headline, hottest_key

MAX_STAGES = 20
# Translucent, so that they suit light and dark themes.
DIFF_COLOURS = {"+": "rgba(46,160,67,.18)", "-": "rgba(248,81,73,.18)"}
CELL = "text-align:left;vertical-align:top;padding:4px 8px"


def _text(value: object) -> str:
    """Notebooks would typeset whatever lies between two dollar signs as mathematics."""
    return escape("" if value is None else str(value)).replace("$", "<span>$</span>")


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{_text(text)}</p>" for text in texts)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f'<{tag} style="{CELL}">{_text(cell)}</{tag}>' for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<table style="table-layout:auto">{line("th", header)}{body}</table>' if rows else ""


def _diff(diff: str) -> str:
    def line(text: str) -> str:
        return f'<span style="display:block;background:{DIFF_COLOURS.get(text[:1], "none")}">{_text(text)}</span>'

    lines = diff.splitlines()[2:]
    return f'<pre style="white-space:pre-wrap">{"".join(map(line, lines))}</pre>' if lines else ""


def advice(fields: dict[str, Any]) -> str:
    def row(step: dict[str, Any]) -> list[object]:
        line = f"{step['line']} of {step['view']}" if "view" in step else step["line"]
        lost = f"{step['time_lost']:.0%}" if "time_lost" in step else ""
        return [line, step["label"], lost, step["action"], step["reason"]]

    def view_patch(view: dict[str, str]) -> str:
        return _paragraphs([f"Change the query of the view {view['name']} like this:"]) + _diff(view["diff"])

    steps = [row(step) for step in sorted(fields["steps"], key=lambda step: -step.get("time_lost", 0))]
    return (
        f"<div><p><b>{_text(fields['verdict'].replace('_', ' ').capitalize())}.</b> {_text(fields['diagnosis'])}</p>"
        + _table(["Line", "Step", "Time lost", "Action", "Why"], steps)
        + _table(["Setting", "Value"], list(fields["settings"].items()))
        + _paragraphs(f"Warning: {warning}" for warning in fields["warnings"])
        + _diff(fields["diff"])
        + "".join(map(view_patch, fields.get("views", [])))
        + "</div>"
    )


def _code(title: str, code: str) -> str:
    return _paragraphs([title]) + f'<pre style="white-space:pre-wrap">{_text(code)}</pre>'


def diagnosis(fields: dict[str, Any]) -> str:
    def row(step: dict[str, Any]) -> list[object]:
        return [step["site"], step["kind"], ", ".join(step["keys"]), hottest_key(step), step["action"], step["reason"]]

    fixed = [step for step in fields["steps"] if step["code"]]
    return (
        f"<div><p><b>{_text(headline(fields))}</b></p>"
        + _table(["Site", "Step", "Keys", "Hottest key", "Action", "Why"], list(map(row, fields["steps"])))
        + "".join(_code(f"For the {step['kind']} on {', '.join(step['keys'])}:", step["code"]) for step in fixed)
        + _paragraphs(f"Warning: {warning}" for warning in fields["warnings"])
        + "</div>"
    )


def event_log(fields: dict[str, Any]) -> str:
    def row(stage: dict[str, Any]) -> list[object]:
        return [stage["stage"], stage["kind"], f"{stage['seconds_lost']:.1f} s", stage["diagnosis"], stage["advice"]]

    uneven = [row(stage) for stage in fields["stages"] if stage["kind"] != "none"]
    coded = [stage for stage in fields["stages"] if stage["code"]]
    return (
        f"<div><p><b>{_text(fields['application'])}</b></p>"
        + _paragraphs([fields["diagnosis"], *(f"Warning: {warning}" for warning in fields["warnings"])])
        + _table(["Stage", "Kind", "Time lost", "What happened", "What to do"], uneven[:MAX_STAGES])
        + "".join(_code(f"For stage {stage['stage']}:", stage["code"]["python"]) for stage in coded[:MAX_STAGES])
        + "</div>"
    )
