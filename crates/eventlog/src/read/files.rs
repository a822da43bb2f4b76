//! Tells from their names which files make up a log, and the order in which they were written.

use itertools::Itertools;
use unskew_core::words::{one_line, quoted};

/// What Spark's codecs, and people who compress a log to send it, add to its name.
const EXTENSIONS: [&str; 8] = [".gz", ".compact", ".inprogress", ".zstd", ".zst", ".lz4", ".lzf", ".snappy"];

/// `content` is whatever the caller needs to read it.
pub struct LogFile<T> {
    pub name: String,
    pub content: T,
    pub warnings: Vec<String>,
}

fn split_folder(name: &str) -> (&str, &str) {
    name.rsplit_once(['/', '\\']).unwrap_or(("", name))
}

fn without_extensions(mut name: &str) -> &str {
    while let Some(rest) = EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension)) {
        name = rest;
    }
    name
}

pub fn is_compacted(name: &str) -> bool {
    name.trim_end_matches(".gz").ends_with(".compact")
}

/// The number of a rolled file, `events_NUMBER_APPLICATION`, and its application.
fn rolled(name: &str) -> Option<(u64, &str)> {
    let rest = split_folder(without_extensions(name)).1.strip_prefix("events_")?;
    let (number, application) = rest.split_once('_').unwrap_or((rest, ""));
    Some((number.parse().ok()?, application))
}

/// Whether a file is a checksum, a status marker, or something that an archiver added.
fn is_beside_the_log(name: &str) -> bool {
    name.ends_with('/')
        || name.contains("__MACOSX")
        || [".", "appstatus_", "_started_", "_committed_"].iter().any(|prefix| split_folder(name).1.starts_with(prefix))
}

/// The name of the log that a file belongs to. It stays the same when the file is compressed, or its application ends.
pub fn log_of(name: &str) -> Option<String> {
    let (folder, base) = split_folder(without_extensions(name));
    let in_folder = |base: &str| format!("{folder}/{base}").trim_start_matches('/').to_owned();
    match rolled(name) {
        _ if split_folder(folder).1.starts_with("eventlog_v2_") && !base.starts_with('.') => Some(folder.into()),
        _ if is_beside_the_log(name) || unskew_core::files::is_marker_file(name) => None,
        Some((_, application)) => Some(in_folder(&format!("events_*_{application}"))),
        // Databricks rolls `eventlog` over into `eventlog-DATE.gz`.
        None if base.strip_prefix("eventlog-").is_some_and(|date| date.contains("--")) => Some(in_folder("eventlog")),
        None => Some(in_folder(base)),
    }
}

/// Numbers count as numbers, so `events_10` follows `events_9`.
pub fn natural_order(name: &str) -> Vec<(String, u128)> {
    let runs = name.chars().chunk_by(char::is_ascii_digit);
    let run = |run: String| run.parse().map_or((run, 0), |number| (String::new(), number));
    runs.into_iter().map(|(_, letters)| run(letters.collect())).collect()
}

/// The files to read, oldest first.
pub fn in_order<T>(files: impl Iterator<Item = (String, T)>) -> Vec<LogFile<T>> {
    let order = |(name, _): &(String, T)| {
        let stem = without_extensions(name);
        // Databricks's newest file has no date.
        let stem = if split_folder(stem).1 == "eventlog" { format!("{stem}~") } else { stem.into() };
        // Of two copies, the one that has lost nothing is read.
        let is_partial = is_compacted(name) || name.contains(".inprogress");
        (natural_order(&log_of(name).unwrap_or_default()), natural_order(&stem), is_partial, name.len())
    };
    let mut kept: Vec<LogFile<T>> = Vec::new();
    for (name, content) in files.filter(|(name, _)| !is_beside_the_log(name)).sorted_by_cached_key(order) {
        let mut warnings = Vec::new();
        if let Some(last) = kept.last_mut().filter(|last| log_of(&last.name) == log_of(&name)) {
            if last.name != name && without_extensions(&last.name) == without_extensions(&name) {
                let [copy, original] = [&name, &last.name].map(|name| quoted(&one_line(split_folder(name).1)));
                last.warnings.push(format!("{copy} is left out, as a copy of {original}."));
                continue;
            }
            let numbers = rolled(&last.name).zip(rolled(&name)).map(|((before, _), (after, _))| (before, after));
            let missing =
                numbers.filter(|(before, after)| after.saturating_sub(*before) > 1).map(|(before, _)| before + 1);
            warnings.extend(
                missing.map(|number| format!("The log's file number {number} is missing, so stages may lack tasks.")),
            );
        }
        kept.push(LogFile { name, content, warnings });
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sorted(names: &[&str]) -> (Vec<String>, Vec<String>) {
        let files = in_order(names.iter().map(|&name| (name.to_owned(), ())));
        (
            files.iter().map(|file| file.name.clone()).collect(),
            files.into_iter().flat_map(|file| file.warnings).collect(),
        )
    }

    #[test]
    fn files_come_oldest_first() {
        let (rolled, warnings) = sorted(&["a/events_10_x.zstd", "a/appstatus_x", "a/events_9_x.zstd", "a/.e.crc"]);
        assert_eq!((rolled, warnings.len()), (vec!["a/events_9_x.zstd".into(), "a/events_10_x.zstd".into()], 0));
        let dated = ["eventlog-2024-03-01--09-30.gz", "eventlog-2024-03-01--10-00.gz", "eventlog"];
        assert_eq!(sorted(&[dated[2], dated[1], dated[0]]).0, dated);
        assert!(sorted(&["events_1_x", "events_3_x"]).1[0].contains("number 2 is missing"));
        let two_logs = ["events_1_x", "events_2_x", "events_1_y", "events_2_y"];
        assert_eq!(sorted(&[two_logs[0], two_logs[2], two_logs[1], two_logs[3]]).0, two_logs);
    }

    #[test]
    fn a_log_keeps_its_name_as_its_files_change() {
        for (files, log) in [
            (["logs/app-7.lz4.inprogress", "logs/app-7.lz4"], "logs/app-7"),
            (["eventlog_v2_app/appstatus_app.inprogress", "eventlog_v2_app/events_2_app.zstd"], "eventlog_v2_app"),
            (["c/eventlog", "c/eventlog-2024-03-01--10-00.gz"], "c/eventlog"),
        ] {
            assert_eq!(files.map(log_of), [Some(log.into()), Some(log.into())]);
        }
        assert_eq!([".app-7.crc", "logs/_SUCCESS"].map(log_of), [None, None]);
    }
}
