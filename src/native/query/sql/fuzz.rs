//! A seeded fuzz test of the guards, on mutations of the SQL cases.

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, Field, Schema},
    sql::sqlparser::keywords::ALL_KEYWORDS,
};
use itertools::Itertools;
use rand::RngExt;
use unskew_fuzz::{mutate, pick};

use super::*;
use crate::native::engine::table::Table;

fn table(name: &str, columns: &[&str]) -> Input {
    let fields = columns.iter().map(|&column| Field::new(column, DataType::Int64, true)).collect_vec();
    let table = Table::from_written(Arc::new(Schema::new(fields)), &Default::default(), Vec::new());
    Input { id: name.into(), name: name.into(), table: Arc::new(table) }
}

#[test]
fn any_text_is_planned_or_refused_in_plain_words() {
    let cases =
        [include_str!("../../../../tests/sql/clauses.txt"), include_str!("../../../../tests/sql/tasks.txt")].concat();
    let queries = cases.lines().filter(|line| line.starts_with("select ")).collect_vec();
    let words = |query: &str| {
        let spaced = query.replace('(', " ( ").replace(')', " ) ").replace(',', " , ");
        spaced.split_whitespace().map(String::from).collect_vec()
    };
    let marks = "' \" ` ; . * [ ] { } :: -> => |> $1 ? 1e999 -0.0 '北' null /*+ */ --";
    let common = queries.iter().copied().chain([marks]).flat_map(words).collect_vec();
    let keywords = ALL_KEYWORDS.iter().map(ToString::to_string).collect_vec();
    let inputs =
        [table("a", &["x"]), table("b", &["x"]), table("x", &["id"]), table("y", &["lo"]), table("w", &["id", "v"])];
    unskew_fuzz::run(1500, |random| {
        let mut query = words(pick(random, &queries));
        let alphabet = if random.random_bool(0.8) { &common } else { &keywords };
        mutate(random, &mut query, alphabet);
        let sql = query.join(" ");
        let planned = table_names(&sql).and_then(|_| futures::executor::block_on(compile(&sql, &inputs)));
        if let Err(error) = planned {
            let signs = ["Span(", "Some(", "quote_style", "Field {", "Ident {", "Column {", "Internal error", "bug"];
            assert!(error.status == 422 && !signs.iter().any(|sign| error.detail.contains(sign)), "{sql}\n{error}");
        }
    });
}
