"""Diagnoses the joins and groupings of pair RDDs. The planner has no model of them, so a key's share decides."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from unskew import rdd
from unskew._diagnosis.findings import Finding
from unskew._edits.change import Change, literal
from unskew._plans.model import Call

JOIN_TYPES = {"join": "inner", "leftOuterJoin": "left", "rightOuterJoin": "right", "fullOuterJoin": "full"}
GROUPINGS = ["groupByKey", "cogroup", "groupWith", "partitionBy"]
MAX_HOT_KEYS = 10
# A step needs a fix once a key holds this many times a partition's even share.
HOT = 2
MIN_ROWS_OF_KEY = 1000
COMBINING_FORM = """# In place of rdd.groupByKey().mapValues(…), here for a sum:
rdd.aggregateByKey(0, lambda total, value: total + value, lambda first, second: first + second)"""


def _plain(key: object) -> list[Any]:
    parts = key if isinstance(key, tuple) else [key]
    return [part if part is None or isinstance(part, (str, int)) else str(part) for part in parts]


def examine(call: Call, inputs: Sequence[Any], partitions: int) -> Finding:
    is_join = call.method in JOIN_TYPES
    finding = Finding("join" if is_join else call.method, [call], ["the pair's key"])
    estimates = [rdd._estimate(own) for own in inputs]
    even_share = sum(rows for rows, _ in estimates) / partitions
    for (rows, counts), side in zip(estimates, ["left", "right", *["other"] * len(inputs)]):
        for key, count in counts.most_common(MAX_HOT_KEYS):
            pairs = count * min(other[key] for _, other in estimates) if is_join else 0
            if max(count, pairs) > max(even_share, MIN_ROWS_OF_KEY):
                hot = {"key": _plain(key), "share": round(count / rows, 4), "rows": count, "load": max(count, pairs)}
                finding.hot_keys.append({**hot, "side": side} if len(inputs) > 1 else hot)
    finding.hot_keys.sort(key=lambda hot: -hot["rows"])
    heaviest = max([hot.pop("load") for hot in finding.hot_keys], default=0)
    if not even_share:
        finding.verdict, finding.reason = "not_checked", "It was not checked: no rows reached it."
    elif heaviest < min(HOT * even_share, 0.75 * even_share * partitions) or partitions == 1:
        finding.reason = f"By a sample, no key holds {HOT} times the even share of its {partitions} partitions."
    else:
        hot = finding.hot_keys[0]
        place = f"the {hot['side']} side" if "side" in hot else "its input"
        finding.cause = (
            f"Key {json.dumps(hot['key'], ensure_ascii=False)[1:-1][:60]} holds about {hot['share']:.0%} of {place}."
        )
        _fix(finding, call)
    return finding


def _fix(finding: Finding, call: Call) -> None:
    if call.method in JOIN_TYPES:
        sentence = "`unskew.rdd.join` finds the hot keys in each run, and joins their rows without a shuffle."
        how = JOIN_TYPES[call.method]
        finding.fix(
            "rewrite", sentence, [Change("rdd.join", call, how)], f"unskew.rdd.join(left, right, {literal(how)})"
        )
    elif call.method == "groupByKey":
        sentence = "groupByKey sends all of its values to one task. Combine them before the shuffle."
        finding.fix("rewrite", sentence, [Change("combine", call)], COMBINING_FORM)
    else:
        finding.give_up(f"{call.method} must bring all of a key's rows to one task.")
