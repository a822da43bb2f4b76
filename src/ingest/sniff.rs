//! Tells a file's format from its content.

use std::io::Read;

use unskew_core::error::Result;

use super::{
    Blob, Part, Upload,
    codecs::{self, Codec},
    options::Format,
    unreadable,
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Text,
    Columnar(Format),
    Xlsx,
}

const UNSUPPORTED: &[(&[u8], &str)] = &[
    (b"\xD0\xCF\x11\xE0", "an old or password-protected Excel file; save it as plain xlsx or CSV"),
    (b"SEQ\x06", "a Hadoop SequenceFile; write it as Parquet or ORC"),
    (b"RCF\x01", "a Hive RCFile; write it as Parquet or ORC"),
    (b"\x89LZO\0", "compressed with lzop; use gzip or zstd"),
    (b"%PDF-", "a PDF; export the table as CSV"),
    (b"SQLite format 3\0", "an SQLite database; export the table as CSV"),
    (b"PARE\x15", "encrypted Parquet; write it without encryption"),
    (b"\xFF\xFE\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "in UTF-32; save it as UTF-8"),
];

pub fn head(reader: impl Read, bytes: u64) -> Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(bytes).read_to_end(&mut head)?;
    Ok(head)
}

/// The binary format of a file that starts so.
pub fn columnar(start: &[u8], blob: &Blob) -> Result<Option<Format>> {
    Ok(match start {
        // A CSV may start with a column PAR1 or ORC; the real ones go on with bytes that are not text.
        [b'P', b'A', b'R', b'1', 0x15 | 0x19 | 0x26 | 0, ..] => Some(Format::Parquet),
        [b'O', b'R', b'C', rest @ ..]
            if rest.iter().any(|byte| matches!(byte, 0 | 2..=8)) || blob.tail(5)?.starts_with(b"\x03ORC") =>
        {
            Some(Format::Orc)
        }
        [b'O', b'b', b'j', 1, ..] => Some(Format::Avro),
        [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] | [0xff, 0xff, 0xff, 0xff, ..] => Some(Format::Arrow),
        _ => None,
    })
}

/// `None` for a file with nothing in it.
pub fn content(part: &Part, upload: &Upload) -> Result<Option<Content>> {
    let start = head(codecs::open(part, &upload.budget())?, 16)?;
    if let Some((_, what)) = UNSUPPORTED.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(unreadable(format!("{} is {what}.", part.title())));
    }
    let content = match (upload.options.format, start.as_slice()) {
        (_, []) => return Ok(None),
        (Some(format @ (Format::Parquet | Format::Arrow | Format::Orc | Format::Avro)), _) => Content::Columnar(format),
        (Some(Format::Xlsx), _) | (None, [b'P', b'K', 3, 4, ..]) => Content::Xlsx,
        (None, _) => columnar(&start, &Blob::local(&part.path)?)?.map_or(Content::Text, Content::Columnar),
        _ => Content::Text,
    };
    match Codec::of(part)? {
        Some(codec) if content != Content::Text => Err(unreadable(format!(
            "{} is a binary format inside {}. Decompress it first; only text and tar may be compressed.",
            part.title(),
            codec.name()
        ))),
        _ => Ok(Some(content)),
    }
}
