"""Holds the Python package's DataFrame and RDD side against real Spark."""
