//! Text formats: finds how a file is written, and reads it as chunks of untyped cells.

mod decode;
mod delimited;
mod dialect;
mod json;
mod records;

use std::io::Read;

use encoding_rs::Encoding;

use self::{decode::Charset, dialect::Dialect};
use super::{Converted, Part, Provenance, Upload, limits::Budget, options::Format, sniff, types, unreadable};
use crate::error::Result;

const SAMPLE_BYTES: u64 = 1 << 20;
const CHUNK_ROWS: usize = 8192;
const CHUNK_BYTES: usize = 4 << 20;
const CHUNK_CELLS: usize = 1 << 19;

fn chunk_has_room(rows: usize, bytes: usize, columns: usize) -> bool {
    rows < CHUNK_ROWS && bytes < CHUNK_BYTES && rows * columns < CHUNK_CELLS
}

/// An upload's parts as UTF-8, one after the other.
struct Texts<'a> {
    parts: std::slice::Iter<'a, Part>,
    encoding: &'static Encoding,
    budget: Budget,
}

impl<'a> Texts<'a> {
    fn new(upload: &'a Upload, encoding: &'static Encoding) -> Self {
        Self { parts: upload.parts.iter(), encoding, budget: upload.budget() }
    }

    fn next(&mut self) -> Result<Option<(&'a Part, Box<dyn Read>)>> {
        let Some(part) = self.parts.next() else { return Ok(None) };
        Ok(Some((part, Box::new(decode::Decoded::new(sniff::open(part, &self.budget)?, self.encoding, part)))))
    }
}

pub fn convert(upload: &Upload) -> Result<Converted> {
    let charset = Charset::from_start(upload)?;
    match convert_as(upload, &charset) {
        // The start of a file can be plain ASCII, and the first accent come a gigabyte later.
        Err(error) if charset.is_assumed && decode::is_malformed(&error) => {
            convert_as(upload, &Charset::from_whole(upload)?.ok_or(error)?)
        }
        outcome => outcome,
    }
}

fn convert_as(upload: &Upload, charset: &Charset) -> Result<Converted> {
    let texts = || Texts::new(upload, charset.encoding);
    let (part, first) = texts().next()?.ok_or_else(|| unreadable("The upload is empty."))?;
    let sample = sniff::head(first, SAMPLE_BYTES)?;
    let is_whole = (sample.len() as u64) < SAMPLE_BYTES;
    let sample = String::from_utf8_lossy(&sample);
    if sample.trim().is_empty() && is_whole {
        return Err(unreadable(format!("{} holds nothing but blank space.", part.title())));
    }

    let mut source = Provenance {
        compression: sniff::compression(part)?.map(Into::into),
        encoding: Some(charset.encoding.name().to_lowercase()),
        ..Provenance::default()
    };
    let mut warnings: Vec<String> = charset.warning.iter().cloned().collect();
    let typed = match json::format_of(&sample, upload.options.format) {
        Some(format) => {
            source.format = format;
            types::convert(upload, None, &|| Ok(Box::new(json::Objects::new(texts(), upload.limits))))?
        }
        None => {
            let dialect = Dialect::sniff(&sample, is_whole, upload.options, &mut warnings)?;
            source.format = if dialect.delimiter == b'\t' { Format::Tsv } else { Format::Csv };
            source.delimiter = Some(char::from(dialect.delimiter).into());
            (source.header, source.skipped_rows) = (Some(dialect.header), dialect.skip_lines);
            types::convert(upload, Some(dialect.delimiter), &|| {
                Ok(Box::new(delimited::Table::open(texts(), dialect, upload.limits)?))
            })?
        }
    };
    warnings.extend(typed.warnings);
    Ok(Converted { source: Provenance { null_markers: typed.source.null_markers, ..source }, warnings, ..typed })
}
