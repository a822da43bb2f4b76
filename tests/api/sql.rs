//! SQL jobs give the rows that plain DataFusion gives, with every step profiled.

use std::fmt::Write;

use datafusion::{
    arrow::{array::RecordBatch, json::ArrayWriter},
    datasource::MemTable,
    parquet::arrow::arrow_reader::ParquetRecordBatchReader,
    prelude::{SessionConfig, SessionContext},
};
use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::{app::*, reference::assert_close, tpch};

/// Plain DataFusion, over the same tables as the service.
pub struct Oracle(SessionContext);

impl Oracle {
    pub async fn of(app: &App, tables: &[&str]) -> Self {
        let context = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(1));
        for table in tables {
            let job = app.run(json!({"sql": format!("select * from {table}")})).await;
            let file = bytes::Bytes::from(app.of_job(&job, "result?format=parquet").await.bytes);
            let batches: Vec<RecordBatch> =
                ParquetRecordBatchReader::try_new(file, 8192).unwrap().try_collect().unwrap();
            context
                .register_table(
                    *table,
                    std::sync::Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap()),
                )
                .unwrap();
        }
        Self(context)
    }

    async fn rows(&self, sql: &str) -> Vec<Value> {
        let frame = self.0.sql(sql).await.unwrap();
        let numbered = frame
            .schema()
            .columns()
            .into_iter()
            .enumerate()
            .map(|(index, column)| datafusion::prelude::Expr::Column(column).alias(index.to_string()));
        let numbered = numbered.collect_vec();
        let width = numbered.len();
        let mut writer = ArrayWriter::new(Vec::new());
        frame.select(numbered).unwrap().collect().await.unwrap().iter().for_each(|batch| writer.write(batch).unwrap());
        writer.finish().unwrap();
        let rows: Vec<Value> = serde_json::from_slice(&writer.into_inner()).unwrap_or_default();
        rows.iter().map(|row| (0..width).map(|index| row[index.to_string()].clone()).collect()).collect()
    }

    /// Runs `sql` with no broadcast, checks its rows, and gives the job.
    pub async fn check(&self, app: &App, sql: &str, more: Value) -> Value {
        let job = app.run(with(json!({"sql": sql, "broadcast_limit": 0, "partitions": 8}), more)).await;
        assert_close(&sorted(app.rows(&job).await), &sorted(self.rows(sql).await), &sql);
        job
    }
}

/// `events` has a hot user and null users; `users` has a hot country, repeats, and a null.
pub async fn events_and_users(app: &App) -> Oracle {
    let mut random = SmallRng::seed_from_u64(3);
    let (mut events, mut users) =
        (String::from("id,who,kind,amount\n"), String::from("who,country,level\n,XX,50\n7,US,10\n7,US,90\n"));
    for id in 0..6000 {
        let who = match random.random_range(0..10) {
            0..5 => "7".into(),
            5 | 6 => String::new(),
            _ => random.random_range(0..300).to_string(),
        };
        writeln!(events, "{id},{who},{},{}", ["buy", "view", "view"][id % 3], random.random_range(0..100_000)).unwrap();
    }
    for who in 100..400 {
        writeln!(users, "{who},{},{}", if who % 5 == 0 { "NO" } else { "US" }, random.random_range(0..100)).unwrap();
    }
    app.upload("events", events).await;
    app.upload("users", users).await;
    Oracle::of(app, &["events", "users"]).await
}

/// Each query, and the strategy of each of its steps. `-` stands for any.
pub const QUERIES: &[(&str, &str)] = &[
    ("select e.id, u.level from events e join users u on e.who = u.who where e.kind = 'view'", "grid"),
    ("select e.id, u.level from events e left join users u on e.who = u.who and e.amount % 100 > u.level", "grid"),
    ("select e.id, u.level from users u right join events e on e.who = u.who and e.amount % 100 > u.level", "grid"),
    ("select e.id, u.level from users u left join events e on e.who = u.who and e.amount % 100 > u.level", "-"),
    ("select e.id, u.level from events e full join users u on e.who = u.who and e.amount % 100 > u.level", "-"),
    ("select e.id, u.level from events e join users u on e.who is not distinct from u.who", "grid"),
    ("select e.id, u.level from events e full join users u on (e.who is not distinct from u.who)", "grid"),
    ("select e.id from events e join users u on e.who % 50 + 1 = u.level", "grid"),
    ("select id from events where who in (select who from users)", "grid"),
    ("select id from events where who not in (select who from users)", "grid"),
    ("select id from events where who not in (select who from users where who is not null)", "grid"),
    ("select id from events where who not in (select who from users where level < 0)", "grid"),
    ("select e.id, u.who from events e join users u on e.who = u.who or e.amount = u.level", "or_union"),
    ("select e.id, u.who from events e left join users u on e.id between u.who and u.who + u.level", "ranges"),
    ("select a.id, b.id from events a join events b on a.who = b.who and abs(a.id - b.id) < 3", "ranges"),
    ("select e.id, u.who from events e join users u on e.id * u.level = 600", "-"),
    ("select kind, who, count(distinct amount), grouping(who) from events group by cube(kind, who)", "two_phase"),
    ("select count(distinct amount), count(distinct id), median(amount * 1.0) from events", "two_phase"),
    ("select count(distinct amount), median(amount * 1.0) from events where id < 0", "none"),
    (
        "select id from events e where not exists (select 1 from users u where u.who = e.who and u.level > e.amount % 100)",
        "grid",
    ),
    ("select id from events e where kind = 'buy' or exists (select 1 from users u where u.who = e.who)", "grid"),
    ("select who from users u where exists (select 1 from events e where u.who = e.who)", "grid"),
    ("select distinct who, kind from events", "none"),
    (
        "select who, count(distinct amount), count(distinct kind), avg(amount), median(amount * 1.0) from events group by who having count(*) > 5",
        "two_phase",
    ),
    (
        "select who, count(distinct amount) filter (where kind = 'buy'), first_value(id order by amount, id), count(distinct id) from events group by who",
        "two_phase",
    ),
    ("select kind, who, count(*), grouping(who) from events group by rollup(kind, who)", "none"),
    (
        "with big as (select who, max(amount) as top from events group by who) select e.id from events e join big on e.who = big.who and e.amount < big.top",
        "none grid",
    ),
    ("select a.id, b.id from events a join events b on a.who = b.who where a.id < 150 and b.id < 150", "grid"),
    ("select who, count(*) from (select who from events union all select who from users) group by who", "none"),
    ("select who from events except select who from users", "- -"),
    ("select count(*) from events e join users u on e.who = u.who", "grid"),
    ("select id from events where amount > (select avg(amount) from events e join users u on e.who = u.who)", "grid"),
    ("select who, (select count(*) from events e where e.who = u.who) as events from users u", "none -"),
    (
        "select * from (select id, who, row_number() over (partition by who order by amount desc, id) as n from events) where n <= 3",
        "two_phase",
    ),
    (
        "select * from (select id, rank() over (partition by who order by amount % 500) as n from events) where n < 4 and id > 9",
        "two_phase",
    ),
    ("select id, amount - avg(amount) over (partition by who), count(*) over (partition by who) from events", "grid"),
    ("select id, lag(amount) over (partition by who order by id) from events", "ranges"),
    ("select id, sum(amount) over (order by id) from events where id < 50", "none"),
    (
        "select id, ntile(7) over w, rank() over w, max(amount) over (order by id rows between 9 preceding and 2 following) from events window w as (order by id)",
        "ranges",
    ),
    (
        "select id, dense_rank() over w, cume_dist() over w, count(*) over w from events window w as (partition by who order by amount % 900 desc)",
        "ranges",
    ),
    (
        "select id, sum(amount) over (partition by who order by id range between 20 preceding and 5 following) from events",
        "ranges",
    ),
    (
        "select id, sum(amount) over (partition by who order by id rows between 1 preceding and unbounded following) from events",
        "none",
    ),
    (
        "select id, rank() over (partition by who order by id), rank() over (order by who, id) from events",
        "ranges ranges",
    ),
    ("select id from events order by kind", "none"),
];

#[tokio::test]
async fn every_shape_of_query_keeps_its_answer() {
    let app = App::start();
    let oracle = events_and_users(&app).await;
    for (sql, strategies) in QUERIES {
        let job = oracle.check(&app, sql, json!({"compare": ["none"]})).await;
        let plan = app.report(&job, "plan").await;
        let steps = items(&plan["steps"]);
        assert_eq!(steps.len(), strategies.split_whitespace().count(), "{sql}");
        for (step, strategy) in steps.iter().zip(strategies.split_whitespace()).filter(|(_, strategy)| *strategy != "-")
        {
            assert_eq!(step["strategy"], strategy, "{sql}\n{}", step["reason"]);
        }
        oracle.check(&app, sql, json!({"broadcast_limit": 1 << 20})).await;
    }
}

#[tokio::test]
async fn a_rollup_of_one_partition_can_be_grouped_again() {
    let app = App::start();
    let sql = "select n, count(*) from (select who, count(*) n from events group by rollup (who)) r group by n";
    events_and_users(&app).await.check(&app, sql, json!({"partitions": 1})).await;
}

#[tokio::test]
async fn keys_are_profiled_as_they_reach_each_step() {
    let app = App::start();
    events_and_users(&app).await;
    let sql = "select e.id, peer.level from events e left join users u on e.id = u.who left join users peer on u.who + 1 = peer.who where e.kind = 'buy'";
    let job = app.run(json!({"sql": sql, "broadcast_limit": 0})).await;
    let keys = app.report(&job, "keys").await;
    let [first, second] = items(&keys["steps"]) else { panic!("{keys}") };
    assert_eq!(first["label"], "events left join users on e.id = u.who");
    assert_eq!(first["inputs"][0]["rows"], 2000);
    assert_eq!(second["label"], "step 1 left join users on u.who + 1 = peer.who");
    assert_eq!(second["inputs"][0]["null_rows"], 1900);
    assert_eq!(job["summary"]["steps"][1]["strategy"], "grid");
}

#[tokio::test]
async fn names_resolve_as_in_spark() {
    let app = App::start();
    app.upload("Sales", "Region,unit price,v,V\nnorth,2,1,10\nsouth,3,2,20\n").await;
    let job = app.run(json!({"sql": "SELECT S.REGION, `Unit Price` AS Cost, v, V, s.v + 0 FROM sales s ORDER BY cost DESC LIMIT 1"})).await;
    assert_eq!(columns(&job["result"])[..4], ["Region:text", "Cost:int64", "v:int64", "V:int64"]);
    assert_eq!(app.rows(&job).await, [json!(["south", 3, 2, 20, 2])]);
    let twice = app.run(json!({"sql": "select a.region, b.region from `SALES` a join \"Sales\" b using (v)"})).await;
    assert_eq!(columns(&twice["result"]), ["Region:text", "Region_2:text"]);
}

#[tokio::test]
async fn only_one_closed_query_is_accepted() {
    let app = App::start();
    app.upload("t", "key,v\n1,2\n2,3\n").await;
    let doubling: String =
        (1..30).map(|n| format!(", c{n} as (select * from c{0} union all select * from c{0})", n - 1)).collect();
    for (sql, words) in [
        ("select key\nfrom t wher v > 1".to_owned(), "line 2, column 13"),
        ("select key from".into(), "line 1, column 16"),
        ("select 'open".into(), "line 1, column 8"),
        ("select v,\n  kye from t".into(), "`kye` at line 2, column 3. The nearest names are `key`"),
        ("select * from tt".into(), "`tt` at line 1, column 15"),
        ("select nope(v) from t".into(), "line 1, column 8"),
        ("select * from 'data/unskew.db'".into(), "never paths"),
        ("select * from information_schema.tables".into(), "no dataset"),
        ("select * from generate_series(1, 9)".into(), "generate_series"),
        ("select input_file_name() from t".into(), "input_file_name"),
        ("select 1; select 2".into(), "one query"),
        ("drop table t".into(), "one query"),
        ("insert into t values (1, 2)".into(), "one query"),
        ("copy t to 'out.csv'".into(), "one query"),
        ("set datafusion.execution.batch_size = 1".into(), "one query"),
        ("explain analyze select 1".into(), "one query"),
        ("select * into u from t".into(), "one query"),
        (String::new(), "one query"),
        (format!("select {}1{}", "(".repeat(99), ")".repeat(99)), "levels deep"),
        (format!("select {}1", "1+".repeat(30_000)), "operators deep"),
        (format!("select 1{}", " union select 1".repeat(4000)), "selects and joins"),
        (format!("select 1 -- {}", "x".repeat(70_000)), "64.0 KiB"),
        (format!("with c0 as (select * from t){doubling} select * from c29"), "CTEs written out"),
    ] {
        let problem = app.submit(&json!({"sql": sql})).await.problem(422, "invalid_spec", &[words]);
        assert_eq!(problem["errors"][0]["pointer"], "/sql");
    }
    app.fail(json!({"sql": "select key / (v - 2) from t"}), "query_failed", &["zero"]).await;
    app.fail(json!({"sql": "select (select v from t)"}), "query_failed", &["more than one row"]).await;
}

async fn tpch(skewed: bool) {
    let app = App::start();
    for table in tpch::TABLES {
        app.upload(&format!("{table}{}", tpch::options(table)), tpch::table(table, 0.004, skewed)).await;
    }
    let oracle = Oracle::of(&app, &tpch::TABLES).await;
    let (mut answered, mut mitigated) = (0, 0);
    for number in 1..=22 {
        let job = oracle.check(&app, &tpch::query(number), json!({})).await;
        answered += usize::from(job["result"]["rows"] != 0);
        mitigated += items(&job["summary"]["steps"]).iter().filter(|step| step["strategy"] != "none").count();
    }
    assert!(answered >= 18 && mitigated >= 10, "{answered} queries gave rows, and {mitigated} steps were mitigated");
}

#[tokio::test]
async fn tpch_gives_datafusions_rows() {
    tpch(false).await;
}

#[tokio::test]
async fn skewed_tpch_gives_datafusions_rows() {
    tpch(true).await;
}
