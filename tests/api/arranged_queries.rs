//! Joins that are moved, parts that run once, and branches that run side by side.
//! Spark's dialect runs the same text as it is written, which gives the rows to expect.

use itertools::Itertools;
use serde_json::{Value, json};

use crate::app::*;

fn table(header: &str, rows: usize, row: impl Fn(usize) -> String) -> String {
    format!("{header}\n{}\n", (0..rows).map(row).format("\n"))
}

async fn with_tables(flags: &[&str]) -> App {
    let app = App::with(flags);
    app.upload("sales", table("item,shop,n", 40_000, |row| format!("{},{},{}", row % 200, row % 7, row % 3))).await;
    app.upload("shop", table("id,town", 7, |row| format!("{row},{}", row % 2))).await;
    app.upload("item", table("id,maker,code", 200, |row| format!("{row},{},{}", row % 50, row % 10))).await;
    app.upload("maker", table("id,land", 50, |row| format!("{row},{}", row % 25))).await;
    app.upload("tag", table("item,name", 200, |row| format!("{},{}", row % 2, row % 25))).await;
    app
}

/// Runs a query, checks its rows, and gives the job and its steps' labels.
async fn run(app: &App, sql: &str) -> (Value, Vec<String>) {
    let job = app.run(json!({"sql": sql, "compare": ["none"]})).await;
    let as_written = app.answer(json!({"sql": sql, "dialect": "spark"})).await;
    assert!(!as_written.is_empty(), "{sql}");
    assert_eq!(sorted(app.rows(&job).await), sorted(as_written), "{sql}");
    let labels = labels(app, &job).await;
    (job, labels)
}

async fn labels(app: &App, job: &Value) -> Vec<String> {
    let plan = app.report(job, "plan").await;
    let numbers = items(&plan["steps"]).iter().map(|step| number(&step["number"]) as usize);
    assert!(numbers.eq(1..=items(&plan["steps"]).len()), "{plan}");
    let without_keys = |step: &Value| step["label"].as_str().unwrap().split(" on ").next().unwrap().to_owned();
    items(&plan["steps"]).iter().map(without_keys).collect()
}

/// Gives the export, and the job that has run it.
async fn assert_export_has_its_rows(app: &App, job: &Value) -> (String, Value) {
    let exported = app.of_job(job, "export?format=spark-sql").await.text();
    let again = app.run(json!({"sql": exported, "dialect": "spark"})).await;
    assert_eq!(sorted(app.rows(&again).await), sorted(app.rows(job).await), "{exported}");
    (exported, again)
}

const TO_SHOP: &str = "select town, count(*) as c, sum(n) as m from sales join shop on sales.shop = shop.id";

#[tokio::test]
async fn a_join_that_only_removes_rows_runs_first() {
    let app = with_tables(&[]).await;
    let cases = [
        ("join item on item.id = sales.item where code = 1", vec!["sales inner join item", "step 1 inner join shop"]),
        ("where item in (select item from tag where name = 1)", vec!["sales semi join tag", "step 1 inner join shop"]),
        (
            "join item on item.id = sales.item join maker on maker.id = item.maker where land = 1",
            vec!["item inner join maker", "sales inner join step 1", "step 2 inner join shop"],
        ),
    ];
    for (rest, expected) in cases {
        let sql = format!("{TO_SHOP} {rest} group by town");
        let (job, steps) = run(&app, &sql).await;
        assert_eq!(steps[..expected.len()], expected, "{sql}");
        let dry_run = app.run(json!({"sql": sql, "dry_run": true})).await;
        assert_eq!(labels(&app, &dry_run).await, steps);

        // The export has the job's own steps, in the job's order.
        let (exported, again) = assert_export_has_its_rows(&app, &job).await;
        assert_eq!(labels(&app, &again).await, steps, "{exported}");
    }
}

#[tokio::test]
async fn a_join_stays_if_it_could_add_rows_or_fail_or_if_it_saves_little() {
    let app = with_tables(&[]).await;
    for rest in [
        "join tag on tag.item = sales.item where name = 1",
        "join item on item.id = sales.item and 6 / (n + 1) > code where code = 1",
        "join item on item.id = sales.item + 1 where code = 1",
        "join item on item.id = sales.item where code > 0",
        "left join item on item.id = sales.item and code = 1",
    ] {
        let (_, steps) = run(&app, &format!("{TO_SHOP} {rest} group by town")).await;
        assert_eq!(steps[0], "sales inner join shop", "{rest}");
    }
}

#[tokio::test]
async fn a_join_never_enters_the_side_of_an_outer_join_that_may_be_null() {
    let app = with_tables(&[]).await;
    let sql = "select count(*), count(shop.id) from sales left join shop on shop.id = sales.shop + 3
        join (select nullif(id, 1) as id from item where code = 1) i on (i.id is not distinct from shop.town)";
    assert_eq!(run(&app, sql).await.1, ["sales left join shop", "step 1 inner join item"]);
}

const TOTALS: &str =
    "with t as (select item, sum(n) as m, max(town) as t from sales join shop on shop = id group by item)";

#[tokio::test]
async fn a_repeated_part_runs_once() {
    let app = with_tables(&[]).await;
    let first = ["sales inner join shop", "step 1 group by item"];
    let ranked =
        "r as (select * from (select *, rank() over (partition by m order by item) as place from t) where place < 3)";
    let cases = [
        ("select a.t, b.m from t a join t b on a.item = b.item % 5".into(), vec!["step 2 inner join step 2"]),
        ("select * from t where m = (select max(m) from t)".into(), vec![]),
        (format!(", {ranked} select * from r union all select * from r"), vec!["step 2 partition by m"]),
    ];
    for (uses, rest) in cases {
        let (job, steps) = run(&app, &format!("{TOTALS} {uses}")).await;
        assert_eq!(steps, [&first[..], &rest].concat(), "{uses}");
        let (exported, _) = assert_export_has_its_rows(&app, &job).await;
        assert_eq!(exported.matches("GROUP BY").count(), 1, "{exported}");
    }
}

#[tokio::test]
async fn uses_stay_apart_if_their_rows_differ_or_a_name_means_two_things() {
    let app = with_tables(&[]).await;
    let of = |rows: &str| format!("select item, max(v) as m from ({rows}) x group by item");
    let joined =
        |value| format!("select item, {value} from sales join shop on shop = shop.id join item on item = item.id");
    let pairs = [
        [
            "select item, n as v from sales where shop = 1".into(),
            "select item, n as v from sales where shop = 2".into(),
        ],
        ["select item, n + 1 as v from sales".into(), "select item, n + 2 as v from sales".into()],
        [joined("shop.id as v"), joined("item.id as v")],
    ];
    for [first, second] in pairs {
        let (_, steps) = run(&app, &format!("{} union all {}", of(&first), of(&second))).await;
        assert_eq!(steps.iter().filter(|label| label.contains("group by")).count(), 2, "{steps:?}");
    }
    let [first, second] = [joined("shop.id"), joined("item.id")].map(|rows| of(&rows).replace("(v)", "(id)"));
    run(&app, &format!("{first} union all {second}")).await;
}

#[tokio::test]
async fn two_subqueries_with_random_values_are_not_taken_for_one() {
    let app = with_tables(&[]).await;
    let drawn = "(select item, max(random()) as r from sales group by item)";
    let rows = app.sql(&format!("select count(*) from {drawn} a join {drawn} b using (item) where a.r = b.r")).await;
    assert_eq!(rows, [json!([0])]);
}

#[tokio::test]
async fn a_dry_run_stops_within_a_repeated_part_or_a_subquery() {
    let app = with_tables(&["--max-output-rows", "50000"]).await;
    let exploding = "(select count(*) from sales a join sales b using (shop))";
    for sql in [format!("select {exploding}"), format!("select {exploding} union all select {exploding}")] {
        let job = app.run(json!({"sql": sql, "dry_run": true})).await;
        assert_eq!(labels(&app, &job).await, ["sales inner join sales"]);
    }
}

#[tokio::test]
async fn branches_that_run_side_by_side_report_what_they_would_in_turn() {
    let app = with_tables(&[]).await;
    let branch = |n| format!("select town, count(*) from sales join shop on shop = id where item % 6 > {n} group by 1");
    let spec = json!({"sql": (0..5).map(branch).join(" union all "), "seed": 1});
    let (job, in_turn) = (app.run(spec.clone()).await, app.run(with(spec, json!({"dry_run": true}))).await);
    assert_eq!(labels(&app, &job).await.len(), 10);
    assert_eq!(app.report(&job, "keys").await, app.report(&in_turn, "keys").await);
    let measured = app.report(&job, "partitions").await;
    let joins = items(&measured["runs"][0]["stages"]).iter().filter(|stage| stage["step"] == "join");
    let output =
        joins.map(|stage| items(&stage["partitions"]).iter().map(|own| number(&own["output_rows"])).sum::<f64>());
    let expected = (0..5).map(|n| (0..40_000).filter(|row| row % 200 % 6 > n).count() as f64);
    assert_eq!(output.collect_vec(), expected.collect_vec());
}

#[tokio::test]
async fn a_group_by_skips_the_keys_that_its_join_will_drop() {
    let app = with_tables(&[]).await;
    app.upload("part", table("id,code,shop", 20_000, |row| format!("{row},{},{}", row % 10, row % 7))).await;
    let (parts, totals) = (
        "(select * from part where code = 1) p join shop on shop.id = p.shop",
        "(select item, sum(n) as m from sales group by item) t",
    );
    for kind in ["inner", "left"] {
        let (job, steps) =
            run(&app, &format!("select p.id, m from {parts} {kind} join {totals} on t.item = p.id")).await;
        assert_eq!(steps[1..3], ["sales semi join part", "step 2 group by item"]);
        let keys = app.report(&job, "keys").await;
        assert_eq!([1, 2].map(|step| number(&keys["steps"][step]["inputs"][0]["rows"])), [40_000.0, 4000.0]);
        assert_export_has_its_rows(&app, &job).await;
    }
    for join in ["{totals} left join ({parts}) on t.item = p.id", "{parts} join {totals} on t.m = p.id + 200"] {
        let join = join.replace("{totals}", totals).replace("{parts}", parts);
        let (_, steps) = run(&app, &format!("select p.id, m from {join}")).await;
        assert!(steps.contains(&"sales group by item".into()), "{steps:?}");
    }
}

#[tokio::test]
async fn the_top_rows_of_a_repeated_part_are_exported_within_a_union() {
    let app = with_tables(&[]).await;
    let top = "select * from (select item x, m y from t order by m desc nulls last, item nulls last limit 7) z";
    let (job, _) = run(&app, &format!("{TOTALS} {top} union all select count(*), sum(m) from t")).await;
    assert_export_has_its_rows(&app, &job).await;
}
