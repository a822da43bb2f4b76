//! Reads the files of a zip or a tar in the order in which Spark wrote them.

use std::io::{self, BufReader, Read, Seek};

use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    limits::Budget,
    words,
};
use zip::{ZipArchive, result::ZipError};

use super::{
    Reader,
    codecs::{self, BUFFER_BYTES, Stream},
    files::in_order,
};

const MAX_FILES: usize = 10_000;
const TAR_MAGIC: std::ops::Range<usize> = 257..262;

fn check_count(files: usize) -> Result<()> {
    let most = words::count(MAX_FILES as u64);
    let detail = || Code::LimitExceeded.because(format!("An archive of event logs may have {most} files."));
    if files > MAX_FILES { Err(detail()) } else { Ok(()) }
}

pub fn read_zip(reader: &mut Reader, title: &str, file: impl Read + Seek) -> Result<()> {
    let unreadable = |cause: ZipError| {
        Code::UnreadableFile.because(match cause {
            ZipError::InvalidArchive(fault) if fault.contains("EOCD") => {
                format!("{title} is a zip that is cut off, so its list of files is missing. Download or copy it again.")
            }
            _ => format!("{title} is a zip that cannot be read ({cause})."),
        })
    };
    let mut archive = ZipArchive::new(file).map_err(unreadable)?;
    check_count(archive.len())?;
    let names = (0..archive.len()).map(|index| Ok((archive.by_index_raw(index)?.name()?.into_owned(), index)));
    let names: Vec<(String, usize)> = names.try_collect().map_err(unreadable)?;
    for file in in_order(names.into_iter()) {
        let entry = archive.by_index(file.content).map_err(unreadable)?;
        reader.read_file(Some(&file.name), file.warnings, Box::new(BufReader::with_capacity(BUFFER_BYTES, entry)))?;
    }
    Ok(())
}

pub fn is_tar(stored: Stream) -> bool {
    let mut start = [0; TAR_MAGIC.end];
    codecs::decoded(stored).and_then(|mut plain| plain.read_exact(&mut start)).is_ok() && start[TAR_MAGIC] == *b"ustar"
}

/// Counts the bytes that are skipped too, so that the passes over a tar have a limit.
struct Charged<'a>(Stream<'a>, Budget);

impl Read for Charged<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.0.read(buffer)?;
        self.1.spend(bytes as u64).map_err(io::Error::other)?;
        Ok(bytes)
    }
}

/// A compressed tar can only be read from its start. So one pass lists its files, and there is another whenever the
/// next file of the log lies before the last.
pub fn read_tar<'a>(reader: &mut Reader, title: &str, open: impl Fn() -> Result<Stream<'a>>) -> Result<()> {
    let budget = reader.budget.clone();
    let open = || Ok::<_, Error>(tar::Archive::new(Charged(codecs::decoded(open()?)?, budget.clone())));
    let mut names = Vec::new();
    for (position, entry) in open()?.entries()?.enumerate() {
        check_count(position)?;
        match entry.map_err(io::Error::downcast::<Error>) {
            Ok(entry) if entry.header().entry_type().is_file() => {
                names.push((String::from_utf8_lossy(&entry.path_bytes()).into_owned(), position))
            }
            Ok(_) => {}
            Err(Ok(ours)) => return Err(ours),
            Err(Err(_)) => reader.note_fault(format!("{title} is a tar that is cut off or damaged.")),
        }
    }
    let mut files = in_order(names.into_iter()).into_iter().peekable();
    while files.peek().is_some() {
        let left = files.len();
        let mut archive = open()?;
        for (position, entry) in archive.entries()?.enumerate() {
            let entry = match entry.map_err(io::Error::downcast::<Error>) {
                Ok(entry) => entry,
                Err(Ok(ours)) => return Err(ours),
                Err(Err(_)) => break,
            };
            if let Some(file) = files.next_if(|file| file.content == position) {
                reader.read_file(
                    Some(&file.name),
                    file.warnings,
                    Box::new(BufReader::with_capacity(BUFFER_BYTES, entry)),
                )?;
            }
            if files.peek().is_none_or(|next| next.content < position) {
                break;
            }
        }
        if files.len() == left {
            return Err(Code::UnreadableFile.because(format!("{title} changed while it was read.")));
        }
    }
    Ok(())
}
