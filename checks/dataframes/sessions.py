"""What the checks of the helpers share."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

from checks.local_spark import ConnectServer


@contextmanager
def over_connect(server: ConnectServer) -> Iterator[Any]:
    """Meanwhile `pyspark.sql.functions` makes Connect's columns, as it does in a process that is only a client."""
    session = server.connect()
    with mock.patch.dict(os.environ, SPARK_CONNECT_MODE_ENABLED="1"):
        yield session


@contextmanager
def helper_log() -> Iterator[list[str]]:
    """What the helpers log meanwhile."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    logger, handler = logging.getLogger("unskew"), Collector()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
