//! How many bytes an array's own rows take, whatever larger buffers it is a slice of.

use std::{
    ops::{Add, Range},
    sync::Arc,
};

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, OffsetSizeTrait, RecordBatch, downcast_dictionary_array, downcast_run_array},
    datatypes::{ArrowNativeType, DataType},
};

/// What a value of varying length takes beside its content.
pub const OFFSET_BYTES: u64 = 4;

/// How much some rows are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    pub rows: u64,
    pub bytes: u64,
    /// No row is larger.
    pub widest: u64,
}

impl Extent {
    pub fn of(batch: &RecordBatch) -> Self {
        Self {
            rows: batch.num_rows() as u64,
            bytes: batch.columns().iter().map(decoded_bytes).sum(),
            widest: batch.columns().iter().map(|column| widest_value(column)).sum(),
        }
    }
}

impl Add for Extent {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, bytes: self.bytes + other.bytes, widest: self.widest.max(other.widest) }
    }
}

/// Arrow's own measure counts the items of every list that a slice was cut from.
pub fn decoded_bytes(array: &ArrayRef) -> u64 {
    let values = match array.data_type() {
        DataType::List(_) => listed_bytes(array.as_list::<i32>().offsets(), array.as_list::<i32>().values()),
        DataType::LargeList(_) => listed_bytes(array.as_list::<i64>().offsets(), array.as_list::<i64>().values()),
        DataType::Map(..) => listed_bytes(array.as_map().offsets(), &(Arc::new(array.as_map().entries().clone()) as _)),
        DataType::FixedSizeList(..) => decoded_bytes(array.as_fixed_size_list().values()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(decoded_bytes).sum(),
        DataType::Dictionary(..) | DataType::Utf8View | DataType::BinaryView => expanded_bytes(array, 0..array.len()),
        kind if let Some(width) = kind.primitive_width() => (array.len() * width) as u64,
        _ => return array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size()) as u64,
    };
    values + array.nulls().map_or(0, |nulls| nulls.len().div_ceil(8) as u64)
}

fn listed_bytes<Offset: OffsetSizeTrait>(offsets: &[Offset], items: &ArrayRef) -> u64 {
    let rows = offsets.len() - 1;
    let (start, end) = (offsets[0].as_usize(), offsets[rows].as_usize());
    (rows * size_of::<Offset>()) as u64 + decoded_bytes(&items.slice(start, end - start))
}

/// The bytes of some rows once every value stands for itself. A dictionary, a run or a view can
/// make a few bytes stand for gigabytes.
pub fn expanded_bytes(array: &dyn Array, rows: Range<usize>) -> u64 {
    fn between<Offset: OffsetSizeTrait>(offsets: &[Offset], rows: &Range<usize>) -> Range<usize> {
        offsets[rows.start].as_usize()..offsets[rows.end].as_usize()
    }
    fn viewed<Offset: OffsetSizeTrait>(array: &dyn Array, rows: Range<usize>) -> u64 {
        let lists = array.as_list_view::<Offset>();
        let items =
            |row: usize| lists.offsets()[row].as_usize()..(lists.offsets()[row] + lists.sizes()[row]).as_usize();
        total(rows.map(|row| expanded_bytes(lists.values(), items(row))))
    }
    let count = rows.len() as u64;
    let lengths = |views: &[u128]| total(views[rows.clone()].iter().map(|&view| u64::from(view as u32)));
    let content = match array.data_type() {
        DataType::Utf8 => between(array.as_string::<i32>().offsets(), &rows).len() as u64,
        DataType::LargeUtf8 => between(array.as_string::<i64>().offsets(), &rows).len() as u64,
        DataType::Binary => between(array.as_binary::<i32>().offsets(), &rows).len() as u64,
        DataType::LargeBinary => between(array.as_binary::<i64>().offsets(), &rows).len() as u64,
        DataType::Utf8View => lengths(array.as_string_view().views()),
        DataType::BinaryView => lengths(array.as_binary_view().views()),
        DataType::List(_) => {
            expanded_bytes(array.as_list::<i32>().values(), between(array.as_list::<i32>().offsets(), &rows))
        }
        DataType::LargeList(_) => {
            expanded_bytes(array.as_list::<i64>().values(), between(array.as_list::<i64>().offsets(), &rows))
        }
        DataType::Map(..) => expanded_bytes(array.as_map().entries(), between(array.as_map().offsets(), &rows)),
        DataType::ListView(_) => viewed::<i32>(array, rows),
        DataType::LargeListView(_) => viewed::<i64>(array, rows),
        &DataType::FixedSizeList(_, size) => {
            expanded_bytes(array.as_fixed_size_list().values(), rows.start * size as usize..rows.end * size as usize)
        }
        DataType::Struct(_) => {
            return total(array.as_struct().columns().iter().map(|column| expanded_bytes(column, rows.clone())));
        }
        DataType::Dictionary(..) => {
            return downcast_dictionary_array! {
                array => total(rows.map(|row| match array.key(row) {
                    Some(key) => expanded_bytes(array.values(), key..key + 1),
                    None => OFFSET_BYTES,
                })),
                _ => 0,
            };
        }
        DataType::RunEndEncoded(..) => {
            return downcast_run_array! {
                array => {
                    let (ends, mut start) = (array.run_ends(), rows.start);
                    total(std::iter::from_fn(|| {
                        let run = (start < rows.end).then(|| ends.get_physical_index(start))?;
                        let end = (ends.values()[run].as_usize() - ends.offset()).min(rows.end);
                        let repeats = (end - std::mem::replace(&mut start, end)) as u64;
                        Some(expanded_bytes(array.values(), run..run + 1).saturating_mul(repeats))
                    }))
                },
                _ => 0,
            };
        }
        other => return count.saturating_mul(fixed_bytes(other).unwrap_or(OFFSET_BYTES)),
    };
    content.saturating_add(count.saturating_mul(OFFSET_BYTES))
}

fn total(sizes: impl Iterator<Item = u64>) -> u64 {
    sizes.fold(0, u64::saturating_add)
}

/// `None` for a type whose values differ in size.
pub fn fixed_bytes(data_type: &DataType) -> Option<u64> {
    match *data_type {
        DataType::Boolean => Some(1),
        DataType::Null => Some(OFFSET_BYTES),
        DataType::FixedSizeBinary(size) => Some(size.max(1) as u64),
        _ => data_type.primitive_width().map(|width| width as u64),
    }
}

pub fn batch_bytes(batch: &RecordBatch) -> u64 {
    total(batch.columns().iter().map(|column| expanded_bytes(column, 0..column.len())))
}

/// The expanded bytes of the largest value.
pub fn widest_value(array: &dyn Array) -> u64 {
    let longest = |offsets: &[i32]| offsets.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(0) as u64;
    match (array.data_type(), fixed_bytes(array.data_type())) {
        (_, Some(bytes)) => bytes,
        (DataType::Utf8, _) => longest(array.as_string::<i32>().offsets()) + OFFSET_BYTES,
        _ => (0..array.len()).map(|row| expanded_bytes(array, row..row + 1)).max().unwrap_or(0),
    }
}

/// The batch in order, as slices that each hold one row or at most `most_bytes`, with their bytes.
pub fn pieces(batch: RecordBatch, most_bytes: u64) -> impl Iterator<Item = (RecordBatch, u64)> {
    let mut waiting = vec![batch];
    std::iter::from_fn(move || {
        loop {
            let piece = waiting.pop()?;
            let (rows, bytes) = (piece.num_rows(), batch_bytes(&piece));
            if rows <= 1 || bytes <= most_bytes {
                return Some((piece, bytes));
            }
            waiting.extend([piece.slice(rows / 2, rows - rows / 2), piece.slice(0, rows / 2)]);
        }
    })
}
