"""Enforces who may import whom, as docs/development.md draws it. It needs nothing but Python and Cargo."""

import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Lowest first. Each may import only those before it.
CRATES = ["unskew-core", "unskew-spark", "unskew-eventlog", "unskew-python"]
MODULES = [
    *["allocator", "process", "config", "spec", "data", "spark_client", "ingest", "output", "native"],
    *["service", "pages", "http", "demo", "cli"],
]
HEAVY = re.compile(r"(arrow|parquet|datafusion|ballista|tokio|tonic|sqlx|axum|reqwest)\b")


def crate_faults() -> Iterator[str]:
    for position, crate in enumerate(CRATES):
        command = ["cargo", "tree", "--locked", "-p", crate, "--edges", "normal,build", "--prefix", "none"]
        tree = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
        for name in sorted({line.split()[0] for line in tree.splitlines()}):
            if HEAVY.match(name) or (name.startswith("unskew") and name not in CRATES[: position + 1]):
                yield f"{crate} depends on {name}"


def imported_modules(source: str, depth: int) -> set[str]:
    """The top-level modules that a file names. `depth` is the number of `super`s that lead to the crate's root."""
    names = set()
    for path in re.finditer(rf"(?<![\w:])(?:crate::|(?:super::){{{depth}}})(?:(\w+)|\{{([^;]*);)", source):
        group = path[2] or ""
        while (flat := re.sub(r"\{[^{}]*\}", "", group)) != group:
            group = flat
        names |= {path[1], *re.findall(r"(?:^|,)\s*(\w+)", group)}
    return names & set(MODULES)


def module_faults() -> Iterator[str]:
    for file in sorted((ROOT / "src").rglob("*.rs")):
        parts = [part for part in file.relative_to(ROOT / "src").with_suffix("").parts if part != "mod"]
        if parts[0] in ("lib", "main"):
            continue
        if parts[0] not in MODULES:
            yield f"src/{parts[0]} has no place in the order of checks/layers.py"
            continue
        for name in sorted(imported_modules(file.read_text(), len(parts))):
            if MODULES.index(name) > MODULES.index(parts[0]):
                yield f"{file.relative_to(ROOT)} imports {name}, which is above {parts[0]}"


if __name__ == "__main__":
    faults = [*crate_faults(), *module_faults()]
    print("\n".join(faults) or "Each crate and module imports only those below it")
    sys.exit(bool(faults))
