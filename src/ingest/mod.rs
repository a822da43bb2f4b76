//! Converts uploaded files to Parquet, once.
//!
//! ```text
//! bytes ─ sniff ─┬─ decompress ─ decode ─ delimited or JSON cells ─ types ─┬─ Parquet
//!                ├─ xlsx ─ as delimited text ──────────────────────────────┤
//!                └─ Parquet, Arrow IPC ────────────────────────────────────┘
//! ```
//!
//! All of it streams, and all of it blocks.

mod cells;
mod columnar;
#[cfg(test)]
mod fuzz;
mod limits;
mod names;
pub mod options;
mod sniff;
mod text;
mod types;
mod writer;
mod xlsx;

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use self::options::{Format, Options};
pub use self::{
    columnar::{ParquetFile, plain_type},
    limits::{Budget, Limits},
    sniff::is_marker_file,
};
use crate::{
    error::{Code, Error, Result},
    native::engine::operators::write::WrittenFile,
    words::quoted,
};

/// One uploaded file.
#[derive(Clone, Debug)]
pub struct Part {
    pub path: PathBuf,
    /// Set when the upload has several, for messages.
    pub name: Option<String>,
}

/// How the file was read.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[schema(as = Source)]
pub struct Provenance {
    pub format: Format,
    pub files: usize,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compression: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub encoding: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub header: Option<bool>,
    /// Lines above the header.
    #[serde(default)]
    pub skipped_rows: usize,
    /// The texts that were read as null in some column, beside the empty field.
    #[serde(default)]
    pub null_markers: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
    /// Where the files of a registered dataset are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
}

pub struct Converted {
    pub schema: SchemaRef,
    pub files: Vec<WrittenFile>,
    pub source: Provenance,
    pub warnings: Vec<String>,
}

/// One upload's conversion.
struct Upload<'a> {
    parts: Vec<Part>,
    options: &'a Options,
    limits: Limits,
    sent_bytes: u64,
    /// Where the Parquet files go. It is also scratch space.
    folder: &'a Path,
}

fn unreadable(detail: impl Into<String>) -> Error {
    Code::UnreadableFile.because(detail)
}

impl Part {
    /// `line 7`, or `line 7 of part-1.csv`.
    fn line(&self, line: u64) -> String {
        match &self.name {
            Some(name) => format!("line {line} of {}", quoted(name)),
            None => format!("line {line}"),
        }
    }

    /// The subject of a sentence.
    pub fn title(&self) -> String {
        self.name.as_deref().map_or("The file".into(), quoted)
    }
}

impl Upload<'_> {
    /// For one pass over the parts.
    fn budget(&self) -> Budget {
        Budget::new(self.limits, self.sent_bytes)
    }
}

/// The readers of binary formats trust offsets in the file, and can panic on a damaged one.
pub fn guarded<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(read))
        .unwrap_or_else(|_| Err(unreadable("The file is damaged: its own offsets or lengths do not add up.")))
}

/// Writes the rows of `parts` to files in `folder`, and syncs them.
pub fn convert(parts: Vec<Part>, options: &Options, limits: Limits, folder: &Path) -> Result<Converted> {
    let sent_bytes = parts.iter().map(|part| Ok(part.path.metadata()?.len())).sum::<Result<u64>>()?;
    guarded(|| convert_parts(Upload { parts, options, limits, sent_bytes, folder }))
}

fn convert_parts(mut upload: Upload) -> Result<Converted> {
    let mut found = Vec::new();
    for part in std::mem::take(&mut upload.parts) {
        if let Some(content) = sniff::content(&part, &upload)? {
            found.push(content);
            upload.parts.push(part);
        }
    }
    let Some(&content) = found.first() else {
        return Err(unreadable(
            "The upload is empty. Send the file as the body (curl --data-binary @FILE) or as the multipart field `file`.",
        ));
    };
    if let Some(other) = found.iter().position(|other| *other != content) {
        return Err(unreadable(format!(
            "{} and {} are in different formats, so they are not parts of one dataset.",
            upload.parts[0].title(),
            upload.parts[other].title()
        )));
    }
    let mut converted = match content {
        sniff::Content::Text => text::convert(&upload),
        sniff::Content::Parquet => columnar::convert(&upload, Format::Parquet),
        sniff::Content::Arrow => columnar::convert(&upload, Format::Arrow),
        sniff::Content::Xlsx => xlsx::convert(&upload),
    }?;
    converted.source.files = found.len();
    Ok(converted)
}
