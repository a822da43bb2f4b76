"""Checks on real Spark that a patch keeps the answer: for seeded queries, for known cases, and under retries."""
