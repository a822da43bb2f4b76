"""Diagnoses a DataFrame: finds its shuffles, has the planner judge them, and writes each fix in Python."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pyspark.sql import DataFrame
from unskew import _native, _sites
from unskew._diagnosis import queries
from unskew._diagnosis.findings import Finding, finding_of
from unskew._edits import statement_with
from unskew._errors import Error
from unskew._plans import reader_of
from unskew._plans.model import Call, Shuffle, Shuffles
from unskew._results import Diagnosis
from unskew._session import Session, errors_unlogged

NO_SITES = (
    "Some steps have no line. To have all of them, call `unskew.record_sites(spark)` before you build the DataFrame."
)
LATER_FILTERS = (
    "Spark Connect shows each step's input as it was written. If a later filter removes a hot key, that key is named "
    "all the same."
)


def shuffles_of(frame: DataFrame) -> Shuffles:
    with Session(frame.sparkSession).as_our_errors(), errors_unlogged():
        if frame.isStreaming:
            raise Error("invalid_spec", "A streaming DataFrame has no rows to count. Diagnose one batch of it.")
        return reader_of(frame).shuffles(frame)


def recorded_calls(shuffle: Shuffle) -> list[Call]:
    return list(dict.fromkeys(origin.call for origin in shuffle.origins if origin.call))


def _is_whole_row(shuffle: Shuffle) -> bool:
    own = shuffle.inputs[0]
    return shuffle.kind == "deduplicate" and len(own.keys) >= len(own.frame.columns)


def examine(frame: DataFrame, shuffles: Sequence[Shuffle], job_fields: Mapping[str, object]) -> list[Finding]:
    counted = [shuffle for shuffle in shuffles if not _is_whole_row(shuffle)]
    combined = (
        "Spark removes each task's duplicates before the shuffle, so no row can skew it. Its keys were not counted."
    )
    uncounted = {"action": "none", "verdict": "even", "inputs": [], "reason": combined}
    with Session(frame.sparkSession).as_our_errors(), errors_unlogged():
        planned = dict(zip(map(id, counted), queries.plan(frame, counted, job_fields) if counted else []))
        return [
            finding_of(shuffle, recorded_calls(shuffle), planned.get(id(shuffle), uncounted)) for shuffle in shuffles
        ]


def fields_of(findings: Iterable[Finding], unseen: Sequence[str], warnings: Sequence[str]) -> dict[str, Any]:
    """`unseen` has a sentence for each shuffle that was not examined."""
    steps = [finding.fields() for finding in findings]
    verdicts = [step["verdict"] for step in steps] + ["not_checked"] * len(unseen)
    gaps = [
        step["reason"].replace("It", f"The {step['kind']} on {', '.join(step['keys'])}", 1)
        for step in steps
        if step["verdict"] == "not_checked"
    ]
    return {
        "verdict": json.loads(_native.overall_verdict(json.dumps(verdicts))),
        "steps": steps,
        "warnings": list(dict.fromkeys([*gaps, *unseen, *warnings])),
    }


def _search_sites(shuffles: Sequence[Shuffle]) -> None:
    """A call that two steps would claim is given to neither."""
    unplaced = [(shuffle, origin) for shuffle in shuffles for origin in shuffle.origins if origin.call is None]
    found = [_sites.search(shuffle, origin.names) for shuffle, origin in unplaced]
    for (_, origin), call in zip(unplaced, found):
        origin.call = call if found.count(call) == 1 else None


def diagnose_frame(frame: DataFrame, job_fields: Mapping[str, object]) -> Diagnosis:
    _native.check_options(json.dumps(job_fields, default=str))
    shuffles = shuffles_of(frame)
    _search_sites(shuffles.found)
    findings = examine(frame, shuffles.found, job_fields)
    for finding in findings:
        finding.code = statement_with(finding.changes) or finding.code
    skewed = [finding for finding in findings if finding.action != "none"]
    warnings = [NO_SITES] if not _sites.RECORDER.is_on and any(not finding.calls for finding in skewed) else []
    warnings += [LATER_FILTERS] if skewed and shuffles.has_later_filters else []
    return Diagnosis(fields_of(findings, shuffles.unseen, warnings))
