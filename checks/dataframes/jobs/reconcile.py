"""Lists orders beside their customers, with the orders that have no customer and the customers that have no order."""

import sys

from pyspark.sql import DataFrame, SparkSession


class Reconciliation:
    def __init__(self, data: str, night: str) -> None:
        self.session = SparkSession.builder.appName("reconcile").getOrCreate()
        self.orders = self.session.read.parquet(f"{data}/orders").where(f"night = '{night}'").alias("o")
        self.accounts = self.session.read.parquet(f"{data}/customers").alias("a")

    def pairs(self) -> DataFrame:
        both = self.accounts.join(
            self.orders,
            self.accounts["customer"] == self.orders["customer"],
            "full_outer",
        )
        return both.select("o.*", self.accounts["customer"].alias("account"), "a.tier")


job = Reconciliation(sys.argv[1], sys.argv[2])
job.pairs().drop("night").write.format("parquet").mode("overwrite").option("path", sys.argv[3]).save()
