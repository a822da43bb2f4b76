"""Real scripts that were once refused, left unfixed, or fixed for one night only. They use the tables of `cases`."""

import re

import unskew
from pyspark.sql import SparkSession

from checks.local_spark import answer, difference, under
from checks.patch_safety.cases import HOT_ROWS, JOIN, ROWS, SETTINGS, advise, busiest_task, run_cases

LATEST = "(select * from (select *, row_number() over (partition by {} order by {}) as rn from {}) where rn = 1)"
RUNNING = "sum(amt) over (partition by k order by t)"
# On each night a user has 70% of the visits: 42 on the first two, and 77 on the third.
NIGHTS = ["2026-12-23", "2026-12-24", "2026-12-25"]
TABLES = {
    "visits USING parquet PARTITIONED BY (dt)": f"""
        SELECT id, IF(id % 10 < 7, IF(day < 2, 42, 77), id % 2000) AS user_id, date_add(DATE '{NIGHTS[0]}', day) AS dt
        FROM range(0, {ROWS}, 1, 8) CROSS JOIN (SELECT explode(array(0, 1, 2)) AS day)""",
    "profiles USING parquet": "SELECT DISTINCT user_id, dt, user_id % 5 AS tier FROM visits",
    "people USING parquet": "SELECT id, IF(id % 2 = 0, 0, id) AS city, id DIV 4 AS pid, id DIV 6 AS phone FROM range(0, 6000, 1, 2)",
}
LEVELLED = [
    f"select id, {RUNNING} as s from {LATEST.format('id', 'g', 'o')}",
    f"select id, rank() over (partition by o.k order by o.t) as r from o join {LATEST.format('k', 'code', '(select k, code from c)')} d on d.k = o.amt where d.code <> 'x'",
    "select id, rank() over (partition by k order by t) as a, rank() over (partition by k order by x desc) as b from o",
    f"select id, {RUNNING} from o",
    "select o.k as k, id from o join c on o.k = c.k order by k",
]
STATEMENTS = [
    "delete from o;\ndrop table c;\nadd jar 'none.jar';\ncache table d;\ncreate temporary function f as 'F';\n{};\nanalyze table o compute statistics",
    "create view made as select * from o;\nselect made.id, c.state from made join c on made.k = c.k",
    "\ufeff-- Run for ${{run_date}}.\n{}",
    "with a as (select * from o) insert into w with b as (select * from c) select a.id from a join b on a.k = b.k",
    "with j as ({}) insert overwrite table w table j",
    "insert into w replace where k in (select k from c) {}",
    "merge into d using ({}) s on d.g = s.id when matched then delete when not matched then insert *",
]
NIGHTLY = [
    "select v.id, p.tier from visits v join profiles p on v.dt = p.dt and v.user_id = p.user_id where v.dt = date '${run_date}'",
    "select id, rank() over (partition by dt, user_id order by id) as n from visits where dt = '${run_date}'",
]


def check_levelled(spark: SparkSession, sql: str) -> None:
    advice = advise(spark, sql)
    assert advice.verdict == "fixed" and not advice.warnings, advice
    assert not (why := difference(spark, sql, advice.to_dict())), f"{advice.sql}: {why}"
    assert busiest_task(spark, advice.sql, advice.settings) < HOT_ROWS / 2, advice.sql


def check_any_numbering(spark: SparkSession) -> None:
    sql = "select id, k, row_number() over (partition by k order by 1) as n from o"
    advice = advise(spark, sql)
    assert answer(spark, f"select k, n from ({advice.sql})") == answer(spark, f"select k, n from ({sql})")
    assert busiest_task(spark, advice.sql) < HOT_ROWS / 2, advice


def check_statements(spark: SparkSession, template: str) -> None:
    """The join is patched, every other line stays, and nothing has run."""
    sql = template.format(JOIN)
    advice = advise(spark, sql, strategy="grid")
    assert "k = 42" in advice.sql and "Key 42 holds 70%" in advice.steps[0].reason, advice
    assert all(line in advice.sql for line in sql.splitlines() if " join " not in line), advice
    assert len(advice.warnings) == (";" in sql), advice
    assert (
        spark.table("o").count() == ROWS and not spark.catalog.isCached("d") and not spark.catalog.tableExists("made")
    )


def check_several_queries(spark: SparkSession) -> None:
    sql = f"create table w as\n{JOIN};\nselect * from w;\nset spark.sql.shuffle.partitions=12;\nselect id, {RUNNING} as s from o"
    advice = advise(spark, sql, prove=True)
    assert [(step.line, step.action != "none") for step in advice.steps] == [(2, True), (5, True)], advice
    assert advice.proof.same_rows and "The query at line 3 was not checked" in advice.warnings[1], advice


def check_merge(spark: SparkSession) -> None:
    advice = advise(spark, "merge into c using o on c.k = o.k when matched then delete when not matched then insert *")
    assert advice.steps[0].label == "c right join o on c.k = o.k" and "Key 42 holds 70% of o" in advice.diagnosis, (
        advice
    )


def check_view(spark: SparkSession) -> None:
    """The view is read from another database, where `o` is another table."""
    text = f"select id, g, {RUNNING} as s\nfrom o"
    spark.sql(f"create or replace view running as {text}")
    advice = advise(spark, "use default; create temp view o as select 1 as a; select * from cases.running")
    (view,) = advice.views
    assert (advice.verdict, advice.diff, advice.steps[0].view) == ("not_fixed", "", "cases.running"), advice
    assert answer(spark, view.sql) == answer(spark, text) and busiest_task(spark, view.sql) < HOT_ROWS / 2, view.sql


def check_tomorrow(spark: SparkSession, sql: str, keys: str, nights: list[str]) -> None:
    advice = advise(spark, sql, variables={"run_date": NIGHTS[0]}, keys=keys)
    assert NIGHTS[0] not in advice.sql and ("42" in advice.sql) == ("Run unskew again" in advice.sql), advice.sql
    assert keys == "listed" or "42" not in advice.sql, advice.sql
    for night in nights:
        original, advised = (text.replace("${run_date}", night) for text in (sql, advice.sql))
        assert not difference(spark, original, {"sql": advised, "settings": advice.settings})
        assert busiest_task(spark, advised, advice.settings) < HOT_ROWS * 0.6, f"{night}: {advised}"


def check_nightly_write(spark: SparkSession) -> None:
    sql = "select * from visits where dt = date '${run_date}' distribute by dt, user_id"
    advice = advise(spark, sql, variables={"run_date": NIGHTS[0]})
    assert advice.diff and NIGHTS[0] not in advice.diff, advice


def check_outer_join_on_or(spark: SparkSession) -> None:
    on = "a.city = b.city and (a.pid = b.pid or a.phone = b.phone) and a.id < b.id"
    sql = f"select a.id, b.* from people a left join people b on {on}"
    advice = advise(spark, sql)
    assert "or_union" in advice.diagnosis and not difference(spark, sql, advice.to_dict()), advice


def check_tidy(spark: SparkSession, sql: str) -> None:
    patched = advise(spark, sql, strategy="grid").sql
    assert not re.search(r"where true|explode\(array\(0\)\)|\b(SELECT|JOIN|IF|AND)\b", patched), patched
    assert [int(count) <= 8 for count in re.findall(r"pmod\(hash\([^)]*\),\s+(\d+)", patched)] == [True], patched
    assert max(map(len, patched.splitlines())) < 120 and "-- unskew: " in patched, patched
    assert not difference(spark, sql, {"sql": patched, "settings": {}})


def check_one_warning(spark: SparkSession) -> None:
    views = "".join(f"create temp view v{n + 1} as select * from {f'v{n}' if n else 'o'};\n" for n in range(6))
    assert not advise(spark, f"{views}set spark.sql.shuffle.partitions=9; select * from v6").warnings
    (warning,) = advise(spark, f"{views}set spark.sql.ansi.enabled=false; select * from v6").warnings
    assert "lines 1, 2, 3, 4, 5, 6" in warning


def check_forced_strategy(spark: SparkSession) -> None:
    sql = "select o.id from o\njoin c on o.k = c.k\njoin people p on o.id = p.id\njoin d on o.g = d.g"
    advice = advise(spark, sql, strategy="grid")
    assert [step.action for step in advice.steps] == ["rewrite", "none", "rewrite"], advice
    try:
        advise(spark, "select id from o\nwhere id < 5 or k in (select k from c)", strategy="grid")
    except unskew.Error as error:
        assert "at line 2" in error.detail, error
    else:
        raise AssertionError("grid cannot salt a subquery under OR")


def check(spark: SparkSession) -> None:
    spark = spark.newSession()
    spark.sql("USE cases")
    with under(spark, SETTINGS):
        for table, rows in TABLES.items():
            spark.sql(f"CREATE TABLE {table} AS {rows}")
    tidy = [
        "select id from o where k in (select k from c)",
        "select id from o left join c on nullif(o.k, 42) = c.k",
        "select id from o where not exists (select 1 from c where c.k = o.k)",
    ]
    without_arguments = [
        check_any_numbering,
        check_several_queries,
        check_merge,
        check_view,
        check_nightly_write,
        check_outer_join_on_or,
        check_one_warning,
        check_forced_strategy,
    ]
    run_cases(
        spark,
        "real scripts",
        [
            (check_levelled, [(sql,) for sql in LEVELLED]),
            (check_statements, [(sql,) for sql in STATEMENTS]),
            (
                check_tomorrow,
                [(sql, *way) for sql in NIGHTLY for way in (("listed", NIGHTS[1:2]), ("any", NIGHTS[2:]))],
            ),
            (check_tidy, [(sql,) for sql in tidy]),
            *((check_case, [()]) for check_case in without_arguments),
        ],
    )
