//! Fetches the wanted streams of one stripe, and finds what they will cost to decode.

use std::{collections::HashMap, io};

use bytes::Bytes;
use orc_prost::Message;
use orc_rust::{
    proto::{StripeFooter, column_encoding::Kind as Encoding, stream::Kind as Stream, r#type::Kind},
    reader::ChunkReader,
    schema::RootDataType,
    stripe::StripeMetadata,
};
use unskew_core::error::Result;

use super::{OrcFile, runs::Lengths};
use crate::ingest::{
    Blob,
    blob::Blocks,
    columnar::{BATCH_BYTES, MAX_BATCH_ROWS, VALUE_OVERHEAD},
};

/// A file, some of whose ranges are at hand.
pub struct Fetched {
    blob: Blob,
    ranges: HashMap<(u64, u64), Bytes>,
}

impl Fetched {
    pub fn nothing_of(blob: &Blob) -> Self {
        Self { blob: blob.clone(), ranges: HashMap::new() }
    }
}

impl ChunkReader for Fetched {
    type T = Blocks;

    fn len(&self) -> u64 {
        self.blob.bytes
    }

    fn get_read(&self, start: u64) -> io::Result<Blocks> {
        Ok(self.blob.stream(start))
    }

    fn get_bytes(&self, start: u64, length: u64) -> io::Result<Bytes> {
        self.ranges.get(&(start, length)).cloned().map_or_else(|| self.blob.read(start, length), Ok)
    }
}

pub struct Stripe {
    pub fetched: Fetched,
    pub zone: Option<String>,
    pub batch_rows: usize,
}

/// Decoded bytes of one column.
#[derive(Clone, Copy, Default)]
struct Cost {
    widest: u64,
    total: u64,
}

struct Scales<'a> {
    file: &'a OrcFile,
    footer: &'a StripeFooter,
    lengths: HashMap<u32, Bytes>,
    held_bytes: u64,
}

impl Scales<'_> {
    fn hold(&mut self, bytes: u64) -> Result<()> {
        self.held_bytes = self.held_bytes.saturating_add(bytes);
        let opening = &self.file.opening;
        opening.limits.check_held(
            self.held_bytes,
            || format!("{} has a stripe that", opening.title),
            "Write it with a smaller orc.stripe.size.",
        )
    }

    fn together(&mut self, columns: &[u32], values: u64) -> Result<Cost> {
        columns.iter().try_fold(Cost::default(), |sum, &column| {
            let own = self.cost(column, values)?;
            Ok(Cost { widest: sum.widest.saturating_add(own.widest), total: sum.total.saturating_add(own.total) })
        })
    }

    /// Of a column with at most this many values.
    fn cost(&mut self, column: u32, values: u64) -> Result<Cost> {
        let (file, encoding) = (self.file, self.footer.columns.get(column as usize).cloned().unwrap_or_default());
        let has_dictionary = matches!(encoding.kind(), Encoding::Dictionary | Encoding::DictionaryV2);
        let (entries, most) = (u64::from(encoding.dictionary_size()), file.opening.limits.held_bytes);
        let stream = file
            .chunks
            .read(self.lengths.get(&column).map_or(&[], |own| own), most)
            .map_err(|cause| file.damaged(cause))?;
        file.opening.limits.check_held(
            stream.len() as u64,
            || format!("{} has a stream that", file.opening.title),
            "",
        )?;
        let is_version_2 = matches!(encoding.kind(), Encoding::DirectV2 | Encoding::DictionaryV2);
        let lengths = Lengths::read(&stream, is_version_2, if has_dictionary { entries } else { values });
        let Lengths { longest, total, .. } = lengths.map_err(|cause| file.damaged(cause))?;
        drop(stream);
        let own = &file.types[column as usize];
        let content = match own.kind() {
            Kind::List | Kind::Map => {
                let items = self.together(&own.subtypes, total)?;
                Cost { widest: items.widest.saturating_mul(longest).min(items.total), total: items.total }
            }
            Kind::Struct | Kind::Union => self.together(&own.subtypes, values)?,
            _ if has_dictionary => {
                self.hold(total.saturating_add(entries * VALUE_OVERHEAD))?;
                Cost { widest: longest, total: longest.saturating_mul(values) }
            }
            _ => Cost { widest: longest, total },
        };
        let overhead = values.saturating_mul(VALUE_OVERHEAD);
        Ok(Cost {
            widest: content.widest.saturating_add(VALUE_OVERHEAD),
            total: content.total.saturating_add(overhead),
        })
    }
}

impl Stripe {
    pub fn fetch(file: &OrcFile, place: &StripeMetadata, wanted: &RootDataType) -> Result<Self> {
        let footer_at = (
            place.offset().saturating_add(place.index_length()).saturating_add(place.data_length()),
            place.footer_length(),
        );
        let mut footer: StripeFooter = super::message(&file.blob, footer_at, file.chunks, &file.opening)?;
        // The reader's own use of the zone panics on Java's names, and has other offsets than Java.
        let zone = footer.writer_timezone.take();
        let mut fetched = Fetched::nothing_of(&file.blob);
        let (mut scales, mut start) =
            (Scales { file, footer: &footer, lengths: HashMap::new(), held_bytes: 0 }, place.offset());
        for stream in &footer.streams {
            if wanted.contains_column_index(stream.column() as usize) {
                // The reader makes a copy of its own.
                scales.hold(stream.length().saturating_mul(2))?;
                let bytes = file.blob.read(start, stream.length()).map_err(|cause| file.damaged(cause))?;
                scales.hold(file.chunks.largest(&bytes).map_err(|cause| file.damaged(cause))?)?;
                scales.lengths.extend((stream.kind() == Stream::Length).then(|| (stream.column(), bytes.clone())));
                fetched.ranges.insert((start, stream.length()), bytes);
            }
            start = start.saturating_add(stream.length());
        }
        let columns: Vec<u32> =
            wanted.children().iter().map(|column| column.data_type().column_index() as u32).collect();
        let row = scales.together(&columns, place.number_of_rows())?;
        let title = &file.opening.title;
        file.opening.limits.check_held(
            row.widest,
            || format!("{title} has a value so long that its row"),
            "See --max-field-size too.",
        )?;
        let rows = if row.total <= BATCH_BYTES { u64::MAX } else { BATCH_BYTES / row.widest.max(1) };
        fetched.ranges.insert(footer_at, file.chunks.framed(footer.encode_to_vec()).into());
        Ok(Self { fetched, zone, batch_rows: rows.clamp(1, MAX_BATCH_ROWS as u64) as usize })
    }
}
