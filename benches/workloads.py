"""Seven skewed joins and four skewed aggregates, over sparse 64-bit keys."""

import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from checks.service import Json, serve

JOINS = {
    "uniform": "inner",
    "one hot": "inner",
    "Zipf": "inner",
    "many hot": "inner",
    "null keys": "left",
    "both hot": "inner",
    "full outer": "full",
}
# Each runs on the one-hot table, beside a count of rows.
AGGREGATES = ["sum", "count_distinct", "median", "collect_set"]


def write_tables(folder: Path, shape: str, rows: int, group_rows: int | None = None) -> tuple[Path, Path]:
    """The left table `(k, id, v)`, and the right table `(k, w)` with a fifth as many keys."""
    draw, keys = np.random.default_rng(1), rows // 5
    ids = draw.integers(0, 2**63, keys + 1)
    left, right, chance = draw.integers(2, keys, rows), np.arange(keys), draw.random(rows)
    if shape in ("one hot", "full outer"):
        left[chance < 0.5] = 0
    if shape == "full outer":
        # Half of the right rows get a key that the left side lacks.
        right[1:][draw.random(keys - 1) < 0.5] = keys
    elif shape == "Zipf":
        left = (draw.zipf(1.2, rows) - 1) % keys
    elif shape == "many hot":
        left[chance < 0.8] %= 100
    elif shape == "both hot":
        left[draw.choice(rows, math.isqrt(rows), replace=False)] = 0
        right = np.concatenate([right, np.zeros(math.isqrt(rows) - 1, dtype=right.dtype)])
    nulls = chance < 0.4 if shape == "null keys" else None
    paths = folder / "left.parquet", folder / "right.parquet"
    columns = {"k": pa.array(ids[left], mask=nulls), "id": np.arange(rows), "v": draw.integers(0, keys, rows)}
    pq.write_table(pa.table(columns), paths[0], use_dictionary=False, row_group_size=group_rows)
    columns = {"k": pa.array(ids[draw.permutation(right)]), "w": draw.integers(0, 1_000_000, len(right))}
    pq.write_table(pa.table(columns), paths[1], use_dictionary=False, row_group_size=group_rows)
    return paths


@dataclass
class Loaded:
    """A workload in a data directory. Each copy has names of its own, so no profile is cached."""

    data: Path
    copies: int
    # The stored files, which the peers read too.
    left: Path
    right: Path

    @contextmanager
    def own_data(self) -> Iterator[Path]:
        """Another data directory with the same datasets, whose files it shares."""

        def link_or_copy(source: str, target: str) -> None:
            (os.link if source.endswith(".parquet") else shutil.copy)(source, target)

        with tempfile.TemporaryDirectory(dir=self.data.parent) as folder:
            yield shutil.copytree(self.data, Path(folder) / "data", copy_function=link_or_copy)

    def joins(self, kind: str, strategy: str = "auto", **more: Json) -> list[Json]:
        join = {"on": ["k"], "type": kind, "strategy": strategy}
        return [{"from": f"l{copy}", "join": {"with": f"r{copy}", **join}, **more} for copy in range(self.copies)]

    def aggregates(self, function: str, strategy: str) -> list[Json]:
        measures = [{"fn": "count", "as": "n"}, {"fn": function, "column": "v", "as": "m"}]
        aggregate = {"group_by": ["k"], "measures": measures, "strategy": strategy}
        return [{"from": f"l{copy}", "aggregate": aggregate} for copy in range(self.copies)]


def load(folder: Path, shape: str, rows: int, copies: int) -> Loaded:
    paths = write_tables(folder, shape, rows)
    data = folder / f"{shape.replace(' ', '-')}-{rows}"
    with serve(data) as service:
        for copy in range(copies):
            left, right = service.upload(f"l{copy}", paths[0]), service.upload(f"r{copy}", paths[1])
    stored = [data / "datasets" / dataset["id"] / "data.parquet" for dataset in (left, right)]
    return Loaded(data, copies, *stored)
