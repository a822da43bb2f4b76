"""`diagnose`, and what the helpers do beyond giving the plain call's rows, which checks/dataframes holds them to."""

import json
import subprocess
import sys

import pytest
import unskew
from pyspark import cloudpickle
from pyspark.sql import Window
from pyspark.sql import functions as F

from checks.dataframes.sessions import helper_log


@pytest.fixture(autouse=True)
def functions_of_its_kind(request, monkeypatch):
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("spark") == "connect":
        request.getfixturevalue("spark")
        monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")


@pytest.fixture
def orders(spark):
    return spark.table("shop.orders")


@pytest.fixture
def customers(spark):
    return spark.table("shop.customers").withColumnRenamed("id", "customer")


def this_line():
    return f"test_dataframes.py:{sys._getframe(1).f_lineno}"


def largest_partition(frame):
    return max(row["count"] for row in frame.groupBy(F.spark_partition_id()).count().collect())


def test_diagnose_names_each_steps_key_line_and_fix(spark, orders, customers):
    joined, join_line = orders.join(customers, "customer", "full"), this_line()
    window = Window.partitionBy("customer").orderBy("id")
    ranked, window_line = joined.withColumn("nth", F.rank().over(window)), this_line()
    result = ranked.dropDuplicates(["id", "nth"]).groupBy("region").agg(F.max("nth")).repartition("region")
    views = spark.catalog.listTables()
    found = unskew.diagnose(result)
    assert [step.kind for step in found.steps] == ["join", "window", "deduplicate", "aggregate", "repartition"]
    join, window = found.steps[:2]
    assert (join.keys, join.hot_keys[0].key, join.hot_keys[0].share, join.action) == (
        ["customer"],
        [42],
        0.5,
        "rewrite",
    )
    assert join.site.endswith(join_line) and window.site.endswith(window_line)
    assert 'unskew.join(orders, customers, "customer", "full")' in join.code
    assert 'unskew.with_column(joined, "nth", F.rank().over(window))' in window.code
    assert found.verdict == "fixed" and json.dumps(found.to_dict()) and "42 (50%)" in str(found)
    assert spark.catalog.listTables() == views and "_unskew" not in str(found)


def test_a_hint_comes_before_a_helper_and_even_keys_get_nothing(orders, customers):
    (step,) = unskew.diagnose(orders.join(customers, orders["customer"] == customers["customer"], "left")).steps
    assert step.action == "hint" and 'customers.hint("broadcast")' in step.code
    even = unskew.diagnose(orders.where("customer != 42").join(customers, "customer", "full"))
    assert (even.verdict, even.steps[0].action, even.steps[0].hot_keys, even.steps[0].code) == (
        "even",
        "none",
        [],
        None,
    )


def test_diagnose_says_what_it_could_not_see_or_fix(orders, customers):
    found = unskew.diagnose(orders.join(customers, orders["id"] < customers["customer"]))
    assert found.verdict == "not_checked" and "equality" in found.warnings[0]
    median = F.expr("nth_value(id, 2) over (partition by customer order by id)")
    (step,) = unskew.diagnose(orders.withColumn("second", median)).steps
    assert step.action == "unfixable" and "nth_value cannot be put together" in step.reason
    assert unskew.diagnose(orders.where("id < 0").groupBy("customer").count()).verdict == "not_checked"


def test_diagnose_finds_a_pandas_group(orders):
    pytest.importorskip("pandas")
    (step,) = unskew.diagnose(orders.groupBy("customer").applyInPandas(lambda rows: rows, orders.schema)).steps
    assert (step.kind, step.hot_keys[0].key, step.action) == ("apply_in_pandas", [42], "unfixable")


def test_users_text_stays_text(orders):
    odd = orders.select(
        "id", F.when(F.col("customer") == 42, "<b>\x1b[2J").otherwise(F.col("id").cast("string")).alias("${a} `b")
    )
    found = unskew.diagnose(odd.withColumn("n", F.rank().over(Window.partitionBy("`${a} ``b`").orderBy("id"))))
    assert found.steps[0].hot_keys[0].key == ["<b>\x1b[2J"] and found.steps[0].action == "rewrite"
    assert "\x1b" not in str(found) and "<b>\\" not in found._repr_html_()


def test_the_helpers_level_the_rows(orders, customers):
    running = F.sum("id").over(Window.partitionBy("customer").orderBy("id"))
    with helper_log() as log:
        joined = unskew.join(orders, customers, "customer", "left")
        summed = unskew.with_column(orders, "total", running).where("total >= 0")
    assert largest_partition(orders.join(customers, "customer", "left")) > 4000
    assert largest_partition(joined) < 1800 and largest_partition(summed) < 1800, log
    assert "the key (42), about 50% of the rows" in log[0] and "ranges" in log[1]


def test_the_helpers_make_the_plain_call_and_say_why(spark, orders, customers):
    by_chance = orders.select("customer", F.rand().alias("noise"))
    stream = spark.readStream.format("rate").load().withColumnRenamed("value", "customer")
    by_noise = F.rank().over(Window.partitionBy("customer").orderBy("noise"))
    for call, reason in [
        (lambda: unskew.join(orders.where("customer != 42"), customers, "customer"), "no key is hot"),
        (lambda: unskew.join(orders, F.broadcast(customers), "customer"), "Spark broadcasts"),
        (lambda: unskew.join(stream, customers, "customer"), "is a stream"),
        (lambda: unskew.join(by_chance, customers, "customer"), "if a task is retried"),
        (lambda: unskew.join(orders.limit(7000), customers, "customer"), "if a task is retried"),
        (lambda: unskew.join(orders, customers), "no equality"),
        (lambda: unskew.join(orders, customers, "customer", hot=[(1, 2)]), "must be a tuple"),
        (lambda: unskew.with_column(by_chance, "n", by_noise), "when a task is retried"),
        (lambda: unskew.with_column(orders, "n", "id + 1"), "no window"),
        (
            lambda: unskew.with_column(orders, "n", "rank() over (partition by customer order by id div 9000)"),
            "is equal in most",
        ),
    ]:
        with helper_log() as log:
            assert "_unskew" not in " ".join(call().columns)
        assert "makes the plain call" in log[0] and reason in log[0], log


def test_wrong_arguments_are_named(orders):
    for call, fault in [
        (lambda: unskew.diagnose("select 1"), "got a str"),
        (lambda: unskew.diagnose(orders, smaple=0.1), "smaple"),
        (lambda: unskew.join(orders, orders, "id", hot=42), "hot=[42]"),
        (lambda: unskew.rdd.hot_keys(orders), "got a DataFrame"),
    ]:
        with pytest.raises(unskew.Error) as raised:
            call()
        assert raised.value.code == "invalid_spec" and fault in str(raised.value)


@pytest.mark.parametrize("how", ["inner", "left", "right", "full"])
def test_an_rdd_join_gives_the_plain_rows(server, how):
    context = server.session.sparkContext
    # Hot: 7 and None on the left, ("a", 1) on the right, 8 on the left without a match, and 9 on both sides.
    left = (
        [(key, n) for key in (7, None, 8) for n in range(1500)]
        + [(9, n) for n in range(12)]
        + [(n, n) for n in range(20, 90)]
    )
    right = [(("a", 1), n) for n in range(1500)] + [(9, n) for n in range(1100)] + [(n, -n) for n in range(50, 120)]
    left += [(9, -n) for n in range(1100)] * (how == "inner")
    left, right = context.parallelize(left, 2), context.parallelize([*right, (7, 1), (7.0, 2), (None, 3)], 2)
    plain = getattr(left, "join" if how == "inner" else f"{how}OuterJoin")(right, 8)
    with helper_log() as log:
        joined = unskew.rdd.join(left, right, how, 8)

    def digest(rdd):
        return rdd.map(lambda row: (1, hash(repr(row).replace("7.0", "7")) % 10**9)).reduce(
            lambda a, b: (a[0] + b[0], a[1] + b[1])
        )

    assert digest(joined) == digest(plain) and f"salts {int(how == 'inner')}" in log[0]


def test_hot_keys_of_an_rdd_need_no_package_on_the_executors(server, monkeypatch):
    pairs = server.session.sparkContext.range(60_000, numSlices=2).map(
        lambda n: ("a" if n % 2 else "b" if n % 10 == 0 else n, n)
    )
    sent, dumps = [], cloudpickle.dumps
    monkeypatch.setattr(cloudpickle, "dumps", lambda *given: sent.append(dumps(*given)) or sent[-1])
    assert unskew.rdd.hot_keys(pairs) == [("a", pytest.approx(0.5, abs=0.03)), ("b", pytest.approx(0.1, abs=0.02))]
    assert unskew.rdd.join(pairs, pairs.context.parallelize([("a", 1)], 1), numPartitions=8).count() == 30_000
    load = "import pickle, sys; sys.modules['unskew'] = None; [pickle.loads(own) for own in pickle.load(sys.stdin.buffer) if b'_from_id' not in own]"
    subprocess.run([sys.executable, "-c", load], input=dumps(sent), check=True)
    assert sent
