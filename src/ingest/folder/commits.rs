//! Finds the files that a writer left behind without committing them.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Deserialize;
use unskew_core::{error::Result, words::quoted};

use super::{Listing, STREAM_LOG, unescaped};
use crate::ingest::unreadable;

const STARTED: &str = "_started_";
const COMMITTED: &str = "_committed_";

pub fn is_marker(name: &str) -> bool {
    name.starts_with(STARTED) || name.starts_with(COMMITTED)
}

/// The committed files and the others.
pub fn sort_out(listing: &Listing, files: Vec<usize>) -> Result<(Vec<usize>, Vec<usize>)> {
    let streamed = streamed(listing, &files)?;
    let dropped = dropped_by_markers(listing, &files)?;
    Ok(files
        .into_iter()
        .partition(|file| streamed.as_ref().is_none_or(|own| own.contains(file)) && !dropped.contains(file)))
}

#[derive(Deserialize)]
struct Streamed {
    /// A whole URL, from where the folder was when it was written.
    path: String,
    action: String,
}

/// What a streaming query's log lists, if there is one. A compacted batch holds all before it.
fn streamed(listing: &Listing, files: &[usize]) -> Result<Option<HashSet<usize>>> {
    let (mut batches, mut first) = (BTreeMap::new(), 0);
    let logs = listing
        .names
        .iter()
        .enumerate()
        .filter_map(|(file, name)| Some((file, name.strip_prefix(STREAM_LOG)?.strip_prefix('/')?)));
    let mut logs = logs.peekable();
    if logs.peek().is_none() {
        return Ok(None);
    }
    for (file, name) in logs {
        let Ok(number) = name.trim_end_matches(".compact").parse::<u64>() else { continue };
        batches.insert(number, file);
        first = if name.ends_with(".compact") { first.max(number) } else { first };
    }
    let by_name: HashMap<&str, usize> = files.iter().map(|&file| (listing.names[file].as_str(), file)).collect();
    let mut committed = HashSet::new();
    for ((&number, &log), expected) in batches.range(first..).zip(first..=u64::MAX) {
        if number != expected {
            return Err(unreadable(format!(
                "`{STREAM_LOG}` lacks batch {expected}, so it is not known which files count."
            )));
        }
        listing.read_log(log, 1, |entry: Streamed| {
            let path = unescaped(&entry.path);
            let mut endings = path.match_indices('/').map(|(at, _)| &path[at + 1..]);
            match (endings.find_map(|ending| by_name.get(ending)), entry.action.as_str()) {
                (Some(&file), "add") => drop(committed.insert(file)),
                (Some(file), _) => drop(committed.remove(file)),
                (None, "add") => {
                    let name = quoted(path.rsplit('/').next().unwrap_or_default());
                    return Err(unreadable(format!("`{STREAM_LOG}` lists {name}, which is not there.")));
                }
                (None, _) => {}
            }
            Ok(())
        })?;
    }
    Ok(Some(committed))
}

#[derive(Deserialize)]
struct Commit {
    #[serde(default)]
    removed: Vec<String>,
}

/// Databricks puts a write's id in its files' names, and marks its start and its commit beside them.
fn dropped_by_markers(listing: &Listing, files: &[usize]) -> Result<HashSet<usize>> {
    fn split(name: &str) -> (&str, &str) {
        name.rsplit_once('/').unwrap_or(("", name))
    }
    let write_of = |file: usize| {
        let (folder, name) = split(&listing.names[file]);
        Some((folder, name.split_once("-tid-")?.1.split('-').next()?))
    };
    let folders: HashSet<&str> = files.iter().filter_map(|&file| Some(write_of(file)?.0)).collect();
    let (mut started, mut committed, mut removed) = (HashSet::new(), HashSet::new(), HashSet::new());
    for (file, name) in listing.names.iter().enumerate() {
        let (folder, name) = split(name);
        started.extend(name.strip_prefix(STARTED).map(|id| (folder, id)));
        if let Some(id) = name.strip_prefix(COMMITTED).filter(|_| folders.contains(folder)) {
            committed.insert((folder, id));
            listing.read_log(file, 0, |commit: Commit| {
                removed.extend(commit.removed.into_iter().map(|name| (folder, name)));
                Ok(())
            })?;
        }
    }
    let is_dropped = |&file: &usize| {
        let (folder, name) = split(&listing.names[file]);
        write_of(file).is_some_and(|write| started.contains(&write) && !committed.contains(&write))
            || removed.contains(&(folder, name.to_owned()))
    };
    Ok(files.iter().copied().filter(is_dropped).collect())
}
