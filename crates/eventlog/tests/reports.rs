//! The terminal's report on each log that Spark has written, as a snapshot. `UNSKEW_BLESS=1` writes them anew.

use std::{fs, path::Path};

use unskew_core::{files, limits::Limits};

#[test]
fn reports_are_as_recorded() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    for (log, snapshot) in [
        ("adaptive.zstd", "adaptive"),
        ("join.zstd", "join"),
        ("join.lz4", "join"),
        ("join.lzf", "join"),
        ("join.snappy", "join"),
    ] {
        let files = files::list(&folder.join("../../tests/data/event-logs").join(log)).unwrap();
        let diagnosis = unskew_eventlog::read(&files, Limits::WITHOUT_A_SERVICE, &|_| Ok(())).unwrap();
        let report =
            unskew_eventlog::terminal_report(snapshot, &diagnosis.overview, &diagnosis.worst_stages(), "Probe:") + "\n";
        let path = folder.join(format!("tests/reports/{snapshot}.txt"));
        if std::env::var_os("UNSKEW_BLESS").is_some() {
            fs::write(&path, &report).unwrap();
        }
        assert!(report == fs::read_to_string(path).unwrap(), "{log} now gives:\n{report}");
    }
}
