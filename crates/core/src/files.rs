//! Local files that the user names: one file, or all of those in a folder.

use std::{
    io,
    path::{Path, PathBuf},
};

use crate::{
    error::{Code, Error, Result},
    words,
};

const MAX_ENTRIES: usize = 100_000;

#[derive(Clone, Debug)]
pub struct InputFile {
    pub path: PathBuf,
    /// Its name within a folder or an upload. A file that comes alone has none.
    pub name: Option<String>,
}

/// A file's name as the subject of a sentence.
pub fn title(name: Option<&str>) -> String {
    name.map_or("The file".into(), |name| words::quoted(&words::one_line(name)))
}

/// Whether Spark, Hadoop or an archiver wrote this file beside the data, and it says nothing about it.
pub fn is_marker_file(path: &str) -> bool {
    let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    ["_SUCCESS", "_metadata", "_common_metadata", ".DS_Store"].contains(&name)
        || name.ends_with(".crc")
        || name.ends_with("_$folder$")
        || path.starts_with("__MACOSX/")
}

pub fn shown(path: &Path) -> String {
    words::one_line(&path.to_string_lossy())
}

pub fn cannot_read(path: &Path, cause: &io::Error) -> Error {
    Code::UnreadableFile.because(format!("cannot read {}: {cause}", shown(path)))
}

pub fn total_bytes(files: &[InputFile]) -> Result<u64> {
    files.iter().map(|file| Ok(file.path.metadata()?.len())).sum()
}

/// The file at `root`, or the files in that folder and below it, in the order of their names.
pub fn list(root: &Path) -> Result<Vec<InputFile>> {
    let mut pending = vec![root.to_owned()];
    let mut files = Vec::new();
    let mut entries_seen = 0;
    while let Some(path) = pending.pop() {
        let unreadable = |cause: io::Error| cannot_read(&path, &cause);
        let metadata = path.metadata().map_err(unreadable)?;
        let name = path.strip_prefix(root).unwrap_or(&path).to_string_lossy().into_owned();
        entries_seen += 1;
        if entries_seen > MAX_ENTRIES {
            return Err(Code::LimitExceeded.because(format!("{} holds too many files", shown(root))));
        }
        if metadata.is_dir() {
            for entry in path.read_dir().map_err(unreadable)? {
                pending.push(entry.map_err(unreadable)?.path());
            }
        } else if name.is_empty() || !is_marker_file(&name) {
            if !metadata.is_file() {
                let detail = format!("{} is not a file; save its content to one first", shown(&path));
                return Err(Code::UnreadableFile.because(detail));
            }
            files.push(InputFile { path, name: Some(name).filter(|name| !name.is_empty()) });
        }
    }
    files.sort_by(|first, second| first.name.cmp(&second.name));
    Ok(files)
}
