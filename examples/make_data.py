"""Writes the tables that job.py and model.sql read. Customer 42 has half of the orders."""

from pyspark.sql import SparkSession

spark = SparkSession.builder.appName("make_data").getOrCreate()
orders = spark.range(3_000_000, numPartitions=4).selectExpr(
    "id AS order_id",
    "IF(id % 2 = 0, 42, pmod(xxhash64(id), 20000)) AS customer",
    "timestamp_seconds(1700000000 + pmod(xxhash64(id, 1), 86400)) AS placed_at",
    "pmod(xxhash64(id, 2), 10000) AS cents",
)
orders.write.parquet("data/orders", mode="overwrite")
