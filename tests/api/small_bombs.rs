//! Small inputs that would take much memory or time. `benches/run limits` measures how much they do.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, DictionaryArray, Int8Array, Int64Array, ListArray, RecordBatch, StringArray},
        buffer::OffsetBuffer,
        datatypes::Field,
        ipc::writer::StreamWriter,
    },
    parquet::{
        arrow::ArrowWriter,
        basic::Compression,
        file::{properties::WriterProperties, writer::SerializedFileWriter},
        schema::parser::parse_message_type,
    },
};
use itertools::Itertools;
use reqwest::Method;
use serde_json::json;

use crate::app::*;

fn small() -> App {
    App::with(&["--memory-limit", "256MiB"])
}

fn nested_parquet(depth: usize) -> Vec<u8> {
    let schema =
        format!("message m {{ {} optional int32 v; {} }}", "optional group s {".repeat(depth), "}".repeat(depth));
    let schema = Arc::new(parse_message_type(&schema).unwrap());
    SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap().into_inner().unwrap()
}

fn packed(column: ArrayRef) -> Vec<u8> {
    let batch = RecordBatch::try_from_iter([("v", column)]).unwrap();
    let packing = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_dictionary_page_size_limit(1 << 30);
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(packing.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.into_inner().unwrap()
}

#[tokio::test]
async fn nesting_is_bounded_at_what_can_be_read_back() {
    let app = small();
    for depth in [61, 300] {
        app.refuses("", nested_parquet(depth), 413, "limit_exceeded", &["more than 60 deep"]).await;
    }
    app.upload("deep", nested_parquet(60)).await;
    assert_eq!(app.sql("select count(*) from deep").await, [json!([0])]);
    assert_eq!(items(&app.get("/v1/datasets").await.json(200)["items"]).len(), 1);
}

#[tokio::test]
async fn ten_thousand_columns_work() {
    let app = small();
    for width in [5_000, 10_000] {
        let line = |prefix: &str| (0..width).map(|column| format!("{prefix}{column}")).join(",");
        app.upload(&format!("t{width}"), [line("c"), line(""), line("")].join("\n")).await;
    }
    let row: serde_json::Value = (0..10_000).collect();
    assert!(app.preview("t10000").await == [row.clone(), row]);
    assert_eq!(app.sql("select c9999, count(*) from t10000 group by 1").await, [json!([9999, 2])]);
    let fields: String = (0..10_001).map(|field| format!("{{\"f{field}\": 1}}\n")).collect();
    app.refuses("", fields, 413, "limit_exceeded", &["--max-columns"]).await;
}

#[tokio::test]
async fn blank_lines_are_rows_of_a_single_column() {
    let dataset = small().upload("t", format!("k\n1\n{}2\n", "\n".repeat(20_000_000))).await;
    assert_eq!(dataset["rows"], 20_000_002);
}

#[tokio::test]
async fn binary_formats_are_bounded_by_what_they_decode_to() {
    let app = small();
    let long_value: ArrayRef = Arc::new(StringArray::from(vec!["x".repeat(17 << 20)]));
    app.refuses("", packed(long_value.clone()), 413, "limit_exceeded", &["--max-field-size", "17.0 MiB"]).await;
    let batch = RecordBatch::try_from_iter([("v", long_value)]).unwrap();
    let mut arrow = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    arrow.write(&batch).unwrap();
    app.refuses("", arrow.into_inner().unwrap(), 413, "limit_exceeded", &["--max-field-size"]).await;

    let megabyte = Arc::new(StringArray::from(vec!["x".repeat(1 << 20)]));
    let repeated = packed(Arc::new(DictionaryArray::new(Int8Array::from(vec![0; 2000]), megabyte)));
    assert!(repeated.len() < 10_000, "{}", repeated.len());
    app.refuses("", repeated, 413, "limit_exceeded", &["--max-expansion"]).await;

    let zeros = Arc::new(Int64Array::from(vec![0; 9_000_000]));
    let item = Arc::new(Field::new("item", zeros.data_type().clone(), false));
    let list = ListArray::new(item, OffsetBuffer::from_lengths([zeros.len()]), zeros, None);
    app.refuses("", packed(Arc::new(list)), 413, "limit_exceeded", &["a list so long"]).await;
}

#[tokio::test]
async fn expressions_that_double_are_bounded() {
    let app = small();
    app.upload("t", "k,s\n1,a\n").await;
    let nested = (0..30).fold("k".to_owned(), |inner, _| format!("coalesce({inner}, k)"));
    app.submit(&json!({"sql": format!("select {nested} from t")})).await.problem(
        422,
        "invalid_spec",
        &["100,000 terms"],
    );
    for link in ["concat(x, x)", "x || x"] {
        let ctes: String = (1..=32).map(|n| format!(", c{n} as (select {link} x from c{})", n - 1)).collect();
        let sql = format!("with c0 as (select s x from t){ctes} select * from c32 where x is not null");
        app.fail(json!({"sql": sql}), "out_of_memory", &["--memory-limit"]).await;
    }
    app.fail(json!({"sql": "select repeat(s, 1000000000) from t"}), "out_of_memory", &["repeat"]).await;
    app.submit(&json!({"sql": "select repeat('x', 2000000000)"})).await.problem(422, "invalid_spec", &["to plan"]);
}

#[tokio::test]
async fn two_jobs_over_wide_rows_share_the_memory() {
    let app = small();
    let rows: String = (0..6000).map(|row| format!("{row},{},{row:x>20000}\n", row % 2 * row)).collect();
    app.upload("t", format!("id,k,text\n{rows}")).await;
    let sql = "select count(*), sum(length(a.text)), max(right(a.text, 5)) from t a join t b on a.k = b.id";
    let spec = json!({"sql": sql, "broadcast_limit": 0});
    let (first, second) = tokio::join!(app.answer(spec.clone()), app.answer(spec));
    assert_eq!([first, second], [0, 1].map(|_| vec![json!([6000, 120_000_000, "xxxx9"])]));
}

#[tokio::test]
async fn an_unreadable_record_is_listed_and_deleted() {
    let mut app = App::start();
    for name in ["deep", "sound"] {
        app.upload_keys(name, "1").await;
    }
    let job = app.run(json!({"sql": "select * from sound"})).await;
    app.process.kill();
    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(app.data().join("unskew.db"));
    let database = sqlx::SqlitePool::connect_with(options).await.unwrap();
    // A struct 61 deep, which the first release accepted, in the form that it stores schemas in.
    let too_deep = include_str!("../data/too-deep-schema.txt").trim();
    let damage = "UPDATE datasets SET table_json = json_set(table_json, '$.schema', ?) WHERE name = 'deep'";
    sqlx::query(damage).bind(too_deep).execute(&database).await.unwrap();
    sqlx::query("UPDATE jobs SET result_json = '{'").execute(&database).await.unwrap();
    database.close().await;
    app.restart();

    let datasets = app.get("/v1/datasets").await.json(200)["items"].take();
    assert_eq!(items(&datasets).len(), 2);
    assert_mentions(&datasets[1]["warnings"], &["nests too deep", "Delete it"]);
    assert_mentions(&app.get("/v1/jobs").await.json(200)["items"][0], &["cannot be read"]);
    assert_eq!(app.get("/").await.status, 200);
    app.submit(&json!({"sql": "select * from deep"})).await.problem(422, "unreadable_record", &["`deep`"]);
    for path in ["/v1/datasets/deep", job["links"]["self"].as_str().unwrap()] {
        assert_eq!(app.send(Method::DELETE, path).await.status, 204);
    }
    assert_eq!((app.stored("datasets"), app.stored("results")), (1, 0));
}
