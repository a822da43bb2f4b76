"""Gives each order its number and its customer's running total, after the collector's repeats are dropped."""

import sys

import pyspark.sql.functions as sf
from pyspark.sql import SparkSession, Window


def main(data: str, night: str, out: str) -> None:
    spark = SparkSession.builder.appName("balances").getOrCreate()
    orders = spark.read.parquet(f"{data}/orders").filter(f"night = '{night}'")

    newest = Window.partitionBy("order_id").orderBy(sf.desc("cents"))
    unique = orders.withColumn("copy", sf.row_number().over(newest)).filter("copy = 1").drop("copy")

    history = Window.partitionBy("customer").orderBy("placed_at", "order_id")
    numbered = unique.withColumn("nth", sf.row_number().over(history))
    balances = numbered.select("order_id", "customer", "nth", sf.sum("cents").over(history).alias("spent"))
    balances.write.save(out, mode="overwrite")


if __name__ == "__main__":
    main(*sys.argv[1:])
