"""Sums up the rows of a DataFrame or an RDD, so that two runs can be compared without keeping their rows."""

from __future__ import annotations

import json
import math
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from unskew import _native
from unskew._plans import reader_of
from unskew._session import Session

# These differ from run to run, whatever the job does.
OF_THE_RUN = re.compile(r"\b(?:current_timestamp|now|localtimestamp|uuid)\([^#]*?\) AS (\w+)#")


def of_frame(frame: Any, session: Session) -> list[Any]:
    plan = reader_of(frame).explain(frame, "extended").partition("== Analyzed")[2].partition("== Optimized")[0]
    ignored = OF_THE_RUN.findall(plan)
    numbered = frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))
    compared = numbered.selectExpr(
        "1", *(own for own, name in zip(numbered.columns, frame.columns) if name not in ignored)
    )
    view, has_lists = f"_unskew_{uuid.uuid4().hex}", re.search(r"collect_(list|set)\(", plan) is not None
    compared.createOrReplaceTempView(view)
    try:
        query = _native.fingerprint_query(view, compared.schema.json(), has_lists)
        return [frame.schema.simpleString(), session.rows(query)[0]]
    finally:
        frame.sparkSession.catalog.dropTempView(view)


def of_rdd(rdd: Any) -> list[Any]:
    """The count, a sum of hashes, and a weighted sum of the floats, whose last digits depend on the order of rows."""

    def text_of(value: Any, floats: list[float]) -> str:
        if isinstance(value, float) and math.isfinite(value):
            floats.append(value)
            return "float"
        if isinstance(value, tuple):
            return f"({','.join(text_of(item, floats) for item in value)})"
        if isinstance(value, Iterable) and not isinstance(value, (str, bytes, bytearray)):
            # A group's values come in any order.
            items = value.items() if isinstance(value, Mapping) else value
            return f"[{','.join(sorted(text_of(item, floats) for item in items))}]"
        is_object = repr(value) == object.__repr__(value)
        return text_of(getattr(value, "__dict__", type(value).__name__), floats) if is_object else repr(value)

    def of_partition(rows: Iterable[Any]) -> Iterator[tuple[int, int, float]]:
        count, hashes, weighted = 0, 0, 0.0
        for count, row in enumerate(rows, 1):  # noqa: B007
            floats: list[float] = []
            hashed = zlib.crc32(text_of(row, floats).encode(errors="backslashreplace"))
            hashes += hashed * (hashed % 65521 + 1)
            weighted += (hashed % 1024 + 0.5) / 512 * sum(math.copysign(math.log1p(abs(own)), own) for own in floats)
        yield count, hashes, weighted

    totals = rdd.mapPartitions(of_partition).fold((0, 0, 0.0), lambda a, b: tuple(map(sum, zip(a, b))))
    # In the layout of a DataFrame's fingerprint, whose first six figures must be equal.
    return ["rdd", [totals[0], str(totals[1]), 0, 0, 0, 0, totals[2]]]


def are_same(first: list[Any], second: list[Any]) -> bool:
    return first[0] == second[0] and _native.fingerprints_match(json.dumps(first[1]), json.dumps(second[1]))
