"""Finds each customer's latest order, and gives each order its tier, with RDDs."""

import sys

from pyspark.sql import SparkSession

data, night, out = sys.argv[1:]
spark = SparkSession.builder.appName("tiers_rdd").getOrCreate()
orders = (
    spark.read.parquet(f"{data}/orders").where(f"night = '{night}'").rdd.map(lambda row: (row.customer, row.order_id))
)
tiers = spark.read.parquet(f"{data}/customers").rdd.map(lambda row: (row.customer, row.tier))

latest = orders.groupByKey(32).mapValues(max).map(lambda pair: (pair[0], pair[1], "latest"))
tiered = orders.leftOuterJoin(tiers, 32).map(lambda pair: (pair[0], *pair[1]))
latest.union(tiered).toDF("customer long, value long, label string").write.parquet(out, mode="overwrite")
