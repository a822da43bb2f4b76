"""Queries whose patch once changed the answer, or whose verdict flattered. Spark's own answer is the truth.

These go through the Python package, so that they also run on Spark 3.5.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import unskew
from pyspark.sql import SparkSession

from checks.local_spark import NO_BROADCAST, difference, tasks_by_stage, under
from checks.patch_safety.tables import has_collations

SETTINGS = {**NO_BROADCAST, "spark.sql.shuffle.partitions": "8", "spark.sql.adaptive.enabled": "false"}
TASK_PER_FILE = {"spark.sql.files.maxPartitionBytes": "1m", "spark.sql.files.openCostInBytes": "1m"}
ADAPTIVE = {
    "spark.sql.adaptive.enabled": "true",
    "spark.sql.adaptive.coalescePartitions.enabled": "false",
    "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes": "8k",
    "spark.sql.adaptive.advisoryPartitionSizeInBytes": "8k",
    **TASK_PER_FILE,
}
ROWS = 40_000
HOT_ROWS = ROWS * 7 // 10
TABLES = {
    "o (id BIGINT, k BIGINT, g INT, x BIGINT, amt BIGINT, price DECIMAL(9, 2), t TIMESTAMP_NTZ, s STRING, "
    "name STRING, state CHAR(3), code STRING)": f"""
        SELECT id, k, IF(k = 42, 0, id % 2), IF(k = 42, id % 1000, 2000 + id % 999), id % 100, 9.99,
            make_timestamp_ntz(2024, 3, 10, 1 + id DIV 60 % 3, id % 60, id DIV 180 % 60),
            IF(id % 100 = 1, 'none', string(k)), IF(id % 500 = 499, NULL, 'Ada'), IF(k = 42, 'CA', 'NY'),
            IF(k = 42, 'N$A', string(k))
        FROM (SELECT id, IF(id % 10 < 7, 42, id % 2000) AS k FROM range(0, {ROWS}, 1, 8))""",
    "c (k BIGINT, state CHAR(5), code STRING, t TIMESTAMP_NTZ)": """
        SELECT id, IF(id = 42, 'CA', 'TX'), IF(id = 42, 'N$A', string(id)),
            make_timestamp_ntz(2024, 3, 10, 1 + id DIV 60 % 3, id % 60, id DIV 180)
        FROM range(0, 2000, 1, 1)""",
    "d (g INT)": "SELECT id FROM range(0, 2, 1, 1)",
}
NEW_YORK = {"spark.sql.session.timeZone": "America/New_York"}
JOIN = "select o.id, c.state from o join c on o.k = c.k"
ANSI = {"spark.sql.ansi.enabled": "true"}
# The cast fails where `g` is 1, and Spark applies the later filter before it.
LATER_FILTER = "with w as ({}) select * from w where g = 0"
TEXT_NUMBER = "cast(if(g = 1, name, string(amt)) as int)"
# Each has a strategy, settings, and None if it must be patched, or else words of the reason why it must not be.
ANSWERS: list[tuple[str, str, dict[str, str], str | None]] = [
    ("select g, (select median(x) from o where o.g = d.g) from d", "auto", {}, "not checked"),
    (
        "select g, (select max(n) from (select row_number() over (partition by k order by id) n from o where o.g = d.g)) from d",
        "ranges",
        {},
        "not checked",
    ),
    (
        "select count(*) from (select price, avg(price) over (partition by k) a from o) where price >= a",
        "auto",
        {},
        None,
    ),
    ("select count(*) from o join c on o.k = c.k where c.state = 'CA'", "split_union", {}, None),
    (
        "select count(*) from (select last(state) over (partition by k order by id) s from o) where s = 'CA'",
        "ranges",
        {},
        None,
    ),
    ("select id, sum(amt) over (partition by k order by t) s from o", "auto", NEW_YORK, None),
    (
        "select count(*), sum(id) from o join c on o.t between c.t and c.t + interval 2 seconds",
        "ranges",
        NEW_YORK,
        None,
    ),
    (
        "select count(*) from o join c on cast(o.s as bigint) = c.k where o.s rlike '^[0-9]+$'",
        "split_union",
        ANSI,
        None,
    ),
    ("select id, count(amt, nullif(id % 3, 1)) over (partition by k order by id) n from o", "auto", {}, None),
    ("select k, first_value(name) over (partition by k) as name from o where k = 42", "auto", {}, None),
    (
        LATER_FILTER.format(f"select g, sum({TEXT_NUMBER}) over (partition by g order by id) s from o"),
        "auto",
        ANSI,
        None,
    ),
    (
        LATER_FILTER.format(f"select g, median(n) m from (select g, {TEXT_NUMBER} + id n from o) group by g"),
        "auto",
        ANSI,
        "no fix",
    ),
    (
        LATER_FILTER.format(f"select g, id from (select *, {TEXT_NUMBER} n from o) o join c on n = c.k"),
        "split_union",
        ANSI,
        "might fail",
    ),
    ("select count(*) from o where state in (select state from c)", "salt_replicate", {}, None),
    ("select k, count(*) from o where input_file_name() like '%part%' group by k", "two_phase", {}, "input_file_name"),
    (
        "select count(*) from o join c on o.code = c.code",
        "split_union",
        {"spark.sql.parser.escapedStringLiterals": "true"},
        None,
    ),
]
# Each has its verdict, and words of its diagnosis.
VERDICTS = [
    ("select * from joined", "fixed", "of the view joined"),
    ("select nullif(k, 42) from o except select k from c", "not_fixed", "Key null holds 70%"),
    ("select id from o where amt < 10 or k in (select k from c)", "not_fixed", "Key 42 holds 70%"),
    (f"{JOIN} where o.id < 0", "not_checked", "no rows of o reached"),
    ("create table w using parquet partitioned by (g) as select id, g from o", "even", "has no shuffle"),
    ("create table w using iceberg partitioned by (g) as select id, g from o", "not_checked", "Iceberg"),
    ("select id from o", "even", "shuffles no rows"),
]
DISTINCT = "select distinct o.k, o.amt from o join c on o.k = c.k"
FEW_KEYS = "select o.id from o join c on o.k = c.k where try_cast(c.code as int) between 30 and 59 or c.state = 'CA'"
LATE_BROADCAST = {
    "spark.sql.adaptive.autoBroadcastJoinThreshold": "16k",
    "spark.sql.adaptive.skewJoin.enabled": "false",
}
MERGING = {
    "spark.sql.adaptive.coalescePartitions.enabled": "true",
    "spark.sql.adaptive.coalescePartitions.minPartitionSize": "1k",
}
# Each has its settings, and whether adaptive execution levels the join under them.
LEVELLED_BY_SPARK: list[tuple[str, dict[str, str], bool]] = [
    (JOIN, {}, True),
    (DISTINCT, {}, False),
    ("select nullif(k, 42), amt from o except select k, 1 from c", {}, True),
    (DISTINCT, {"spark.sql.adaptive.forceOptimizeSkewedJoin": "true"}, True),
    ("select o.k as cust, sum(amt) from o join c on o.k = c.k group by cust", {}, False),
    (FEW_KEYS, LATE_BROADCAST, True),
    (FEW_KEYS, LATE_BROADCAST | {"spark.sql.shuffle.partitions": "200"}, False),
]


def create_tables(spark: SparkSession) -> None:
    spark.sql("CREATE DATABASE cases")
    spark.sql("USE cases")
    for table, rows in TABLES.items():
        spark.sql(f"CREATE TABLE {table} USING parquet")
        spark.sql(f"INSERT INTO {table.split()[0]} {rows}")
    spark.sql(f"CREATE VIEW joined AS {JOIN}")


def advise(spark: SparkSession, sql: str, settings: Mapping[str, str] | None = None, **fields: Any) -> Any:
    with under(spark, settings or {}):
        return unskew.advise(spark, sql, **{"broadcast_limit": 0, **fields})


def check_answer(spark: SparkSession, sql: str, strategy: str, settings: dict[str, str], refusal: str | None) -> None:
    try:
        advice = advise(spark, sql, settings, strategy=strategy)
    except unskew.Error as error:
        # Spark 3.5 itself cannot run a window in a correlated subquery.
        assert refusal and (refusal in error.detail or "UNSUPPORTED_SUBQUERY" in error.detail), error
        return
    if refusal:
        assert advice.sql == sql and refusal in str(advice).lower(), advice
        return
    assert advice.sql != sql, advice
    with under(spark, settings):
        assert not (why := difference(spark, sql, advice.to_dict())), f"{advice.sql}: {why}"
        # A literal that matched no key would keep the answer too, but level nothing.
        assert "N$A" not in advice.diagnosis or busiest_task(spark, advice.sql) < HOT_ROWS / 4, advice.sql


def busiest_task(spark: SparkSession, sql: str, settings: Mapping[str, str] | None = None) -> int:
    with under(spark, settings or {}):
        return max(max(tasks) for tasks in tasks_by_stage(spark, sql))


def check_verdict(spark: SparkSession, sql: str, verdict: str, words: str) -> None:
    advice = advise(spark, sql, TASK_PER_FILE)
    assert advice.verdict == verdict and words in advice.diagnosis, advice


def check_proofs(spark: SparkSession) -> None:
    floats = (
        "select o.k, sum(element_at(array(0.1D, 0.2D, -0.3D), int(id % 3) + 1)) from o join c on o.k = c.k group by 1"
    )
    proven = advise(spark, floats, strategy="grid", prove=True)
    assert proven.proof.same_rows and proven.proof.advised.slowest_tasks_ms, proven
    chance = advise(spark, f"select *, uuid() from ({JOIN})", prove=True)
    assert (chance.verdict, chance.diff, chance.settings) == ("not_fixed", "", {}) and "withdrawn" in str(chance), (
        chance
    )


def check_collation(spark: SparkSession, collation: str, words: str) -> None:
    spelled = (
        "translate('abcdefg', substr('abcdefg', int(id % 7) + 1, int(id % 5)), substr('ABCDEFG', int(id % 7) + 1))"
    )
    key = f"if(k = 42, {spelled}, string(k)) collate {collation}"
    advice = advise(spark, f"select id, rank() over (partition by {key} order by id) as r from o", partitions=4)
    assert advice.verdict != "even" and words in str(advice), advice


def check_adaptive_execution(spark: SparkSession, sql: str, more: dict[str, str], is_levelled: bool) -> None:
    """The advice is to do nothing exactly if Spark levels the join by itself."""
    settings = ADAPTIVE | more
    advice = advise(spark, sql, settings)
    assert (busiest_task(spark, sql, settings) < HOT_ROWS * 0.7) == is_levelled, "Spark does otherwise"
    assert (advice.steps[0].action == "none") == is_levelled, advice
    assert is_levelled or busiest_task(spark, advice.sql, settings | advice.settings) < HOT_ROWS * 0.7, advice


def check_many_partitions(spark: SparkSession, partitions: int, is_split: bool) -> None:
    settings = ADAPTIVE | MERGING | {"spark.sql.shuffle.partitions": str(partitions)}
    assert (busiest_task(spark, JOIN, settings) < HOT_ROWS * 0.7) == is_split, "Spark does otherwise"
    try:
        advise(spark, JOIN, settings, strategy="adaptive")
    except unskew.Error as error:
        assert not is_split and "accurateBlockSkewedFactor" in error.detail, error
    else:
        assert is_split, "the advice counts on a split"


def run_cases(
    spark: SparkSession, title: str, checks: Sequence[tuple[Callable[..., None], Sequence[Sequence[object]]]]
) -> None:
    """Runs each check on each of its cases, and reports all that fail."""
    outcomes = Counter[str]()
    with under(spark, SETTINGS):
        for check_case, cases in checks:
            for case in cases:
                try:
                    check_case(spark, *case)
                    outcomes["hold"] += 1
                except (AssertionError, unskew.Error) as error:
                    print(f"{check_case.__name__} fails for {case}:\n{error}\n", flush=True)
                    outcomes["fail"] += 1
    print(f"Spark {spark.version}: {outcomes['hold']} of {outcomes.total()} {title} hold", flush=True)
    assert not outcomes["fail"]


def check(spark: SparkSession) -> None:
    spark = spark.newSession()
    spark.sql("USE cases")
    run_cases(
        spark,
        "known cases",
        [
            (check_answer, ANSWERS),
            (check_verdict, VERDICTS),
            (check_proofs, [()]),
            (check_collation, [("UTF8_LCASE", "holds 70%"), ("UNICODE_CI", "spelling")] * has_collations(spark)),
            (check_adaptive_execution, LEVELLED_BY_SPARK),
            (check_many_partitions, [(2000, True), (2001, False)]),
        ],
    )
