//! Runs the files in `tests/sql/` on both engines. docs/development.md has their format.

use std::{fs, path::Path};

use datafusion::{arrow::compute::concat_batches, prelude::SessionContext};
use futures::{FutureExt, StreamExt};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::{app::*, binary_files::parquet, cluster::Cluster};

const FILES_IN_A_TABLE: usize = 3;
const DEBUG_TEXT: [&str; 6] = ["Span(", "Some(", "quote_style", "Ident {", "Field {", "Error("];

fn blocks(text: &str) -> Vec<String> {
    let without_comments = |block: &str| block.lines().filter(|line| !line.starts_with('#')).join("\n");
    text.split("\n\n").map(without_comments).filter(|block| !block.is_empty()).collect()
}

/// Plain DataFusion makes the rows. They are registered, since an upload would join the files.
async fn add_table(app: &App, folder: &Path, name: &str, query: &str) {
    let batches = SessionContext::new().sql(query).await.unwrap().collect().await.unwrap();
    let rows = concat_batches(&batches[0].schema(), &batches).unwrap();
    fs::create_dir(folder).unwrap();
    for part in 0..FILES_IN_A_TABLE {
        let [start, end] = [part, part + 1].map(|part| part * rows.num_rows() / FILES_IN_A_TABLE);
        fs::write(folder.join(format!("part-{part}.parquet")), parquet(&rows.slice(start, end - start))).unwrap();
    }
    app.upload(&format!("{name}&location={}", folder.display()), "").await;
}

fn assert_plain_words(problem: &Value) {
    let detail = problem["detail"].as_str().unwrap();
    assert!(!DEBUG_TEXT.iter().any(|sign| detail.contains(sign)), "{detail}");
}

async fn check(app: &App, case: &str, is_cluster: bool) {
    let (sql, outcome) = case.split_once("\n----").unwrap();
    let (heading, rows) = outcome.split_once('\n').unwrap_or((outcome, ""));
    let (kind, words) = heading.trim().split_once(": ").unwrap_or((heading.trim(), ""));
    let spec = json!({"sql": sql, "partitions": 3, "broadcast_limit": 0, "compare": ["none"]});
    match kind {
        "refused" => assert_plain_words(&app.submit(&spec).await.problem(422, "invalid_spec", &[words])),
        "fails" => assert_plain_words(&app.fail(spec, "query_failed", &[words]).await["error"]),
        "not on a cluster" if is_cluster => drop(app.fail(spec, "not_on_cluster", &[words]).await),
        "" | "in order" | "warns" | "not on a cluster" => {
            let job = app.run(spec).await;
            let expected = rows.lines().map(|row| serde_json::from_str(&format!("[{row}]")).unwrap()).collect();
            let arrange = if kind == "in order" { |rows| rows } else { sorted };
            assert_eq!(arrange(app.rows(&job).await), arrange(expected));
            assert_mentions(&job["warnings"], &[if kind == "warns" { words } else { "" }]);
            for format in ["csv", "parquet", "arrow"] {
                assert_eq!(app.of_job(&job, &format!("result?format={format}")).await.status, 200, "{format}");
            }
        }
        other => panic!("{other} is no outcome"),
    }
}

async fn check_all(app: &App, root: &Path, is_cluster: bool) {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sql")).unwrap();
    let mut cases = Vec::new();
    for block in files.flat_map(|file| blocks(&fs::read_to_string(file.unwrap().path()).unwrap())) {
        match block.strip_prefix("table ").and_then(|table| table.split_once(':')) {
            Some((name, query)) => add_table(app, &root.join(name), name, query).await,
            None => cases.push(block),
        }
    }
    assert!(!cases.is_empty());
    let failure = async |case| {
        let outcome = std::panic::AssertUnwindSafe(check(app, case, is_cluster)).catch_unwind().await;
        outcome.err().map(|panic| format!("{case}\n=> {}", panic.downcast_ref::<String>().map_or("", String::as_str)))
    };
    let outcomes = futures::stream::iter(cases.iter().map(String::as_str)).map(failure).buffered(2);
    let failures = outcomes.collect::<Vec<_>>().await.into_iter().flatten().join("\n\n");
    assert!(failures.is_empty(), "{failures}");
}

#[tokio::test]
async fn embedded() {
    let root = tempfile::tempdir().unwrap();
    check_all(&App::with(&["--allow-root", root.path().to_str().unwrap()]), root.path(), false).await;
}

#[tokio::test]
async fn on_a_cluster() {
    let root = tempfile::tempdir().unwrap();
    let cluster = Cluster::with(2, &["--allow-root", root.path().to_str().unwrap()]).await;
    check_all(&cluster.app, root.path(), true).await;
}
