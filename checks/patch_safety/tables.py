"""The tables `a`, `b` and `many`, each with one key in every type, in a database for each of three days."""

from pyspark.sql import SparkSession

# For each day and table: the rows of its frequent keys. Key 0 stands for null. Tomorrow another key is hot too, and
# the values reach further. Later the first hot key has lost its match.
DAYS = {
    "today": {"a": {1: 230, 2: 60, 0: 30}, "b": {1: 4, 2: 9, 0: 3}},
    "tomorrow": {"a": {1: 130, 2: 20, 5: 120, 0: 10}, "b": {1: 2, 2: 3, 5: 4, 0: 2}},
    "later": {"a": {1: 200, 3: 40}, "b": {2: 30, 3: 2}},
}
OTHER_ROWS = {"a": 80, "b": 60}
MANY_ROWS = 40_000
# Each column's type, and its value for the key `n`. New York's clocks skip from 02:00 to 03:00 on 10 March 2024.
KEYS = {
    "n": ("BIGINT", "n"),
    "i": ("INT", "n"),
    "d": ("DECIMAL(9, 2)", "n"),
    "wide": ("DECIMAL(30, 0)", "100000000000000000000BD + n"),
    "c3": ("CHAR(3)", "'c' || n"),
    "c5": ("CHAR(5)", "'c' || n"),
    "code": ("STRING", "'c' || n || IF(id % 2 = 0 AND n < 10, ' ', '')"),
    "s": ("STRING", "IF(n = 1, decode(X'4E244127205C3BE58C97', 'UTF-8'), 'k' || n)"),
    "digits": ("STRING", "IF(id % 11 = 0, 'none', IF(id % 2 = 0, '00', '') || n)"),
    "ntz": ("TIMESTAMP_NTZ", "make_timestamp_ntz(2024, 3, 10 + n DIV 20, 1 + n % 20, 30, 0)"),
    "ts": ("TIMESTAMP", "timestamp_seconds(1730608200 + 3600 * n)"),
    "day": ("DATE", "date_add(DATE '2024-03-09', int(n))"),
    "f": ("DOUBLE", "CASE n WHEN 1 THEN double('nan') WHEN 2 THEN IF(id % 2 = 0, 0D, -0D) ELSE n / 3 END"),
    "bin": ("BINARY", "unhex('ff' || hex(n + 16))"),
    "pair": ("STRUCT<x: BIGINT, y: STRING>", "IF(n IS NULL, NULL, named_struct('x', n, 'y', NULL))"),
    "list": ("ARRAY<BIGINT>", "IF(n IS NULL, NULL, array(n, NULL))"),
    "anycase": ("STRING COLLATE UTF8_LCASE", "IF(id % 2 = 0, 'K', 'k') || n"),
}
# These do not follow from the key. `r` is a number with ties that is sometimes null.
VALUES = {
    "id": ("BIGINT", "id"),
    "g": ("INT", "id % 3"),
    "t": ("INT", "r"),
    "v": ("BIGINT", "IF(id % 3 = 0, NULL, pmod(hash(id), 1000) - 300)"),
    "price": ("DECIMAL(9, 2)", "IF(n = 1, 9.99, r / 7)"),
    "huge": ("DECIMAL(30, 2)", "100000000000000000000BD + r"),
    "x": ("DOUBLE", "CASE id % 97 WHEN 0 THEN double('nan') WHEN 1 THEN double('-inf') ELSE r / 4 - 20 END"),
    "local_time": (
        "TIMESTAMP_NTZ",
        "make_timestamp_ntz(2024, 3, 10 + (r + 60) DIV 1440, (r + 60) DIV 60 % 24, (r + 60) % 60, 0)",
    ),
    "instant": ("TIMESTAMP", "timestamp_seconds(1730608200 + 60 * r)"),
    "date": ("DATE", "date_add(DATE '2024-01-01', int(r))"),
    "name": ("STRING", "IF(id % 50 = 7, NULL, 'name' || n)"),
    "tags": ("MAP<STRING, BIGINT>", "map('r', r)"),
}


def has_collations(spark: SparkSession) -> bool:
    return not spark.version.startswith("3.")


def _create(spark: SparkSession, table: str, columns: list[str], rows: int, key: str, spread: str) -> None:
    definitions = {name: {**KEYS, **VALUES}[name] for name in columns}
    spark.sql(
        f"CREATE TABLE {table} ({', '.join(f'{name} {kind}' for name, (kind, _) in definitions.items())}) USING parquet"
    )
    values = ", ".join(value for _, value in definitions.values())
    source = (
        f"SELECT id, nullif(bigint({key}), 0) AS n, IF(id % 41 = 5, NULL, {spread}) AS r FROM range(0, {rows}, 1, 1)"
    )
    spark.sql(f"INSERT INTO {table} SELECT {values} FROM ({source})")


def create(spark: SparkSession, seed: int) -> None:
    columns = [name for name in {**KEYS, **VALUES} if name != "anycase" or has_collations(spark)]
    for reach, (day, tables) in enumerate(DAYS.items(), 1):
        spark.sql(f"DROP DATABASE IF EXISTS {day} CASCADE")
        spark.sql(f"CREATE DATABASE {day}")
        for table, frequent in tables.items():
            keys = ", ".join(f"array_repeat({key}, {rows})" for key, rows in frequent.items())
            key = f"coalesce(get(concat({keys}), int(id)), 4 + pmod(hash(id, {seed}, '{table}'), 30))"
            spread = f"pmod(hash(id, {seed}, '{day}', '{table}'), {240 * reach})"
            _create(spark, f"{day}.{table}", columns, sum(frequent.values()) + OTHER_ROWS[table], key, spread)
        few = ["id", "g", "n", "d", "c3", "ntz", "f", "t", "x", "huge"]
        key = f"IF(id % 10 < {10 - reach}, 1, id % 30)"
        _create(spark, f"{day}.many", few, MANY_ROWS, key, f"pmod(hash(id, {seed}), {100_000 * reach})")
        spark.sql(f"CREATE VIEW {day}.stored AS SELECT * FROM {day}.a WHERE id % 7 > 0")
