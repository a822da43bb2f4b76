"""Has Spark write one awkward table in each format, codec and layout, and holds our rows against those it reads."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession

from checks.local_spark import under
from checks.service import Service, serve
from checks.stored_rows import assert_same, in_each_way, rows_here

# PyPI's Spark has the reader and writer, but not the short name.
AVRO = "org.apache.spark.sql.avro.AvroFileFormat"
CODECS = {
    "parquet": ["none", "snappy", "gzip", "zstd", "lz4", "lz4_raw"],
    "orc": ["none", "snappy", "zlib", "zstd", "lz4", "lzo"],
    AVRO: ["uncompressed", "snappy", "deflate", "zstandard", "bzip2", "xz"],
    "csv": ["none", "gzip", "bzip2", "deflate", "snappy", "lz4"],
    "json": ["none", "gzip", "bzip2", "deflate", "snappy", "lz4"],
}
# What text can hold. The rows are enough for ORC's longer runs.
FLAT = r"""
select id,
  array('say "hi"', 'C:\\dir,x', 'ends\\', '', null, '北京 é', 'two\nlines', 'a\tb', '007', repeat('long ', 200))[id % 10] as v,
  array(1.5D, double('NaN'), double('-Infinity'), null, 1E-7D, 1.0E21D, -0.25D)[id % 7] as f,
  array(date'2024-02-29', date'9999-12-31', date'1500-01-01', date'0001-01-01', date'1582-10-04', null)[id % 6] as d,
  array(timestamp'2024-07-01 13:05:06.5', timestamp'9999-12-30 23:59:59', timestamp'1969-12-31 23:59:58.25', null,
    timestamp'1901-06-01 00:00:00')[id % 5] as at,
  id % 3 = 0 as b, format_string('%02d', id % 2 * 6) as hour, array('a/b c', '%41=', null)[id % 3] as shop
from range(0, 1260, 1, 2)
"""
RICH = f"""
select *, cast(id % 128 as tinyint) as small, cast(id / 7 as float) as single, cast(id / 8 as decimal(9, 3)) as price,
  cast(id * -1234567890123.45 as decimal(38, 10)) as large, cast(v as binary) as bytes,
  timestamp_ntz'1400-02-28 01:02:03.000004' as local,
  array(timestamp'1500-01-01 12:00:00', timestamp'1850-01-01 00:00:00', timestamp'0001-01-02 00:00:00')[id % 3] as old,
  if(id % 4 = 0, null, array(at, timestamp'9999-12-30', null)) as times, array(timestamp'1000-01-01') as required,
  array_repeat(array(d), cast(id % 97 div 90 * 300 + id % 3 as int)) as lists,
  if(id % 5 = 0, null, named_struct('a', id, 'inner', named_struct('at', at, 'v', v))) as s, map(string(id), array(at)) as m,
  array(map('k', id)) as maps, array(named_struct('only', id)) as structs
from ({FLAT})
"""
LEGACY = {
    f"spark.sql.{setting}RebaseModeInWrite": "LEGACY"
    for setting in ("parquet.datetime", "parquet.int96", "avro.datetime")
}
MICROS = {"spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS"}


@dataclass
class Case:
    format: str
    options: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, str] = field(default_factory=dict)
    partitions: tuple[str, ...] = ()
    zone: str = "UTC"


def cases(is_quick: bool) -> Iterator[Case]:
    for name, codecs in CODECS.items():
        yield from (Case(name, {"compression": codec}) for codec in codecs[:0:-2] + ([] if is_quick else codecs[::2]))
        yield Case(name, partitions=("hour", "shop"))
    yield Case("csv", {"header": "true"}, partitions=("hour",))
    yield Case("csv", {"header": "true", "sep": "\t", "quoteAll": "true", "nullValue": "NULL!"})
    yield Case("csv", {"escape": '"', "sep": "|"})
    yield Case("parquet", settings={"spark.sql.parquet.writeLegacyFormat": "true"})
    yield Case("parquet", {"parquet.writer.version": "v2"}, MICROS)
    for zone in ("America/Los_Angeles", "GMT+08:00") + (() if is_quick else ("UTC", "Asia/Kolkata", "Europe/Paris")):
        yield from (Case(name, settings=LEGACY, zone=zone) for name in ("parquet", "orc", AVRO))
        yield Case("parquet", settings={**LEGACY, **MICROS}, zone=zone)


@contextmanager
def in_zone(spark: SparkSession, zone: str) -> Iterator[None]:
    """ORC and Avro go by the JVM's zone, and Parquet by the session's."""
    java: Any = spark.sparkContext._jvm
    zones = java.java.util.TimeZone
    before = zones.getDefault()
    zones.setDefault(zones.getTimeZone(zone))
    try:
        with under(spark, {"spark.sql.session.timeZone": zone}):
            yield
    finally:
        zones.setDefault(before)


def one_case(service: Service, spark: SparkSession, folder: Path, case: Case) -> None:
    is_text = case.format in ("csv", "json")
    with in_zone(spark, case.zone), under(spark, case.settings):
        table = spark.sql(FLAT if is_text else RICH)
        in_files = table.drop(*case.partitions).schema
        table.write.format(case.format).options(**case.options).partitionBy(*case.partitions).save(str(folder))
        reader = spark.read.format(case.format).options(**case.options)
        if case.format == "csv":
            # Spark reads its own `""` as null, unless null is something else.
            reader = reader.options(multiLine="true", nullValue=case.options.get("nullValue", "NULL!"))
        theirs = (reader.schema(in_files) if is_text else reader).load(str(folder)).toArrow()
    null = f"&null={case.options['nullValue']}" if "nullValue" in case.options else ""
    for _ in in_each_way(service, folder, not is_text, null, packs=bool(case.partitions)):
        ours = rows_here(service)
        if case.format == "csv":
            ours = ours.rename_columns(theirs.column_names)
        assert_same(ours, theirs, str(case))


def evolved_and_streamed(service: Service, spark: SparkSession, lake: Path) -> None:
    for name in ("parquet", "orc"):
        folder = lake / f"evolved-{name}"
        spark.sql("select 1 id, named_struct('a', 1, 'b', 2) s, 9 k").write.format(name).save(f"{folder}/k=1")
        spark.sql("select named_struct('c', 30, 'a', 10) s, 'x' new, 2 id").write.format(name).save(f"{folder}/k=2")
        theirs = spark.read.format(name).option("mergeSchema", "true").load(str(folder)).toArrow()
        for _ in in_each_way(service, folder, True):
            assert_same(rows_here(service), theirs, folder.name)

    source, sink = lake / "evolved-parquet" / "k=1", lake / "streamed"
    stream = spark.readStream.schema("id int, k int").parquet(str(source)).writeStream.partitionBy("k")
    stream.trigger(availableNow=True).start(str(sink), checkpointLocation=str(lake / "progress")).awaitTermination()
    committed = next(sink.glob("k=9/*.parquet"))
    committed.with_name("part-uncommitted.parquet").write_bytes(committed.read_bytes())
    for _ in in_each_way(service, sink, True):
        assert_same(rows_here(service), spark.read.parquet(str(sink)).toArrow(), sink.name)


def printed(service: Service, spark: SparkSession) -> None:
    table = spark.sql("select id, array('a|b', '北京', null, 'x y')[id] v, id / 2 f from range(4)")
    shown: Any = table._jdf
    for width in (20, 0):
        service.upload("t", shown.showString(20, width, False))
        assert_same(rows_here(service), table.toArrow(), "df.show()")
        service.call("DELETE", "/v1/datasets/t")


def check(spark: SparkSession, folder: Path, is_quick: bool) -> None:
    lake = folder / "lake"
    lake.mkdir(parents=True)
    with serve(folder / "data", "--allow-root", str(lake)) as service:
        every = list(cases(is_quick))
        for number, case in enumerate(every):
            one_case(service, spark, lake / str(number), case)
        evolved_and_streamed(service, spark, lake)
        printed(service, spark)
    print(f"Files: {len(every)} ways of writing one table, merged schemas, a stream and df.show() give Spark's rows")
