"""Has the `deltalake` library change a table, and holds each version's rows against its own."""

import tempfile
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from checks.service import Service, serve
from checks.stored_rows import assert_same, in_each_way, rows_here

SHOPS = ["007", "a/b c%20", "é=1", None]


def rows(ids: range, has_more: bool = False) -> pa.Table:
    columns = {
        "id": list(ids),
        "shop": [SHOPS[n % 4] for n in ids],
        "price": pa.array([Decimal(n) / 100 for n in ids], pa.decimal128(10, 2)),
        "day": [date(2024, 2, 28 + n % 2) for n in ids],
        "at": [datetime(9999 if n % 2 else 1969, 12, 31, 0, 0, 0, n, UTC) for n in ids],
        "device": [{"os": f"os{n % 3}", **({"build": n} if has_more else {})} if n % 5 else None for n in ids],
        "tags": pa.array([[("k", n)] for n in ids], pa.map_(pa.string(), pa.int64())),
    }
    return pa.table({**columns, **({"note": [[f"n{n}"] for n in ids]} if has_more else {})})


def compare(service: Service, folder: Path, version: int) -> None:
    theirs = pa.table(QueryBuilder().register("t", DeltaTable(folder, version)).execute("select * from t").read_all())
    for dataset in in_each_way(service, folder, True, f"&version={version}"):
        assert (dataset["source"]["version"], dataset["rows"]) == (version, len(theirs)), dataset
        assert_same(rows_here(service), theirs, f"{folder.name} at version {version}")


def change(folder: Path) -> int:
    """Gives the version of the checkpoint."""
    write_deltalake(folder, rows(range(20)), partition_by=["shop", "day"])
    write_deltalake(folder, rows(range(20, 40)), mode="append")
    DeltaTable(folder).delete("id % 3 = 0")
    write_deltalake(folder, rows(range(40, 50), has_more=True), mode="append", schema_mode="merge")
    DeltaTable(folder).create_checkpoint()
    checkpoint = DeltaTable(folder).version()
    DeltaTable(folder).update({"price": "price * 2"}, predicate="id > 30")
    DeltaTable(folder).delete("shop = '007'")
    DeltaTable(folder).optimize.compact()
    return checkpoint


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        lake = Path(name) / "lake"
        changed, mapped = lake / "changed", lake / "mapped"
        checkpoint, last = change(changed), DeltaTable(changed).version()
        mapping = {"delta.columnMapping.mode": "name"}
        write_deltalake(mapped, rows(range(20)), partition_by=["day"], configuration=mapping)
        with serve(Path(name) / "data", "--allow-root", str(lake)) as service:
            for version in range(last + 1):
                compare(service, changed, version)
            for version in range(checkpoint):
                (changed / "_delta_log" / f"{version:020}.json").unlink()
            compare(service, changed, last)
            compare(service, mapped, 0)
    print(f"Delta: {last + 1} versions, one from its checkpoint alone, and mapped columns give deltalake's rows")


if __name__ == "__main__":
    main()
