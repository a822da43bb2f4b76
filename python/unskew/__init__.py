"""Finds the hot keys of a Spark job on your own SparkSession, and gives the smallest patch that helps.

print(unskew.diagnose(orders.join(customers, "customer")))
joined = unskew.join(orders, customers, "customer")

advice = unskew.advise(spark, "SELECT ... FROM orders o JOIN customers c ON o.customer = c.id")
print(advice.diff)

print(unskew.read_log("spark-events/application_1700000000000_0042"))
"""

from unskew import rdd
from unskew._advise import advise
from unskew._dataframes import diagnose, join, record_sites, with_column
from unskew._errors import Error
from unskew._log import read_log
from unskew._native import VERSION as __version__  # noqa: F401
from unskew._results import Advice, Diagnosis, EventLog

__all__ = [
    "Advice",
    "Diagnosis",
    "Error",
    "EventLog",
    "advise",
    "diagnose",
    "join",
    "rdd",
    "read_log",
    "record_sites",
    "with_column",
]
