//! Which files of a folder make its table, and which columns their paths add. The rules are the
//! same whether the folder was uploaded, came in an archive, or is registered where it lies.

mod commits;
mod delta;
mod partitions;

use std::{
    io::{BufRead, Read},
    sync::Arc,
};

use datafusion::arrow::datatypes::Fields;
use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    limits::Limits,
    words::{counted, quoted},
};

pub use self::delta::Snapshot;
use super::{Blob, DeletedRows, options::Options, unreadable};

const DELTA_LOG: &str = "_delta_log";
const STREAM_LOG: &str = "_spark_metadata";

/// As in Spark, which lets a partition column's name start with an underscore.
fn is_hidden_step(step: &str) -> bool {
    step.starts_with('.') || (step.starts_with('_') && !step.contains('=')) || step.ends_with("._COPYING_")
}

pub fn is_hidden(name: &str) -> bool {
    name.split('/').any(is_hidden_step)
}

pub fn is_in_delta_log(name: &str) -> bool {
    name.split('/').any(|step| step == DELTA_LOG)
}

pub fn is_in_hudi_log(name: &str) -> bool {
    name.split('/').any(|step| step == ".hoodie")
}

/// Whether a file records which others are committed.
pub fn is_record(name: &str) -> bool {
    is_in_delta_log(name)
        || is_in_hudi_log(name)
        || name.split('/').any(|step| step == STREAM_LOG || commits::is_marker(step))
}

/// Refuses the tables whose folders hold rows that are no longer theirs.
pub fn check_kind(name: &str) -> Result<()> {
    let is_hive_delta = |step: &str| {
        let ids = ["base_", "delta_", "delete_delta_"].iter().find_map(|prefix| step.strip_prefix(prefix));
        ids.is_some_and(|ids| ids.split('_').next().is_some_and(|id| id.len() == 7 && id.parse::<u32>().is_ok()))
    };
    let kind = match name {
        _ if name.ends_with(".metadata.json") => "an Iceberg",
        _ if is_in_hudi_log(name) => "a Hudi",
        _ if name.split('/').dropping_back(1).any(is_hive_delta) => "a transactional Hive",
        _ => return Ok(()),
    };
    Err(unreadable(format!(
        "{} belongs to {kind} table, whose folder also holds deleted rows. Run the job on your Spark instead (the engine `spark`), or write the table out as plain Parquet.",
        quoted(name)
    )))
}

/// The names without the folders that lead to all of them, such as `../_out/sales/`.
pub fn below_root(names: &[&str]) -> Vec<String> {
    let paths = names.iter().map(|name| name.split(['/', '\\']).filter(|step| !["", ".", ".."].contains(step)));
    let paths = paths.map(Itertools::collect_vec).collect_vec();
    let is_shared = |&depth: &usize| {
        let step = paths.iter().map(|path| path.get(depth).filter(|_| depth + 1 < path.len())).all_equal_value();
        let is_the_tables_own = |step: &str| step.contains('=') || ["_temporary", DELTA_LOG].contains(&step);
        step.ok().flatten().is_some_and(|step| !is_the_tables_own(step))
    };
    let depth = (0..).take_while(is_shared).count();
    paths.iter().map(|path| path[depth..].join("/")).collect()
}

/// The files under one root.
pub struct Listing {
    pub names: Vec<String>,
    pub sizes: Vec<u64>,
    /// Opens the file at an index of `names`.
    pub open: Box<dyn Fn(usize) -> Result<Blob> + Send + Sync>,
    pub limits: Limits,
}

pub struct DataFile {
    /// Its place in the listing.
    pub index: usize,
    /// Its values of the layout's `columns`.
    pub folder_values: Vec<Option<String>>,
    pub deleted_rows: Option<DeletedRows>,
}

#[derive(Default)]
pub struct Layout {
    pub files: Vec<DataFile>,
    pub columns: Fields,
    pub delta: Option<Snapshot>,
    /// Files that are not hidden, and yet are not the table's.
    pub uncommitted: usize,
    pub warnings: Vec<String>,
}

impl Listing {
    pub fn lay_out(self, options: &Options) -> Result<Layout> {
        let is_delta = self.names.iter().any(|name| name.split('/').next() == Some(DELTA_LOG));
        if is_delta {
            return delta::lay_out(&Arc::new(self), options.version);
        }
        if options.version.is_some() {
            return Err(Code::InvalidParameter.because("`version` is for a Delta table, and there is no `_delta_log`."));
        }
        for name in &self.names {
            check_kind(name)?;
            let mut folders = name.split('/').skip(1);
            if let Some(log) = folders.find(|step| [DELTA_LOG, STREAM_LOG].contains(step)) {
                let table = quoted(name.split(log).next().unwrap_or_default());
                return Err(unreadable(format!(
                    "{table} is a table with a `{log}` of its own. Give that folder alone."
                )));
            }
        }
        let (mut hidden, mut visible): (Vec<usize>, Vec<usize>) =
            (0..self.names.len()).partition(|&file| is_hidden(&self.names[file]));
        hidden.retain(|&file| !is_record(&self.names[file]));
        // Files that were picked one by one are wanted, whatever their names.
        if visible.is_empty() && hidden.iter().all(|&file| !self.names[file].contains('/')) {
            visible = std::mem::take(&mut hidden);
        }
        let (committed, uncommitted) = commits::sort_out(&self, visible)?;
        let skipped = [(&hidden, "hidden"), (&uncommitted, "uncommitted")].into_iter().filter_map(|(files, kind)| {
            let (count, first) = (counted(files.len() as u64, &format!("{kind} file")), &self.names[*files.first()?]);
            Some(format!("Skipped {count}, as Spark would, such as {}.", quoted(first)))
        });
        let mut warnings = skipped.collect_vec();
        let paths = committed.iter().map(|&file| self.names[file].as_str()).collect_vec();
        let (columns, values) = partitions::of_paths(&paths, options, &mut warnings)?;
        let file = |(index, folder_values)| DataFile { index, folder_values, deleted_rows: None };
        let files = committed.into_iter().zip(values).map(file).collect();
        Ok(Layout { files, columns, delta: None, uncommitted: uncommitted.len(), warnings })
    }

    /// Gives `take` each line of a log as JSON, after the first `skip` lines.
    fn read_log<T: serde::de::DeserializeOwned>(
        &self,
        file: usize,
        skip: usize,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<()> {
        let (mut input, title) = ((self.open)(file)?.stream(0), quoted(&self.names[file]));
        let (mut line, most) = (Vec::new(), self.limits.held_bytes / 8);
        for number in 1.. {
            line.clear();
            if input.by_ref().take(most + 1).read_until(b'\n', &mut line)? == 0 {
                break;
            }
            self.limits.check_held(line.len() as u64 * 8, || format!("{title} has a line that"), "")?;
            if number > skip && !line.trim_ascii().is_empty() {
                let damaged = |cause| unreadable(format!("The log {title} is damaged at line {number} ({cause})."));
                take(serde_json::from_slice(&line).map_err(damaged)?)?;
            }
        }
        Ok(())
    }
}

fn unescaped(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}
