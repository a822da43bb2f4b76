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

#[tokio::test]
async fn a_pipeline_with_a_filter_in_each_step_runs() {
    let app = with_table().await;
    let ctes: String = (1..=100)
        .map(|n| format!(", c{n} as (select x + x - x + 1 x from c{} where x <> {})", n - 1, 900 + n))
        .collect();
    let sql = format!("with c0 as (select k x from t){ctes} select count(*), min(x) from c100");
    for spec in [json!({"sql": sql}), spark(&sql)] {
        assert_eq!(app.answer(spec).await, [json!([2, 107])]);
    }
}

#[tokio::test]
async fn the_advice_for_many_steps_counts_only_those_that_were_uneven_here() {
    let app = App::start();
    app.upload_keys("hot", "1×3000,2,3").await;
    app.upload_keys("few", "1,2,3").await;
    let ctes: String =
        (1..=25).map(|n| format!(",\nc{n} as (select k, max(n) + 1 n from c{} group by k)", n - 1)).collect();
    let sql = format!("with c0 as (select k, 0 n from few){ctes}\nselect * from hot full join c25 using (k)");
    let advice = app.report(&app.run(spark(&sql)).await, "advice").await;
    let is_counted = |step: &&Value| !step["reason"].as_str().unwrap().contains("were even in the run here");
    let counted = items(&advice["steps"]).iter().filter(is_counted).map(|step| step["line"].clone()).collect_vec();
    assert_eq!((items(&advice["steps"]).len(), counted), (26, vec![json!(27)]));
}
