//! Finds a log's files among what was sent, and reads them in the order that they were written.

use std::{
    fs::File,
    io::{self, BufReader, Read},
};

use itertools::Itertools;
use unskew_core::{
    error::{Code, Result},
    files::{InputFile, title},
    words::{self, quoted},
};
use zip::ZipArchive;

use super::codecs::Stream;

const MAX_FILES: usize = 10_000;
const BUFFER_BYTES: usize = 256 << 10;

/// Tells how many bytes each read of a file gave.
struct Watched<'a> {
    file: File,
    progress: &'a dyn Fn(u64) -> Result<()>,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.file.read(buffer)?;
        (self.progress)(bytes as u64).map_err(io::Error::other)?;
        Ok(bytes)
    }
}

impl io::Seek for Watched<'_> {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        self.file.seek(to)
    }
}

fn base(name: &str) -> &str {
    name.rsplit(['/', '\\']).next().unwrap_or(name)
}

/// Whether a file is a checksum, a status marker, or something that an archiver added.
fn is_beside_the_log(name: &str) -> bool {
    name.ends_with('/')
        || name.contains("__MACOSX")
        || [".", "appstatus_", "_started_", "_committed_"].iter().any(|prefix| base(name).starts_with(prefix))
}

/// Numbers count as numbers, so `events_10` follows `events_9`. Databricks's newest file has no date.
fn order(name: &str) -> Vec<(String, u128)> {
    let name = if base(name) == "eventlog" { format!("{name}~") } else { name.into() };
    let runs = name.chars().chunk_by(char::is_ascii_digit);
    let run = |run: String| run.parse().map_or((run, 0), |number| (String::new(), number));
    runs.into_iter().map(|(_, letters)| run(letters.collect())).collect()
}

fn in_order<T>(files: impl Iterator<Item = (String, T)>, warnings: &mut Vec<String>) -> Vec<(String, T)> {
    let files = files.filter(|(name, _)| !is_beside_the_log(name)).sorted_by_cached_key(|(name, _)| order(name));
    let files = files.collect_vec();
    let rolled = |name: &str| base(name).strip_prefix("events_")?.split('_').next()?.parse::<u64>().ok();
    let mut numbers = files.iter().filter_map(|(name, _)| rolled(name)).tuple_windows();
    if let Some((before, _)) = numbers.find(|(before, after)| after.saturating_sub(*before) > 1) {
        warnings.push(format!("The log's file number {} is missing, so stages may lack tasks.", before + 1));
    }
    files
}

/// Calls `read` with each file's title and stored bytes, and returns the warnings.
pub fn each(
    parts: &[InputFile],
    progress: &dyn Fn(u64) -> Result<()>,
    mut read: impl FnMut(&str, Stream) -> Result<()>,
) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let named = parts.iter().map(|part| (part.name.clone().unwrap_or_default(), part));
    for (_, part) in in_order(named, &mut warnings) {
        let mut start = Vec::new();
        File::open(&part.path)?.take(4).read_to_end(&mut start)?;
        let file = BufReader::with_capacity(BUFFER_BYTES, Watched { file: File::open(&part.path)?, progress });
        if start != b"PK\x03\x04" {
            read(&title(part.name.as_deref()), Box::new(file))?;
            continue;
        }
        let unreadable = |cause| {
            Code::UnreadableFile
                .because(format!("{} is a zip that cannot be read ({cause}).", title(part.name.as_deref())))
        };
        let mut archive = ZipArchive::new(file).map_err(unreadable)?;
        if archive.len() > MAX_FILES {
            let most = words::count(MAX_FILES as u64);
            return Err(Code::LimitExceeded.because(format!("An event log's zip may have {most} files.")));
        }
        let names = (0..archive.len()).map(|index| Ok((archive.by_index_raw(index)?.name()?.into_owned(), index)));
        let names: Vec<(String, usize)> = names.try_collect().map_err(unreadable)?;
        for (name, index) in in_order(names.into_iter(), &mut warnings) {
            let entry = archive.by_index(index).map_err(unreadable)?;
            read(&quoted(&name), Box::new(BufReader::with_capacity(BUFFER_BYTES, entry)))?;
        }
    }
    Ok(warnings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sorted(names: &[&str]) -> (Vec<String>, Vec<String>) {
        let mut warnings = Vec::new();
        let files = in_order(names.iter().map(|&name| (name.to_owned(), ())), &mut warnings);
        (files.into_iter().map(|(name, ())| name).collect(), warnings)
    }

    #[test]
    fn files_come_oldest_first() {
        let (rolled, warnings) = sorted(&["a/events_10_x.zstd", "a/appstatus_x", "a/events_9_x.zstd", "a/.e.crc"]);
        assert_eq!((rolled, warnings.len()), (vec!["a/events_9_x.zstd".into(), "a/events_10_x.zstd".into()], 0));
        let dated = ["eventlog-2024-03-01--09-30.gz", "eventlog-2024-03-01--10-00.gz", "eventlog"];
        assert_eq!(sorted(&[dated[2], dated[1], dated[0]]).0, dated);
        assert!(sorted(&["events_1_x", "events_3_x"]).1[0].contains("number 2 is missing"));
    }
}
