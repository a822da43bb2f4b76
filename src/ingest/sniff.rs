//! Tells a file's format from its first bytes, and opens compressed text.

use std::{
    fs::File,
    io::{self, BufReader, Read},
};

use super::{Part, Upload, limits::Budget, options::Format, unreadable};
use crate::error::Result;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Text,
    Parquet,
    Arrow,
    Xlsx,
}

const UNSUPPORTED: &[(&[u8], &str)] = &[
    (b"\xD0\xCF\x11\xE0", "an old or password-protected Excel file; save it as plain xlsx or CSV"),
    (b"Obj\x01", "Avro; write it as Parquet"),
    (b"ORC\x0a", "ORC; write it as Parquet"),
    (b"ORC\x11", "ORC; write it as Parquet"),
    (b"\xFD7zXZ", "compressed with xz; use gzip or zstd"),
    (b"BZh91AY", "compressed with bzip2; use gzip or zstd"),
    (b"%PDF-", "a PDF; export the table as CSV"),
    (b"SQLite format 3\0", "an SQLite database; export the table as CSV"),
    (b"PARE\x15", "encrypted Parquet; write it without encryption"),
    (b"\xFF\xFE\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "in UTF-32; save it as UTF-8"),
];

/// Whether Spark or Hadoop wrote this file beside the data.
pub fn is_marker_file(path: &str) -> bool {
    let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    let markers = ["_SUCCESS", "_metadata", "_common_metadata", "_committed_", "_started_", ".DS_Store"];
    name.ends_with(".crc")
        || name.ends_with("_$folder$")
        || markers.iter().any(|marker| name == *marker || (marker.ends_with('_') && name.starts_with(marker)))
}

pub fn head(reader: impl Read, bytes: u64) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(bytes).read_to_end(&mut head)?;
    Ok(head)
}

pub fn compression(part: &Part) -> Result<Option<&'static str>> {
    Ok(match head(File::open(&part.path)?, 4)?.as_slice() {
        [0x1f, 0x8b, ..] => Some("gzip"),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Some("zstd"),
        _ => None,
    })
}

/// `None` for a file with nothing in it.
pub fn content(part: &Part, upload: &Upload) -> Result<Option<Content>> {
    let start = head(open(part, &upload.budget())?, 16)?;
    if let Some((_, what)) = UNSUPPORTED.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(unreadable(format!("{} is {what}.", part.title())));
    }
    let content = match (upload.options.format, start.as_slice()) {
        (_, []) => return Ok(None),
        // A CSV may start with a column PAR1; Parquet goes on with a byte that is not text.
        (Some(Format::Parquet), _) | (None, [b'P', b'A', b'R', b'1', 0x15 | 0x19 | 0x26 | 0, ..]) => Content::Parquet,
        (Some(Format::Arrow), _)
        | (None, [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..]) => Content::Arrow,
        (Some(Format::Xlsx), _) | (None, [b'P', b'K', 3, 4, ..]) => Content::Xlsx,
        _ => Content::Text,
    };
    match compression(part)? {
        Some(name) if content != Content::Text => Err(unreadable(format!(
            "{} is a binary format inside {name}. Decompress it first; only text formats may be compressed.",
            part.title()
        ))),
        _ => Ok(Some(content)),
    }
}

/// The part's bytes, decompressed.
pub fn open(part: &Part, budget: &Budget) -> Result<Box<dyn Read>> {
    let file = File::open(&part.path)?;
    let Some(name) = compression(part)? else { return Ok(Box::new(file)) };
    let inner: Box<dyn Read> = match name {
        "gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(1 << 16, file))),
        _ => Box::new(zstd::Decoder::new(file)?),
    };
    Ok(Box::new(Decompressed { inner, name, title: part.title(), budget: budget.clone() }))
}

struct Decompressed {
    inner: Box<dyn Read>,
    name: &'static str,
    title: String,
    budget: Budget,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error: io::Error| {
            unreadable(format!(
                "{} is cut off or damaged: its {} stream does not decompress ({error}).",
                self.title, self.name
            ))
        };
        let read =
            self.inner.read(buffer).map_err(damaged).and_then(|count| self.budget.spend(count as u64).map(|()| count));
        read.map_err(io::Error::other)
    }
}
