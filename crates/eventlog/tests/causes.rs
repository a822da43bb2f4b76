//! Logs whose trouble is easy to mistake, and logs in odd or damaged forms. `checks/log_causes.py` has those that
//! real Spark can be made to write in a few seconds.

use std::{
    fs,
    io::{Cursor, Write},
    path::{Path, PathBuf},
};

use serde_json::{Value, json};
use unskew_core::{error::Result, files, limits::Limits};
use unskew_eventlog::{
    compare::Comparison,
    fleet::trend::Trend,
    report::{Diagnosis, Kind},
    survey::{self, Survey},
};

const LIMITS: Limits = Limits::WITHOUT_A_SERVICE;

fn sample(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/data/event-logs").join(name)).unwrap()
}

fn join_log() -> String {
    String::from_utf8(zstd::decode_all(&sample("join.zstd")[..]).unwrap()).unwrap()
}

fn folder_with(files: &[(&str, &[u8])]) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(std::thread::current().name().unwrap());
    let _ = fs::remove_dir_all(&folder);
    for (name, bytes) in files {
        fs::create_dir_all(folder.join(name).parent().unwrap()).unwrap();
        fs::write(folder.join(name), bytes).unwrap();
    }
    folder
}

fn try_read(files: &[(&str, &[u8])]) -> Result<Diagnosis> {
    unskew_eventlog::read(&files::list(&folder_with(files))?, LIMITS, &|_| Ok(()))
}

fn read(text: &str) -> Diagnosis {
    try_read(&[("log", text.as_bytes())]).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn halves(text: &str) -> [&[u8]; 2] {
    let middle = text[..text.len() / 2].rfind('\n').unwrap() + 1;
    <[&[u8]; 2]>::from(text.as_bytes().split_at(middle))
}

/// One task: its milliseconds, its rows, its bytes, and the exception that it failed with.
type MadeUpTask = (u64, u64, u64, Option<&'static str>);

/// An application of `seconds` on 50 cores, whose stages run one after the other and read files.
fn made_up(seconds: u64, stages: &[Vec<MadeUpTask>]) -> String {
    let mut events = vec![
        json!({"Event": "SparkListenerApplicationStart", "App Name": "made up", "Timestamp": 1000}),
        json!({"Event": "SparkListenerExecutorAdded", "Executor Info": {"Total Cores": 50}}),
    ];
    let mut now = 1000;
    for (stage, tasks) in stages.iter().enumerate() {
        for (index, (ms, records, bytes, error)) in tasks.iter().enumerate() {
            let reason = if error.is_some() { "ExceptionFailure" } else { "Success" };
            events.push(json!({"Event": "SparkListenerTaskEnd", "Stage ID": stage,
                "Task End Reason": {"Reason": reason, "Class Name": error},
                "Task Info": {"Task ID": index, "Index": index, "Launch Time": now, "Finish Time": now + ms},
                "Task Metrics": {"Executor Run Time": ms, "Input Metrics": {"Records Read": records, "Bytes Read": bytes}}}));
        }
        let mut info = json!({"Stage ID": stage, "Number of Tasks": tasks.len(), "Submission Time": now,
            "RDD Info": [{"RDD ID": stage, "Number of Partitions": tasks.len()}]});
        if let Some(error) = tasks.iter().find_map(|task| task.3) {
            info["Failure Reason"] = error.into();
        }
        events.push(json!({"Event": "SparkListenerStageCompleted", "Stage Info": info}));
        now += tasks.iter().map(|task| task.0).max().unwrap();
    }
    events.push(json!({"Event": "SparkListenerApplicationEnd", "Timestamp": 1000 + seconds * 1000}));
    events.iter().map(|event| format!("{event}\n")).collect()
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    words.iter().for_each(|word| assert!(text.contains(word), "{word:?} is not in {text}"));
}

#[test]
fn bytes_that_most_tasks_do_not_report_are_no_skew() {
    for (usual_bytes, kind) in [(0, Kind::None), (900, Kind::None), (2_000_000, Kind::Input)] {
        let mut tasks = vec![(1000, 500_000, usual_bytes, None); 20];
        tasks[3] = (1500, 500_000, 40_000_000, None);
        assert_eq!(read(&made_up(10, &[tasks])).stages[0].stage.kind, kind, "{usual_bytes}");
    }
}

#[test]
fn tasks_that_fail_everywhere_are_not_put_down_to_their_input() {
    let with_failures = |count: usize| {
        let mut tasks = vec![(100, 10, 1000, None); 50];
        tasks[..count].fill((9000, 800_000, 50_000_000, Some("java.lang.OutOfMemoryError")));
        read(&made_up(10, &[tasks]))
    };
    let log = with_failures(45);
    assert_eq!((log.stages[0].stage.kind, log.overview.seconds_lost), (Kind::Failures, Some(0.0)));
    assert_mentions(&log.headline(), &["45 tasks failed, all with java.lang.OutOfMemoryError"]);
    assert_mentions(log.stages[0].stage.advice.as_ref().unwrap(), &["spark.executor.memory"]);
    assert_eq!(with_failures(3).stages[0].stage.kind, Kind::Input);
}

#[test]
fn the_headline_sums_stages_that_are_alike_and_passes_over_what_lost_under_a_hundredth() {
    let writes = vec![vec![(10_000, 500_000, 9_000_000, None)]; 13];
    let log = read(&made_up(2000, &writes));
    assert_mentions(&log.headline(), &["like 12 more, and those 13 cost 2 min 7 s together"]);
    assert_eq!(log.overview.seconds_lost, Some(127.4));
    let log = read(&made_up(2000, &writes[..1]));
    assert_eq!(log.stages[0].stage.kind, Kind::SingleTask);
    assert_eq!(log.headline(), "No stage lost as much as 1% of the run to skew.");
}

#[test]
fn a_stage_without_an_operator_gets_the_true_reason() {
    let with_plan = |change: &dyn Fn(Value) -> String| {
        let line = |line: &str| {
            let mut event: Value = serde_json::from_str(line).unwrap();
            let plan = event.get_mut("sparkPlanInfo").map(|plan| std::mem::replace(plan, json!("PLAN")));
            event.to_string().replace("\"PLAN\"", &plan.map(change).unwrap_or_default()) + "\n"
        };
        read(&join_log().lines().map(line).collect::<String>()).headline()
    };
    let above = r#"{"nodeName":"Project","children":["#;
    assert_mentions(
        &with_plan(&|plan| format!("{}{plan}{}", above.repeat(1500), "]}".repeat(1500))),
        &["1,000 levels"],
    );
    assert_mentions(&with_plan(&|_| r#"{"nodeName":"InMemoryTableScan"}"#.into()), &["a cache"]);
    assert_mentions(&with_plan(&|_| r#"{"nodeName":"PhotonShuffleMapStage"}"#.into()), &["Photon ran it"]);
    assert_mentions(&with_plan(&|_| "null".into()), &["no plan"]);
}

#[test]
fn a_compacted_log_says_that_it_lacks_jobs() {
    let text = join_log();
    let renumbered = text.replace("\"Job ID\":", "\"Job ID\":7");
    for log in [try_read(&[("events_3_app.compact", text.as_bytes())]).unwrap(), read(&renumbered)] {
        assert!(log.overview.lacks_jobs);
        assert_mentions(&log.overview.warnings[0], &["Finished jobs are missing"]);
    }
}

#[test]
fn a_file_beside_its_compressed_copy_is_read_once() {
    let text = join_log();
    let [first, second] = halves(&text);
    let log = try_read(&[("events_1_x", first), ("events_1_x.gz", &gzip(first)), ("events_2_x", second)]).unwrap();
    assert_eq!(log.overview.task_count, read(&text).overview.task_count);
    assert_eq!(log.overview.warnings, ["`events_1_x.gz` is left out, as a copy of `events_1_x`."]);
}

#[test]
fn a_tar_is_read_in_the_logs_order() {
    let text = join_log();
    let [first, second] = halves(&text);
    let mut archive = tar::Builder::new(Vec::new());
    for (name, bytes) in [("v2/events_10_x", second), ("v2/appstatus_x", b""), ("v2/events_9_x.gz", &gzip(first))] {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        archive.append_data(&mut header, name, bytes).unwrap();
    }
    let archive = archive.into_inner().unwrap();
    for bytes in [&archive, &gzip(&archive)] {
        let log = try_read(&[("log", bytes)]).unwrap();
        assert_eq!((log.headline(), log.overview.warnings), (read(&text).headline(), Vec::new()));
    }
    let cut = try_read(&[("log", &archive[..second.len() / 2])]).unwrap();
    assert_mentions(&cut.overview.warnings.join(" "), &["cut off"]);
}

#[test]
fn a_file_that_is_cut_off_is_read_or_said_to_be() {
    let lzf = try_read(&[("log", &sample("join.lzf")[..3000])]).unwrap();
    assert_eq!(lzf.overview.application, "join");
    assert_mentions(&lzf.overview.warnings[0], &["cut off after"]);
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    zip.start_file("log", zip::write::SimpleFileOptions::default()).unwrap();
    zip.write_all(join_log().as_bytes()).unwrap();
    for whole in [zip.finish().unwrap().into_inner(), sample("join.zstd"), sample("join.snappy")] {
        assert_mentions(&try_read(&[("log", &whole[..300])]).err().unwrap().detail, &["cut off"]);
    }
}

fn survey_of(folder: PathBuf) -> Result<Survey> {
    let paths = [folder];
    Survey::of(&paths, &survey::find_logs(&paths)?, LIMITS, &|_| Ok(()))
}

#[test]
fn names_stay_text_in_a_terminal() {
    let text = join_log().replace("\"join\"", r#""a\nWarning: b\u202e""#).replace("buyers", r"c\nd");
    let log = read(&text);
    let report = unskew_eventlog::terminal_report(&log.overview.application, &log.overview, &log.worst_stages(), "");
    let folder =
        folder_with(&[("e\nWarning\u{1b}", text.as_bytes()), ("f\nWarning", b"?"), ("g", &sample("join.lz4"))]);
    let missing = survey_of(folder.join("h\nWarning\u{1b}")).err().unwrap().detail;
    let ranking = survey_of(folder).unwrap().ranking.unwrap().text().replacen("\nWarning: /", "", 1);
    for text in [report, ranking, missing] {
        assert!(
            !text.contains("\nWarning") && !text.contains("c\nd") && !text.contains(['\u{202e}', '\u{1b}']),
            "{text}"
        );
    }
}

#[test]
fn a_folder_of_logs_is_ranked_and_a_folder_of_pieces_is_one_log() {
    let text = join_log();
    let [first, second] = halves(&text);
    let other_night = text.replace("\"join\"", "\"join-2024-03-02\"");
    let logs = [
        ("eventlog_v2_a/events_1_a", first),
        ("eventlog_v2_a/events_2_a", second),
        ("app-2", other_night.as_bytes()),
        ("app-3.zstd", &sample("adaptive.zstd")),
        ("notes.txt", b"none"),
    ];
    let survey = survey_of(folder_with(&logs)).unwrap();
    assert!(survey.excess_over(survey::parse_limit("5s").unwrap()).is_some());
    assert!(survey.excess_over(survey::parse_limit("1m").unwrap()).is_none());
    let ranking = survey.ranking.unwrap();
    let figures = Vec::from_iter(ranking.applications.iter().map(|own| (&*own.name, own.runs)));
    assert_eq!((figures, ranking.applications[1].seconds_lost), (vec![("aqe", 1), ("join", 2)], 0.764));
    assert_mentions(&ranking.warnings[0], &["notes.txt is left out"]);

    let pieces = survey_of(folder_with(&[("part-a", first), ("part-b", second)])).unwrap();
    assert!(pieces.ranking.is_none() && pieces.diagnosis.headline() == read(&text).headline());
}

#[test]
fn a_comparison_pairs_stages_by_their_plan() {
    let text = join_log();
    let level = |line: &str| {
        let mut event: Value = serde_json::from_str(line).unwrap();
        if event["Stage ID"] == 4 && event["Task Info"]["Index"] == 15 && event["Task Metrics"].is_object() {
            event["Task Metrics"] =
                json!({"Executor Run Time": 40, "Shuffle Read Metrics": {"Total Records Read": 5000}});
            event["Task Info"]["Accumulables"] = json!([]);
        }
        event.to_string().replace("\"Stage ID\":4", "\"Stage ID\":40").replace(",4]", ",40]") + "\n"
    };
    let folder =
        folder_with(&[("before", text.as_bytes()), ("after", text.lines().map(level).collect::<String>().as_bytes())]);
    let compare = |names: [&str; 2]| {
        let [before, after] = names.map(|name| folder.join(name));
        Comparison::of_paths([&before, &after], LIMITS, &|_| Ok(()))
    };
    let fixed = serde_json::to_value(compare(["before", "after"]).unwrap()).unwrap();
    let sides =
        ["before", "after"].map(|side| json!([fixed["stages"][0][side]["stage"], fixed["stages"][0][side]["kind"]]));
    assert_eq!((&fixed["trend"], sides), (&json!("fixed"), [json!([4, "keys"]), json!([40, "none"])]));
    let trends =
        [["after", "before"], ["before", "before"], ["after", "after"]].map(|names| compare(names).unwrap().trend);
    assert_eq!(trends, [Trend::New, Trend::Steady, Trend::Even]);
    assert_mentions(&compare(["", "after"]).err().unwrap().detail, &["several runs"]);
}

#[test]
fn a_broadcast_is_not_advised_if_it_would_leave_the_join_to_few_tasks() {
    for (cores, is_advised) in [(2, true), (64, false)] {
        let log = read(&join_log().replace("\"Total Cores\":2", &format!("\"Total Cores\":{cores}")));
        assert_eq!(log.stages[0].stage.advice.as_ref().unwrap().starts_with("Broadcast"), is_advised);
    }
}
