//! What a Delta log may say. `checks/delta.py` holds whole tables against the library that wrote them.

use datafusion::parquet::{arrow::ArrowWriter, file::properties::WriterProperties};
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
    for (log, words) in [
        (creation(&n, &[], "id", &["columnMapping"], &[add("a")]), "column mapping by `id`"),
        (creation(&n, &[], "none", &["catalogManaged"], &[add("a")]), "`catalogManaged`"),
        (creation(&n, &[], "none", &[], &[add("file:///elsewhere/a")]), "outside its folder"),
        (creation(&[field("n", json!("variant"), "")], &[], "none", &[], &[]), "`variant`"),
    ] {
        lake.refuses(&[(FIRST, log), ("a", numbered(1))], &[words, "engine"]).await;
    }
}

#[tokio::test]
async fn a_damaged_table_is_refused_with_the_name_of_the_file() {
    let lake = Lake::start();
    let fields = [field("n", json!("long"), "n"), field("p", json!("string"), "p")];
    let table = |partitions: &[&str], added: Value| {
        vec![(FIRST, creation(&fields, partitions, "none", &[], &[added])), ("a", numbered(1))]
    };
    let with = |more: (&'static str, Vec<u8>)| [table(&[], add("a")), vec![more]].concat();
    let hinted = with(("_delta_log/_last_checkpoint", br#"{"version": 10, "size": 3}"#.into()));
    let swapped = json!({"add": {"path": "a", "partitionValues": {}, "size": numbered(1).len() + 1}});
    lake.refuses(&with((SECOND, Vec::new())), &["00000000000000000001.json", "is empty"]).await;
    lake.refuses(&with((SECOND, "\n".into())), &["00000000000000000001.json", "is empty"]).await;
    lake.refuses(&table(&[], swapped), &["`a`", "the log says"]).await;
    lake.refuses(&hinted, &["_last_checkpoint", "version 10"]).await;
    lake.refuses(&table(&["p"], json!({"add": {"path": "a"}})), &["`a`", "partitionValues"]).await;

    let (columns, rows) = (["n:int64", "p:text"], json!([[1, null]]));
    lake.reads("version=0", &hinted, &columns, rows.clone()).await;
    lake.reads("", &table(&[], json!({"add": {"path": "a", "size": numbered(1).len()}})), &columns, rows).await;
}

#[tokio::test]
async fn partition_values_are_read_as_spark_writes_them() {
    let lake = Lake::start();
    // The protocol does not enable the mapping, so the stored names do not count.
    let fields = [field("n", json!("long"), "x"), field("Price", json!("decimal(20,18)"), "y")];
    let added = |path: &str, price: Value| json!({"add": {"path": path, "partitionValues": {"price": price}}});
    let adds =
        [added("a", json!("0E-18")), added("b", json!("-1.5E-7")), added("c", json!("1E+1")), added("d", json!(null))];
    let log = (FIRST, creation(&fields, &["Price"], "name", &[], &adds));
    let location =
        lake.put("t", &[log, ("a", numbered(1)), ("b", numbered(2)), ("c", numbered(3)), ("d", numbered(4))]);
    lake.app.upload(&format!("t&location={location}"), "").await;
    assert_eq!(
        lake.app.sql("select cast(price as text) from t order by n").await,
        [
            json!(["0.000000000000000000"]),
            json!(["-0.000000150000000000"]),
            json!(["10.000000000000000000"]),
            json!([null])
        ]
    );
}

/// The file of a deletion vector, and the log's entry for it. The id is the one in the Delta protocol's example.
fn deletion_vector(rows: &[u64]) -> ((&'static str, Vec<u8>), Value) {
    let mut data = 1_681_511_377_u32.to_le_bytes().to_vec();
    roaring::RoaringTreemap::from_iter(rows).serialize_into(&mut data).unwrap();
    let mut checksum = flate2::Crc::new();
    checksum.update(&data);
    let file = [&[1], &(data.len() as u32).to_be_bytes()[..], &data, &checksum.sum().to_be_bytes()].concat();
    let entry = json!({"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1, "sizeInBytes": data.len(), "cardinality": rows.len()});
    (("ab/deletion_vector_d2c639aa-8816-431a-aaf6-d3fe2512ff61.bin", file), entry)
}

/// A table of the numbers below `count`, in many row groups, whose second commit deletes `deleted`.
fn with_deleted_rows(count: u64, deleted: &[u64]) -> [(&'static str, Vec<u8>); 4] {
    let rows = batch("n Int64", (0..count).map(|n| json!({"n": n})).collect());
    let groups = WriterProperties::builder().set_max_row_group_row_count(Some(count as usize / 3)).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(groups)).unwrap();
    writer.write(&rows).unwrap();
    let (vector, entry) = deletion_vector(deleted);
    [
        (FIRST, creation(&[field("n", json!("long"), "n")], &[], "none", &["deletionVectors"], &[add("a")])),
        (SECOND, commit(&[json!({"remove": {"path": "a"}}), json!({"add": {"path": "a", "deletionVector": entry}})])),
        ("a", writer.into_inner().unwrap()),
        vector,
    ]
}

#[tokio::test]
async fn deleted_rows_are_left_out() {
    let lake = Lake::start();
    let mut files = with_deleted_rows(6, &[0, 1, 4]);
    lake.reads("", &files, &["n:int64"], json!([[2], [3], [5]])).await;
    lake.reads("version=0", &files, &["n:int64"], json!([[0], [1], [2], [3], [4], [5]])).await;
    lake.refuses(&files[..3], &["`a`", "deletion_vector_d2c639aa"]).await;
    files[3].1[20] ^= 1;
    lake.refuses(&files, &["`a`", "checksum"]).await;
    lake.refuses(&with_deleted_rows(6, &[6]), &["lacks rows"]).await;

    // So many rows are read by several tasks, each from a row group of its own on.
    let location = lake.put("large", &with_deleted_rows(300_000, &[5, 100_000, 299_999]));
    lake.app.upload(&format!("large&location={location}"), "").await;
    assert_eq!(lake.app.sql("select count(*), sum(n) from large").await, [json!([299_997, 44_999_449_996_i64])]);
}

#[tokio::test]
async fn a_v2_checkpoint_is_read_with_its_sidecars() {
    let (lake, n) = (Lake::start(), [field("n", json!("long"), "n")]);
    let sidecar = json!({"sidecar": {"path": "more.parquet", "sizeInBytes": 1}});
    let files = [
        (
            "_delta_log/00000000000000000007.checkpoint.80a083e8-7026-4e79-81be-64bd76c43a11.json",
            creation(&n, &[], "none", &["v2Checkpoint"], &[sidecar]),
        ),
        ("_delta_log/00000000000000000008.json", commit(&[json!({"remove": {"path": "a"}})])),
        ("a", numbered(1)),
        ("b", numbered(2)),
        (
            "_delta_log/_sidecars/more.parquet",
            part(r#"add Struct("path": Utf8)"#, json!([{"add": {"path": "a"}}, {"add": {"path": "b"}}])),
        ),
    ];
    lake.reads("", &files, &["n:int64"], json!([[2]])).await;
    lake.refuses(&files[..4], &["more.parquet"]).await;
}
