//! Parquet as Spark and other old writers leave it. The right values are those that Spark 4.3 reads.

use std::sync::Arc;

use datafusion::parquet::{
    data_type::{DataType, Int32Type, Int64Type, Int96, Int96Type},
    file::{metadata::KeyValue, properties::WriterProperties, writer::SerializedFileWriter},
    schema::parser::parse_message_type,
};
use serde_json::json;

use crate::{app::*, folders::*};

const SPARK_4: (&str, &str) = ("version", "4.0.0");

/// One value, at the deepest level that `field` has.
fn written<T: DataType>(field: &str, value: T::T, metadata: &[(&str, &str)]) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message spark_schema {{ {field} }}")).unwrap());
    let pairs = metadata.iter().map(|(key, value)| KeyValue::new(format!("org.apache.spark.{key}"), value.to_string()));
    let settings = WriterProperties::builder().set_key_value_metadata(Some(pairs.collect())).build();
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, settings.into()).unwrap();
    let depth = writer.schema_descr().column(0).max_def_level();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<T>().write_batch(&[value], Some(&[depth]), Some(&[0])).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

fn int96(field: &str, julian_day: u32, metadata: &[(&str, &str)]) -> Vec<u8> {
    written::<Int96Type>(field, Int96::from(vec![0, 0, julian_day]), metadata)
}

#[tokio::test]
async fn the_legacy_calendar_gives_the_date_that_was_written() {
    let lake = Lake::start();
    for (metadata, day, expected) in [
        (&[SPARK_4, ("legacyDateTime", "")][..], -171_655, "1500-01-01"),
        (&[("version", "2.4.8")], -171_655, "1500-01-01"),
        (&[("version", "2.4.8")], -141_428, "1582-10-04"),
        (&[("version", "2.4.8")], -141_427, "1582-10-15"),
        (&[("version", "2.4.8")], -719_164, "0001-01-01"),
        (&[SPARK_4], -171_655, "1500-01-10"),
    ] {
        let file = written::<Int32Type>("optional int32 d (DATE);", day, metadata);
        lake.reads("", &[("part", file)], &["d:date"], json!([[expected]])).await;
    }
    let old = int96("optional int96 at;", 2_440_588 - 171_655, &[SPARK_4, ("legacyINT96", ""), ("timeZone", "UTC")]);
    lake.reads("", &[("part", old)], &["at:timestamptz"], json!([["1500-01-01T00:00:00Z"]])).await;
}

#[tokio::test]
async fn int96_keeps_far_years_in_any_kind_of_list() {
    let lake = Lake::start();
    for list in [
        "optional group l (LIST) { repeated int96 array; }",
        "optional group l (LIST) { repeated group bag { optional int96 array; } }",
        "optional group l (LIST) { repeated group list { optional int96 element; } }",
        "repeated int96 l;",
    ] {
        let files = [("part", int96(list, 5_373_484, &[SPARK_4]))];
        lake.reads("", &files, &["l:list<timestamptz>"], json!([[["9999-12-31T00:00:00Z"]]])).await;
    }
}

#[tokio::test]
async fn a_legacy_list_may_hold_lists() {
    let lake = Lake::start();
    for inner in ["repeated int32 array;", "repeated group bag { optional int32 array; }"] {
        let lists = format!("optional group l (LIST) {{ repeated group array (LIST) {{ {inner} }} }}");
        lake.reads("", &[("part", written::<Int32Type>(&lists, 7, &[]))], &["l:list<list<int32>>"], json!([[[[7]]]]))
            .await;
    }
}

#[tokio::test]
async fn int96_joins_the_same_times_as_microseconds() {
    let app = App::start();
    app.upload("micros", written::<Int64Type>("optional int64 k (TIMESTAMP(MICROS,true));", 86_400_000_000, &[])).await;
    for (name, metadata, warnings) in [("spark", &[SPARK_4][..], 0), ("impala", &[], 1)] {
        app.upload(name, int96("optional int96 k;", 2_440_589, metadata)).await;
        let job = app.run(join(name, "micros", "inner", "auto")).await;
        assert_eq!((app.rows(&job).await.len(), job["warnings"].to_string().matches("in UTC").count()), (1, warnings));
    }
}

fn replaced(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let at = memchr::memmem::find(bytes, from).unwrap();
    [&bytes[..at], to, &bytes[at + from.len()..]].concat()
}

#[tokio::test]
async fn a_footer_that_counts_no_rows_loses_none() {
    let file = part("n Int64", (1..=6).map(|n| json!({"n": n})).collect());
    // The footer's count of rows, then the start of its list of one row group.
    let miscounted = replaced(&file, b"\x16\x0c\x19\x1c", b"\x16\x00\x19\x1c");
    Lake::start().reads("", &[("part", miscounted)], &["n:int64"], json!([[1], [2], [3], [4], [5], [6]])).await;
}

#[tokio::test]
async fn a_page_with_a_wrong_checksum_is_refused() {
    let (lake, file) = (Lake::start(), include_bytes!("../data/checksums.parquet"));
    lake.reads("", &[("part", file.into())], &["k:text"], json!([["right"]])).await;
    lake.refuses(&[("part", replaced(file, b"right", b"wrong"))], &["checksum"]).await;
}
