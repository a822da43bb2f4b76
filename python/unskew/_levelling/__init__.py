"""The helpers that level a join or a window while the job runs.

Each first designs its plan, and raises `Declined` or `Even` if it has none. The caller then gets the plain call.
"""

from __future__ import annotations

import logging
from collections.abc import Callable

from pyspark.sql import DataFrame
from unskew._levelling.keys import Even
from unskew._plans.model import Declined
from unskew._session import errors_unlogged, message_of

LOG = logging.getLogger("unskew")
# Gives the levelled DataFrame, and a clause that says what was done.
Design = Callable[[], tuple[DataFrame, str]]


def _columns(frame: DataFrame) -> list[tuple[str, str]]:
    return [(field.name, field.dataType.simpleString()) for field in frame.schema]


def levelled_or_plain(helper: str, plain: DataFrame, design: Design) -> DataFrame:
    """A job must not fail for a helper's sake, so any error gives the plain call, which raises the job's own errors."""
    try:
        with errors_unlogged():
            if plain.isStreaming:
                raise Even("its input is a stream")
            levelled, summary = design()
            if _columns(levelled) != _columns(plain):
                raise Declined("the levelled plan would have other columns. Please report this")
    except Even as reason:
        LOG.info("unskew.%s makes the plain call: %s.", helper, reason)
    except Declined as reason:
        LOG.warning("unskew.%s makes the plain call, which may be skewed: %s.", helper, reason)
    except Exception as error:  # noqa: BLE001
        cause = message_of(error).partition("\n")[0] or type(error).__name__
        LOG.warning("unskew.%s makes the plain call, since it could not examine its input: %s", helper, cause)
    else:
        LOG.info("unskew.%s %s.", helper, summary)
        return levelled
    return plain
