"""Prices a day's orders by their customers' tiers. The join is in a module that other jobs share."""

import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from shop.customers import with_tier

data, night, out = sys.argv[1:]
spark = SparkSession.builder.appName("orders_daily").getOrCreate()

orders = spark.read.parquet(f"{data}/orders").where(F.col("night") == night)
customers = spark.read.parquet(f"{data}/customers")

priced = with_tier(orders, customers).withColumn(
    "net", F.when(F.col("tier") == "gold", F.col("cents") * 9 / 10).otherwise(F.col("cents"))
)
priced.repartition("country").write.mode("overwrite").partitionBy("country").parquet(out)
