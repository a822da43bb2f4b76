"""Which of a DataFrame's values a retried task would compute again, and the salt that is made of them."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType, StructField
from unskew import _native
from unskew._levelling.keys import can_hash
from unskew._plans import reader_of
from unskew._plans.model import Declined, Term, quoted

# Spark prints only 25 columns of a projection.
MAX_ASKED = 24
MAX_SALT_COLUMNS = 4
NO_SALT = (
    "no column could tell the rows of a hot key apart and would keep its value if a task is retried. After a dedup only "
    "the dedup's own keys do, so keep one of them, or write this input to a table first"
)


@dataclass
class Stability:
    """The levels are those of `Level` in the native module's dataframe/stability.rs."""

    of_terms: list[str]
    salt_columns: list[Column]
    is_repeatable: bool

    def salt(self, count: int) -> Column:
        if not self.salt_columns:
            raise Declined(NO_SALT)
        return F.coalesce(F.pmod(F.hash(*self.salt_columns), F.lit(count)), F.lit(0))


def _variety(field: StructField) -> int:
    """Groups columns by what they are likely to be. The first groups are likely to differ most from row to row."""
    kind = field.dataType.typeName()
    if re.search(r"(^|_)(uu|gu)?id$|[a-z]Id$|_key$|_no$", field.name):
        return 0
    groups = [("timestamp", "timestamp_ntz"), ("long", "double", "decimal"), ("string", "integer", "float", "binary")]
    return next((rank for rank, kinds in enumerate(groups, 1) if kind in kinds), len(groups) + 1)


def _mixed(fields: Sequence[StructField]) -> list[StructField]:
    """One of each group in turn, so that a few columns are unlikely to be all of few values."""
    groups = [[field for field in fields if _variety(field) == rank] for rank in range(5)]
    mixed = [field for fields in zip_longest(groups[0][::2], groups[0][1::2], *groups[1:4]) for field in fields]
    return [field for field in mixed if field is not None] + groups[4]


def stability_of(frame: DataFrame, terms: Sequence[Term], keys: Sequence[Term]) -> Stability:
    """`keys` are left out of the salt, since they are equal in all rows of a hot key."""
    uses = Counter(name.lower() for name in [*frame.columns, *(key.label for key in keys if key.is_plain)])
    usable = [f for f in frame.schema if uses[f.name.lower()] == 1 and isinstance(f.dataType, AtomicType)]
    fields = _mixed([field for field in usable if can_hash(field.dataType)])[: max(MAX_ASKED - len(terms), 0)]
    columns = [*(term.column for term in terms), *(F.col(quoted(field.name)) for field in fields)]
    names = [f"_unskew_asked{position}" for position in range(len(columns))]
    asked = frame.select(*[column.alias(name) for column, name in zip(columns, names)])
    found = json.loads(_native.plan_stability(reader_of(frame).optimized_text(asked), names))
    stable = {field.name for field, level in zip(fields, found["columns"][len(terms) :]) if level == "stable"}
    salts = _mixed([field for field in usable if field.name in stable])[:MAX_SALT_COLUMNS]
    return Stability(found["columns"][: len(terms)], [F.col(quoted(f.name)) for f in salts], found["is_repeatable"])


def check_keys(keys: Sequence[Term], levels: Sequence[str]) -> None:
    """A helper evaluates the keys once more than the plain call does."""
    for key, level in zip(keys, levels):
        if not key.is_plain and level not in ("stable", "picked"):
            raise Declined(f"its key {key.label} may have another value each time. Give it a column of its own first")
