//! Text formats: finds how a file is written, and reads it as chunks of untyped cells.

mod decode;
mod delimited;
mod dialect;
mod json;
mod pasted;
mod quoting;
mod records;
mod trials;

use std::io::Read;

use encoding_rs::Encoding;
use unskew_core::{error::Result, limits::Budget};

use self::decode::Charset;
use super::{
    Converted, Part, Provenance, Upload,
    codecs::{self, Codec},
    sniff, types, unreadable,
};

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
        Ok(Some((part, Box::new(decode::Decoded::new(codecs::open(part, &self.budget)?, self.encoding, part)))))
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

/// The start of a part.
struct Sample {
    text: String,
    is_whole: bool,
}

impl Sample {
    fn of(input: Box<dyn Read>) -> Result<Self> {
        let bytes = sniff::head(input, SAMPLE_BYTES)?;
        Ok(Self { is_whole: (bytes.len() as u64) < SAMPLE_BYTES, text: String::from_utf8_lossy(&bytes).into_owned() })
    }
}

fn convert_as(upload: &Upload, charset: &Charset) -> Result<Converted> {
    let texts = || Texts::new(upload, charset.encoding);
    let mut starts = texts();
    let (part, first) = starts.next()?.ok_or_else(|| unreadable("The upload is empty."))?;
    let sample = Sample::of(first)?;
    if sample.text.trim().is_empty() && sample.is_whole {
        return Err(unreadable(format!("{} holds nothing but blank space.", part.title())));
    }
    let options = upload.options;
    let mut converted = match json::format_of(&sample.text, options.format) {
        Some(format) => {
            let typed = types::convert(upload, None, &|| Ok(Box::new(json::Objects::new(texts(), upload.limits))))?;
            Converted { source: Provenance { format, ..typed.source }, ..typed }
        }
        None if options.format.is_none() && options.delimiter.is_none() && pasted::is_one(&sample.text) => {
            pasted::convert(upload, texts())?
        }
        None => {
            let second = starts.next()?.map(|(_, second)| Sample::of(second)).transpose()?;
            trials::convert(upload, &texts, &sample, second.as_ref())?
        }
    };
    converted.source.compression = Codec::of(part)?.map(|codec| codec.name().into());
    converted.source.encoding = Some(charset.encoding.name().to_lowercase());
    converted.warnings.splice(0..0, charset.warning.clone());
    Ok(converted)
}
