"""Finds the hot keys of a Spark query on your own SparkSession, and gives the smallest patch that helps.

advice = unskew.advise(spark, "SELECT ... FROM orders o JOIN customers c ON o.customer = c.id")
print(advice.diff)

print(unskew.read_log("spark-events/application_1700000000000_0042"))
"""

from unskew._advise import advise
from unskew._errors import Error
from unskew._log import read_log
from unskew._native import VERSION as __version__  # noqa: F401
from unskew._results import Advice, EventLog

__all__ = ["Advice", "Error", "EventLog", "advise", "read_log"]
