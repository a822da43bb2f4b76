//! Parquet that is registered where it lies.

use std::{
    fs,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use axum::http::StatusCode;
use datafusion::arrow::array::{ArrayRef, DictionaryArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Int32Type;
use serde_json::json;

use crate::{app::*, binary_files::parquet};

fn write(path: &Path, keys: &[&str]) {
    let columns: [(&str, ArrayRef); 2] = [
        ("k", Arc::new(keys.iter().copied().collect::<DictionaryArray<Int32Type>>())),
        ("n", Arc::new(Int64Array::from_iter_values(0..keys.len() as i64))),
    ];
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, parquet(&RecordBatch::try_from_iter(columns).unwrap())).unwrap();
}

async fn register(app: &App, name: &str, path: &Path) -> Reply {
    app.try_upload(&format!("{name}&location={}", path.display()), "").await
}

#[tokio::test]
async fn a_hive_folder_is_read_in_place_and_never_deleted() {
    let root = tempfile::tempdir().unwrap();
    let (folder, file) = (root.path().join("sales"), root.path().join("sales/day=2024-02-29/shop=007/part-0.parquet"));
    write(&file, &["a", "a", "b"]);
    write(&folder.join("day=__HIVE_DEFAULT_PARTITION__/shop=a%2Fb/part-0.parquet"), &["a"]);
    write(&folder.join("_temporary/0/part-1.parquet"), &["unfinished"]);
    fs::write(folder.join("_SUCCESS"), "").unwrap();
    let app = App::with(&["--allow-root", root.path().to_str().unwrap()]);

    let dataset = register(&app, "sales", &folder).await.json(201);
    assert_eq!(columns(&dataset), ["k:text", "n:int64", "day:date", "shop:text"]);
    assert_eq!((&dataset["rows"], app.stored("datasets")), (&json!(4), 0));
    let count = json!({"from": "sales", "aggregate": {"group_by": ["day", "shop", "k"], "measures": [{"fn": "count"}]}, "compare": ["two_phase"]});
    assert_eq!(
        app.answer(count.clone()).await,
        [json!(["2024-02-29", "007", "a", 2]), json!(["2024-02-29", "007", "b", 1]), json!([null, "a/b", "a", 1])]
    );
    assert_eq!(register(&app, "one", &file).await.json(201)["rows"], 3);

    write(&folder.join("day=2024-03-01/shop=1/part-0.parquet"), &["c"]);
    app.fail(count, "dataset_changed", &["2 files", "now there are 3"]).await;
    write(&file, &["b", "b", "c", "d"]);
    app.fail(json!({"sql": "select * from one"}), "dataset_changed", &["part-0.parquet"]).await;
    app.get("/v1/datasets/one/keys?column=k").await.problem(409, "dataset_changed", &[]);

    for name in ["sales", "one"] {
        assert_eq!(app.send(reqwest::Method::DELETE, &format!("/v1/datasets/{name}")).await.status, 204);
    }
    assert!(file.exists());
}

#[tokio::test]
async fn only_allowed_roots_can_be_registered() {
    let parent = tempfile::tempdir().unwrap();
    let (root, outside) = (parent.path().join("open"), parent.path().join("open-not/secret.parquet"));
    write(&outside, &["secret"]);
    write(&root.join("mixed/good.parquet"), &["a"]);
    fs::write(root.join("mixed/notes.txt"), "not Parquet").unwrap();
    fs::create_dir(root.join("linked")).unwrap();
    std::os::unix::fs::symlink(&outside, root.join("linked/part.parquet")).unwrap();

    register(&App::start(), "t", &root.join("mixed/good.parquet")).await.problem(
        403,
        "location_not_allowed",
        &["(none)"],
    );
    let app = App::with(&["--allow-root", root.to_str().unwrap()]);
    for path in
        [outside, root.join("../open-not"), root.join("linked"), root.join("linked/part.parquet"), root.join("missing")]
    {
        register(&app, "t", &path).await.problem(403, "location_not_allowed", &["--allow-root"]);
    }
    register(&app, "t", &root.join("mixed")).await.problem(422, "unreadable_file", &["notes.txt"]);
}

#[tokio::test]
async fn markers_do_not_cut_a_listing_short() {
    let root = tempfile::tempdir().unwrap();
    for part in 0..100 {
        let folder = root.path().join(format!("day={part}"));
        write(&folder.join("part-0.parquet"), &["a"]);
        let first = folder.join("_started_0");
        fs::write(&first, "").unwrap();
        (1..2500).for_each(|marker| fs::hard_link(&first, folder.join(format!("_started_{marker}"))).unwrap());
    }
    let app = App::with(&["--allow-root", root.path().to_str().unwrap()]);
    assert_eq!(register(&app, "t", root.path()).await.json(201)["rows"], 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_store_that_refuses_is_named_as_the_cause() {
    let is_open = Arc::new(AtomicBool::new(true));
    let open = is_open.clone();
    let store = axum::Router::new().fallback(async move || match open.load(Ordering::Relaxed) {
        true => (StatusCode::OK, "<ListBucketResult></ListBucketResult>"),
        false => (StatusCode::FORBIDDEN, "<Error><Code>AccessDenied</Code></Error>"),
    });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut command = unskew();
    command.env("AWS_ENDPOINT", format!("http://{}", listener.local_addr().unwrap())).envs([
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("AWS_REGION", "us-east-1"),
        ("no_proxy", "*"),
    ]);
    tokio::spawn(axum::serve(listener, store).into_future());
    let flags = ["--store", "s3://lake/own", "--allow-root", "s3://lake/open"];
    let app = App::in_folder(tempfile::tempdir().unwrap(), &flags, command);

    is_open.store(false, Ordering::Relaxed);
    app.try_upload("t", "k\n1\n").await.problem(424, "store_denied", &["403", "AWS_"]);
    register(&app, "t", Path::new("s3://lake/open/t")).await.problem(424, "store_denied", &["403"]);
    app.fail(json!({"sql": "select 1"}), "store_denied", &["403"]).await;
    app.get("/readyz").await.problem(503, "unavailable", &["--store", "403"]);
}
