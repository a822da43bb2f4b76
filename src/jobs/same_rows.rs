//! Checks that two results are the same multiset of rows.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, RecordBatch},
        compute::cast,
        datatypes::{DataType, Float64Type},
        row::{RowConverter, Rows, SortField},
        util::display::{ArrayFormatter, FormatOptions},
    },
    execution::SendableRecordBatchStream,
};
use futures::TryStreamExt;
use itertools::Itertools;

use crate::{
    engine::{Engine, key_set::mix, plan, table::Table},
    error::Result,
};

/// Float measures are added up in another order by each strategy.
const RELATIVE_TOLERANCE: f64 = 1e-9;
/// A sum that cancels to zero has only rounding error left to compare.
const ABSOLUTE_TOLERANCE: f64 = 1e-12;

pub async fn same_rows(engine: &Engine, first: &Table, second: &Table) -> Result<bool> {
    if first.rows != second.rows {
        return Ok(false);
    }
    let fingerprint = |table: &Table| {
        Ok::<_, crate::error::Error>(tokio_util::task::AbortOnDropHandle::new(tokio::spawn(fingerprint(
            engine.stream_here(table.scan_all(1)?)?,
        ))))
    };
    let (first_print, second_print) = (fingerprint(first)?, fingerprint(second)?);
    if first_print.await?? == second_print.await?? {
        return Ok(true);
    }
    let (floats, exact): (Vec<String>, Vec<String>) = first.schema.fields().iter().partition_map(|field| {
        if field.data_type().is_floating() {
            itertools::Either::Left(field.name().clone())
        } else {
            itertools::Either::Right(field.name().clone())
        }
    });
    if floats.is_empty() {
        return Ok(false);
    }
    let order = [exact.as_slice(), &floats].concat();
    let sorted = |table: &Table| engine.stream_here(plan::sort(plan::select(table.scan_all(1)?, &order)?, &order)?);
    agree_in_order(sorted(first)?, sorted(second)?, exact.len()).await
}

/// Rows as bytes that are equal only for equal rows. Maps have no such form, and go by their text.
fn encode(columns: &[ArrayRef]) -> Result<Rows> {
    let comparable = |column: &ArrayRef| -> Result<ArrayRef> {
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

/// Compares two sorted streams of equal length, whose first `exact` columns are not floats.
async fn agree_in_order(
    mut first: SendableRecordBatchStream,
    mut second: SendableRecordBatchStream,
    exact: usize,
) -> Result<bool> {
    let mut pending = RecordBatch::new_empty(second.schema());
    while let Some(mut batch) = first.try_next().await? {
        while batch.num_rows() > 0 {
            if pending.num_rows() == 0 {
                let Some(next) = second.try_next().await? else { return Ok(false) };
                pending = next;
            }
            let rows = batch.num_rows().min(pending.num_rows());
            if !agree(&batch.slice(0, rows), &pending.slice(0, rows), exact)? {
                return Ok(false);
            }
            (batch, pending) =
                (batch.slice(rows, batch.num_rows() - rows), pending.slice(rows, pending.num_rows() - rows));
        }
    }
    Ok(true)
}

fn agree(first: &RecordBatch, second: &RecordBatch, exact: usize) -> Result<bool> {
    let mut same = first.columns()[..exact] == second.columns()[..exact];
    for (first, second) in first.columns()[exact..].iter().zip(&second.columns()[exact..]) {
        let (first, second) = (cast(first, &DataType::Float64)?, cast(second, &DataType::Float64)?);
        same &=
            first.as_primitive::<Float64Type>().iter().zip(second.as_primitive::<Float64Type>()).all(
                |pair| match pair {
                    (Some(a), Some(b)) if a.is_finite() && b.is_finite() => {
                        (a - b).abs() <= (a.abs().max(b.abs()) * RELATIVE_TOLERANCE).max(ABSOLUTE_TOLERANCE)
                    }
                    (Some(a), Some(b)) => a == b || (a.is_nan() && b.is_nan()),
                    (a, b) => a.is_none() && b.is_none(),
                },
            );
    }
    Ok(same)
}

#[cfg(test)]
mod tests {
    use datafusion::{
        arrow::array::{Float64Array, StringArray},
        datasource::memory::MemorySourceConfig,
    };

    use super::*;
    use crate::engine::{Resources, batches::Width, storage::Location};

    async fn same(first: &[(&str, f64)], second: &[(&str, f64)]) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let scratch = Location::local(folder.path()).unwrap();
        let resources = Resources {
            memory: 64 << 20,
            threads: 1,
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
    async fn order_and_rounding_do_not_matter_but_values_and_repeats_do() {
        assert!(same(&[("a", 1.0), ("b", 2.0)], &[("b", 2.0), ("a", 1.0)]).await);
        assert!(same(&[("a", 0.1 + 0.2), ("b", 2.0)], &[("b", 2.0), ("a", 0.3)]).await);
        assert!(!same(&[("a", 1.0)], &[("a", 1.000_001)]).await);
        assert!(!same(&[("a", 1.0), ("b", 2.0)], &[("a", 2.0), ("b", 1.0)]).await);
        assert!(!same(&[("a", 1.0), ("a", 1.0), ("b", 1.0)], &[("a", 1.0), ("b", 1.0), ("b", 1.0)]).await);
    }
}
