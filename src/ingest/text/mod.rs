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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CellKind {
    #[default]
    Null,
    Bare,
    /// In CSV. It may still be a number, as some programs quote everything.
    Quoted,
    /// A JSON string, which is never a number.
    Text,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Cell {
    start: u32,
    end: u32,
    kind: CellKind,
}

/// Some thousand rows of one part.
pub struct Chunk<'a> {
    pub part: &'a Part,
    text: String,
    columns: Vec<Vec<Cell>>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}

impl Chunk<'_> {
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// A column that first appears in a later chunk is null here.
    pub fn column(&self, index: usize) -> impl Iterator<Item = (&str, CellKind)> {
        let cells = self.columns.get(index).map_or(&[][..], Vec::as_slice);
        let own = cells.iter().map(|cell| (&self.text[cell.start as usize..cell.end as usize], cell.kind));
        own.chain(std::iter::repeat_n(("", CellKind::Null), self.lines.len() - cells.len()))
    }
}

fn chunk_has_room(rows: usize, bytes: usize, columns: usize) -> bool {
    rows < CHUNK_ROWS && bytes < CHUNK_BYTES && rows * columns < CHUNK_CELLS
}

/// One pass over an upload's rows.
pub trait Rows<'a> {
    fn next_chunk(&mut self) -> Result<Option<Chunk<'a>>>;
    /// As written in the file. In JSON they grow as rows are read.
    fn names(&self) -> &[String];
    /// Complete once all rows are read.
    fn warnings(&self) -> Vec<String>;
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
