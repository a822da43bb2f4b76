import _thread
import datetime
import json
import pickle
import threading
import time

import pytest
import unskew

from checks import local_spark

JOIN = "select o.id, c.region\nfrom shop.orders o\nfull join shop.customers c on o.customer = c.id"
SCRIPT = """\
SET spark.sql.shuffle.partitions = 16;
SET hivevar:least = 5;
SET TIME ZONE 'Asia/Kolkata';
USE shop;
CREATE OR REPLACE TEMPORARY VIEW Placed AS
SELECT o.id, c.region FROM orders o FULL JOIN customers c ON o.customer = c.id;
CREATE TEMPORARY VIEW extra AS SELECT * FROM placed;
INSERT OVERWRITE TABLE customers
"""


def state(spark):
    views = {table.name: spark.table(table.name).limit(3).collect() for table in spark.catalog.listTables()}
    return sorted(spark.sql("SET").collect()), spark.catalog.currentDatabase(), views


def test_a_hot_key_gets_a_patch_that_gives_the_same_rows(spark):
    advice = unskew.advise(spark, JOIN, broadcast_limit=0, prove=True)
    (step,) = advice.steps
    assert (step.line, step.action, step["number"]) == (3, "rewrite", 1) and "Key 42 holds 50%" in step.reason
    assert local_spark.difference(spark, JOIN, advice.to_dict()) is None
    assert advice.proof.same_rows and advice.proof.advised.rows == spark.sql(JOIN).count()
    assert pickle.loads(pickle.dumps(advice)) == advice and json.dumps(advice.to_dict())
    assert "rewrite" in str(advice) and advice.diff.splitlines()[-1] in str(advice)


def test_it_sees_temporary_views_and_functions(spark):
    spark.table("shop.orders").createOrReplaceTempView("mine")
    spark.udf.register("plus_one", lambda number: number + 1, "long")
    sql = (
        "select id, sum(id) over (partition by plus_one(customer) order by id) s from mine where date '${day}' > '2020'"
    )
    advice = unskew.advise(spark, sql, variables={"day": datetime.date(2024, 2, 29)})
    assert "Key 43 holds 50% of mine" in advice.steps[0].reason and "${day}" in advice.sql and advice.proof is None


@pytest.mark.parametrize("query", ["SELECT max(id) + ${least}, region FROM extra GROUP BY 2", "SELECT nope FROM extra"])
def test_the_session_is_left_as_it_was(spark, query):
    spark.sql("CREATE TEMPORARY VIEW placed AS SELECT 'the user owns this' AS note")
    spark.sql("CACHE TABLE placed")
    spark.conf.set("least", "mine")
    same_plan = spark.sql("SELECT o.id, c.region FROM shop.orders o FULL JOIN shop.customers c ON o.customer = c.id")
    same_plan.cache()
    before = state(spark)
    options = {"spark_conf": {"spark.sql.ansi.enabled": False, "new": 1}, "broadcast_limit": 0, "prove": True}
    if "nope" in query:
        with pytest.raises(unskew.Error, match="At line 9.*nope"):
            unskew.advise(spark, SCRIPT + query, **options)
    else:
        assert unskew.advise(spark, SCRIPT + query, **options).steps[0].action == "rewrite"
    assert state(spark) == before
    assert spark.catalog.isCached("placed") and same_plan.storageLevel.useMemory
    assert spark.table("shop.customers").count() == 500
    spark.catalog.clearCache()


def test_a_sql_variable_is_put_back(spark):
    if spark.version.startswith("3."):
        pytest.skip("SQL variables came with Spark 4")
    spark.sql("DECLARE a = 1")
    spark.sql("DECLARE b = 'one'")
    sql = "SET VAR (a, b) = (SELECT 42, 'two'); SELECT assert_true(a = 42), id FROM shop.orders ORDER BY a + customer"
    assert "Key 84" in unskew.advise(spark, sql).steps[0].reason
    assert tuple(spark.sql("SELECT a, b").first()) == (1, "one")


def test_ctrl_c_cancels_the_probe_and_restores_the_session(spark, server):
    running = server.session.sparkContext.statusTracker().getActiveJobsIds

    def press_ctrl_c():
        deadline = time.monotonic() + 120
        while not running() and time.monotonic() < deadline:
            time.sleep(0.05)
        _thread.interrupt_main()

    before = state(spark)
    endless = "SET a = b; CREATE TEMP VIEW v AS SELECT id % 7 k FROM range(100000000000000); SELECT k FROM v GROUP BY k"
    threading.Thread(target=press_ctrl_c).start()
    # PySpark's own handler would cancel every job. A notebook has Python's default one.
    with local_spark.default_interrupt_handler(), pytest.raises(KeyboardInterrupt):
        unskew.advise(spark, endless)
    assert state(spark) == before
    assert not running()


@pytest.mark.parametrize(
    ("sql", "fields", "code", "words"),
    [
        ("select 1\nfrom t t t t", {}, "query_failed", "At line 2, .*PARSE_SYNTAX_ERROR"),
        ("\n\nselect * from nope", {}, "query_failed", "At line 3, .*TABLE_OR_VIEW_NOT_FOUND"),
        ("\ncreate temp view v as\nselect * from nope;\nselect 1", {}, "query_failed", "At line 3, .*`nope`"),
        ("select 1,\n${day}", {}, "invalid_spec", "`\\$\\{day\\}` has no value, at line 2"),
        ("drop table shop.orders", {}, "invalid_spec", "line 1 is no query"),
        ("select '\ud800'", {}, "invalid_spec", "Line 1 .* not valid Unicode"),
        (None, {}, "invalid_spec", "NoneType"),
        ("select 1", {"partition": 3}, "invalid_spec", "unknown field `partition`"),
        ("select 1", {"partitions": 0}, "invalid_spec", "from 1 to"),
        ("select 1", {"strategy": "salt"}, "invalid_spec", "`strategy` is not valid"),
        (JOIN, {"strategy": "broadcast", "broadcast_limit": 0}, "strategy_refused", "broadcast_limit is 0"),
    ],
)
def test_bad_input_gets_its_cause_and_line(spark, capfd, sql, fields, code, words):
    with pytest.raises(unskew.Error, match=words) as raised:
        unskew.advise(spark, sql, **fields)
    assert raised.value.code == code
    assert "org.apache" not in str(raised.value) + "".join(capfd.readouterr())


def test_a_probe_that_fails_is_a_warning_without_a_stack_trace(spark, capfd):
    spark.udf.register("broken", lambda number: 1 // 0, "long")
    for key, cause in [("broken(id)", "ZeroDivisionError"), ("raise_error('bad row')", "bad row")]:
        (warning,) = unskew.advise(spark, f"select count(*) from shop.orders group by string({key})").warnings
        assert "line 1 was not checked" in warning and cause in warning and "\tat " not in warning
    assert "org.apache" not in "".join(capfd.readouterr())


def test_what_is_no_session_is_refused():
    with pytest.raises(unskew.Error, match="must be a SparkSession, but is of type str"):
        unskew.advise("select 1", "select 1")


def test_users_text_stays_text_in_a_notebook(spark):
    key = "'<script>\\u001b[2J$a$'"
    html = unskew.advise(spark, JOIN.replace("o.customer =", f"{key} || o.customer = {key} ||"))._repr_html_()
    assert "&lt;script&gt;" in html and "<script" not in html and "$a$" not in html
