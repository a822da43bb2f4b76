//! A folder is the same table whether it is sent as parts, in an archive, or registered.

use std::{
    fs,
    io::{Cursor, Write},
    sync::Arc,
};

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{DataType, Field, Schema},
    json::ReaderBuilder,
};
use reqwest::{Method, multipart};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{app::*, binary_files::parquet, files::gzip};

pub type Files<'a> = [(&'a str, Vec<u8>)];

/// A service that may register what is under `root`.
pub struct Lake {
    pub app: App,
    pub root: TempDir,
}

/// `columns` are such as `k Int64; s Struct("a": Int32)`, and `rows` are JSON objects.
pub fn batch(columns: &str, rows: Value) -> RecordBatch {
    let field = |column: &str| {
        let (name, data_type) = column.trim().split_once(' ').unwrap();
        let required = data_type.strip_prefix("non-null ");
        Field::new(name, required.unwrap_or(data_type).parse::<DataType>().unwrap(), required.is_none())
    };
    let schema = Arc::new(Schema::new(columns.split(';').map(field).collect::<Vec<_>>()));
    let mut decoder = ReaderBuilder::new(schema).with_batch_size(usize::MAX >> 44).build_decoder().unwrap();
    decoder.serialize(items(&rows)).unwrap();
    decoder.flush().unwrap().unwrap()
}

pub fn part(columns: &str, rows: Value) -> Vec<u8> {
    parquet(&batch(columns, rows))
}

pub fn numbered(n: i64) -> Vec<u8> {
    part("n Int64", json!([{"n": n}]))
}

fn zip(files: &Files) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(format!("table/{name}"), zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn tar(files: &Files) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, format!("./{name}"), bytes.as_slice()).unwrap();
    }
    archive.into_inner().unwrap()
}

impl Lake {
    pub fn start() -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { app: App::with(&["--allow-root", root.path().to_str().unwrap()]), root }
    }

    pub fn put(&self, folder: &str, files: &Files) -> String {
        for (name, bytes) in files {
            let path = self.root.path().join(folder).join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        self.root.path().join(folder).display().to_string()
    }

    pub async fn send_parts(&self, name: &str, files: &Files<'_>) -> Reply {
        let form = files.iter().fold(multipart::Form::new().percent_encode_noop(), |form, (name, bytes)| {
            form.part("file", multipart::Part::bytes(bytes.clone()).file_name(format!("../_out/{name}")))
        });
        Reply::to(self.app.request(Method::POST, &format!("/v1/datasets?name={name}")).multipart(form)).await
    }

    /// The last is the registered one.
    async fn every_way(&self, options: &str, files: &Files<'_>) -> [Reply; 4] {
        let name = format!("t{}", fs::read_dir(self.root.path()).unwrap().count());
        let location = self.put(&name, files);
        [
            self.send_parts(&format!("{name}_parts&{options}"), files).await,
            self.app.try_upload(&format!("{name}_zip&{options}"), zip(files)).await,
            self.app.try_upload(&format!("{name}_tar&{options}"), gzip(&tar(files))).await,
            self.app.try_upload(&format!("{name}&location={location}&{options}"), "").await,
        ]
    }

    /// Asserts the columns and rows, and gives the registered dataset.
    pub async fn reads(&self, options: &str, files: &Files<'_>, expected_columns: &[&str], rows: Value) -> Value {
        let datasets = self.every_way(options, files).await.map(|reply| reply.json(201));
        for dataset in &datasets {
            let name = dataset["name"].as_str().unwrap();
            assert_eq!(columns(dataset), expected_columns, "{name}");
            assert_eq!(sorted(self.app.preview(name).await), sorted(items(&rows).to_vec()), "{name}");
            assert_eq!(
                (&dataset["rows"], items(&dataset["warnings"]).len()),
                (&json!(items(&rows).len()), items(&datasets[0]["warnings"]).len()),
                "{name}"
            );
        }
        datasets[3].clone()
    }

    pub async fn refuses(&self, files: &Files<'_>, words: &[&str]) {
        for reply in self.every_way("", files).await {
            reply.problem(422, "unreadable_file", words);
        }
    }
}

#[tokio::test]
async fn paths_add_columns_and_hide_files() {
    let lake = Lake::start();
    let files = [
        ("_SUCCESS", Vec::new()),
        ("_temporary/0/dt=2024-02-28/hour=06/part-9", numbered(9)),
        ("dt=2024-02-28/hour=06/.part-0.crc", b"crc".into()),
        ("dt=2024-02-28/hour=06/part-0", numbered(1)),
        ("dt=__HIVE_DEFAULT_PARTITION__/hour=23/part-0", numbered(2)),
    ];
    let dataset = lake
        .reads("", &files, &["n:int64", "dt:date", "hour:int32"], json!([[1, "2024-02-28", 6], [2, null, 23]]))
        .await;
    assert_mentions(&dataset["warnings"], &["1 hidden file", "part-9"]);
    lake.reads("type=hour:text", &files[3..4], &["n:int64", "dt:date", "hour:text"], json!([[1, "2024-02-28", "06"]]))
        .await;

    let both = [("k=7/part-0", part("k Utf8; n Int64", json!([{"k": "stale", "n": 1}])))];
    lake.reads("", &both, &["k:int32", "n:int64"], json!([[7, 1]])).await;
    lake.refuses(&[("a=1/part-0", numbered(1)), ("b=1/part-1", numbered(2))], &["part-0", "part-1", "column `a`"])
        .await;

    let text = [("day=1/part-0.csv", b"k,v\na,1\n".into()), ("day=2/part-0.csv", b"w,V,k\n5,2,b\n".into())];
    assert_eq!(columns(&lake.send_parts("text", &text).await.json(201)), ["k:text", "v:int64", "w:int64", "day:int32"]);
    assert_eq!(lake.app.preview("text").await, [json!(["a", 1, null, 1]), json!(["b", 2, 5, 2])]);
}

#[tokio::test]
async fn folders_are_typed_as_spark_types_them() {
    let lake = Lake::start();
    for (values, kind, expected) in [
        (["-1", "3000000000"], "int64", json!([-1, 3_000_000_000_i64])),
        (["1", "1.5"], "float64", json!([1.0, 1.5])),
        (["3000000000", "1.5"], "text", json!(["3000000000", "1.5"])),
        (["1", "12E3"], "decimal(10,0)", json!([1, 12_000])),
        (["1", "2024-02-29"], "text", json!(["1", "2024-02-29"])),
        (
            ["2024-02-29", "2024-02-29 13%3A05%3A06"],
            "timestamptz",
            json!(["2024-02-29T00:00:00Z", "2024-02-29T13:05:06Z"]),
        ),
        (["true", "2024-2-9"], "text", json!(["true", "2024-2-9"])),
        (["06", "6"], "int32", json!([6, 6])),
    ] {
        let names = values.map(|value| format!("k={value}/part-0"));
        let files = [(names[0].as_str(), numbered(0)), (&names[1], numbered(1))];
        let dataset = lake
            .reads("", &files, &["n:int64", &format!("k:{kind}")], json!([[0, expected[0]], [1, expected[1]]]))
            .await;
        assert_eq!(dataset["warnings"].to_string().contains("type=k:text"), values[0] == "06");
    }
}

#[tokio::test]
async fn schemas_merge_by_name_at_every_depth() {
    let lake = Lake::start();
    let files = [
        (
            "part-0",
            part(
                r#"id non-null Int32; s Struct("a": Int64, "b": non-null Int64); l List(Struct("x": Int64))"#,
                json!([{"id": 1, "s": {"a": 1, "b": 2}, "l": [{"x": 1}]}]),
            ),
        ),
        (
            "part-1",
            part(
                r#"s Struct("a": Int64, "c": Int64); new Utf8; ID Int64; l List(Struct("y": Utf8, "X": Int64))"#,
                json!([{"ID": 2, "s": {"a": 10, "c": 30}, "new": "x", "l": [{"y": "y", "X": 2}]}]),
            ),
        ),
    ];
    let merged =
        ["id:int64", "s:struct<a: int64, b: int64, c: int64>", "l:list<struct<x: int64, y: text>>", "new:text"];
    let rows = json!([[1, {"a": 1, "b": 2, "c": null}, [{"x": 1, "y": null}], null], [2, {"a": 10, "b": null, "c": 30}, [{"x": 2, "y": "y"}], "x"]]);
    let dataset = lake.reads("", &files, &merged, rows).await;
    assert_mentions(&dataset["warnings"], &["`new` in `part-0`"]);
    assert_eq!(lake.app.sql("select count(*), count(new) from t0").await, [json!([2, 1])]);

    let other = ("part-2", part(r#"s Struct("c": Utf8)"#, json!([{"s": {"c": "x"}}])));
    lake.refuses(
        &[files[0].clone(), files[1].clone(), other],
        &["part-1` and", "part-2", "`s.c` is int64 in one and text"],
    )
    .await;
    lake.refuses(&[files[0].clone(), ("other", numbered(1))], &["share no column"]).await;
    let differing = [("a", numbered(1)), ("b", part("n Utf8", json!([{"n": "x"}])))];
    lake.reads("type=n:text", &differing, &["n:text"], json!([["1"], ["x"]])).await;
}

#[tokio::test]
async fn only_committed_files_count() {
    let lake = Lake::start();
    let log = |names: &[&str]| {
        let entries = names.iter().map(|name| json!({"path": format!("s3a://old/place/{name}"), "action": "add"}));
        format!("v1\n{}", itertools::join(entries, "\n")).into_bytes()
    };
    let streamed = [
        ("_spark_metadata/0", log(&["k=a%20b/gone"])),
        ("_spark_metadata/1.compact", log(&["k=a%20b/part-0"])),
        ("_spark_metadata/2", log(&["k=a%20b/part-1"])),
        ("k=a b/part-0", numbered(0)),
        ("k=a b/part-1", numbered(1)),
        ("k=a b/part-2", numbered(2)),
    ];
    let dataset = lake.reads("", &streamed, &["n:int64", "k:text"], json!([[0, "a b"], [1, "a b"]])).await;
    assert_mentions(&dataset["warnings"], &["1 uncommitted file", "part-2"]);
    lake.refuses(&streamed[2..], &["lacks batch 0"]).await;
    lake.refuses(&streamed[1..4], &["`part-1`", "not there"]).await;

    let marked = [
        ("_committed_2", br#"{"added": ["part-0-tid-2-x"], "removed": ["part-0-tid-1-x"]}"#.into()),
        ("_started_2", Vec::new()),
        ("_started_3", Vec::new()),
        ("part-0-tid-1-x", numbered(1)),
        ("part-0-tid-2-x", numbered(2)),
        ("part-0-tid-3-x", numbered(3)),
    ];
    lake.reads("", &marked, &["n:int64"], json!([[2]])).await;

    for (name, kind) in [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("delta_0000001_0000001/bucket_0", "Hive"),
    ] {
        lake.refuses(&[(name, b"{}".into()), ("data/part-0", numbered(1))], &[kind, "on your Spark"]).await;
    }
}

#[tokio::test]
async fn an_archive_keeps_to_the_limits_and_its_names_are_no_paths() {
    let app = App::with(&["--max-decompressed-size", "1MiB"]);
    let outside = app.folder.path().join("escaped.csv");
    let climbing = format!("{}{}", "../".repeat(20), outside.display());
    assert_eq!(app.read("", zip(&[(&climbing, b"k\n1\n".into())])).await.1, json!([[1]]));
    assert!(!outside.exists());

    let large = [("part-0", b"1\n".repeat(600_000))];
    for archive in [zip(&large), gzip(&tar(&large))] {
        app.refuses("", archive, 413, "limit_exceeded", &["--max-decompressed-size"]).await;
    }
    let whole = [("part-0", b"12\n".repeat(400))];
    app.refuses("", &tar(&whole)[..812], 422, "unreadable_file", &["cut off"]).await;
    app.refuses("", &zip(&whole)[..60], 422, "unreadable_file", &["zip"]).await;
    app.refuses("", zip(&[("inner.zip", zip(&whole))]), 422, "unreadable_file", &["may not hold another"]).await;
    app.refuses("", zip(&[("_temporary/part-0", b"k\n1".into())]), 422, "unreadable_file", &["hidden"]).await;

    let (mut linked, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    header.set_entry_type(tar::EntryType::Symlink);
    header.set_size(0);
    linked.append_link(&mut header, "part-0", &outside).unwrap();
    app.refuses("", linked.into_inner().unwrap(), 422, "unreadable_file", &["`part-0`", "link"]).await;
}

#[tokio::test]
async fn a_nested_field_is_a_key() {
    let app = App::start();
    let rows = json!([{"s": {"os": {"id": 0}, "n": 1}}, {"s": {"os": {"id": 0}, "n": 2}}, {"s": {"os": null, "n": 4}}, {"s": null}]);
    app.upload("t", part(r#"s Struct("os": Struct("id": non-null Int64), "n": Int64)"#, rows)).await;
    app.upload("names", "id,name\n0,zero\n").await;

    let keys = app.get("/v1/datasets/t/keys?column=s.os.id&partitioner=spark").await.json(200);
    assert_mentions(&keys, &["s.os.id", "\"null_rows\":2"]);
    let aggregate = json!({"group_by": ["s.os.id"], "measures": [{"fn": "sum", "column": "s.n"}]});
    let grouped = json!({"from": "t", "aggregate": aggregate, "compare": AGGREGATE_STRATEGIES[1..]});
    assert_eq!(app.answer(grouped).await, [json!([0, 3]), json!([null, 4])]);
    let join = json!({"with": "names", "on": [{"left": "s.os.id", "right": "id"}]});
    let job = app.run(json!({"from": "t", "join": join, "compare": JOIN_STRATEGIES[1..]})).await;
    assert_eq!(app.rows(&job).await.len(), 2);
    assert!(app.of_job(&job, "export?format=spark-sql").await.text().contains(".`os`"));

    app.get("/v1/datasets/t/keys?column=s.os").await.problem(422, "invalid_parameter", &["such as `s.os.id`"]);
    app.get("/v1/datasets/t/keys?column=s.os.idd").await.problem(422, "invalid_parameter", &["`s.os.id`"]);
}
