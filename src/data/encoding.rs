//! Chooses how each column of a Parquet file is encoded, from the file's first rows.

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch},
        compute::{cast, max, min},
        datatypes::{DataType, Int64Type, Schema},
    },
    parquet::{
        basic::{Compression, Encoding},
        file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder, WriterVersion},
        schema::types::ColumnPath,
    },
};
use hashbrown::HashSet;

use super::{hash::shuffle_hashes, row_groups::ROW_GROUP_ROWS, types::leaf_count};

/// Packing wider integers saves next to nothing, and hides their repeats from Snappy.
const WIDEST_PACKED_BITS: u32 = 48;
/// A batch then becomes a page in one step, while it is still in the cache.
const PAGE_ROWS: usize = 8192;
/// An encoder that packs reserves a megabyte, and a dictionary 40 KB, before either has seen a row.
const MAX_PACKED_COLUMNS: usize = 32;
const MAX_DICTIONARIES: usize = 256;

/// A dataset is read many times, so any column that repeats is worth a dictionary.
pub fn for_dataset(first: &RecordBatch) -> WriterPropertiesBuilder {
    let settings = packed(first).set_statistics_enabled(EnabledStatistics::Chunk);
    if is_wide(first.schema_ref()) {
        return with_dictionaries(settings, columns(first).filter(|(_, column)| repeats(column)));
    }
    let unique = columns(first).filter(|(_, column)| !repeats(column));
    unique.fold(settings, |settings, (path, _)| settings.set_column_dictionary_enabled(path, false))
}

/// A result or an intermediate is only ever read whole, so statistics would prune nothing, and a
/// dictionary of numbers takes longer to build than it saves.
pub fn for_result(first: &RecordBatch) -> WriterPropertiesBuilder {
    let repeated = columns(first).filter(|(_, column)| !column.data_type().is_primitive() && repeats(column));
    with_dictionaries(packed(first).set_statistics_enabled(EnabledStatistics::None), repeated)
}

/// Version 1 pages, which every reader knows.
pub fn for_download(schema: &Schema) -> WriterPropertiesBuilder {
    WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(!is_wide(schema))
}

fn is_wide(schema: &Schema) -> bool {
    leaf_count(schema.fields()) > MAX_DICTIONARIES
}

fn with_dictionaries<'a>(
    settings: WriterPropertiesBuilder,
    columns: impl Iterator<Item = (ColumnPath, &'a ArrayRef)>,
) -> WriterPropertiesBuilder {
    columns.take(MAX_DICTIONARIES).fold(settings.set_dictionary_enabled(false), |settings, (path, _)| {
        settings.set_column_dictionary_enabled(path, true)
    })
}

/// Version 2 packs integers into the bits that their differences need. Snappy is slowest on just
/// those unused bytes, so the file is both smaller and quicker to write and read.
fn packed(first: &RecordBatch) -> WriterPropertiesBuilder {
    let settings = WriterProperties::builder()
        .set_writer_version(WriterVersion::PARQUET_2_0)
        .set_encoding(Encoding::PLAIN)
        .set_compression(Compression::SNAPPY)
        // A page that barely shrinks is stored as it is.
        .set_data_page_v2_compression_ratio_threshold(0.9)
        .set_max_row_group_row_count(Some(ROW_GROUP_ROWS))
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_write_batch_size(PAGE_ROWS * 2);
    let packable = columns(first).filter(|(_, column)| holds_close_integers(column)).take(MAX_PACKED_COLUMNS);
    packable.fold(settings, |settings, (path, _)| settings.set_column_encoding(path, Encoding::DELTA_BINARY_PACKED))
}

fn columns(batch: &RecordBatch) -> impl Iterator<Item = (ColumnPath, &ArrayRef)> {
    batch.schema_ref().fields().iter().map(|field| ColumnPath::from(field.name().as_str())).zip(batch.columns())
}

/// Building a dictionary that is then abandoned costs more than all the rest of the encoding.
fn repeats(column: &ArrayRef) -> bool {
    let hashes = shuffle_hashes(std::slice::from_ref(column)).unwrap_or_default();
    hashes.iter().collect::<HashSet<_>>().len() * 4 <= column.len()
}

fn holds_close_integers(column: &ArrayRef) -> bool {
    let kind = column.data_type();
    (kind.is_integer() || (kind.is_temporal() && !matches!(kind, DataType::Interval(_))))
        && cast(column, &DataType::Int64).is_ok_and(|integers| {
            let integers = integers.as_primitive::<Int64Type>();
            min(integers).zip(max(integers)).is_none_or(|(least, most)| most.abs_diff(least) >> WIDEST_PACKED_BITS == 0)
        })
}
