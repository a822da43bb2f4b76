"""Loaded by schemathesis, which does not know that SQL is text."""

import schemathesis

schemathesis.serializer.alias("application/sql", "text/plain")
