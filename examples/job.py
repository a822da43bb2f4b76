"""Numbers each customer's orders."""

from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

spark = SparkSession.builder.appName("number_orders").getOrCreate()
orders = spark.read.parquet("data/orders")
by_customer = Window.partitionBy("customer").orderBy("placed_at", "order_id")
numbered = orders.withColumn("number", F.row_number().over(by_customer))
numbered.write.parquet("data/numbered", mode="overwrite")
