//! Spark's dialect over datasets. `checks/spark_dialect.py` holds far more of it against Spark itself.

use serde_json::{Value, json};

use crate::app::*;

fn spark(sql: &str) -> Value {
    json!({"sql": sql, "dialect": "spark", "partitions": 8})
}

async fn with_tables() -> App {
    let app = App::start();
    app.upload("t", "id,v,code,price\n1,5,001,0.01\n2,,002,0.01\n3,3,003,0\n").await;
    app
}

#[tokio::test]
async fn what_the_default_dialect_means_otherwise_is_sparks_or_warned_of() {
    let app = with_tables().await;
    for (sql, on_spark, warning) in [
        ("select id from t order by v limit 1", json!(2), "nulls sort before"),
        ("select 7 / 2", json!(3.5), "keeps the fraction"),
        ("select v * 0.1 = 0.3 from t where id = 3", json!(true), "exact decimal"),
        (r#"select "code" from t limit 1"#, json!("code"), "double quotes"),
        (r"select length('a\tb')", json!(3), "backslash"),
        ("select concat('a', null)", json!(null), "`concat`"),
        ("select regexp_replace('a-b-c', '-', '')", json!("abc"), "every match"),
        ("select substr('abcd', -2)", json!("cd"), "`substr`"),
        ("select trim('x', 'xax')", json!("a"), "`trim"),
        ("select string_to_array('a,b', ',')[0]", json!("a"), "first item"),
        ("select date_format(date '2024-03-04', 'yyyy-MM')", json!("2024-03"), "patterns"),
        ("select extract(dow from date '2024-03-04')", json!(2), "Sunday"),
        ("select cast(timestamp '1970-01-01 00:01:00' as bigint)", json!(60), "seconds"),
        ("select cast(cast(2.4 as decimal) as string)", json!("2"), "no fraction"),
        ("select log(1)", json!(0.0), "natural"),
        ("select array_agg(v) from t where id = 2", json!([]), "skips nulls"),
        ("select cast(avg(cast(price as decimal(5, 2))) as string) from t", json!("0.006667"), "rounded"),
        ("select count(*) from t a join t b on a.code = b.id", json!(3), "as a number"),
    ] {
        assert_eq!(app.answer(spark(&sql.replace("string_to_array", "split"))).await, [json!([on_spark])], "{sql}");
        assert_mentions(&app.run(json!({"sql": sql})).await["warnings"], &[warning, "dialect"]);
    }
    let same = "select id, substr(code, 1, 2), v + 1 from t order by id, v nulls first";
    assert_eq!(app.run(json!({"sql": same})).await["warnings"], json!([]));
}

#[tokio::test]
async fn a_refusal_names_the_dialect_or_the_engine_that_would_take_it() {
    let app = with_tables().await;
    for sql in [
        "select if(v > 3, 1, 0) from t",
        "select x from t lateral view explode(array(1)) e as x",
        "select id div 2 from t",
        "select * from shop.t",
        "set a=1; select id from t",
        "select id from t where id = ${id}",
    ] {
        let problem = app.submit(&json!({"sql": sql})).await.problem(422, "invalid_spec", &["dialect"]);
        assert!(!problem.to_string().contains("Did you mean"), "{problem}");
    }
    for (sql, words) in [
        ("select\n  histogram_numeric(v, 5) from t", &["histogram_numeric", "line 2, column 3", "engine"][..]),
        ("select date_format(now(), 'yyyy G')", &["yyyy G", "engine"]),
        ("set spark.sql.caseSensitive=true; select 1", &["caseSensitive", "engine"]),
        ("select cdoe from t", &["no column `cdoe`", "`code`"]),
        ("select max(v),\n  v from t\ngroup by id", &["`v` is neither", "line 2, column 3"]),
        ("select count(*) from (select *\nfrom t", &["`(` at line 1, column 22 is never closed"]),
        ("select *\nFORM t", &["`FORM` at line 2, column 1", "Did you mean `FROM`?"]),
        ("select cout(*) from t", &["no built-in function `cout` at line 1, column 8", "`count`"]),
        ("select id\nfrom t where", &["Syntax error", "line 2"]),
        ("select 1 from a.t, b.t", &["would both be"]),
        ("select 1 from u", &["no dataset `u`"]),
        ("select '${day}'", &["has no value"]),
        ("drop table t", &["is no query"]),
        (&format!("select {}1{}", "(".repeat(5000), ")".repeat(5000)), &["limit"]),
        (&format!("select 1{}", "+1".repeat(5000)), &["limit"]),
    ] {
        app.submit(&spark(sql)).await.problem(422, "invalid_spec", words);
    }
    app.fail(spark("select 1 / (id - 1) from t"), "query_failed", &["division by zero"]).await;
    app.fail(spark("select repeat('ab', 2000000000 + id) from t"), "query_failed", &["--memory-limit"]).await;
}

#[tokio::test]
async fn a_script_gets_sparks_partitions_and_a_patch_on_its_own_text() {
    let app = App::start();
    let visits: String =
        (0..60_000).map(|row| format!("{row},{},{}\n", if row % 3 > 0 { 7 } else { row % 2000 }, row % 2)).collect();
    app.upload("web.visits", format!("id,page,day\n{visits}")).await;
    app.upload(
        "pages",
        format!("page,kind\n{}", (0..2000).map(|page| format!("{page},k{page}\n")).collect::<String>()),
    )
    .await;
    let sql = "SET spark.sql.shuffle.partitions=20;\nUSE web;\nINSERT OVERWRITE TABLE out PARTITION (kind)\n\
        SELECT v.id, p.kind -- kept\nFROM visits v\nFULL JOIN pages p ON v.page = p.page\nWHERE nvl(day, 0) < ${days}\nDISTRIBUTE BY kind";
    let spec =
        json!({"sql": sql, "dialect": "spark", "variables": {"days": 2}, "broadcast_limit": 0, "compare": ["none"]});
    let job = app.run(spec).await;
    assert_eq!(
        (&job["spec"]["partitions"], &job["result"]["rows"], &job["warnings"]),
        (&json!(20), &json!(60_000), &json!([]))
    );

    let of_spark = app.get("/v1/datasets/web.visits/keys?column=page&partitioner=spark&partitions=20").await.json(200);
    let keys = app.report(&job, "keys").await;
    assert_eq!(keys["steps"][0]["inputs"][0]["partition_rows"], of_spark["partition_rows"]);
    let plain = app.report(&job, "partitions").await["runs"][1]["stages"][0]["partitions"].take();
    let busiest = items(&plain).iter().max_by_key(|own| own["input_rows"].as_u64()).unwrap();
    assert_eq!(busiest["partition"], of_spark["hot_keys"][0]["partition"]);

    let advice = app.report(&job, "advice").await;
    assert_mentions(&advice["sql"], &["INSERT OVERWRITE TABLE out", "-- kept", "${days}"]);
    let placed =
        |steps: &Value| items(steps).iter().map(|step| json!([step["number"], step["line"]])).collect::<Vec<_>>();
    assert_eq!(placed(&advice["steps"]), [json!([1, 6]), json!([2, 8])]);
    assert_eq!(placed(&job["summary"]["steps"]), placed(&advice["steps"]));
    assert_eq!(advice["steps"][0]["action"], "rewrite");
    let patched = app.answer(with(spark(advice["sql"].as_str().unwrap()), json!({"variables": {"days": 2}}))).await;
    assert_eq!(sorted(patched), sorted(app.rows(&job).await));
}

#[tokio::test]
async fn reports_show_names_and_values_as_they_were_written() {
    let app = with_tables().await;
    for dialect in ["spark", "datafusion"] {
        let sql = "select count(*) from t a join (select code as id from t) b on replace(a.code, '0', 'S') = b.id group by a.v";
        let job = app.run(json!({"sql": sql, "dialect": dialect})).await;
        let page = app.of_job(&job, "report").await.text();
        assert_mentions(
            &page.as_str().into(),
            &["replace(a.code, &#39;0&#39;, &#39;S&#39;)", "Aggregate of the result of step 1"],
        );
        assert!(["Utf8", "\u{fdd3}", "spark_", "none shuffles"].iter().all(|ours| !page.contains(ours)), "{page}");
    }
}
