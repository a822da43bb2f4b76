//! Replays a Delta log: its last whole checkpoint, and the commits after that.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{DataType, Field, Schema},
    json::{WriterBuilder, writer::LineDelimited},
};
use itertools::Itertools;
use serde::{Deserialize, de::IgnoredAny};
use unskew_core::{
    error::{Code, Error, Result},
    words::quoted,
};

use super::unsupported;
use crate::ingest::{
    ColumnarFile, Opening, Share,
    folder::{DELTA_LOG, Listing, unescaped},
    options::Format,
    shape::conform,
    unreadable,
};

/// What a checkpoint is read for. Its statistics can be most of it, and have the table's own types.
const MEMBERS: [&str; 8] = [
    "path",
    "partitionValues",
    "deletionVector",
    "schemaString",
    "partitionColumns",
    "configuration",
    "minReaderVersion",
    "readerFeatures",
];
/// What a file takes in memory beside its path and partition values.
const FILE_OVERHEAD: u64 = 256;

type Texts = HashMap<String, Option<String>>;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Add {
    pub path: String,
    #[serde(default)]
    pub partition_values: Texts,
    pub deletion_vector: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct Remove {
    path: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Metadata {
    pub schema_string: String,
    #[serde(default)]
    pub partition_columns: Vec<String>,
    #[serde(default)]
    pub configuration: Texts,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Protocol {
    pub min_reader_version: u32,
    pub reader_features: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Action {
    add: Option<Add>,
    remove: Option<Remove>,
    meta_data: Option<Metadata>,
    protocol: Option<Protocol>,
    sidecar: Option<IgnoredAny>,
}

#[derive(Default)]
pub struct State {
    pub version: u64,
    pub protocol: Option<Protocol>,
    pub metadata: Option<Metadata>,
    /// By path, with the version that added each.
    pub files: BTreeMap<String, (u64, Add)>,
    held_bytes: u64,
}

impl Add {
    fn held_bytes(&self) -> u64 {
        let values =
            self.partition_values.iter().map(|(name, value)| name.len() + value.as_ref().map_or(0, String::len) + 64);
        (2 * self.path.len() + values.sum::<usize>()) as u64 + FILE_OVERHEAD
    }
}

impl State {
    fn apply(&mut self, action: Action, listing: &Listing) -> Result<()> {
        if action.sidecar.is_some() {
            return Err(unsupported("has a `v2Checkpoint`"));
        }
        self.protocol = action.protocol.or(self.protocol.take());
        self.metadata = action.meta_data.or(self.metadata.take());
        // A commit that gives a file a deletion vector removes and adds it, in either order.
        if let Some(path) = action.remove.map(|remove| unescaped(&remove.path))
            && self.files.get(&path).is_some_and(|(added, _)| *added < self.version)
        {
            self.held_bytes -= self.files.remove(&path).map_or(0, |(_, add)| add.held_bytes());
        }
        if let Some(add) = action.add {
            self.held_bytes += add.held_bytes();
            let replaced = self.files.insert(unescaped(&add.path), (self.version, add));
            self.held_bytes -= replaced.map_or(0, |(_, add)| add.held_bytes());
        }
        listing.limits.check_held(self.held_bytes, || "The Delta table's list of files".into(), "Compact the table.")
    }

    fn load_checkpoint(&mut self, listing: &Listing, file: usize) -> Result<()> {
        let title = quoted(&listing.names[file]);
        let file = ColumnarFile::open(
            Format::Parquet,
            (listing.open)(file)?,
            Opening::in_place(title.clone(), listing.limits),
        )?;
        let (mut columns, mut fields) = (Vec::new(), Vec::new());
        for (column, field) in file.schema.fields().iter().enumerate() {
            if let ("add" | "metaData" | "protocol" | "sidecar", DataType::Struct(members)) =
                (field.name().as_str(), field.data_type())
            {
                let members = members.iter().filter(|member| MEMBERS.contains(&member.name().as_str()));
                fields.push(Field::new_struct(field.name(), members.cloned().collect_vec(), true));
                columns.push(column);
            }
        }
        let schema = Arc::new(Schema::new(fields));
        for batch in file.batches(columns, Share::WHOLE) {
            let batch = batch?;
            let columns =
                batch.columns().iter().zip(schema.fields()).map(|(column, field)| conform(column, field.data_type()));
            let mut lines = WriterBuilder::new().build::<_, LineDelimited>(Vec::new());
            let damaged =
                |cause: &dyn std::fmt::Display| unreadable(format!("The checkpoint {title} is damaged ({cause})."));
            let batch = columns.try_collect().and_then(|columns| RecordBatch::try_new(schema.clone(), columns));
            batch.and_then(|batch| lines.write(&batch)).map_err(|cause| damaged(&cause))?;
            for action in serde_json::Deserializer::from_slice(&lines.into_inner()).into_iter() {
                self.apply(action.map_err(|cause| damaged(&cause))?, listing)?;
            }
        }
        Ok(())
    }
}

pub fn replay(listing: &Listing, wanted: Option<u64>) -> Result<State> {
    let (mut commits, mut newer_checkpoint) = (BTreeMap::new(), None);
    // By version and number of parts.
    let mut checkpoints: BTreeMap<(u64, usize), Vec<usize>> = BTreeMap::new();
    for (file, name) in listing.names.iter().enumerate() {
        let Some(name) = name.strip_prefix(DELTA_LOG).and_then(|rest| rest.strip_prefix('/')) else { continue };
        let pieces = name.split('.').collect_vec();
        let Ok(version) = pieces[0].parse::<u64>() else { continue };
        match pieces[1..] {
            ["json"] => drop(commits.insert(version, file)),
            ["checkpoint", "parquet"] => checkpoints.entry((version, 1)).or_default().push(file),
            ["checkpoint", _, parts, "parquet"] => {
                checkpoints.entry((version, parts.parse().unwrap_or(0))).or_default().push(file)
            }
            ["checkpoint", _, "json" | "parquet"] => newer_checkpoint = Some(version),
            _ => {}
        }
    }
    checkpoints.retain(|&(_, parts), files| files.len() == parts);
    let last = commits.keys().copied().chain(checkpoints.keys().map(|own| own.0)).chain(newer_checkpoint).max();
    let last = last.ok_or_else(|| unreadable("The Delta log has no commit."))?;
    let version = wanted.unwrap_or(last);
    if version > last {
        return Err(
            Code::InvalidParameter.because(format!("`version` is {version}, but the Delta table's last is {last}."))
        );
    }

    let (mut state, mut first) = (State::default(), Some(0));
    if let Some((&(start, _), files)) = checkpoints.range(..=(version, usize::MAX)).next_back() {
        (state.version, first) = (start, start.checked_add(1));
        files.iter().try_for_each(|&file| state.load_checkpoint(listing, file))?;
    }
    for next in first.into_iter().flat_map(|first| first..=version) {
        let gone = || -> Error {
            match newer_checkpoint {
                Some(_) => unsupported("has a `v2Checkpoint`"),
                None => unreadable(format!("The Delta log lacks commit {next}, so version {version} cannot be read.")),
            }
        };
        state.version = next;
        listing.read_log(*commits.get(&next).ok_or_else(gone)?, 0, |action| state.apply(action, listing))?;
    }
    Ok(state)
}
