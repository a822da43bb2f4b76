//! Damaged logs give a diagnosis or a 4xx, and never a panic or SQL that a log's text has broken out of.

use std::io::{Cursor, Write};

use itertools::Itertools;
use rand::{RngExt, rngs::SmallRng};
use unskew_core::{error::Result, limits::Limits};
use unskew_fuzz::{mutate, pick};
use unskew_spark::text::statements;

use super::{read::Reader, report::Diagnosis, task};

/// Written by Spark, as `tests/data/event-logs/README.md` says.
const LOGS: [&[u8]; 4] = [
    include_bytes!("../../../tests/data/event-logs/join.zstd"),
    include_bytes!("../../../tests/data/event-logs/join.lz4"),
    include_bytes!("../../../tests/data/event-logs/join.snappy"),
    include_bytes!("../../../tests/data/event-logs/join.lzf"),
];
const LIMITS: Limits = Limits {
    decompressed_bytes: 64 << 20,
    expansion: 1000,
    columns: 100,
    field_bytes: 1 << 20,
    json_depth: 100,
    held_bytes: 64 << 20,
};

fn diagnose(bytes: &[u8]) -> Result<Diagnosis> {
    let mut ignore = drop;
    let mut reader = Reader::new(LIMITS, bytes.len() as u64, &mut ignore);
    reader.read_file(None, Vec::new(), Box::new(Cursor::new(bytes)))?;
    reader.finish()
}

fn check(bytes: &[u8]) {
    let stages = match diagnose(bytes) {
        Ok(diagnosis) => diagnosis.stages,
        Err(error) => return assert!(matches!(error.status, 413 | 422), "{error}"),
    };
    for judged in stages {
        let stored = serde_json::to_string(&judged.stage).unwrap();
        assert_eq!(serde_json::from_str::<super::report::Stage>(&stored).unwrap().stage, judged.stage.stage);
        assert!(task::unpack(&judged.tasks).unwrap().all(|task| task.is_ok()));
        if let Some(sql) = &judged.stage.probe_sql {
            assert!(statements(&format!("{sql}; x")) == [sql, " x"] && !sql.contains("${"), "{sql}");
        }
        if let Some(key_lookup) = judged.key_lookup {
            let found = key_lookup.compare(
                key_lookup.heavy,
                &(0..key_lookup.partitions as u64).map(|partition| partition % 3).collect_vec(),
            );
            assert!(found.first_partition <= found.last_partition && found.last_partition < key_lookup.partitions);
        }
    }
}

fn plain() -> String {
    String::from_utf8(zstd::decode_all(LOGS[0]).unwrap()).unwrap()
}

#[test]
fn fuzzed_compressed_bytes() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(plain().as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    unskew_fuzz::run(100, |random| {
        let mut bytes = pick(random, &[&LOGS[..], &[&gzip]].concat()).to_vec();
        let most = pick(random, &[40, 3000, bytes.len()]);
        bytes.truncate(random.random_range(0..=most));
        mutate(random, &mut bytes, &[0, 1, 0x20, 0x7f, 0xe0, 0xff]);
        check(&bytes);
    });
}

/// Changes some of the pieces of a line, where `is_piece` tells its letters apart.
fn changed(random: &mut SmallRng, line: &str, is_piece: fn(&char) -> bool, options: &[&str], chance: f64) -> String {
    let runs = line.chars().chunk_by(is_piece);
    let run = |(is_piece, run): (bool, String)| {
        if is_piece && random.random_bool(chance) { pick(random, options).into() } else { run }
    };
    runs.into_iter().map(|(is_piece, run)| (is_piece, run.collect())).map(run).collect()
}

#[test]
fn fuzzed_events() {
    let plain = plain();
    let numbers = ["0", "1", "-1", "7", "65535", "4294967295", "9223372036854775807", "-9223372036854775808"];
    unskew_fuzz::run(40, |random| {
        let all = plain.lines().map(String::from).collect_vec();
        let mut lines = all.clone();
        let chance = pick(random, &[0.001, 0.02]);
        mutate(random, &mut lines, &all);
        lines.truncate(random.random_range(lines.len() / 2..lines.len() * 2));
        check(
            lines
                .iter()
                .map(|line| changed(random, line, char::is_ascii_digit, &numbers, chance))
                .join("\n")
                .as_bytes(),
        );
    });
}

#[test]
fn fuzzed_plans() {
    let pieces =
        "' ` ; ${x} -- /* \\\\ \\n ( ) [ ] , # #1 北 CASE~WHEN~ ~END ~AS~ ~IN~ NOT~ cast( ~as~int) ...~ ~=~ . if~(";
    let pieces = pieces.split(' ').map(|piece| piece.replace('~', " ")).collect_vec();
    let plain = plain();
    let lines = plain.lines().filter(|line| !line.contains("TaskStart")).collect_vec();
    unskew_fuzz::run(60, |random| {
        let mut line = |line: &&str| {
            let mut parts = line.split("String\":\"").map(String::from).collect_vec();
            for part in &mut parts[1..] {
                let (text, rest) = part.split_at(part.find('"').unwrap());
                let mut letters = text.chars().map(String::from).collect_vec();
                if random.random_bool(0.3) {
                    mutate(random, &mut letters, &pieces);
                }
                *part = letters.concat() + rest;
            }
            let renamed = format!("{}x", pick(random, &pieces));
            parts.join("String\":\"").replace(pick(random, &["customer", "purchases", "on hold"]), &renamed)
        };
        check(lines.iter().map(&mut line).join("\n").as_bytes());
    });
}
