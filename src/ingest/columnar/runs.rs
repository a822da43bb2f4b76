//! Reads the two Parquet encodings in which a few bytes can stand for any number of values, without
//! making room for those values.

use std::io;

use super::thrift::{byte, malformed, varint, zigzag};

pub fn take<'a>(bytes: &mut &'a [u8], length: u64) -> io::Result<&'a [u8]> {
    bytes.split_off(..length as usize).ok_or_else(|| malformed("a page ends too soon"))
}

/// The `index`th of the numbers that are packed into `width` bits each.
fn unpack(packed: &[u8], width: u8, index: u64) -> u64 {
    let first_bit = index as usize * usize::from(width);
    let window = packed.iter().skip(first_bit / 8).take(9).rev().fold(0, |bits, &byte| bits << 8 | u128::from(byte));
    (window >> (first_bit % 8) & ((1 << width) - 1)) as u64
}

/// Finds the row with the most list items, from the repetition levels of a column's pages.
#[derive(Default)]
pub struct LongestRow {
    pub items: u64,
    /// A row may go on in the next page.
    open: u64,
}

impl LongestRow {
    /// Level 0 starts a row.
    fn add(&mut self, level: u64, times: u64) {
        self.open = if level == 0 { 1 } else { self.open + times };
        self.items = self.items.max(self.open);
    }

    pub fn read(&mut self, mut levels: &[u8], width: u8, mut count: u64) -> io::Result<()> {
        while count > 0 {
            let header = varint(&mut levels)?;
            let is_packed = header & 1 == 1;
            let length = if is_packed { (header >> 1).saturating_mul(8) } else { header >> 1 }.min(count);
            if is_packed {
                let packed = take(&mut levels, (length * u64::from(width)).div_ceil(8))?;
                (0..length).for_each(|index| self.add(unpack(packed, width, index), 1));
            } else {
                self.add(unpack(take(&mut levels, width.div_ceil(8).into())?, width, 0), length);
            }
            count -= length;
        }
        Ok(())
    }
}

/// The largest of the delta-packed lengths at the start of `bytes`, of which there may be `most`.
pub fn longest_delta(bytes: &mut &[u8], most: u64) -> io::Result<u64> {
    let (block_values, miniblocks, count) = (varint(bytes)?, varint(bytes)?, varint(bytes)?);
    let miniblock_values = block_values.checked_div(miniblocks).unwrap_or(0);
    if count > most || miniblock_values == 0 || miniblock_values > u32::MAX.into() {
        return Err(malformed("a page's lengths do not add up"));
    }
    let mut length = zigzag(bytes)? as i32;
    let (mut longest, mut left) = (length, count.saturating_sub(1));
    while left > 0 {
        let least_step = zigzag(bytes)? as i32;
        let mut widths = take(bytes, miniblocks)?;
        while left > 0 && !widths.is_empty() {
            let width = byte(&mut widths)?.min(64);
            let packed = take(bytes, miniblock_values * u64::from(width) / 8)?;
            for index in 0..miniblock_values.min(left) {
                length = length.wrapping_add(least_step).wrapping_add(unpack(packed, width, index) as i32);
                longest = longest.max(length);
            }
            left = left.saturating_sub(miniblock_values);
        }
    }
    Ok(longest.max(0) as u64)
}
