//! Estimates how small a hot key's rows become in a shuffle, since adaptive execution goes by compressed bytes.
//!
//! LZ4 copies a value that it has not seen in the current block, and refers back to one that it has. So a column costs
//! its significant bytes where its values are new, and little where they repeat.

use itertools::Itertools;

use crate::types::Type;

/// The default of `spark.io.compression.lz4.blockSize`.
const BLOCK_BYTES: f64 = 32768.0;
/// What it takes to refer back, as for the zeros and the key that follow a new value.
const REFERENCE_BYTES: f64 = 3.0;
/// One reference often covers several repeated values.
const REPEATED_VALUE_BYTES: f64 = 2.0;
/// Rows that are all alike.
const MIN_ROW_BYTES: f64 = 0.2;
const MAX_COLUMNS: usize = 32;
const SIZE_BITS: u32 = 24;

/// The SQL for a number that tells of one column of each row in turn: its position, its value's hash and its size.
pub fn sampled_value(columns: &[(String, Type)]) -> String {
    let described = columns.iter().take(MAX_COLUMNS).enumerate().map(|(position, (sql, kind))| {
        let text = format!("CAST({sql} AS STRING)");
        let size = match kind {
            Type::Integer(_) => format!("(length(hex({sql})) + 1) DIV 2"),
            Type::Boolean | Type::Date => "2".into(),
            Type::Float | Type::Decimal(..) | Type::Timestamp | Type::TimestampNtz | Type::EitherTimestamp => {
                "4".into()
            }
            Type::Double => "6".into(),
            _ => format!("least(coalesce(octet_length({text}), 0), {})", (1 << SIZE_BITS) - 1),
        };
        let hash = format!("hash({})", if kind.is_listable() { sql } else { &text });
        format!("shiftleft(bigint({hash}), 32) + {} + coalesce({size}, 0)", position << SIZE_BITS)
    });
    match columns.len().min(MAX_COLUMNS) {
        0 => "0L".into(),
        count => format!("get(array({}), int(monotonically_increasing_id() % {count}))", described.format(", ")),
    }
}

/// From the results of [`sampled_value`], for rows that take `memory_bytes` each before they are compressed.
pub fn row_bytes(samples: impl Iterator<Item = i64>, columns: usize, memory_bytes: f64) -> f64 {
    let rows_in_a_block = (BLOCK_BYTES / memory_bytes).ceil() as usize;
    let by_column = samples.into_group_map_by(|sample| *sample as u32 >> SIZE_BITS);
    let of_column = |(_, values): (&u32, &Vec<i64>)| {
        let block = &values[..values.len().min(rows_in_a_block)];
        let new_values =
            block.iter().unique().map(|value| (value & ((1 << SIZE_BITS) - 1)) as f64 + REFERENCE_BYTES).collect_vec();
        let repeats = if new_values.len() > 1 { block.len() - new_values.len() } else { 0 };
        (new_values.iter().sum::<f64>() + repeats as f64 * REPEATED_VALUE_BYTES) / block.len() as f64
    };
    let seen: f64 = by_column.iter().sorted().map(of_column).sum();
    (seen * columns as f64 / by_column.len().max(1) as f64).max(MIN_ROW_BYTES)
}
