//! Converts uploaded files to Parquet, once.
//!
//! ```text
//! unpack ─ folder ─ sniff ─┬─ decompress ─ decode ─ delimited or JSON cells ─ types ─┬─ shape ─ Parquet
//!                          ├─ xlsx, or a pasted table ─ as delimited text ───────────┤
//!                          └─ Parquet, ORC, Avro, Arrow IPC ─────────────────────────┘
//! ```
//!
//! A registered folder is read by the same rules and readers. All of it streams, and all of it blocks.

mod archive;
mod blob;
mod cells;
mod codecs;
mod columnar;
pub mod folder;
#[cfg(test)]
mod fuzz;
mod names;
pub mod options;
mod shape;
pub mod sniff;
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
use unskew_core::{
    error::{Code, Error, Result},
    files::{self, InputFile},
    limits::{Budget, Limits},
    words::quoted,
};
use utoipa::ToSchema;

pub use self::{
    blob::Blob,
    columnar::{ColumnarFile, DeletedRows, Opening, Schemas, Share, pieces},
    shape::Shape,
};
use self::{
    folder::{Layout, Listing},
    options::{Format, Options},
};
use crate::data::{types::MAX_DEPTH, written_file::WrittenFile};

pub const MAX_PARTS: usize = 10_000;

/// One uploaded file.
#[derive(Clone, Debug)]
pub struct Part {
    pub path: PathBuf,
    /// As it was sent, unless it is alone and in no folder.
    pub name: Option<String>,
    /// Those of its partition folders.
    folder_values: Vec<Option<String>>,
    deleted_rows: Option<DeletedRows>,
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
    /// `backslash`, if that escaped something.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub escape: Option<String>,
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
    /// The version of a Delta table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub version: Option<u64>,
    /// Files in the folder that their writer never committed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uncommitted_files: Option<usize>,
}

impl Provenance {
    pub fn with_layout(self, layout: &Layout) -> Self {
        let version = layout.delta.as_ref().map(|snapshot| snapshot.version);
        Self { version, uncommitted_files: Some(layout.uncommitted).filter(|&count| count > 0), ..self }
    }
}

pub struct Converted {
    pub schema: SchemaRef,
    pub files: Vec<WrittenFile>,
    pub source: Provenance,
    pub warnings: Vec<String>,
}

/// One upload's conversion.
pub struct Upload<'a> {
    parts: Vec<Part>,
    layout: &'a Layout,
    options: &'a Options,
    limits: Limits,
    sent_bytes: u64,
    /// Where the Parquet files go. It is also scratch space.
    folder: &'a Path,
}

pub fn unreadable(detail: impl Into<String>) -> Error {
    Code::UnreadableFile.because(detail)
}

fn too_deep(title: &str) -> Error {
    Code::LimitExceeded
        .because(format!("{title} has a column that nests more than {MAX_DEPTH} deep, which is the limit."))
}

impl From<InputFile> for Part {
    fn from(file: InputFile) -> Self {
        Self::new(file.path, file.name)
    }
}

impl From<Part> for InputFile {
    fn from(part: Part) -> Self {
        Self { path: part.path, name: part.name }
    }
}

impl Part {
    pub fn new(path: PathBuf, name: Option<String>) -> Self {
        Self { path, name, folder_values: Vec::new(), deleted_rows: None }
    }

    /// `line 7`, or `line 7 of part-1.csv`.
    fn line(&self, line: u64) -> String {
        match &self.name {
            Some(name) => format!("line {line} of {}", quoted(name)),
            None => format!("line {line}"),
        }
    }

    /// The subject of a sentence.
    pub fn title(&self) -> String {
        files::title(self.name.as_deref())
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
    guarded(|| convert_folder(parts, options, limits, folder))
}

fn convert_folder(parts: Vec<Part>, options: &Options, limits: Limits, folder: &Path) -> Result<Converted> {
    let size = |part: &Part| Ok(part.path.metadata()?.len());
    let sent_bytes = parts.iter().map(size).sum::<Result<u64>>()?;
    let sent = Upload { parts, layout: &Layout::default(), options, limits, sent_bytes, folder };
    let parts = archive::unpack(&sent)?;
    let mut names =
        folder::below_root(&parts.iter().map(|part| part.name.as_deref().unwrap_or("")).collect::<Vec<_>>());
    // An empty file holds no rows, wherever it lies.
    let mut kept = Vec::new();
    for (part, name) in parts.into_iter().zip(std::mem::take(&mut names)) {
        if size(&part)? > 0 || folder::is_record(&name) {
            kept.push(part);
            names.push(name);
        }
    }
    let paths: Vec<PathBuf> = kept.iter().map(|part| part.path.clone()).collect();
    let sizes = kept.iter().map(size).collect::<Result<_>>()?;
    let open = Box::new(move |file: usize| Blob::local(&paths[file]));
    let layout = Listing { names, sizes, open, limits }.lay_out(options)?;
    let parts = layout.files.iter().map(|file| Part {
        folder_values: file.folder_values.clone(),
        deleted_rows: file.deleted_rows.clone(),
        ..kept[file.index].clone()
    });
    let upload = Upload { parts: parts.collect(), layout: &layout, ..sent };
    let mut converted = if layout.delta.is_some() {
        let converted = columnar::convert(&upload, Format::Parquet)?;
        Converted { source: Provenance { files: upload.parts.len(), ..converted.source }, ..converted }
    } else {
        convert_parts(upload)?
    };
    converted.source = converted.source.with_layout(&layout);
    converted.warnings.splice(0..0, layout.warnings);
    Ok(converted)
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
        if let Some(skipped) = upload.layout.warnings.first() {
            return Err(unreadable(format!("The upload has no data file. {skipped}")));
        }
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
        sniff::Content::Columnar(format) => columnar::convert(&upload, format),
        sniff::Content::Xlsx => xlsx::convert(&upload),
    }?;
    converted.source.files = found.len();
    Ok(converted)
}
