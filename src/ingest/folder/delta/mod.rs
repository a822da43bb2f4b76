//! A Delta table at one version: the files that its log has added and not removed, and their deleted rows.
//!
//! Whatever else in the log would change the rows of those files is refused by name.

mod actions;
mod engine;
mod log;
mod schema;

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{DataType, Field, SchemaRef},
    common::ScalarValue,
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    words::{count, quoted},
};

use self::{
    actions::{Metadata, Protocol},
    engine::FolderEngine,
    log::LiveFile,
};
use super::{DataFile, Layout, Listing};
use crate::ingest::unreadable;

/// Those that change nothing unless they are used, which is checked where it shows.
const KNOWN_FEATURES: [&str; 11] = [
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
    "variantShredding",
    "variantShredding-preview",
];

#[derive(Clone)]
pub struct Snapshot {
    pub version: u64,
    pub schema: SchemaRef,
    /// The same columns, under the names that they have in the files.
    pub stored: SchemaRef,
}

fn unsupported(what: impl std::fmt::Display) -> Error {
    unreadable(format!(
        "The Delta table {what}, which unskew does not read. Run the job on your Spark instead (the engine `spark`)."
    ))
}

fn check(protocol: &Protocol) -> Result<()> {
    if protocol.min_reader_version > 3 {
        return Err(unsupported(format_args!("needs reader version {}", protocol.min_reader_version)));
    }
    match protocol.reader_features.iter().flatten().find(|feature| !KNOWN_FEATURES.contains(&feature.as_str())) {
        Some(feature) => Err(unsupported(format_args!("has the feature {}", quoted(feature)))),
        None => Ok(()),
    }
}

/// Whether the files' columns have other names than the table's. The setting counts only if the protocol enables it.
fn has_mapped_columns(protocol: &Protocol, metadata: &Metadata) -> Result<bool> {
    let is_enabled = protocol.min_reader_version == 2
        || protocol.reader_features.iter().flatten().any(|feature| feature == "columnMapping");
    match metadata.configuration.get("delta.columnMapping.mode").and_then(Option::as_deref).filter(|_| is_enabled) {
        None | Some("none") => Ok(false),
        Some("name") => Ok(true),
        Some(mode) => Err(unsupported(format_args!("has column mapping by {}", quoted(mode)))),
    }
}

/// Java writes a small decimal with an exponent, as in `0E-18` or `1.5E-7`, and Arrow's cast does not read that.
fn without_exponent(decimal: &str) -> Option<String> {
    let (mantissa, exponent) = decimal.split_once(['E', 'e'])?;
    let (sign, mantissa) = mantissa.strip_prefix('-').map_or(("", mantissa), |unsigned| ("-", unsigned));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exponent: i8 = exponent.parse().ok()?;
    let zeros = "0".repeat(exponent.unsigned_abs().into());
    let digits = format!("{zeros}{whole}{fraction}{zeros}");
    let (whole, fraction) =
        digits.split_at_checked((zeros.len() + whole.len()).checked_add_signed(exponent.into())?)?;
    Some(format!("{sign}0{}.{}0", whole.trim_start_matches('0'), fraction.trim_end_matches('0')))
}

fn partition_value(file: &LiveFile, column: &Field) -> Result<Option<String>> {
    let in_any_case = || file.partition_values.iter().find(|(name, _)| name.eq_ignore_ascii_case(column.name()));
    let text = file.partition_values.get(column.name()).or_else(|| Some(in_any_case()?.1));
    let Some(text) = text.filter(|text| !text.is_empty()) else { return Ok(None) };
    let is_decimal = matches!(column.data_type(), DataType::Decimal128(..));
    let text = without_exponent(text).filter(|_| is_decimal).unwrap_or_else(|| text.clone());
    match ScalarValue::from(text.as_str()).cast_to(column.data_type()) {
        Ok(_) => Ok(Some(text)),
        Err(cause) => Err(unreadable(format!("{} has a bad partition value ({cause}).", quoted(&file.name)))),
    }
}

/// The file's index in the listing, if it is there and is the one that the log describes.
fn find(file: &LiveFile, listing: &Listing, engine: &FolderEngine, version: u64) -> Result<usize> {
    if file.name.starts_with('/') || file.name.split('/').next().is_some_and(|scheme| scheme.ends_with(':')) {
        return Err(unsupported("has files outside its folder, as a shallow clone does"));
    }
    let name = quoted(&file.name);
    let index = *engine.by_name.get(&file.name).ok_or_else(|| {
        unreadable(format!(
            "Version {version} of the Delta table needs {name}, which is gone. It may have been vacuumed."
        ))
    })?;
    match file.size {
        Some(logged) if logged != listing.sizes[index] => Err(unreadable(format!(
            "The Delta table is damaged: {name} has {} bytes, and the log says {}. Another file has taken its place.",
            count(listing.sizes[index]),
            count(logged)
        ))),
        _ => Ok(index),
    }
}

pub fn lay_out(listing: &Arc<Listing>, wanted: Option<u64>) -> Result<Layout> {
    let engine = FolderEngine::new(listing);
    let replayed = log::snapshot(listing, &engine, wanted)?;
    let protocol = engine.findings().protocols.pop_last();
    let metadata = engine.findings().metadata.pop_last();
    let ((_, protocol), (_, metadata)) = protocol
        .zip(metadata)
        .ok_or_else(|| unreadable("The Delta log is damaged: it gives no protocol or no schema."))?;
    check(&protocol)?;
    let is_mapped = has_mapped_columns(&protocol, &metadata)?;
    let parse = |is_stored| schema::parse(&metadata.schema_string, is_stored, listing.limits);
    let snapshot = Snapshot { version: replayed.version(), schema: parse(false)?, stored: parse(is_mapped)? };
    let position = |name: &String| {
        let found = snapshot.schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| unreadable(format!("The Delta log is damaged: there is no column {}.", quoted(name))))
    };
    let in_folders: Vec<usize> = metadata.partition_columns.iter().map(position).try_collect()?;

    let data_file = |file: LiveFile| {
        let index = find(&file, listing, &engine, snapshot.version)?;
        if !in_folders.is_empty() && engine.findings().without_partition_values.contains(&file.name) {
            let name = quoted(&file.name);
            return Err(unreadable(format!("The Delta log is damaged: it adds {name} with no `partitionValues`.")));
        }
        let values = in_folders.iter().map(|&column| partition_value(&file, snapshot.stored.field(column)));
        Ok(DataFile { index, folder_values: values.try_collect()?, deleted_rows: file.deleted_rows })
    };
    let files = log::live_files(&engine, replayed)?.into_iter().map(data_file).try_collect()?;
    let columns = in_folders.iter().map(|&column| snapshot.schema.field(column).clone()).collect();
    Ok(Layout { files, columns, delta: Some(snapshot), ..Layout::default() })
}
