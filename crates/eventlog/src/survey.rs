//! `unskew log`, in the binary and in Python: finds the logs under some paths, and ranks them if there are several.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;
use serde::Serialize;
use unskew_core::{
    error::Result,
    files::{self, InputFile},
    limits::Limits,
    words::{self, counted, duration, one_line},
};

use super::{
    fleet::{self, Application, RunSummary, trend::Trend},
    read::{self, Progress},
    report::Diagnosis,
};

/// The exit status when skew cost more than `--fail-over`.
pub const OVER_THE_LIMIT: u8 = 3;

/// For `--fail-over`. A bare number is seconds.
pub fn parse_limit(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| humantime::parse_duration(text).ok()).ok_or_else(|| "give a time such as 30s, 10m or 1h".into())
}

/// The files of one log.
pub struct FoundLog {
    /// A path that gives this log alone, where there is one.
    path: PathBuf,
    files: Vec<InputFile>,
    /// The position of the path under which it was found.
    argument: usize,
}

fn logs_under(root: &Path, argument: usize) -> Result<Vec<FoundLog>> {
    let all = files::list(root)?;
    let of_file = |file: &InputFile| file.name.as_deref().map_or(Some(String::new()), read::files::log_of);
    let by_log = all.iter().filter_map(|file| Some((of_file(file)?, file.clone()))).into_group_map();
    let mut logs: Vec<FoundLog> = Vec::new();
    for (name, files) in by_log.into_iter().sorted_by_cached_key(|(name, _)| read::files::natural_order(name)) {
        let is_rolled = name.contains("eventlog_v2_") || files.len() > 1;
        match logs.last_mut().filter(|last| !is_rolled && last.files[0].path.parent() == files[0].path.parent()) {
            // The pieces of a log that was split by hand can have any names.
            Some(last) if read::continues_a_log(&files[0]) => last.files.extend(files),
            _ => {
                let path = if is_rolled { files[0].path.parent().unwrap_or(root) } else { &files[0].path };
                logs.push(FoundLog { path: path.into(), files, argument });
            }
        }
    }
    Ok(if logs.len() > 1 { logs } else { vec![FoundLog { path: root.into(), files: all, argument }] })
}

pub fn find_logs(paths: &[PathBuf]) -> Result<Vec<FoundLog>> {
    paths.iter().enumerate().map(|(argument, path)| logs_under(path, argument)).flatten_ok().collect()
}

pub fn total_bytes(logs: &[FoundLog]) -> Result<u64> {
    logs.iter().map(|log| files::total_bytes(&log.files)).sum()
}

#[derive(Serialize)]
pub struct Ranking {
    /// Worst first.
    pub applications: Vec<Application>,
    pub warnings: Vec<String>,
}

pub struct Survey {
    /// The only application's last attempt or, of several applications, the run that lost the most time.
    pub diagnosis: Diagnosis,
    /// It is `None` if there is only one Spark application.
    pub ranking: Option<Ranking>,
    /// The first of the paths that held no readable log at all.
    unread: Option<PathBuf>,
    /// The first of the paths that is one log, and whose application has not ended in it.
    unended: Option<PathBuf>,
}

impl Survey {
    /// A log that cannot be read gets a warning, unless no log can be. An error from `progress` ends it all.
    pub fn of(paths: &[PathBuf], logs: &[FoundLog], limits: Limits, progress: Progress) -> Result<Self> {
        let mut runs = Vec::new();
        let mut worst: Option<Diagnosis> = None;
        let mut last: Option<Diagnosis> = None;
        let (mut failures, mut unended) = (Vec::new(), Vec::new());
        let mut is_read = vec![false; paths.len()];
        for log in logs {
            let mut take = |diagnosis: Diagnosis| {
                let stages = diagnosis.stages.iter().map(|diagnosed| &diagnosed.stage);
                runs.push(RunSummary::of(&log.path.to_string_lossy(), &diagnosis.overview, stages));
                let lost = |diagnosis: &Diagnosis| diagnosis.overview.seconds_lost;
                let earlier = last.replace(diagnosis);
                worst = worst.take().into_iter().chain(earlier).reduce(|a, b| if lost(&b) > lost(&a) { b } else { a });
                is_read[log.argument] = true;
            };
            match read::read_all(&log.files, limits, progress, &mut take) {
                Ok(diagnosis) => {
                    unended.extend((!diagnosis.overview.finished).then_some(&log.path));
                    take(diagnosis);
                }
                Err(error) if error.status >= 500 => return Err(error),
                Err(error) => failures.push((&log.path, error)),
            }
        }
        let Some(mut last) = last else {
            return Err(failures.into_iter().next().map_or_else(read::no_event_log, |(_, error)| error));
        };
        let warnings =
            failures.iter().map(|(path, error)| format!("{} is left out. {}", files::shown(path), error.detail));
        let unread = is_read.iter().position(|is_read| !is_read).map(|argument| paths[argument].clone());
        let cut_off = unended.iter().map(|path| {
            format!("{} ends before its application does, so that run may have lost more.", files::shown(path))
        });
        let unended_path = unended.iter().find(|path| paths.contains(path)).map(|path| path.to_path_buf());
        let applications =
            runs.iter().map(|summary| (&summary.run.application_id, &summary.run.name, &summary.run.event_log));
        if paths.len() == 1 && applications.clone().all_equal() {
            last.overview.warnings.extend(warnings.chain((runs.len() > 1).then(|| read::only_the_last_of(runs.len()))));
            return Ok(Self { diagnosis: last, ranking: None, unread, unended: unended_path });
        }
        let diagnosis = worst.filter(|worst| worst.overview.seconds_lost > last.overview.seconds_lost).unwrap_or(last);
        Ok(Self {
            diagnosis,
            ranking: Some(Ranking { applications: fleet::rank(runs), warnings: warnings.chain(cut_off).collect() }),
            unread,
            unended: unended_path,
        })
    }

    /// What to say if a run lost more than `limit`.
    pub fn excess_over(&self, limit: Duration) -> Option<String> {
        let overview = &self.diagnosis.overview;
        let lost = overview.seconds_lost.filter(|&lost| lost > limit.as_secs_f64())?;
        let [lost, limit] = [lost, limit.as_secs_f64()].map(|seconds| duration(seconds * 1000.0));
        let name = words::quoted(&one_line(&overview.application));
        Some(format!("{name} lost {lost} to skew, which is more than the {limit} of --fail-over."))
    }

    /// What to say if a path gave nothing or, under `--fail-over`, only a part of its run. A check must not pass for
    /// lack of its log.
    pub fn missing_log(&self, has_limit: bool) -> Option<String> {
        let unread =
            self.unread.as_ref().map(|path| format!("{} holds no event log that can be read.", files::shown(path)));
        let unended = self.unended.as_ref().filter(|_| has_limit).map(|path| {
            format!(
                "{} ends before its application does, so --fail-over cannot tell how much the run lost. Try again once the job has ended.",
                files::shown(path)
            )
        });
        unread.or(unended)
    }
}

impl Ranking {
    pub fn text(&self) -> String {
        let mut table = Table::new();
        let header = ["application", "runs", "lost", "in its last run", "idle core-hours", "trend", "worst stage"];
        table.load_preset(presets::NOTHING).set_header(header);
        for application in &self.applications {
            let worst = application.worst.as_ref().map(|worst| format!("{}: {}", worst.stage, worst.place()));
            table.add_row([
                one_line(&words::shorten(&application.name, 50)),
                words::count(application.runs as u64),
                duration(application.seconds_lost * 1000.0),
                application.last_lost_text(),
                application.idle_core_hours_text(),
                application.trend.to_string(),
                one_line(&words::shorten(&worst.unwrap_or_default(), 50)),
            ]);
        }
        table.column_iter_mut().skip(1).take(4).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
        let runs = counted(self.applications.iter().map(|application| application.runs as u64).sum(), "run");
        let applications = counted(self.applications.len() as u64, "application");
        let lost = duration(self.applications.iter().map(|application| application.seconds_lost * 1000.0).sum());
        let mut unfixed = self.applications.iter().filter(|own| ![Trend::Fixed, Trend::Even].contains(&own.trend));
        let next = unfixed.find_map(|application| {
            let (name, log) = (one_line(&application.name), one_line(&application.worst.as_ref()?.event_log));
            Some(format!("For the fix of {name}, give `unskew log` only the log of its last skewed run: {log}"))
        });
        let warnings = self.warnings.iter().map(|warning| format!("Warning: {}", one_line(warning)));
        [format!("{runs} of {applications} lost {lost} to skew."), table.trim_fmt()]
            .into_iter()
            .chain(warnings)
            .chain(next)
            .join("\n\n")
    }
}
