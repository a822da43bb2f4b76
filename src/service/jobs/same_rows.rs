//! Checks that two results are the same multiset of rows.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::ArrayRef,
        row::{RowConverter, Rows, SortField},
        util::display::{ArrayFormatter, FormatOptions},
    },
    execution::SendableRecordBatchStream,
};
use futures::TryStreamExt;
use itertools::Itertools;
use unskew_core::error::Result;

use crate::native::engine::{Engine, functions::canonical, key_set::mix, table::Table};

pub async fn same_rows(engine: &Engine, first: &Table, second: &Table) -> Result<bool> {
    if first.rows != second.rows {
        return Ok(false);
    }
    let fingerprint = |table: &Table| {
        Ok::<_, unskew_core::error::Error>(tokio_util::task::AbortOnDropHandle::new(tokio::spawn(fingerprint(
            engine.stream_here(table.scan_all(1)?)?,
        ))))
    };
    let (first_print, second_print) = (fingerprint(first)?, fingerprint(second)?);
    Ok(first_print.await?? == second_print.await??)
}

/// Rows as bytes that are equal only for equal rows, with one zero and one NaN.
/// Maps have no such form, and go by their text.
fn encode(columns: &[ArrayRef]) -> Result<Rows> {
    let comparable = |column: &ArrayRef| -> Result<ArrayRef> {
        let column = &canonical(column.clone())?;
        if RowConverter::supports_fields(&[SortField::new(column.data_type().clone())]) {
            return Ok(column.clone());
        }
        let text = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("null"))?;
        Ok(Arc::new(datafusion::arrow::array::StringArray::from_iter_values(
            (0..column.len()).map(|row| text.value(row).to_string()),
        )))
    };
    let columns: Vec<ArrayRef> = columns.iter().map(comparable).try_collect()?;
    let converter =
        RowConverter::new(columns.iter().map(|column| SortField::new(column.data_type().clone())).collect())?;
    Ok(converter.convert_columns(&columns)?)
}

/// The sum of the rows' hashes, which their order does not change.
async fn fingerprint(mut batches: SendableRecordBatchStream) -> Result<u128> {
    let mut sum = 0_u128;
    while let Some(batch) = batches.try_next().await? {
        for row in &encode(batch.columns())? {
            let hash = row.as_ref().chunks(8).fold(row.as_ref().len() as u64, |hash, bytes| {
                mix(hash ^ bytes.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)))
            });
            sum = sum.wrapping_add(u128::from(hash) * u128::from(mix(hash)));
        }
    }
    Ok(sum)
}

#[cfg(test)]
mod tests {
    use datafusion::{
        arrow::array::{Float64Array, RecordBatch, StringArray},
        datasource::memory::MemorySourceConfig,
    };

    use super::*;
    use crate::{
        data::storage::Location,
        native::engine::{Resources, batches::Width},
    };

    async fn same(first: &[(&str, f64)], second: &[(&str, f64)]) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let scratch = Location::local(folder.path()).unwrap();
        let resources = Resources {
            memory: 64 << 20,
            threads: 1,
            max_batch_rows: 1000,
            stores: Arc::default(),
            cluster: None,
            spill_dir: folder.path().into(),
            scratch: scratch.clone(),
        };
        let engine = Engine::new(resources, 1, Width::default()).unwrap();
        let mut tables = Vec::new();
        for rows in [first, second] {
            let keys: ArrayRef = Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.0)));
            let values: ArrayRef = Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row.1)));
            let batch = RecordBatch::try_from_iter([("value", values), ("key", keys)]).unwrap();
            let plan = MemorySourceConfig::try_new_exec(&[vec![batch.clone()]], batch.schema(), None).unwrap();
            tables.push(engine.write(plan, &scratch).await.unwrap());
        }
        same_rows(&engine, &tables[0], &tables[1]).await.unwrap()
    }

    #[tokio::test]
    async fn order_and_the_sign_of_zero_do_not_matter_but_values_and_repeats_do() {
        assert!(same(&[("a", 1.0), ("b", 2.0)], &[("b", 2.0), ("a", 1.0)]).await);
        assert!(same(&[("a", -0.0), ("b", f64::NAN)], &[("b", -f64::NAN), ("a", 0.0)]).await);
        assert!(!same(&[("a", 1e-13)], &[("a", 2e-13)]).await);
        assert!(!same(&[("a", 1.0)], &[("a", 1.000_001)]).await);
        assert!(!same(&[("a", 1.0), ("b", 2.0)], &[("a", 2.0), ("b", 1.0)]).await);
        assert!(!same(&[("a", 1.0), ("a", 1.0), ("b", 1.0)], &[("a", 1.0), ("b", 1.0), ("b", 1.0)]).await);
    }
}
