"""The tables that the jobs read. On each night, another customer has 40% of the orders."""

import datetime
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

ORDERS = 120_000
CUSTOMERS = 30_000
HOT_CUSTOMERS = {"first": 4242, "second": 17}
PARTITIONS = 32
# Spark's sizes, scaled down with the data.
SETTINGS = {
    "spark.sql.shuffle.partitions": str(PARTITIONS),
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.files.maxPartitionBytes": "128k",
    "spark.sql.files.openCostInBytes": "128k",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "64k",
    # This is Spark's default. Listing it has it restored after a patched job, which may change it.
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "256m",
    "spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k",
}


def write(folder: Path) -> None:
    chance, midnight = random.Random(1), datetime.datetime(2024, 2, 28, tzinfo=datetime.UTC)
    for night, hot in HOT_CUSTOMERS.items():
        orders = pa.table(
            {
                "order_id": range(ORDERS),
                "customer": [
                    hot if chance.random() < 0.4 else chance.randrange(CUSTOMERS + 500) for _ in range(ORDERS)
                ],
                "placed_at": [midnight + datetime.timedelta(seconds=chance.randrange(86_400)) for _ in range(ORDERS)],
                "cents": [chance.randrange(20_000) for _ in range(ORDERS)],
                "country": [f"c{hot}" if chance.random() < 0.4 else f"l{chance.randrange(60)}" for _ in range(ORDERS)],
            }
        )
        (folder / f"orders/night={night}").mkdir(parents=True)
        for part in range(12):
            pq.write_table(
                orders.slice(part * ORDERS // 12, ORDERS // 12), folder / f"orders/night={night}/{part}.parquet"
            )
    customers = {
        "customer": range(CUSTOMERS),
        "tier": [chance.choice(["gold", "silver", "plain"]) for _ in range(CUSTOMERS)],
        "is_closed": [number % 10 == 3 for number in range(CUSTOMERS)],
    }
    (folder / "customers").mkdir()
    pq.write_table(pa.table(customers), folder / "customers/0.parquet")
