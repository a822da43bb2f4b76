//! Keeps the first and last few rows of each group in an order, as that order's bytes.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use datafusion::{
    arrow::{
        array::{AsArray, LargeBinaryArray, RecordBatch, UInt32Array},
        datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type},
    },
    common::Result,
    execution::SendableRecordBatchStream,
};
use futures::TryStreamExt;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::native::engine::{
    key_set::columns_of,
    order::{Bytes, Order},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Edges {
    /// A column of numbers. Rows where it is null are passed over.
    pub group: String,
    pub order: Order,
    pub count: usize,
    /// As many rows again are kept in which each of these is not null.
    pub present: Vec<String>,
}

impl Edges {
    pub(super) fn schema() -> SchemaRef {
        Arc::new(Schema::new(vec![
            Field::new("group", DataType::UInt32, false),
            Field::new("row", DataType::LargeBinary, false),
        ]))
    }

    /// Each row that the scans kept, with its group.
    pub fn read(batches: &[RecordBatch]) -> impl Iterator<Item = (usize, &[u8])> {
        batches.iter().flat_map(|batch| {
            let groups = batch.column(0).as_primitive::<UInt32Type>().values().iter().map(|&group| group as usize);
            groups.zip(batch.column(1).as_binary::<i64>().iter().flatten())
        })
    }

    pub(super) async fn run(self, mut input: SendableRecordBatchStream) -> Result<RecordBatch> {
        let mut kept: HashMap<u32, Vec<[BTreeSet<Bytes>; 2]>> = HashMap::new();
        while let Some(batch) = input.try_next().await? {
            let (rows, groups) = (self.order.rows(&batch)?, batch.column(batch.schema_ref().index_of(&self.group)?));
            let present = columns_of(&batch, &self.present)?;
            let nulls = std::iter::once(None).chain(present.iter().map(|column| column.logical_nulls())).collect_vec();
            for (row, group) in groups.as_primitive::<UInt32Type>().iter().enumerate() {
                let (Some(group), bytes) = (group, rows.row(row).data()) else { continue };
                let ends =
                    kept.entry(group).or_insert_with(|| vec![Default::default(); nulls.len()]).iter_mut().zip(&nulls);
                for ([first, last], _) in
                    ends.filter(|(_, nulls)| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)))
                {
                    if first.len() < self.count || first.last().is_some_and(|edge| bytes < edge.as_slice()) {
                        first.insert(bytes.into());
                        (first.len() > self.count).then(|| first.pop_last());
                    }
                    if last.len() < self.count || last.first().is_some_and(|edge| bytes > edge.as_slice()) {
                        last.insert(bytes.into());
                        (last.len() > self.count).then(|| last.pop_first());
                    }
                }
            }
        }
        let all = kept
            .iter()
            .flat_map(|(group, ends)| ends.iter().flatten().flatten().unique().map(move |row| (*group, row)));
        let (groups, rows): (Vec<u32>, Vec<&Bytes>) = all.unzip();
        let (groups, rows) = (UInt32Array::from(groups), LargeBinaryArray::from_iter_values(rows));
        Ok(RecordBatch::try_new(Self::schema(), vec![Arc::new(groups), Arc::new(rows)])?)
    }
}
