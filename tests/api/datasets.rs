use reqwest::{Method, multipart};
use serde_json::json;

use crate::app::*;

#[tokio::test]
async fn upload_show_list_preview_and_delete() {
    let app = App::start();
    let form =
        multipart::Form::new().part("file", multipart::Part::bytes(&b"id,name\n1,a\n2,\n"[..]).file_name("people.csv"));
    let reply = Reply::to(app.request(Method::POST, "/v1/datasets").multipart(form)).await;
    let people = reply.json(201);
    assert_eq!((&people["name"], &people["rows"]), (&json!("people"), &json!(2)));
    assert_eq!(columns(&people), ["id:int64", "name:text"]);
    assert_eq!(app.get(reply.headers["location"].to_str().unwrap()).await.json(200), people);
    assert_eq!(app.get("/v1/datasets/people").await.json(200), people);
    assert_eq!(app.get("/v1/datasets/people/rows?limit=1").await.json(200)["rows"], json!([{"id": 1, "name": "a"}]));
    app.try_upload("people", "a\n1\n").await.problem(409, "name_taken", &["people"]);

    app.upload("second", "a\n1\n").await;
    let first_page = app.get("/v1/datasets?limit=1").await.json(200);
    assert_eq!(first_page["items"][0]["name"], "second");
    let last_page = app
        .get(&format!("/v1/datasets?limit=1&cursor={}", first_page["next_cursor"].as_str().unwrap()))
        .await
        .json(200);
    assert_eq!(last_page, json!({"items": [people], "next_cursor": null}));

    assert_eq!(app.send(Method::DELETE, "/v1/datasets/people").await.status, 204);
    app.get("/v1/datasets/secnd").await.problem(404, "dataset_not_found", &["`second`"]);
    app.get("/v1/datasets/people").await.problem(404, "dataset_not_found", &[]);
    assert_eq!(app.stored("datasets"), 1);
}

#[tokio::test]
async fn every_error_is_a_problem() {
    let app = App::start();
    app.upload("t", "key,v\n1,2\n").await;
    app.get("/v2/nothing").await.problem(404, "route_not_found", &["/docs"]);
    let reply = app.send(Method::PUT, "/v1/jobs").await;
    reply.problem(405, "method_not_allowed", &["PUT"]);
    assert!(reply.headers.contains_key("allow") && reply.headers.contains_key("x-request-id"));
    app.get("/v1/datasets/%ff").await.problem(400, "malformed_request", &["UTF-8"]);
    app.get("/v1/datasets?limit=x").await.problem(422, "invalid_parameter", &["limit"]);
    app.get("/v1/datasets?limt=1").await.problem(422, "invalid_parameter", &["limt", "limit"]);
    app.get("/v1/datasets/t/keys?column=kye").await.problem(422, "invalid_parameter", &["`kye`", "`key`"]);
    app.get("/v1/datasets/t/keys").await.problem(422, "invalid_parameter", &["column"]);
    app.send(Method::POST, "/v1/datasets").await.problem(422, "invalid_parameter", &["name"]);
    app.try_upload("empty", "").await.problem(422, "unreadable_file", &["empty"]);
    for name in ["..", "../x", "a%5Cb", "a%00"] {
        app.try_upload(name, "a\n1\n").await.problem(422, "invalid_parameter", &["name"]);
    }
    assert_eq!((app.stored("datasets"), app.stored("scratch")), (1, 0));
}

#[tokio::test]
async fn a_key_distribution_is_exact_for_few_keys() {
    let app = App::start();
    app.upload_keys("t", "unknown×500,null×300,UA×150,ua×20,b×9,c").await;
    let keys = app.get("/v1/datasets/t/keys?column=k&partitions=8&top=3").await.json(200);
    assert_eq!([&keys["rows"], &keys["null_rows"], &keys["distinct"], &keys["distinct_error"]], [980, 300, 5, 0]);
    let hot: Vec<_> = items(&keys["hot_keys"]).iter().map(|hot| json!([hot["key"], hot["rows"]])).collect();
    assert_eq!(hot, [json!([["unknown"], 500]), json!([[null], 300]), json!([["UA"], 150])]);
    assert_eq!(items(&keys["partition_rows"]).iter().map(number).sum::<f64>(), 980.0);
    assert_eq!(
        items(&keys["histogram"]).iter().map(|class| number(&class["keys"])).collect::<Vec<_>>(),
        [2.0, 1.0, 2.0]
    );
    assert_mentions(
        &keys["findings"],
        &["null in 300 rows", "placeholder", "hot key", "Too few keys", "case or spaces"],
    );
}

#[tokio::test]
async fn an_estimate_keeps_to_its_bound_when_many_keys_repeat() {
    let app = App::start();
    app.upload_keys("t", "1..60000,1..20000").await;
    let keys = app.get("/v1/datasets/t/keys?column=k").await.json(200);
    let class = &keys["histogram"][0];
    assert!((number(&keys["distinct"]) - 60_000.0).abs() <= number(&keys["distinct_error"]), "{}", keys["distinct"]);
    assert!((number(&class["keys"]) - 60_000.0).abs() <= number(&class["error"]), "{class}");
}

#[tokio::test]
async fn hot_keys_are_found_among_many_wherever_they_sit() {
    let app = App::start();
    app.upload_keys("t", "-1×4000,1..300000,-2×3000,300001..600000,-3×2000").await;
    let keys = app.get("/v1/datasets/t/keys?column=k").await.json(200);
    let hot: Vec<_> = items(&keys["hot_keys"]).iter().map(|hot| json!([hot["key"][0], hot["rows"]])).collect();
    assert_eq!(hot, [json!([-1, 4000]), json!([-2, 3000]), json!([-3, 2000])]);
    let error = number(&keys["distinct_error"]);
    assert!(
        error > 0.0 && error < 20_000.0 && (number(&keys["distinct"]) - 600_003.0).abs() <= error,
        "{} ± {error}",
        keys["distinct"]
    );
}
