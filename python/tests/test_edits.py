"""The edits to a job's source. They need no Spark."""

import pytest
from unskew._edits import Editor
from unskew._edits.change import Change
from unskew._plans.model import Call


def call_in(source, method):
    text = source.decode("latin-1") if isinstance(source, bytes) else source
    before = text[: text.index(f".{method}(") + len(method) + 1].split("\n")
    return Call("job.py", len(before), len(before[-1]), method)


def edited(source, method, kind, detail=None):
    editor, change = Editor(source), Change(kind, call_in(source, method), detail)
    if not editor.can_make(change):
        return None
    editor.add(change)
    return (
        editor.edited().bytes if isinstance(source, bytes) else editor.edited().code.replace("import unskew\n", "", 1)
    )


@pytest.mark.parametrize(
    ("source", "method", "kind", "detail", "expected"),
    [
        ('é = a.join(other=b, on="k")  # é\n', "join", "join", None, 'é = unskew.join(a, right=b, on="k")  # é\n'),
        ('(a.where(c)\n  .join(b, "k"))\n', "join", "join", None, '(a.where(c)\n  .transform(unskew.join, b, "k"))\n'),
        ('x = a \\\n  .join(b, "k")\n', "join", "join", None, 'x = a \\\n  .transform(unskew.join, b, "k")\n'),
        ('a.join(\n    b,\n    "k",\n)\n', "join", "join", None, 'unskew.join(\n    a,\n    b,\n    "k",\n)\n'),
        ("a.join(b, **options)\n", "join", "join", None, None),
        ('a.join(b if c else d, "k")\n', "join", "hint", 1, 'a.join((b if c else d).hint("broadcast"), "k")\n'),
        ('a.join(on="k", other=b)\n', "join", "hint", 1, 'a.join(on="k", other=b.hint("broadcast"))\n'),
        ('a.join(b, "k")\n', "join", "hint", 0, 'a.hint("broadcast").join(b, "k")\n'),
        (
            "a.withColumn(colName='n', col=c)\n",
            "withColumn",
            "with_column",
            [],
            "unskew.with_column(a, name='n', column=c)\n",
        ),
        (
            'a.select("k", f.over(w).alias("n"))\n',
            "select",
            "with_column",
            ["k"],
            'unskew.with_column(a, "n", f.over(w)).select("k", "n")\n',
        ),
        ('a.select("x", f.over(w).alias("X"))\n', "select", "with_column", ["x"], None),
        (
            'a.select("c.*", f.over(w).alias("n"))\n',
            "select",
            "with_column",
            [],
            'unskew.with_column(a, "n", f.over(w)).select("c.*", "n")\n',
        ),
        ('a.select(everything, f.over(w).alias("n"))\n', "select", "with_column", [], None),
        ('a.repartition(9, col("a b"))\n', "repartition", "rebalance", ["a b"], 'a.hint("rebalance", "`a b`")\n'),
        ("a.fullOuterJoin(b, 8)\n", "fullOuterJoin", "rdd.join", "full", 'unskew.rdd.join(a, b, "full", 8)\n'),
        ("a.groupByKey(8).mapValues(lambda v: max(v))\n", "groupByKey", "combine", None, "a.reduceByKey(max, 8)\n"),
        ("a.groupByKey().mapValues(lambda v: sum(sorted(v)))\n", "groupByKey", "combine", None, None),
        (
            "if c:\n\t# Why\n\tx = a.join(b)\n",
            "join",
            "settings",
            {"s": "1"},
            (
                "if c:\n\t# Why\n"
                "\t# unskew: These settings let Spark spread a hot key. Any sizes were chosen for today's data.\n"
                '\ta.sparkSession.conf.set("s", "1")\n\tx = a.join(b)\n'
            ),
        ),
    ],
)
def test_a_call_is_rewritten_in_place_or_not_at_all(source, method, kind, detail, expected):
    assert edited(source, method, kind, detail) == expected


def test_the_import_follows_the_others_and_the_files_bytes_stay():
    source = b'# coding: latin-1\r\n"""\xe9"""\r\nfrom __future__ import annotations\r\n\r\nx = a.join(b, "k")'
    expected = source.replace(b"annotations\r\n", b"annotations\r\nimport unskew\r\n").replace(
        b"a.join(", b"unskew.join(a, "
    )
    assert edited(source, "join", "join") == expected


@pytest.mark.parametrize(
    ("source", "sql", "expected"),
    [
        ("spark.sql('select \\'\\\\d\\'')\n", "select '\\d'", 'spark.sql("""-- {new}\nselect \'\\\\d\'""")\n'),
        (
            'q = f"""select {t!s} {{x}} {t!s}"""\nspark.sql(q)\n',
            "select 1 {x} 1",
            'q = f"""-- {{new}}\nselect {t!s} {{x}} {t!s}"""\nspark.sql(q)\n',
        ),
        (
            'spark.sql(r"""select {day} \\d""".format(day=d))\n',
            "select 2 \\d",
            'spark.sql(r"""-- {{new}}\nselect {day} \\d""".format(day=d))\n',
        ),
    ],
)
def test_a_patch_of_sql_keeps_the_strings_fields_and_escapes(source, sql, expected):
    string = Editor(source).sql_string(call_in(source, "sql"))
    assert string.variables_in(sql) is not None and string.variables_in("drop") is None
    assert edited(source, "sql", "sql", "-- {new}\n" + string.template) == expected


@pytest.mark.parametrize("source", ["spark.sql(a + b)", "spark.sql('{}'.format(1))", "q = 'x'\nlog(q)\nspark.sql(q)"])
def test_sql_that_is_put_together_or_shared_is_not_edited(source):
    assert Editor(source).sql_string(call_in(source, "sql")) is None
