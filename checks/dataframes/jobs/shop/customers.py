"""Looks up what is known of a customer."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F


def with_tier(orders: DataFrame, customers: DataFrame) -> DataFrame:
    current = customers.where(~F.col("is_closed")).dropDuplicates(["customer"])
    return (
        orders.where(F.col("cents") > 0)
        # Guests have no account, and keep their orders.
        .join(current.select("customer", "tier"), on="customer", how="left")
        .fillna({"tier": "guest"})
    )
