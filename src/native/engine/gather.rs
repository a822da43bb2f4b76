//! Fetches values from all over a large array.
//!
//! A loop that does nothing but load has dozens of cache misses under way at once. With a few more
//! instructions that wait for each load, it takes ten times as long. So the loads go first, by themselves.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray, UInt32Array},
        buffer::{BooleanBuffer, NullBuffer, OffsetBuffer},
        compute::take,
    },
    common::Result,
};

/// An array of up to this size stays in a core's own cache.
const CACHED_BYTES: usize = 512 << 10;
/// So many rows' cache lines are still there when their turn comes.
pub const ROWS_AT_ONCE: usize = 1024;
/// Text up to this length is copied as one block, whatever its length, which spares a call and a branch.
const BLOCK: usize = 48;
const SHORT_BLOCK: usize = 16;

pub fn outgrows_cache<T>(values: &[T]) -> bool {
    size_of_val(values) > CACHED_BYTES
}

/// Brings these places into the cache. Those out of range are left alone.
#[inline]
pub fn warm<T: Copy + Default + std::ops::BitOr<Output = T>>(values: &[T], places: impl Iterator<Item = usize>) {
    if outgrows_cache(values) {
        std::hint::black_box(places.fold(T::default(), |all, place| all | values[place.min(values.len() - 1)]));
    }
}

/// Arrow's `take`, but quicker for text.
pub fn rows_of(array: &ArrayRef, rows: &UInt32Array) -> Result<ArrayRef> {
    match array.as_string_opt().and_then(|text| text_of(text, rows)) {
        Some(text) => Ok(Arc::new(text)),
        None => Ok(take(array, rows, None)?),
    }
}

pub fn batch_of(batch: &RecordBatch, rows: &UInt32Array) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| rows_of(column, rows)).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(rows.len()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

/// `None` if it is more than an array holds. A null among `rows` must still be the number of a row.
fn text_of(text: &StringArray, rows: &UInt32Array) -> Option<StringArray> {
    let (offsets, bytes, places) = (text.value_offsets(), text.value_data(), rows.values());
    if text.is_empty() {
        return None;
    }
    let own_nulls = text.nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| {
        NullBuffer::new(BooleanBuffer::collect_bool(places.len(), |row| nulls.is_valid(places[row] as usize)))
    });
    let mut spans: Vec<[i32; 2]> =
        places.iter().map(|&place| [offsets[place as usize], offsets[place as usize + 1]]).collect();
    rows.nulls().into_iter().for_each(|nulls| (!nulls.inner()).set_indices().for_each(|row| spans[row] = [0, 0]));
    let total = i32::try_from(spans.iter().map(|[start, end]| i64::from(end - start)).sum::<i64>()).ok()? as usize;

    let (mut taken, mut ends, mut at) = (vec![0; total + BLOCK], Vec::with_capacity(spans.len() + 1), 0);
    ends.push(0);
    for spans in spans.chunks(ROWS_AT_ONCE) {
        warm(bytes, spans.iter().map(|&[start, _]| start as usize));
        let are_short = spans.iter().fold(0, |longest, [start, end]| longest.max(end - start)) as usize <= SHORT_BLOCK;
        ends.extend(spans.iter().map(|&[start, end]| {
            let (start, length) = (start as usize, (end - start) as usize);
            match bytes[start..].first_chunk::<BLOCK>() {
                Some(block) if are_short => taken[at..at + SHORT_BLOCK].copy_from_slice(&block[..SHORT_BLOCK]),
                Some(block) if length <= BLOCK => taken[at..at + BLOCK].copy_from_slice(block),
                _ => taken[at..at + length].copy_from_slice(&bytes[start..start + length]),
            }
            at += length;
            at as i32
        }));
    }
    taken.truncate(total);
    let nulls = NullBuffer::union(rows.nulls(), own_nulls.as_ref());
    // SAFETY: the ends rise from 0 to the length of `taken`, and between two of them lies a whole value of `text`.
    Some(unsafe { StringArray::new_unchecked(OffsetBuffer::new_unchecked(ends.into()), taken.into(), nulls) })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn text_is_taken_as_arrow_takes_it() {
        let mut random = SmallRng::seed_from_u64(1);
        for (values, longest) in [(3, 1), (50, 10), (50, 40), (30_000, 30)] {
            let mut value = |_| random.random_bool(0.9).then(|| "é".repeat(random.random_range(0..longest)));
            let text: ArrayRef = Arc::new((0..values).map(&mut value).collect::<StringArray>().slice(1, values - 1));
            let mut row = |_| random.random_bool(0.9).then(|| random.random_range(0..values as u32 - 1));
            let rows: UInt32Array = (0..3000).map(&mut row).collect();
            let taken = rows_of(&text, &rows).unwrap();
            taken.to_data().validate_full().unwrap();
            assert_eq!(&taken, &take(&text, &rows, None).unwrap());
        }
    }
}
