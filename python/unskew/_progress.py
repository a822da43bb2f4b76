"""One line that says what unskew is doing, once the work has taken a while."""

from __future__ import annotations

import sys
import time
from typing import Any

QUIET_SECONDS = 1.0
# Where the line cannot be redrawn, as in a scheduler's log, a new one is written at most this often.
LOG_SECONDS = 5.0


def _notebook_line() -> Any:
    """An output area that can be updated, if this runs in a notebook's kernel."""
    ipython = sys.modules.get("IPython")
    if ipython is None or getattr(ipython.get_ipython(), "kernel", None) is None:
        return None
    return ipython.display.display({"text/plain": ""}, raw=True, display_id=True)


class Progress:
    def __init__(self) -> None:
        self._started = time.monotonic()
        self._shown_at = self._started
        self._activity = ""
        self._notebook: Any = None
        self._is_terminal = sys.stderr is not None and sys.stderr.isatty()

    def close(self) -> None:
        if self._activity:
            self._redraw("")

    def _redraw(self, line: str) -> bool:
        if self._notebook is not None:
            self._notebook.update({"text/plain": line}, raw=True)
        elif self._is_terminal:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
        return self._notebook is not None or self._is_terminal

    def show(self, activity: str) -> None:
        now = time.monotonic()
        if not activity or now - self._shown_at < QUIET_SECONDS:
            return
        if not self._activity:
            self._notebook = _notebook_line()
        line = f"unskew: {activity} ({now - self._started:.0f} s)"
        if not self._redraw(line):
            # A proof's two runs each get a line, however quickly they follow the probes.
            is_too_soon = self._activity and now - self._shown_at < LOG_SECONDS and not activity.startswith("Running")
            if activity == self._activity or is_too_soon:
                return
            print(line, file=sys.stderr, flush=True)
        self._shown_at = now
        self._activity = activity
