//! Reads an ORC file that nobody has vouched for, in batches of a bounded size.

mod chunks;
mod runs;
mod stripe;
mod times;

use std::{collections::HashMap, fmt::Display, rc::Rc, sync::Arc};

use datafusion::arrow::{
    array::RecordBatch,
    datatypes::{DataType, SchemaRef},
};
use itertools::Itertools;
use orc_prost::Message;
use orc_rust::{
    array_decoder::NaiveStripeDecoder,
    projection::ProjectionMask,
    proto::{Footer, Metadata, PostScript, Type, r#type::Kind},
    reader::metadata::{FileMetadata, read_metadata},
    schema::RootDataType,
};
use unskew_core::error::{Error, Result};

use self::{
    chunks::Chunks,
    stripe::{Fetched, Stripe},
    times::Times,
};
use super::{
    calendar,
    file::{Batches, Opening, Reader, Share},
    leaves,
};
use crate::{
    data::{types::MAX_DEPTH, zone::Zone},
    ingest::{Blob, options::Format, too_deep, unreadable},
};

/// An empty message takes two bytes in the file, and some hundred once it is parsed.
const MESSAGE_GROWTH: u64 = 64;
const TRANSACTION_COLUMNS: [&str; 3] = ["operation", "originalTransaction", "bucket"];

pub struct OrcFile {
    blob: Blob,
    opening: Opening,
    chunks: Chunks,
    types: Vec<Type>,
    times: Times,
    metadata: FileMetadata,
}

fn damaged(opening: &Opening, cause: impl Display) -> Error {
    super::damaged(&opening.title, Format::Orc, cause)
}

fn message<M: Message + Default>(
    blob: &Blob,
    (start, length): (u64, u64),
    chunks: Chunks,
    opening: &Opening,
) -> Result<M> {
    let check = |bytes| {
        opening.limits.check_held(
            bytes,
            || format!("{} has a footer that", opening.title),
            "Write it as several files.",
        )
    };
    check(length)?;
    let bytes =
        blob.read(start, length).and_then(|stored| chunks.read(&stored, opening.limits.held_bytes / MESSAGE_GROWTH));
    let bytes = bytes.map_err(|cause| damaged(opening, cause))?;
    check(bytes.len() as u64 * MESSAGE_GROWTH)?;
    M::decode(bytes.as_slice()).map_err(|cause| damaged(opening, cause))
}

/// The reader follows the types' numbers wherever they lead, so they must be a tree in preorder.
fn check_types(types: &[Type], opening: &Opening) -> Result<()> {
    let (mut unseen, mut next, mut leaves) = (vec![(0, 0)], 0, 0);
    while let Some((number, depth)) = unseen.pop() {
        let own = types
            .get(next)
            .filter(|_| number as usize == next)
            .ok_or_else(|| damaged(opening, "its types are no tree"))?;
        let is_nested = matches!(own.kind(), Kind::Struct | Kind::List | Kind::Map | Kind::Union);
        let is_known = Kind::try_from(own.kind.unwrap_or(0)).is_ok() && (is_nested || own.subtypes.is_empty());
        if !is_known
            || (own.kind() == Kind::Decimal && !((1..=38).contains(&own.precision()) && own.scale() <= own.precision()))
        {
            return Err(unreadable(format!("{} has a column whose ORC type is unknown or incomplete.", opening.title)));
        }
        if depth > MAX_DEPTH + 1 {
            return Err(too_deep(&opening.title));
        }
        unseen.extend(own.subtypes.iter().rev().map(|&child| (child, depth + 1)));
        (next, leaves) = (next + 1, leaves + usize::from(own.subtypes.is_empty()));
    }
    opening.limits.check_columns(leaves)
}

impl OrcFile {
    pub fn open(blob: Blob, opening: Opening) -> Result<Self> {
        let fail = |cause: &dyn Display| damaged(&opening, cause);
        let tail = blob.tail(256).map_err(|cause| fail(&cause))?;
        let postscript =
            tail.split_last().and_then(|(&length, rest)| rest.get(rest.len().checked_sub(length.into())?..));
        let postscript = postscript.filter(|own| own.ends_with(b"ORC")).ok_or_else(|| fail(&"it has no footer"))?;
        let end = blob.bytes - 1 - postscript.len() as u64;
        let postscript = PostScript::decode(postscript).map_err(|cause| fail(&cause))?;
        let chunks = Chunks::of(&postscript).map_err(|cause| fail(&cause))?;
        let footer_at = end.wrapping_sub(postscript.footer_length());
        let footer: Footer = message(&blob, (footer_at, postscript.footer_length()), chunks, &opening)?;
        let statistics = postscript.metadata_length();
        message::<Metadata>(&blob, (footer_at.wrapping_sub(statistics), statistics), chunks, &opening)?;
        check_types(&footer.types, &opening)?;
        let title = &opening.title;
        if footer.encryption.is_some() {
            return Err(unreadable(format!("{title} has encrypted columns; write it without encryption.")));
        }
        if footer.types[0].field_names.iter().take(3).eq(TRANSACTION_COLUMNS) {
            return Err(unreadable(format!(
                "{title} holds the changes of a transactional Hive table, not its rows. Write the table out as plain ORC or Parquet."
            )));
        }
        let metadata = read_metadata(&mut Fetched::nothing_of(&blob)).map_err(|cause| fail(&cause))?;
        Ok(Self { times: Times::of(&footer, opening.time_unit), types: footer.types, blob, opening, chunks, metadata })
    }

    fn damaged(&self, cause: impl Display) -> Error {
        damaged(&self.opening, cause)
    }

    fn leaf_types<'a>(&'a self, root: &'a RootDataType) -> impl Iterator<Item = &'a Type> {
        let numbers = root.children().iter().flat_map(|column| column.data_type().all_indices());
        numbers.map(|number| &self.types[number]).filter(|own| own.subtypes.is_empty())
    }

    fn typed(&self, root: &RootDataType, of: impl Fn(&Type, &DataType) -> DataType) -> SchemaRef {
        let mut types = self.leaf_types(root);
        let schema = root.create_arrow_schema(&HashMap::new());
        Arc::new(leaves::retyped(&schema, |given| types.next().map_or(given.clone(), |own| of(own, given))))
    }

    fn read_stripe(self: &Rc<Self>, number: usize, wanted: &Rc<RootDataType>) -> Result<Batches> {
        let place = &self.metadata.stripe_metadatas()[number];
        let Stripe { mut fetched, zone, batch_rows } = Stripe::fetch(self, place, wanted)?;
        let zone = zone.filter(|name| !name.is_empty() && self.leaf_types(wanted).any(times::is_timestamp));
        let zone = zone.map_or(Ok(Zone::UTC), |name| calendar::zone(&name, &self.opening.title))?;
        let batches = orc_rust::stripe::Stripe::new(&mut fetched, &self.metadata, wanted, place)
            .and_then(|stripe| NaiveStripeDecoder::new(stripe, self.typed(wanted, times::read_as), batch_rows))
            .map_err(|cause| self.damaged(cause))?;
        let (file, wanted) = (self.clone(), wanted.clone());
        Ok(Box::new(batches.map(move |batch| file.finish(&batch.map_err(|cause| file.damaged(cause))?, &wanted, zone))))
    }

    fn finish(&self, batch: &RecordBatch, wanted: &RootDataType, zone: Zone) -> Result<RecordBatch> {
        let mut types = self.leaf_types(wanted);
        leaves::changed(batch, |values| match types.next() {
            Some(own) => self.times.convert(own, values, zone),
            None => Ok(values),
        })
    }
}

impl Reader for OrcFile {
    fn schema(&self) -> SchemaRef {
        self.typed(self.metadata.root_data_type(), |own, given| self.times.data_type(own, given))
    }

    fn rows(&self) -> Result<u64> {
        Ok(self.metadata.stripe_metadatas().iter().map(|stripe| stripe.number_of_rows()).fold(0, u64::saturating_add))
    }

    fn fine_columns(&self) -> Vec<usize> {
        let columns = self.metadata.root_data_type().children().iter().map(|column| column.data_type().all_indices());
        columns
            .positions(|numbers| {
                !self.times.is_sparks && numbers.iter().any(|&own| times::is_timestamp(&self.types[own]))
            })
            .collect()
    }

    fn batches(self: Box<Self>, columns: Vec<usize>, share: Share) -> Batches {
        let root = self.metadata.root_data_type();
        let numbers = columns.iter().map(|&column| root.children()[column].data_type().column_index());
        let wanted = Rc::new(root.project(&ProjectionMask::roots(root, numbers)));
        let (stripes, file) = (share.among(self.metadata.stripe_metadatas().len()), Rc::<Self>::from(self));
        Box::new(stripes.map(move |stripe| file.read_stripe(stripe, &wanted)).flatten_ok().map(Result::flatten))
    }
}
