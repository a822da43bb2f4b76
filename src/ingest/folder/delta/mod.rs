//! A Delta table at one version: the files that its log has added and not removed.
//!
//! Whatever in the log would change the rows of those files is refused by name.

mod log;
mod schema;

use std::collections::HashMap;

use datafusion::{arrow::datatypes::SchemaRef, common::ScalarValue};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    words::quoted,
};

use self::log::{Add, Protocol};
use super::{Layout, Listing, unescaped};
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
        "The Delta table {what}, which unskew does not read. Run the job on it with `engine: \"spark\"`."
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

pub fn lay_out(listing: &Listing, version: Option<u64>) -> Result<Layout> {
    let state = log::replay(listing, version)?;
    let (protocol, metadata) = (state.protocol.zip(state.metadata))
        .ok_or_else(|| unreadable("The Delta log is damaged: it gives no protocol or no schema."))?;
    check(&protocol)?;
    let is_mapped = match metadata.configuration.get("delta.columnMapping.mode").and_then(Option::as_deref) {
        None | Some("none") => false,
        Some("name") => true,
        Some(mode) => return Err(unsupported(format_args!("has column mapping by {}", quoted(mode)))),
    };
    let parse = |is_stored| schema::parse(&metadata.schema_string, is_stored, listing.limits);
    let snapshot = Snapshot { version: state.version, schema: parse(false)?, stored: parse(is_mapped)? };
    let position = |name: &String| {
        let found = snapshot.schema.fields().iter().position(|field| field.name().eq_ignore_ascii_case(name));
        found.ok_or_else(|| unreadable(format!("The Delta log is damaged: there is no column {}.", quoted(name))))
    };
    let in_folders: Vec<usize> = metadata.partition_columns.iter().map(position).try_collect()?;

    let by_name: HashMap<&str, usize> = listing.names.iter().map(String::as_str).zip(0..).collect();
    let file = |(_, add): (u64, Add)| {
        let name = unescaped(&add.path);
        if add.deletion_vector.is_some() {
            return Err(unsupported(format_args!(
                "has deletion vectors (REORG TABLE … APPLY (PURGE) removes them), as on {}",
                quoted(&name)
            )));
        }
        if name.starts_with('/') || name.split('/').next().is_some_and(|scheme| scheme.ends_with(':')) {
            return Err(unsupported("has files outside its folder, as a shallow clone does"));
        }
        let file = by_name.get(name.as_str()).ok_or_else(|| {
            let (version, name) = (snapshot.version, quoted(&name));
            unreadable(format!(
                "Version {version} of the Delta table needs {name}, which is gone. It may have been vacuumed."
            ))
        })?;
        let value = |&column: &usize| {
            let field = snapshot.stored.field(column);
            let text = add.partition_values.get(field.name()).cloned().flatten().filter(|text| !text.is_empty());
            let fits = ScalarValue::Utf8(text.clone()).cast_to(field.data_type());
            fits.map(|_| text)
                .map_err(|cause| unreadable(format!("{} has a bad partition value ({cause}).", quoted(&name))))
        };
        Ok((*file, in_folders.iter().map(value).try_collect()?))
    };
    let files = state.files.into_values().map(file).try_collect()?;
    let columns = in_folders.iter().map(|&column| snapshot.schema.field(column).clone()).collect();
    Ok(Layout { files, columns, delta: Some(snapshot), ..Layout::default() })
}
