"""What a fix does to one call."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

from unskew._plans.model import Call


@dataclass
class Change:
    """What to do to a call. `kind` is a helper's name, "hint", "rebalance", "combine", "settings" or "sql"."""

    kind: str
    call: Call | None
    # By kind: the names of the input's columns, the join type, the side to broadcast, the keys, the settings or the SQL.
    detail: Any = None


def literal(value: object) -> str:
    """JSON's strings are also Python's."""
    return json.dumps(value, ensure_ascii=False)


def setting_lines(settings: dict[str, str], session: str = "spark") -> list[str]:
    return [f"{session}.conf.set({literal(name)}, {literal(value)})" for name, value in settings.items()]
