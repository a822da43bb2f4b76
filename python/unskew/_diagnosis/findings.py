"""Turns the planner's choice for a step into a change that can be made to DataFrame code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from unskew._diagnosis.queries import Planned
from unskew._edits.change import Change, literal, setting_lines
from unskew._levelling import join, window
from unskew._levelling.keys import Even
from unskew._plans.model import Call, Declined, Shuffle
from unskew._session import errors_unlogged, message_of
from unskew._sites import site_of

MAX_HOT_KEYS = 10
UNFIXABLE = {
    "aggregate": "A group's values all meet in one task. If an estimate will do, percentile_approx and "
    "approx_count_distinct need no such task.",
    "apply_in_pandas": "Each group goes whole to one call of the function. If that can work on a part of a group, such "
    "as one day's rows, group by that as well.",
}


@dataclass
class Finding:
    kind: str
    calls: list[Call]
    keys: list[str]
    action: str = "none"
    verdict: str = "even"
    reason: str = ""
    hot_keys: list[dict[str, Any]] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    changes: list[Change] = field(default_factory=list)
    # The fix with made-up names, for when the call's source cannot be edited.
    code: str | None = None
    # What is wrong, without the fix.
    cause: str = ""

    def fields(self) -> dict[str, Any]:
        site = site_of(self.calls[0]) if self.calls else None
        names = ["keys", "hot_keys", "action", "verdict", "reason", "settings", "code"]
        return {"kind": self.kind, "site": site, **{name: getattr(self, name) for name in names}}

    def fix(self, action: str, sentence: str, changes: list[Change], code: str) -> None:
        self.action, self.verdict, self.reason = action, "fixed", f"{self.cause} {sentence}"
        self.changes, self.code, self.settings = changes, code, {}

    def give_up(self, sentence: str) -> None:
        self.action, self.verdict, self.reason = "unfixable", "not_fixed", f"{self.cause} {sentence}"
        self.changes, self.code, self.settings = [], None, {}


def _hot_keys(planned: Planned) -> list[dict[str, Any]]:
    """Those that hold more than a partition's even share, or that make a join explode."""
    found = []
    for side, counted in zip(("left", "right"), planned["inputs"]):
        even_share = sum(own["even_share"] for own in planned["inputs"])
        for hot in counted["hot_keys"]:
            if hot["rows"] > 1 and max(hot["rows"], hot.get("output_rows") or 0) > even_share:
                own = {name: hot[name] for name in ("key", "share", "rows")}
                found.append({**own, "side": side} if len(planned["inputs"]) > 1 else own)
    return sorted(found, key=lambda hot: -hot["rows"])[:MAX_HOT_KEYS]


def _helper_obstacle(shuffle: Shuffle) -> str | None:
    """Has the helper design its plan, just as it would in the job."""
    design: Any = join.design if shuffle.kind == "join" else window.design
    calls = [arguments for origin in shuffle.origins for arguments in origin.helper_arguments]
    if not calls:
        return "Spark has made this step itself, from a subquery or a set operation"
    try:
        with errors_unlogged():
            for arguments in calls:
                design(*arguments)
    except (Declined, Even) as reason:
        return str(reason)
    except Exception as error:  # noqa: BLE001 (the helper too would make the plain call)
        return message_of(error).partition("\n")[0].rstrip(".")
    return None


def _join_arguments(shuffle: Shuffle) -> str:
    pairs = [(a.label, b.label) for a, b in zip(*(own.keys for own in shuffle.inputs))]
    is_plain = all(key.is_plain for own in shuffle.inputs for key in own.keys) and not any(shuffle.nulls_match)
    if is_plain and all(a == b for a, b in pairs):
        on = literal(pairs[0][0] if len(pairs) == 1 else [a for a, _ in pairs])
    else:
        conditions = [f"left[{literal(a)}] == right[{literal(b)}]" for a, b in pairs]
        on = "condition" if not is_plain else conditions[0] if len(pairs) == 1 else f"[{', '.join(conditions)}]"
    return f"{on}, {literal(shuffle.how)}"


def use_join_helper(finding: Finding, arguments: str = "on, how") -> None:
    changes = [Change("join", call) for call in finding.calls]
    sentence = "`unskew.join` finds the hot keys in each run, and spreads their rows over many tasks."
    finding.fix("rewrite", sentence, changes, f"unskew.join(left, right, {arguments})")


def _fix_join(finding: Finding, shuffle: Shuffle, planned: Planned) -> None:
    decision, arguments = planned["decision"], _join_arguments(shuffle)
    is_enough = planned["verdict"] == "fixed"
    call = next(iter(finding.calls), None)
    if planned["action"] == "setting" and is_enough:
        _use_settings(finding, planned, call)
    elif (
        (planned["action"], decision["strategy"]) == ("hint", "broadcast")
        and is_enough
        and all(own.has_same_sides for own in shuffle.origins)
    ):
        side = decision["copied_input"]
        sides = ['left.hint("broadcast").join(right', 'left.join(right.hint("broadcast")'][side]
        finding.fix("hint", "", [Change("hint", call, side)], f"{sides}, {arguments})")
        finding.reason = planned["reason"]
    elif (obstacle := _helper_obstacle(shuffle)) is None:
        use_join_helper(finding, arguments)
    elif planned["action"] == "setting":
        _use_settings(finding, planned, call)
    else:
        finding.give_up(f"`unskew.join` cannot spread it: {obstacle}.")


def _use_settings(finding: Finding, planned: Planned, call: Call | None) -> None:
    settings = planned["settings"]
    finding.fix("setting", "", [Change("settings", call, settings)], "\n".join(setting_lines(settings)))
    finding.reason, finding.verdict, finding.settings = planned["reason"], planned["verdict"], settings


def _fix_window(finding: Finding, shuffle: Shuffle) -> None:
    if obstacle := _helper_obstacle(shuffle):
        finding.give_up(f"`unskew.with_column` cannot spread it: {obstacle}.")
        return
    names = [name for origin in shuffle.origins for name in origin.names if not name.startswith("_we")] or ["name"]
    code = "\n".join(f"df = unskew.with_column(df, {literal(name)}, column)" for name in names)
    changes = [Change("with_column", own.call, own.helper_arguments[0][0].columns) for own in shuffle.origins]
    sentence = (
        "`unskew.with_column` finds the hot keys in each run, and cuts their rows into ranges of the window's order."
    )
    sentence += " That takes up to two shuffles for each call, so the job waits less but uses more CPU time."
    if len(changes) > 1:
        sentence += f" These {len(changes)} calls share one shuffle today, so all of them change."
    finding.fix("rewrite", sentence, changes, code)


def _fix_repartition(finding: Finding, shuffle: Shuffle, planned: Planned) -> None:
    if not shuffle.may_move_rows:
        finding.give_up("A later step may rely on each key's rows being together, so the repartition is left as it is.")
    elif not all(key.is_plain for key in shuffle.inputs[0].keys):
        finding.give_up("A rebalance hint would split it, but takes only columns. Give its key a column of its own.")
    else:
        call, settings = next(iter(finding.calls), None), planned["settings"]
        changes = [Change("rebalance", call, finding.keys), *([Change("settings", call, settings)] if settings else [])]
        code = "\n".join(
            [*setting_lines(settings), f"df.hint({', '.join(map(literal, ['rebalance', *finding.keys]))})"]
        )
        sentence = (
            "Before a write, a rebalance hint gives the same rows, and Spark splits a large key into several files."
        )
        finding.fix("hint", sentence, changes, code)
        finding.settings = settings
        finding.verdict = planned["verdict"] if planned["decision"]["strategy"] == "rebalance" else "partly_fixed"


def finding_of(shuffle: Shuffle, calls: Sequence[Call], planned: Planned | str) -> Finding:
    finding = Finding(shuffle.kind, list(calls), [key.label for key in shuffle.inputs[0].keys])
    if isinstance(planned, str):
        finding.verdict, finding.reason = "not_checked", f"It was not checked: {planned}"
        return finding
    finding.hot_keys, finding.verdict, finding.reason = _hot_keys(planned), planned["verdict"], planned["reason"]
    if planned["action"] == "none":
        return finding
    cause = planned["decision"].get("cause") or "The keys are uneven"
    plain = next(own for own in planned["decision"]["candidates"] if own["strategy"] == "none")
    imbalance = max(plain.get(f"predicted{measure}_imbalance") or 1 for measure in ("", "_state", "_bytes"))
    finding.cause = f"{cause}, so its busiest task is predicted to get {imbalance:.0f} times an even share."
    if shuffle.kind == "join":
        _fix_join(finding, shuffle, planned)
    elif planned["action"] == "setting":
        _use_settings(finding, planned, next(iter(calls), None))
    elif shuffle.kind == "window":
        _fix_window(finding, shuffle)
    elif shuffle.kind == "repartition":
        _fix_repartition(finding, shuffle, planned)
    elif shuffle.kind == "sort":
        code = f"df.orderBy({', '.join(map(literal, finding.keys))}, unique_column)"
        finding.fix("rewrite", "Add a column to its order, so that Spark can cut between the rows that tie.", [], code)
    else:
        finding.give_up(UNFIXABLE.get(shuffle.kind, "unskew has no fix for it."))
    return finding
