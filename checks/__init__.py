"""Checks of the real binary against other software: Spark, Chromium, S3 and schemathesis."""
