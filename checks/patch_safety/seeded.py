"""Patches seeded queries on today's data, and holds each patch against its query on the data of some day."""

import itertools
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, cast

import unskew
from pyspark.sql import SparkSession

from checks.local_spark import NO_BROADCAST, plain_row, under
from checks.patch_safety import tables
from checks.patch_safety.queries import Generator, Query

SETTINGS = {**NO_BROADCAST, "spark.sql.shuffle.partitions": "4", "spark.sql.adaptive.enabled": "false"}
# Generating code takes most of a small query's time, so only some patches run as they would in production.
INTERPRETED = {"spark.sql.codegen.factoryMode": "NO_CODEGEN", "spark.sql.codegen.wholeStage": "false"}
AS_IN_PRODUCTION = {
    "spark.sql.codegen.factoryMode": "FALLBACK",
    "spark.sql.codegen.wholeStage": "true",
    "spark.sql.adaptive.enabled": "true",
}
QUICK_PATCHES = 60
FAULTS = ["other rows", "new error", "invalid patch"]
# Above this share, declining would be a way to pass.
MAX_DECLINED = 0.3


class RememberedQuery:
    def __init__(self, spark: SparkSession, sql: str) -> None:
        self.frame = spark.sql(sql)
        self.schema = self.frame.schema

    @cached_property
    def rows(self) -> list[Any]:
        return self.frame.collect()

    def collect(self) -> list[Any]:
        return self.rows


class RememberingSession:
    """Runs each probe once, since the strategies for one query all send the same ones."""

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self.sparkContext = spark.sparkContext
        self.version = spark.version
        self.queries: dict[str, RememberedQuery] = {}

    @property
    def conf(self) -> Any:
        return self.spark.conf

    @property
    def catalog(self) -> Any:
        return self.spark.catalog

    def sql(self, sql: str) -> RememberedQuery:
        if sql not in self.queries:
            self.queries[sql] = RememberedQuery(self.spark, sql)
        return self.queries[sql]


def answer(spark: SparkSession, sql: str, ordered_columns: int) -> tuple[str, Counter[str], list[str]]:
    result = spark.sql(sql)
    rows = result.collect()
    order = [plain_row(row[:ordered_columns]) for row in rows] if ordered_columns else []
    return result.schema.simpleString(), Counter(map(plain_row, rows)), order


def first_line(error: Exception) -> str:
    return str(getattr(error, "java_exception", error)).strip().splitlines()[0][:300]


def patches_of(today: SparkSession, query: Query, keys: str) -> list[tuple[str, Any]]:
    """For each strategy, its advice with a patch, or else an outcome and the reason for it."""
    session = cast(SparkSession, RememberingSession(today))
    found: list[tuple[str, Any]] = []
    for strategy in query.strategies:
        try:
            advice = unskew.advise(session, query.sql, strategy=strategy, keys=keys, seed=1)
        except unskew.Error as error:
            outcomes = {"strategy_refused": "declined", "query_failed": "refused by Spark"}
            is_ours = "Spark refuses the patch" in error.detail or "change the name or type" in error.detail
            found.append(("invalid patch" if is_ours else outcomes[error.code], error.detail))
            continue
        if advice.sql == query.sql:
            found.append(("declined", [*advice.warnings, advice.diagnosis][0]))
        else:
            found.append(("patched", advice))
    return found


def try_query(sessions: dict[str, SparkSession], seed: str) -> list[tuple[Query, str, str]]:
    """Each outcome for one drawn query, with its details."""
    generator = Generator(seed, tables.has_collations(sessions["today"]))
    query, settings = generator.query(), generator.settings
    with under(sessions["today"], settings) as today:
        found = patches_of(today, query, generator.listing)
    outcomes = [(query, outcome, reason) for outcome, reason in found if outcome != "patched"]
    patches = [advice for outcome, advice in found if outcome == "patched"]
    day = generator.pick("today", "tomorrow", "tomorrow", "later")
    settings |= AS_IN_PRODUCTION if generator.random.random() < 0.1 else {}
    with under(sessions[day], settings) as spark:
        try:
            expected = patches and answer(spark, query.sql, query.ordered_columns)
        except Exception as error:  # noqa: BLE001 (PySpark raises many kinds)
            return [(query, "refused by Spark", first_line(error))]
        for advice in patches:
            place = f"{day}, {settings}\n{advice.sql}"
            try:
                with under(spark, advice.settings):
                    actual = answer(spark, advice.sql, query.ordered_columns)
            except Exception as error:  # noqa: BLE001 (PySpark raises many kinds)
                outcomes.append((query, "new error", f"{first_line(error)}\n{place}"))
                continue
            assert expected
            lost, added = list(expected[1] - actual[1])[:2], list(actual[1] - expected[1])[:2]
            outcomes.append(
                (query, "same rows" if actual == expected else "other rows", f"lost {lost}, added {added}\n{place}")
            )
    return outcomes


def check(spark: SparkSession, seed: int, patches: int) -> None:
    tables.create(spark, seed)
    numbers, lock = itertools.count(), threading.Lock()
    totals, by_kind, reasons = Counter[str](), Counter[str](), Counter[str]()

    def work(_: int) -> None:
        sessions = {day: spark.newSession() for day in tables.DAYS}
        for day, session in sessions.items():
            session.sql(f"USE {day}")
            for name, value in {**SETTINGS, **INTERPRETED}.items():
                session.conf.set(name, value)
        while by_kind.total() < patches:
            name = f"{seed}/{next(numbers)}"
            for query, outcome, details in try_query(sessions, name):
                with lock:
                    totals[outcome] += 1
                    if outcome in ("same rows", "other rows", "new error"):
                        by_kind[query.kind] += 1
                    elif outcome not in FAULTS:
                        reasons[f"{outcome}, {query.kind}: {details[:110]}"] += 1
                if outcome in FAULTS:
                    print(f"Query {name}, {outcome}: {query.sql}\n{details}\n", flush=True)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(work, range(2)))
    for reason, count in reasons.most_common(patches // 20):
        print(f"{count:5} {reason}")
    print(f"Spark {spark.version}, seed {seed}: {by_kind.total()} patches {dict(by_kind)}: {dict(totals)}", flush=True)
    assert not any(totals[fault] for fault in FAULTS)
    assert totals["declined"] <= MAX_DECLINED * totals.total()
