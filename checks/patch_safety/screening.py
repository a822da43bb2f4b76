"""Large inputs are screened in their table. That must neither miss a hot key nor report one that a filter removes."""

import tempfile
from pathlib import Path
from typing import Any

import unskew
from pyspark.sql import SparkSession

from checks.patch_safety.cases import advise, run_cases

ROWS = 300_000
TABLES = {
    # Visitor 1 has 40% of the clicks, and is a robot. The other visitors' teams are even, but for team 0.
    "clicks": f"SELECT id, IF(id % 5 < 2, 1, 2 + pmod(hash(id), 5000)) AS visitor, id % 1000 AS page FROM range(0, {ROWS}, 1, 4)",
    "visitors": "SELECT id AS visitor, id = 1 AS is_robot, IF(id % 2 = 0, 0, id) AS team FROM range(0, 5002, 1, 1)",
    # Page 3 has 300 tags, and so becomes hot only by this join.
    "tags": "SELECT IF(id < 1000, id, 3) AS page, id AS tag FROM range(0, 1300, 1, 1)",
}
DEDUPED = "(select * from (select *, row_number() over (partition by id order by page) as n from clicks) where n = 1)"
JOINED = f"{DEDUPED} c left join visitors v on c.visitor = v.visitor"
RANKED = "select c.id, rank() over (partition by {} order by c.id) as place from {}"
# Each has its job fields, and words of the window's reason.
WINDOWS: list[tuple[str, dict[str, float], list[str]]] = [
    (RANKED.format("c.visitor", JOINED), {}, ["Key 1 holds 40%", "estimated from clicks"]),
    (RANKED.format("c.visitor", f"{JOINED} where not v.is_robot"), {}, ["The keys are even"]),
    (RANKED.format("c.visitor", f"{JOINED} where not v.is_robot"), {"sample": 0.1}, ["The keys are even", "10% of"]),
    (
        RANKED.format("c.visitor", f"{JOINED} where coalesce(v.team, 0) <> 3"),
        {"sample": 0.1},
        ["Key 1 holds 40%", "before the joins and filters"],
    ),
    (RANKED.format("v.team", f"{JOINED} where not v.is_robot"), {}, ["Key 0 holds 50%"]),
    (RANKED.format("c.page", "clicks c join tags t on c.page = t.page"), {}, ["Key 3 holds 23%"]),
    (RANKED.format("c.visitor", "clicks c"), {"sample": 0.1}, ["Key 1 holds 40%", "10% of the rows of clicks"]),
]


def check_window(spark: SparkSession, sql: str, fields: dict[str, Any], words: list[str]) -> None:
    advice = advise(spark, sql, **fields)
    assert all(word in advice.steps[-1].reason for word in words), advice.steps[-1].reason
    assert advice.probes.sampled == bool(fields) and advice.probes.rows_scanned >= ROWS, advice.probes


def check_small_saving(spark: SparkSession) -> None:
    few = "select id, rank() over (partition by k order by id) from o where id < 2000"
    advice = advise(spark, f"{RANKED.format('c.visitor', 'clicks c')}\nunion all {few}")
    assert [step.action for step in advice.steps] == ["rewrite", "none"] and "cost only" in advice.steps[1].reason, (
        advice
    )
    assert advice.steps[0].time_lost > 0.5 and advise(spark, few).steps[0].action == "rewrite", advice


def check_event_log(spark: SparkSession) -> None:
    """The log is that of a join on `customer`."""
    log = Path(__file__).parents[2] / "tests/data/event-logs/join.lz4"
    sql = RANKED.format("customer", "(select id, visitor as customer from clicks) c join o on c.id = o.id")
    whole, guided = advise(spark, sql), advise(spark, sql, event_log=log)
    assert [step.action for step in guided.steps] == ["rewrite", "none"] and "event log" in guided.steps[1].reason, (
        guided
    )
    assert guided.probes.queries < whole.probes.queries
    with tempfile.TemporaryDirectory() as folder:
        try:
            advise(spark, sql, event_log=folder)
        except unskew.Error as error:
            assert error.code == "unreadable_file", error
        else:
            raise AssertionError("an empty folder is no log")


def check(spark: SparkSession) -> None:
    spark = spark.newSession()
    spark.sql("USE cases")
    for table, rows in TABLES.items():
        spark.sql(f"CREATE TABLE {table} USING parquet AS {rows}")
    run_cases(spark, "screenings", [(check_window, WINDOWS), (check_small_saving, [()]), (check_event_log, [()])])
