"""The command from start to end, and what it prints."""

from __future__ import annotations

import argparse
import json
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import pyspark
from unskew import _native, _text
from unskew._diagnosis import fields_of
from unskew._diagnosis.findings import Finding
from unskew._errors import Error
from unskew._run import job, proof
from unskew._run.diagnosing import Diagnosing
from unskew._run.hooks import HeldWrite, Hooks
from unskew._run.patch import Patch
from unskew._session import check_version
from unskew._sites import RECORDER

NOTICE = (
    "unskew: Running {} with Spark's writes held back. Whatever else it does is real{}: its own files, mail and "
    "requests, `foreach`, checkpoints and saved models."
)
NO_ACTION = "The job ran no Spark action that unskew could see, so nothing was examined."
NOT_IN_DIFF = " This is not in the diff, so make the change yourself."
OTHER_ROWS = (
    "The job gave different rows with the diff{}, so the diff is withdrawn. If the job leaves its answer open (ties in a "
    "window's order, a limit, random values), settle that and try again. Otherwise this is a bug in unskew: please report it."
)


def _mark_not_fixed(findings: Sequence[Finding]) -> None:
    for finding in findings:
        finding.verdict = "not_fixed"


def _proof_text(found: Mapping[str, Any]) -> str:
    before, after = found["original"], found["advised"]
    sentences = [f"Proof: both runs gave the same {after['rows']:,} rows."]
    if "busiest_task_bytes" in before:
        sizes = [f"{run['busiest_task_bytes'] / 2**20:,.1f} MiB" for run in (after, before)]
        times = [f"{run['slowest_tasks_ms'] / 1e3:,.1f} s" for run in (after, before)]
        sentences.append(f"With the diff, the busiest task read {sizes[0]} from a shuffle, against {sizes[1]} without.")
        sentences.append(
            f"A cluster waits for the slowest task of each stage. Together, those tasks took {times[0]} with the diff, "
            f"against {times[1]} without."
        )
    else:
        times = [f"{run['wall_ms'] / 1e3:,.1f} s" for run in (after, before)]
        sentences.append(
            f"With the diff it took {times[0]}, against {times[1]}. Spark Connect does not show its tasks."
        )
    if not found["is_better"]:
        sentences.append("That is no better, so measure it at full size before you merge it.")
    elif not proof.is_quicker(before, after):
        sentences.append(
            "So the diff spreads the rows, but saved no time on this data. Measure it at full size before you merge it."
        )
    return " ".join(sentences)


def _judge(found: Mapping[str, Any], in_diff: Sequence[Finding]) -> tuple[bool, str]:
    """Lets a proof decide the verdicts. It gives whether the diff stands, and what to say."""
    if found.get("failed") == "original":
        return True, "The job as it is failed in the proof, so the diff is unproven."
    if found.get("failed") or not found["same_rows"] or not found["is_better"]:
        _mark_not_fixed(in_diff)
    if found.get("failed"):
        return False, "The job runs as it is, but failed with the diff, so the diff is withdrawn. Please report this."
    if not found["same_rows"]:
        return False, OTHER_ROWS.format(f", at {', '.join(found['differs_at'])}" * bool(found["differs_at"]))
    return True, _proof_text(found)


def _held_text(held: Sequence[HeldWrite]) -> list[str]:
    writes = dict.fromkeys(f"{write.site} ({write.target})" if write.target else write.site for write in held)
    return [f"These writes were held back: {', '.join(writes)}."] if writes else []


def _next_step(arguments: argparse.Namespace, diff: bytes, root: str, folder: str) -> str:
    place = "" if root == os.path.realpath(folder) else f" in {root}"
    if not diff:
        return "There is no diff."
    needs_package = " The job then needs the package unskew-spark on its driver." * (b"\n+import unskew" in diff)
    if arguments.diff:
        return f"To apply the diff, run `git apply {arguments.diff}`{place}.{needs_package}"
    return f"To apply the diff, save it and run `git apply` on it{place}.{needs_package}"


def _write_diff(path: str, diff: bytes) -> None:
    try:
        with open(path, "wb") as file:
            file.write(diff)
    except OSError as error:
        raise Error("invalid_spec", f"The diff cannot be written to {path}: {error.strerror}.") from None


def _check_diff_path(path: str) -> None:
    """Before the job runs, since that may take long."""
    if path.endswith(".py"):
        raise Error("invalid_spec", f"--diff would overwrite {path}. Name a file for the diff, such as fix.diff.")
    if os.path.isdir(path) or not os.access(os.path.dirname(path), os.W_OK):
        raise Error(
            "invalid_spec", f"The diff cannot be written to {path}. Name a file in a folder that you may write to."
        )


def run_job(arguments: argparse.Namespace, job_fields: Mapping[str, Any], output: BinaryIO) -> None:
    check_version(pyspark.__version__)
    _native.check_options(json.dumps(job_fields))
    job.read(arguments.job)
    # The job may change the current folder.
    folder, diff_path = os.getcwd(), arguments.diff and os.path.abspath(arguments.diff)
    if diff_path:
        _check_diff_path(diff_path)
    print(
        _native.for_terminal(NOTICE.format(arguments.job, ", three times" * arguments.prove)),
        file=sys.stderr,
        flush=True,
    )
    patch = Patch(arguments.job)
    diagnosing = Diagnosing(job_fields, patch)
    hooks = Hooks(diagnosing)
    RECORDER.start()
    hooks.install()
    status = job.run(arguments.job, arguments.arguments, {})
    os.chdir(folder)

    findings, notes = diagnosing.findings, list[str]()
    in_diff = [finding for finding in findings if patch.add(finding, diagnosing.needed_repartitions)]
    for finding in findings:
        if finding.code and not any(finding is own for own in in_diff):
            finding.verdict, finding.reason = "not_fixed", finding.reason + NOT_IN_DIFF
    diff, found = patch.diff(), None
    if arguments.prove and diff and status == 0:
        proof.stop_spark()
        found = proof.prove(arguments.job, arguments.arguments, patch, folder)
        stands, note = _judge(found, in_diff)
        diff, in_diff, notes = (diff, in_diff, [note]) if stands else (b"", [], [note])
    unseen = diagnosing.unseen + [NO_ACTION] * (not diagnosing.actions and not findings and not status)
    unseen += [f"The job stopped with status {status}, so its later steps were not examined."] * bool(status)
    fields = fields_of(findings, unseen, hooks.warnings)
    for step, finding in zip(fields["steps"], findings):
        step["in_diff"] = any(finding is own for own in in_diff)

    notes = [*_held_text(hooks.held), *notes, _next_step(arguments, diff, patch.root, folder)]
    print(
        f"\n{_text.diagnosis(fields, False)}",
        *map(_native.for_terminal, notes),
        sep="\n\n",
        file=sys.stderr,
        flush=True,
    )
    if diff_path:
        _write_diff(diff_path, diff)
    if arguments.json:
        held = [vars(write) for write in hooks.held]
        whole = {**fields, "diff": diff.decode(errors="replace"), "held_writes": held, "proof": found}
        output.write(f"{json.dumps(whole, indent=2)}\n".encode())
    elif not diff_path:
        for_terminal = _native.for_terminal(diff.decode(errors="replace").replace("\r\n", "\n").expandtabs(4))
        output.write(for_terminal.encode() if output.isatty() else diff)
    if status:
        output.flush()
        raise SystemExit(status)
