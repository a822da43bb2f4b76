//! What the pages need of the service. `checks/browser` goes through them in Chromium.

use reqwest::Method;
use serde_json::json;

use crate::{app::*, jobs::endless};

#[tokio::test]
async fn an_error_is_a_page_only_for_a_browser() {
    let app = App::start();
    let get = async |accept: &str| {
        Reply::to(app.request(Method::GET, "/v1/jobs/%3Cb%3E/report").header("Accept", accept)).await
    };
    let page = get("text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8").await;
    assert_eq!(page.status, 404);
    assert_mentions(&page.text().into(), &["<h1>", "<code>&#60;b&#62;</code>", "may have been deleted"]);
    for accept in ["*/*", "application/json", "text/html, image/gif, image/jpeg, */*; q=0.2"] {
        get(accept).await.problem(404, "job_not_found", &["`<b>`"]);
    }
}

#[tokio::test]
async fn a_dataset_has_a_page_with_its_rows_and_keys() {
    let app = App::start();
    let rows = format!("<u>,n\n{}x,\n", "<s>,9007199254740993\n".repeat(3));
    let id = app.upload("<q>", rows).await["id"].take();
    let page = app.get(&format!("/v1/datasets/{}/report?column=%3Cu%3E", id.as_str().unwrap())).await.text();
    assert_mentions(&page.as_str().into(), &["&#60;q&#62;", "9007199254740993", "null</i>", "75%", "int64", "csv"]);
    assert!(["<q>", "<u>", "<s>"].iter().all(|raw| !page.contains(raw)), "{page}");
    let mistyped = app.get("/v1/datasets/%3Cq%3E/report?column=m").await.text();
    assert_mentions(&mistyped.into(), &["There is no column <code>m</code>", "9007199254740993"]);
}

#[tokio::test]
async fn a_dataset_is_replaced_only_by_an_upload_that_works() {
    let app = App::start();
    app.upload("t", "n\n1\n").await;
    app.try_upload("t", "n\n2\n").await.problem(409, "name_taken", &["`replace=true`"]);
    app.try_upload("t&replace=true", "").await.problem(422, "unreadable_file", &["empty"]);
    assert_eq!(app.preview("t").await, [json!([1])]);
    app.upload("t&replace=true", "n\n2\n").await;
    assert_eq!((app.preview("t").await, app.stored("datasets")), (vec![json!([2])], 1));

    let spec = endless(&app).await;
    let table = spec["from"].as_str().unwrap().to_owned();
    app.queue(&spec).await;
    app.try_upload(&format!("{table}&replace=true"), "n\n3\n").await.problem(409, "dataset_in_use", &["cancel it"]);
}

#[tokio::test]
async fn an_upload_warns_of_a_name_or_a_content_that_is_likely_a_mistake() {
    let app = App::start();
    app.upload("customers", "n\n1\n").await;
    assert_mentions(&app.upload("Customers", "n\n2\n").await["warnings"], &["also a dataset `customers`"]);
    let either = json!({"sql": "select * from CUSTOMERS", "dialect": "spark"});
    app.submit(&either).await.problem(422, "invalid_spec", &["could be the dataset", "`customers`", "`Customers`"]);
    let log = "{\"Event\":\"SparkListenerLogStart\",\"Spark Version\":\"4.3.0\"}\n";
    assert_mentions(&app.upload("log", log).await["warnings"], &["send it as an event log"]);
}
