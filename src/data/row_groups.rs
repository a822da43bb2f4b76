//! Writes Parquet in row groups of a bounded decoded size.
//!
//! The writer's own bound is on encoded bytes, and a dictionary can fit gigabytes into those. A scan
//! never makes one batch of two row groups, so this also bounds what reading the file back costs.

use std::io::Write;

use datafusion::{
    arrow::{array::RecordBatch, datatypes::SchemaRef},
    parquet::{arrow::ArrowWriter, errors::Result, file::properties::WriterPropertiesBuilder},
};

use super::{size, types::leaf_count};

/// A row group is the least that a scan task takes, so small ones split a table evenly.
pub const ROW_GROUP_ROWS: usize = 128 * 1024;
pub const ROW_GROUP_BYTES: usize = 16 << 20;
/// Each column of each row group has its entry in the footer, which the writer holds until the end.
const MIN_BYTES_PER_COLUMN: usize = 4096;
const MAX_FOOTER_ENTRIES: usize = 50_000;

pub struct RowGroups<W: Write + Send> {
    pub writer: ArrowWriter<W>,
    columns: usize,
    most_bytes: u64,
    open_bytes: u64,
}

impl<W: Write + Send> RowGroups<W> {
    pub fn new(out: W, schema: &SchemaRef, settings: WriterPropertiesBuilder, group_bytes: usize) -> Result<Self> {
        let columns = leaf_count(schema.fields());
        Ok(Self {
            writer: ArrowWriter::try_new(out, schema.clone(), Some(settings.build()))?,
            columns,
            most_bytes: group_bytes.max(columns * MIN_BYTES_PER_COLUMN) as u64,
            open_bytes: 0,
        })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        for (piece, bytes) in size::pieces(batch.clone(), self.most_bytes) {
            if self.open_bytes + bytes > self.most_bytes {
                self.writer.flush()?;
            }
            self.writer.write(&piece)?;
            // The writer also closes a group by its rows, and may have done so inside this piece.
            let has_begun_anew = self.writer.in_progress_rows() <= piece.num_rows();
            self.open_bytes = bytes + if has_begun_anew { 0 } else { self.open_bytes };
        }
        Ok(())
    }

    /// Whether further rows had better go to another file.
    pub fn has_full_footer(&self) -> bool {
        self.writer.flushed_row_groups().len() * self.columns >= MAX_FOOTER_ENTRIES
    }
}
