"""The tiers of a night's orders, in SQL."""

import sys

from pyspark.sql import SparkSession

data, night, out = sys.argv[1:]
spark = SparkSession.builder.appName("tier_report").getOrCreate()
for table in ("orders", "customers"):
    spark.read.parquet(f"{data}/{table}").createOrReplaceTempView(table)

spark.sql(f"""
    INSERT OVERWRITE DIRECTORY '{out}' USING parquet
    SELECT o.order_id, c.tier, regexp_extract(o.country, '(\\\\w)', 1) AS initial
    FROM orders o
    LEFT JOIN customers c ON o.customer = c.customer
    WHERE o.night = '{night}'
""")
