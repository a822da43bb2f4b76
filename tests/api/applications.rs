//! Recurring jobs: their ranking, their alerts, their pages, and the commands that need no service.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{app::*, event_logs::join_log};

/// The sample join as the run of `job` on a later day. Without `is_skewed`, its hot task is like any other.
pub fn night(job: &str, day: u64, is_skewed: bool) -> String {
    let edit = |line: &str| {
        let mut event: Value = serde_json::from_str(line).unwrap();
        if event["Event"] == "SparkListenerApplicationStart" {
            event["App Name"] = format!("{job}-2024-03-{day:02}").into();
            event["App ID"] = format!("app-{day}").into();
        }
        if !is_skewed
            && event["Stage ID"] == 4
            && event["Task Info"]["Index"] == 15
            && event["Task Metrics"].is_object()
        {
            event["Task Metrics"] =
                json!({"Executor Run Time": 40, "Shuffle Read Metrics": {"Total Records Read": 5000}});
            event["Task Info"]["Accumulables"] = json!([]);
        }
        // All its times start with these digits, and the next one counts about 28 hours.
        format!("{event}\n").replace(":17978", &format!(":{}", 17_000 + day))
    };
    join_log().lines().map(edit).collect()
}

impl App {
    pub async fn listed(&self, path: &str, field: &str) -> Vec<Value> {
        items(&self.get(path).await.json(200)["items"]).iter().map(|item| item[field].clone()).collect()
    }
}

#[tokio::test]
async fn runs_are_grouped_ranked_and_followed() {
    let mut app = App::start();
    let name = "<b>\"revenue\"\nreport";
    let mut logs = Vec::new();
    for (day, is_skewed) in [(1, false), (2, true), (2, true), (3, true), (4, false)] {
        logs.push(app.add_log(night(name, day, is_skewed)).await);
        app.add_log(night("sessions", day, true)).await;
    }
    app.restart();
    let first = app.get("/v1/applications?limit=1").await.json(200);
    let expected = json!({"name": "sessions", "runs": 4, "seconds_lost": 1.528, "last_seconds_lost": 0.382, "trend": "steady",
        "worst": {"stage": 4, "kind": "keys", "keys": ["customer"]}});
    assert_eq!(with(first["items"][0].clone(), expected), first["items"][0]);
    let second =
        app.get(&format!("/v1/applications?cursor={}", first["next_cursor"].as_str().unwrap())).await.json(200);
    let path = second["items"][0]["links"]["self"].as_str().unwrap();
    let revenue = app.get(path).await.json(200);
    let trends = Vec::from_iter(items(&revenue["history"]).iter().map(|run| &run["trend"]));
    assert_eq!(trends, ["even", "new", "steady", "fixed"]);
    assert_eq!((&revenue["worst"]["event_log"], &second["next_cursor"]), (&logs[3]["id"], &Value::Null));
    assert_eq!(app.listed("/v1/alerts", "kind").await, ["fixed", "new"]);

    for page in ["/", &format!("{path}/report")] {
        let page = app.get(page).await.text();
        assert!(
            page.contains("b&#62;&#34;revenue") && !page.contains("b>\"revenue") && page.contains("has new skew"),
            "{page}"
        );
    }
    let gauges = app.get("/metrics").await.text();
    assert_mentions(
        &gauges.as_str().into(),
        &["unskew_application_last_seconds_lost{application=\"sessions\"", r#"b>\"revenue\"\nreport"#],
    );

    for log in &logs {
        app.send(Method::DELETE, log["links"]["self"].as_str().unwrap()).await;
    }
    app.get(path).await.problem(404, "application_not_found", &["/v1/applications"]);
    assert!(app.listed("/v1/alerts", "kind").await.is_empty() && !app.get("/metrics").await.text().contains("revenue"));
}

#[tokio::test]
async fn the_commands_rank_compare_and_fail_over_a_limit() {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in
        [("before", night("revenue", 1, true)), ("after", night("revenue", 2, false)), ("bad", "?".into())]
    {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let run = |arguments: &str| {
        let output = unskew().args(arguments.split(' ')).current_dir(&folder).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let json = |arguments: &str| serde_json::from_str::<Value>(&run(arguments).1).unwrap();
    let served = App::start().add_log(night("revenue", 1, true)).await;
    let own = json!({"id": served["id"], "links": served["links"], "created_at": served["created_at"]});
    assert_eq!(with(json("log before --json"), own), served);
    let ranking = json("log . --json");
    assert_eq!((&ranking["applications"][0]["trend"], items(&ranking["warnings"]).len()), (&json!("fixed"), 1));
    assert_mentions(
        &run("log before after").1.into(),
        &["2 runs of 1 application lost 382 ms", "SortMergeJoin on customer"],
    );
    for (arguments, status) in [("before", 3), ("after", 0), ("before after", 3), ("after bad", 1), ("absent", 1)] {
        assert_eq!(run(&format!("log --fail-over 300ms {arguments}")).0, status, "{arguments}");
    }
    let cut: String = night("revenue", 3, true).split_inclusive('\n').take(10).collect();
    std::fs::write(folder.path().join("cut"), cut).unwrap();
    assert_eq!([run("log --fail-over 300ms cut").0, run("log cut").0], [1, 0]);
    assert_mentions(&run("log before cut").1.into(), &["0 ms (incomplete)", "cut ends before its application does"]);
    assert_eq!(json("compare before after --json")["trend"], "fixed");
    assert_mentions(&run("compare after before").1.into(), &["skew that the first did not have", "even → hot key"]);
}
