"""Flags orders of open accounts that come in a burst: many from one customer within ten minutes."""

import sys

from pyspark.sql import SparkSession, Window
from pyspark.sql.functions import col, count, expr

data, night, out = sys.argv[1:]
spark = SparkSession.builder.appName("bursts").getOrCreate()
last_ten_minutes = Window.partitionBy("customer").orderBy(col("placed_at").cast("long")).rangeBetween(-600, 0)
closed = spark.read.parquet(f"{data}/customers").where("is_closed")

flagged = (
    spark.read.parquet(f"{data}/orders")
    .where(col("night") == night)
    .join(closed, "customer", "left_anti")
    .withColumn("recent", count("*").over(last_ten_minutes))
    .withColumn("is_burst", expr("recent > 50"))
    .select("order_id", "recent", "is_burst")
)
print(flagged.where("is_burst").count(), "orders came in bursts")
flagged.write.parquet(out, mode="overwrite")
