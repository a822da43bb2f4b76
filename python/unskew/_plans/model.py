"""What a DataFrame's plan holds, in terms that are the same for classic Spark and Spark Connect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pyspark.sql import Column, DataFrame

# The methods of a DataFrame or of its groups that can add a shuffle, by the kind of step that they add.
METHODS = {
    "join": ["join", "crossJoin"],
    "window": ["withColumn", "withColumns", "select", "selectExpr"],
    "aggregate": ["agg", "count", "sum", "min", "max", "avg", "mean"],
    "deduplicate": ["dropDuplicates", "drop_duplicates", "distinct"],
    "apply_in_pandas": ["applyInPandas", "applyInArrow", "apply"],
    "repartition": ["repartition"],
    "sort": ["orderBy", "sort"],
}


class Declined(Exception):
    """A helper cannot level this call safely. The text is the reason, as a clause."""


class Call(NamedTuple):
    """A method call in the user's source. `line` and `column` are where the method's name ends."""

    path: str
    line: int
    column: int | None
    method: str
    # Tells the runs of one call apart, as in a loop.
    number: int = 0


@dataclass
class Term:
    column: Column
    label: str
    # A plain column has been computed already, so it has one value however often it is read.
    is_plain: bool


@dataclass
class KeyPair:
    """The two sides of an equality that every joined pair of rows meets."""

    terms: tuple[Term, Term]
    nulls_match: bool = False


@dataclass
class JoinCondition:
    pairs: list[KeyPair]
    has_other_terms: bool


@dataclass
class OrderKey:
    term: Term
    is_descending: bool
    nulls_first: bool


class Frame(NamedTuple):
    """A bound is negative before the current row, and `None` if it is unbounded."""

    counts_rows: bool
    start: int | None
    end: int | None


@dataclass
class WindowCall:
    function: str
    # Without the whole numbers and flags, which are `count` and `ignores_nulls`.
    arguments: list[Column]
    partition: list[Term]
    order: list[OrderKey]
    frame: Frame
    # The offset of `lag` and `lead`, or the number of tiles.
    count: int = 1
    ignores_nulls: bool = False


@dataclass
class WindowColumn:
    calls: list[WindowCall]
    # Gives the column with these values in place of its calls.
    rebuild: Callable[[Sequence[Column]], Column]


@dataclass
class Origin:
    """A step as the user wrote it, before Spark moved filters and dropped columns."""

    call: Call | None
    # For a join or a window, each set of arguments with which a helper would be called in its place.
    helper_arguments: list[tuple[Any, ...]] = field(default_factory=list)
    # The names that a window gives its columns.
    names: list[str] = field(default_factory=list)
    # Whether a join's inputs are still those of the call, so that a hint on one lands where it is meant to.
    has_same_sides: bool = True


@dataclass
class Input:
    frame: DataFrame
    keys: list[Term]
    hint: str | None = None


@dataclass
class Shuffle:
    """`kind` is one of the keys of `METHODS`."""

    kind: str
    inputs: list[Input]
    origins: list[Origin]
    how: str = "inner"
    nulls_match: list[bool] = field(default_factory=list)
    order: list[Term] = field(default_factory=list)
    # How many rows of each key a window keeps, where Spark cuts it short.
    limit: int | None = None
    # The aggregates that hold their values, as SQL with `{}` for the argument.
    holding: list[tuple[str, Column]] = field(default_factory=list)
    # The next shuffle of its rows, and which of that one's inputs they are in.
    consumer: tuple[Shuffle, int] | None = None
    # Whether the operators after it give the same rows wherever each row is.
    may_move_rows: bool = False


@dataclass
class Shuffles:
    """`found` is in the order that they run. Each of `unseen` is a sentence."""

    found: list[Shuffle] = field(default_factory=list)
    unseen: list[str] = field(default_factory=list)
    # Whether a step's input may have rows that Spark would remove earlier, for a filter after the step.
    has_later_filters: bool = False


class PlanReader(Protocol):
    """All that uses PySpark's private attributes is behind this."""

    def optimized_text(self, frame: DataFrame) -> str: ...

    def explain(self, frame: DataFrame, mode: str) -> str: ...

    def join_condition(self, left: DataFrame, right: DataFrame, condition: Column) -> JoinCondition: ...

    def window_column(self, frame: DataFrame, column: Column) -> WindowColumn: ...

    def cheapest_source(self, values: DataFrame) -> DataFrame:
        """A DataFrame whose columns are spread about like those of `values`, and that is cheaper to read if one is."""

    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        """The same rows, in a plan that can stand beside `frame` without taking over references to its columns."""

    def shuffles(self, frame: DataFrame) -> Shuffles: ...

    def mark(self, result: DataFrame, source: DataFrame | None, kind: str, call: Call) -> list[str]:
        """Notes `call` on the shuffles that it has added to `source`, and gives the columns of their keys."""


def join_type(how: object) -> str:
    """One name for each join type, of all that Spark takes."""
    name = str(how or "inner").lower().replace("_", "").replace(" ", "")
    names = {"cross": "inner", "outer": "full", "leftsemi": "semi", "leftanti": "anti"}
    return names.get(name) or name.removesuffix("outer")


def default_frame(is_ordered: bool) -> Frame:
    return Frame(False, None, 0) if is_ordered else Frame(True, None, None)


def holding_sql(function: str, is_distinct: bool) -> str | None:
    """What stands for an aggregate in the planner's SQL, if its state grows with its group."""
    if function in ("median", "percentile", "mode", "percentile_cont", "percentile_disc"):
        return "mode({})"
    if function in ("collect_list", "array_agg", "listagg", "string_agg", "collect_set"):
        return "collect_set({})" if function == "collect_set" else "collect_list({})"
    return "count(DISTINCT {})" if is_distinct else None


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"
