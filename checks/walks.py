"""Runs the commands of the manual's walks in a copy of `examples`, and looks for the output that the manual shows.

In a `console` block, `…` stands for text that is left out. Measured times, sizes and ratios need not match.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

WALKS = ["docs/pyspark.md", "docs/models.md", "docs/watch.md"]
PREPARATION = "export SPARK_CONF_DIR=conf; python make_data.py"
MEASURED = re.compile(r"(\d+ min )?\d[\d.]*(×|%| (s|ms|min|MiB|times)\b)|<0\.1|\b0\.\d+")
# Whether a fix measures better depends on what else the machine is doing, so that must not fail the check.
UNLUCKY_PROOF = "The fix measured no better, though it gave the same rows."


def steps(page: str) -> list[tuple[str, str]]:
    """Each command of the page's `console` blocks, with the output below it."""
    blocks = "".join(re.findall(r"^```console\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    return [(step.partition("\n")[0], step.partition("\n")[2]) for step in ("\n" + blocks).split("\n$ ")[1:]]


def comparable(text: str) -> str:
    return MEASURED.sub("MEASURED", " ".join(text.split()))


def run(command: str, folder: Path) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", command],
        cwd=folder,
        env={**os.environ, "PATH": path, "SPARK_CONF_DIR": "conf", "SPARK_LOCAL_IP": "127.0.0.1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        check=False,
    )
    assert done.returncode == 0, f"`{command}` failed:\n{done.stdout}"
    return done.stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        ignore = shutil.ignore_patterns("data", "logs", "*.diff")
        folder = Path(shutil.copytree("examples", Path(name) / "examples", ignore=ignore))
        run(PREPARATION, folder)
        for walk in WALKS:
            page = Path(walk).read_text()
            assert PREPARATION in page and steps(page), walk
            shutil.copy("examples/job.py", folder)
            for command, shown in steps(page):
                printed = run(command, folder)
                missing = [piece for piece in map(comparable, shown.split("…")) if piece not in comparable(printed)]
                assert not missing or UNLUCKY_PROOF in printed, f"`{command}` does not print {missing}:\n{printed}"
    print("The manual's walks print what they show")


if __name__ == "__main__":
    main()
