//! What a Delta log may say. `checks/delta.py` holds whole tables against the library that wrote them.

use serde_json::{Value, json};

use crate::folders::*;

const FIRST: &str = "_delta_log/00000000000000000000.json";
const SECOND: &str = "_delta_log/00000000000000000001.json";

fn commit(actions: &[Value]) -> Vec<u8> {
    itertools::join(actions, "\n").into()
}

fn field(name: &str, kind: Value, stored: &str) -> Value {
    json!({"name": name, "type": kind, "nullable": true, "metadata": {"delta.columnMapping.physicalName": stored}})
}

fn creation(fields: &[Value], partitions: &[&str], mapping: &str, features: &[&str], more: &[Value]) -> Vec<u8> {
    let schema = json!({"type": "struct", "fields": fields}).to_string();
    let opening = [
        json!({"protocol": {"minReaderVersion": 3, "readerFeatures": features}}),
        json!({"metaData": {"schemaString": schema, "partitionColumns": partitions, "configuration": {"delta.columnMapping.mode": mapping}}}),
    ];
    commit(&[&opening, more].concat())
}

fn add(path: &str) -> Value {
    json!({"add": {"path": path, "partitionValues": {}}})
}

#[tokio::test]
async fn a_table_stays_at_its_version() {
    let (lake, n) = (Lake::start(), [field("n", json!("long"), "")]);
    let files = [
        (FIRST, creation(&n, &[], "none", &["deletionVectors"], &[add("a%20b"), add("c")])),
        (SECOND, commit(&[json!({"remove": {"path": "c"}}), add("d")])),
        ("a b", numbered(1)),
        ("c", numbered(2)),
        ("d", numbered(3)),
        ("stray", numbered(4)),
    ];
    assert_eq!(lake.reads("", &files, &["n:int64"], json!([[1], [3]])).await["source"]["version"], 1);
    lake.reads("version=0", &files, &["n:int64"], json!([[1], [2]])).await;

    let location = lake.put("t0", &[("_delta_log/00000000000000000002.json", commit(&[add("e")])), ("e", numbered(5))]);
    assert_eq!(lake.app.sql("select sum(n) from t0").await, [json!([4])]);
    lake.app.try_upload(&format!("later&location={location}&version=3"), "").await.problem(
        422,
        "invalid_parameter",
        &["last is 2"],
    );
    std::fs::remove_file(format!("{location}/d")).unwrap();
    lake.app.fail(json!({"sql": "select sum(n) from t0"}), "dataset_changed", &["`d`"]).await;
    lake.refuses(&files[..4], &["`d`", "vacuumed"]).await;
    lake.refuses(&files[1..], &["lacks commit 0"]).await;
    lake.reads("", &[(FIRST, creation(&n, &[], "none", &[], &[]))], &["n:int64"], json!([])).await;
}

#[tokio::test]
async fn mapped_columns_have_their_present_names() {
    let lake = Lake::start();
    let inner = json!({"type": "struct", "fields": [field("x", json!("long"), "y"), field("y", json!("long"), "x")]});
    let fields = [field("day", json!("date"), "col-1"), field("a", json!("long"), "b"), field("s", inner, "col-2")];
    let added = json!({"add": {"path": "part", "partitionValues": {"col-1": "2024-02-29"}}});
    let stored = part(
        r#"a Int64; b Int32; col-2 Struct("x": Int64, "y": Int64)"#,
        json!([{"a": 0, "b": 1, "col-2": {"x": 2, "y": 3}}]),
    );
    let files = [(FIRST, creation(&fields, &["day"], "name", &["columnMapping"], &[added])), ("part", stored)];
    lake.reads(
        "",
        &files,
        &["day:date", "a:int64", "s:struct<x: int64, y: int64>"],
        json!([["2024-02-29", 1, {"x": 3, "y": 2}]]),
    )
    .await;
}

#[tokio::test]
async fn what_would_change_the_rows_is_refused_by_name() {
    let (lake, n) = (Lake::start(), [field("n", json!("long"), "n")]);
    let with_vector = json!({"add": {"path": "a", "deletionVector": {"storageType": "u", "cardinality": 1}}});
    for (first, second, words) in [
        (
            creation(&n, &[], "none", &[], &[add("a")]),
            vec![with_vector, json!({"remove": {"path": "a"}})],
            "deletion vectors",
        ),
        (creation(&n, &[], "id", &[], &[add("a")]), vec![], "column mapping by `id`"),
        (creation(&n, &[], "none", &["catalogManaged"], &[add("a")]), vec![], "`catalogManaged`"),
        (creation(&n, &[], "none", &[], &[add("file:///elsewhere/a")]), vec![], "outside its folder"),
        (creation(&[field("n", json!("variant"), "")], &[], "none", &[], &[]), vec![], "`variant`"),
    ] {
        lake.refuses(&[(FIRST, first), (SECOND, commit(&second)), ("a", numbered(1))], &[words, "engine"]).await;
    }
}
