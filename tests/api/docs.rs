//! The manual, the OpenAPI document and the demo say what the binary does.

use std::process::Command;

use reqwest::Method;
use serde_json::Value;

use crate::app::*;

#[tokio::test]
async fn the_committed_openapi_document_is_the_served_one() {
    let committed: Value = serde_json::from_str(include_str!("../../openapi/openapi.json")).unwrap();
    let served = App::start().get("/openapi.json").await.json(200);
    assert!(served == committed, "run `cargo run -- openapi > openapi/openapi.json`");
}

#[tokio::test]
async fn every_example_in_the_openapi_document_works() {
    let app = App::start();
    let paths = app.get("/openapi.json").await.json(200)["paths"].take();
    let body = |path: &str, media_type: &str| paths[path]["post"]["requestBody"]["content"][media_type].clone();
    app.upload("orders", body("/v1/datasets", "text/csv")["example"].as_str().unwrap()).await;
    let mut jobs = Vec::new();
    for example in body("/v1/jobs", "application/json")["examples"].as_object().unwrap().values() {
        jobs.push(app.run(example["value"].clone()).await);
    }
    let log = app.add_log(crate::event_logs::join_log()).await;
    for (path, operations) in
        paths.as_object().unwrap().iter().filter(|(_, operations)| operations.get("get").is_some())
    {
        let owner = if path.contains("event-logs") { &log } else { &jobs[0] };
        let mut url = path
            .replace("applications/{id}", "applications/join")
            .replace("{id}", owner["id"].as_str().unwrap())
            .replace("{stage}/keys", "4/keys?dataset=orders")
            .replace("{stage}", "4");
        for parameter in operations["get"]["parameters"].as_array().into_iter().flatten().filter(|parameter| {
            parameter["required"] == true && parameter["name"] != "id" && parameter["name"] != "stage"
        }) {
            let (name, example) = (
                parameter["name"].as_str().unwrap(),
                parameter["example"].get(0).unwrap_or(&parameter["example"]).as_str().unwrap(),
            );
            url = if parameter["in"] == "path" {
                url.replace(&format!("{{{name}}}"), example)
            } else {
                format!("{url}?{name}={example}")
            };
        }
        assert_eq!(Reply::to(app.request(Method::GET, &url)).await.status, 200, "{url}");
    }
}

/// Runs the `console` block of docs/service.md in a shell, and looks for each line of output that it shows.
#[test]
fn the_walk_through_the_service_is_true() {
    if Command::new("curl").arg("--version").output().is_err() {
        assert!(std::env::var_os("CI").is_none(), "CI needs curl");
        return eprintln!("skipped: there is no curl here");
    }
    let app = App::start();
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/service.md")).unwrap();
    let block = page.split("```console\n").nth(1).unwrap().split("```").next().unwrap();
    let (commands, shown): (Vec<&str>, Vec<&str>) =
        block.lines().partition(|line| line.starts_with("$ ") || line.starts_with("    "));
    let script = commands
        .iter()
        .map(|line| line.trim_start_matches("$ "))
        .collect::<Vec<_>>()
        .join("\n")
        .replace("localhost:8080", &app.process.address);
    let output =
        Command::new("sh").args(["-ec", &script]).env("no_proxy", "*").current_dir(app.folder.path()).output().unwrap();
    assert!(output.status.success() && !shown.is_empty(), "{output:?}");
    let pieces: Vec<&str> = shown.iter().flat_map(|line| line.split('…')).collect();
    assert_mentions(&String::from_utf8(output.stdout).unwrap().into(), &pieces);
}

#[test]
fn the_demo_runs_from_any_directory_and_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let output = unskew()
        .args(["demo", "--exit", "--listen", "127.0.0.1:0"])
        .current_dir(&folder)
        .env("TMPDIR", folder.path())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_mentions(&printed.as_str().into(), &["Key 1042 holds 50%", "auto: grid", "split_union", "/report", "/docs"]);
    assert_eq!(printed.contains("unoptimized"), cfg!(debug_assertions));
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
}
