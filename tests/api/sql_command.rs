//! `unskew sql` over files. `checks/spark_engine.py` runs it on a real Spark.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{Command, Output, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::app::*;

const QUERY: &str =
    "select id, region\nfrom orders o\nfull join customers c on o.customer = c.customer\nwhere id > ${least}";
const FLAGS: &str =
    "--data orders=orders.csv --data customers=customers.csv --var least=-1 --partitions 8 --broadcast-limit 0";

/// A folder with two tables, in which key 42 has half of the orders.
fn project() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let orders: String = (0..4000).map(|id| format!("{id},{}\n", if id % 2 == 0 { 42 } else { id % 500 })).collect();
    let customers: String = (0..500).map(|id| format!("{id},r{}\n", id % 4)).collect();
    fs::write(folder.path().join("orders.csv"), format!("id,customer\n{orders}")).unwrap();
    fs::write(folder.path().join("customers.csv"), format!("customer,region\n{customers}")).unwrap();
    folder
}

fn sql(folder: &Path, file: &str, flags: &str) -> Output {
    unskew().args(["sql", file]).args(flags.split_whitespace()).current_dir(folder).output().unwrap()
}

fn text(bytes: &[u8]) -> Value {
    String::from_utf8_lossy(bytes).into()
}

fn git_apply(folder: &Path, diff: &[u8]) {
    let mut git = Command::new("git").arg("apply").current_dir(folder).stdin(Stdio::piped()).spawn().unwrap();
    git.stdin.take().unwrap().write_all(diff).unwrap();
    assert!(git.wait().unwrap().success(), "{}", text(diff));
}

#[test]
fn git_applies_the_diff_whatever_the_files_name_and_line_ends() {
    let folder = project();
    fs::create_dir(folder.path().join("my models")).unwrap();
    let windows = format!("\u{feff}-- a lone \r-- return\r\n{}\r\n", QUERY.replace('\n', "\r\n"));
    for (name, content) in [("query.sql", QUERY), ("./my models/größe \"1\".sql", &windows)] {
        fs::write(folder.path().join(name), content).unwrap();
        let output = sql(folder.path(), name, FLAGS);
        assert!(output.status.success(), "{}", text(&output.stderr));
        assert_mentions(&text(&output.stderr), &["Key 42 holds 50% of orders", "  rewrite  ", "git apply"]);
        git_apply(folder.path(), &output.stdout);
        let patched = fs::read_to_string(folder.path().join(name)).unwrap();
        assert_mentions(&patched.clone().into(), &["o.customer = 42", "${least}"]);
        assert_eq!(patched.starts_with('\u{feff}'), content.starts_with('\u{feff}'));
        assert_eq!(patched.contains("\r\n"), content.contains("\r\n"));
    }
}

#[test]
fn a_file_outside_the_current_folder_is_named_from_its_own() {
    let (folder, elsewhere) = (project(), tempfile::tempdir().unwrap());
    let file = elsewhere.path().join("query.sql");
    fs::write(&file, QUERY).unwrap();
    let output = sql(folder.path(), file.to_str().unwrap(), &format!("{FLAGS} --json"));
    let advice: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(advice["steps"][0]["action"], "rewrite");
    git_apply(elsewhere.path(), advice["diff"].as_str().unwrap().as_bytes());
}

#[test]
fn a_dbt_model_gets_the_diff_with_its_jinja() {
    let folder = project();
    let compiled = QUERY.replace("${least}", "-1");
    let model = QUERY.replace("orders", "{{ ref('orders') }}").replace("${least}", "{{ var('least') }}");
    let with_block = format!("{model}\n{{% if is_incremental() %}} and id > 9 {{% endif %}}");
    fs::write(folder.path().join("compiled.sql"), compiled).unwrap();
    let advise = |model: &str| {
        fs::write(folder.path().join("model.sql"), model).unwrap();
        sql(folder.path(), "compiled.sql", &format!("{FLAGS} --keys any --source model.sql"))
    };
    git_apply(folder.path(), &advise(&model).stdout);
    let patched = fs::read_to_string(folder.path().join("model.sql")).unwrap();
    assert!(patched.matches("{{ ref('orders') }}").count() > 1 && !patched.contains("from orders"), "{patched}");

    let refused = advise(&with_block);
    assert!(refused.status.success() && refused.stdout.is_empty());
    assert_mentions(&text(&refused.stderr), &["cannot be carried over", "the Jinja at line 4"]);
    assert_mentions(&text(&advise("select 1").stderr), &["model.sql is not the source of compiled.sql"]);
}

#[test]
fn a_script_keeps_its_other_statements_and_each_query_gets_advice() {
    let folder = project();
    let script =
        format!("drop table old;\ncreate table staged as\n{QUERY};\n{QUERY};\nanalyze table staged compute statistics");
    fs::write(folder.path().join("script.sql"), script).unwrap();
    let output = sql(folder.path(), "script.sql", &format!("{FLAGS} --keys any --json"));
    let advice: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!([0, 1].map(|step| advice["steps"][step]["action"].clone()), ["rewrite", "rewrite"]);
    assert_mentions(&advice["sql"], &["drop table old;", "analyze table staged"]);
    assert_mentions(&advice["warnings"][0], &["`drop table old` at line 1", "`analyze table staged` at line 11"]);
    assert!(!advice["sql"].as_str().unwrap().contains("42"), "{}", advice["sql"]);
}

#[test]
fn an_even_query_prints_no_diff() {
    let folder = project();
    fs::write(folder.path().join("query.sql"), "select id, count(*) from orders group by id").unwrap();
    let output = sql(folder.path(), "query.sql", FLAGS);
    assert!(output.status.success() && output.stdout.is_empty());
    assert_mentions(&text(&output.stderr), &["nothing to change in query.sql"]);
}

#[test]
fn bad_input_gets_its_cause_and_line() {
    let folder = project();
    for (content, flags, words) in [
        (&b"select id\nfrom orders where )"[..], FLAGS, &["query.sql", "line 2"][..]),
        (b"select id\nfrom order_s", FLAGS, &["`order_s`", "line 2", "--data"]),
        (b"select id\nfrom orders\nwhere id = ${id}", FLAGS, &["`${id}`", "line 3", "--var"]),
        (b"select 1,\n'caf\xe9'", FLAGS, &["not UTF-8", "line 2"]),
        (b"", FLAGS, &["There is no query"]),
        (b"select 1", "", &["--spark", "--data"]),
        (b"select 1", "--data t=nope.csv", &["cannot read nope.csv"]),
    ] {
        fs::write(folder.path().join("query.sql"), content).unwrap();
        let output = sql(folder.path(), "query.sql", flags);
        assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
        assert_mentions(&text(&output.stderr), words);
    }
    assert_mentions(&text(&sql(folder.path(), "no\x1b[2J.sql", FLAGS).stderr), &["cannot read no\u{fffd}[2J.sql"]);
}
