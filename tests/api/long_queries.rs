//! Queries with many CTEs, columns or levels. `benches/run limits` measures how their cost grows.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::app::*;

async fn with_table() -> App {
    let app = App::with(&["--memory-limit", "256MiB"]);
    app.upload("t", "id,k\n1,\n2,7\n3,7\n").await;
    app
}

fn spark(sql: &str) -> Value {
    json!({"sql": sql, "dialect": "spark", "partitions": 4})
}

fn chain(links: usize, link: &str) -> String {
    let ctes: String = (1..=links).map(|n| format!(", c{n} as (select i, {link} x from c{})", n - 1)).collect();
    format!("with c0 as (select id i, k x from t){ctes}, last as (select * from c{links})")
}

#[tokio::test]
async fn a_pipeline_whose_steps_each_reuse_a_column_runs() {
    let app = with_table().await;
    for (link, expected) in [("coalesce(x, i)", 7), ("x + x - x + 1", 107), ("case when x > i then x else i end", 7)] {
        let start = chain(100, link);
        let filtered = format!("{start} select x, count(*) from last where x > 1 and i > 0 group by x");
        let joined = format!("{start} select x, count(*) from last left join t on x = t.id where i > 1 group by x");
        for sql in [filtered, joined] {
            assert_eq!(app.answer(json!({"sql": sql, "partitions": 4})).await, [json!([expected, 2])], "{link}");
            let job = app.run(spark(&sql)).await;
            assert_eq!((app.rows(&job).await, &job["warnings"]), (vec![json!([expected, 2])], &json!([])), "{link}");
        }
    }
}

#[tokio::test]
async fn many_ctes_columns_and_cases_run() {
    let app = with_table().await;
    let unused = (0..6000).map(|n| format!("c{n} as(select 1)")).join(",");
    let cases = (0..250).fold("0".to_owned(), |inner, n| format!("case when id = {n} then {n} else {inner} end"));
    let columns = (0..3000).map(|n| format!("id + {n} c{n}")).join(", ");
    for (sql, expected) in [
        (format!("with {unused} select count(*) from t where k = 7 group by k"), json!([2])),
        (format!("{} select x from last where i = 2", chain(250, "x + 1")), json!([257])),
        (format!("select {cases} from t where id = 3"), json!([3])),
        (format!("select {columns} from t where id = 1"), (1..=3000).collect()),
    ] {
        assert!(app.answer(spark(&sql)).await == [expected], "{}", &sql[..60]);
    }
}
