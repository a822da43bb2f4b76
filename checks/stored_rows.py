"""Adds a folder as a dataset in each way that there is, and reads its rows back."""

import shutil
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa

from checks.service import Json, Service


def in_each_way(
    service: Service, folder: Path, can_register: bool, options: str = "", packs: bool = True
) -> Iterator[Json]:
    """Each dataset is deleted once the next is asked for."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    parts = [("file", (str(path.relative_to(folder.parent)), path.read_bytes())) for path in files]
    archives = [
        shutil.make_archive(str(folder), kind, folder.parent, folder.name) for kind in ("zip", "gztar") if packs
    ]
    ways: list[tuple[str, dict[str, Any]]] = [("", {"files": parts})]
    ways += [("", {"data": Path(archive).read_bytes()}) for archive in archives]
    ways += [(f"&location={folder}", {})] if can_register else []
    for more, body in ways:
        yield service.call("POST", f"/v1/datasets?name=t{options}{more}", **body).json()
        service.call("DELETE", "/v1/datasets/t")


def rows_here(service: Service, sql: str = "select * from t") -> pa.Table:
    job = service.run({"sql": sql})
    result = service.call("GET", job["links"]["result"], params={"format": "arrow"})
    return pa.ipc.open_stream(result.content).read_all()


def plain(value: Any) -> Any:
    match value:
        case dict():
            return sorted((name.lower(), plain(inner)) for name, inner in value.items())
        case list() | tuple():
            return [plain(inner) for inner in value]
        case datetime() if value.tzinfo:
            return f"{value.astimezone(UTC).isoformat()} instant"
        case Decimal():
            return str(value)
        case _:
            return value


def assert_same(ours: pa.Table, theirs: pa.Table, what: str) -> None:
    """In any order of rows. A float is not an integer here, nor a time an instant."""
    here, there = (Counter(repr(plain(row)) for row in table.to_pylist()) for table in (ours, theirs))
    assert here == there, f"{what}:\nonly here {list(here - there)[:2]}\nonly there {list(there - here)[:2]}"
