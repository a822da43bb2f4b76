//! Rows as bytes that compare as the rows sort. A row's first columns are a prefix of its bytes.

use datafusion::{
    arrow::{
        array::{ArrayRef, RecordBatch},
        compute::SortOptions,
        datatypes::Schema,
        row::{RowConverter, Rows, SortField},
    },
    common::Result,
    logical_expr::SortExpr,
    physical_expr::{LexOrdering, PhysicalSortExpr, expressions::col},
};
use serde::{Deserialize, Serialize};

use super::key_set::columns_of;

pub type Bytes = Vec<u8>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SortKey {
    pub column: String,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Order(pub Vec<SortKey>);

impl SortKey {
    pub fn like(key: &SortExpr, column: String) -> Self {
        Self { column, descending: !key.asc, nulls_first: key.nulls_first }
    }

    fn options(&self) -> SortOptions {
        SortOptions::new(self.descending, self.nulls_first)
    }
}

impl Order {
    pub fn ascending<'a>(columns: impl IntoIterator<Item = &'a String>) -> Self {
        Self(
            columns
                .into_iter()
                .map(|column| SortKey { column: column.clone(), descending: false, nulls_first: true })
                .collect(),
        )
    }

    pub fn then(&self, more: &Self) -> Self {
        Self([&self.0[..], &more.0].concat())
    }

    pub fn columns(&self) -> Vec<String> {
        self.0.iter().map(|key| key.column.clone()).collect()
    }

    /// Fails for a type that has no such bytes.
    pub fn converter(&self, schema: &Schema) -> Result<RowConverter> {
        let field = |key: &SortKey| {
            Ok(SortField::new_with_options(schema.field_with_name(&key.column)?.data_type().clone(), key.options()))
        };
        Ok(RowConverter::new(self.0.iter().map(field).collect::<Result<_>>()?)?)
    }

    pub fn rows(&self, batch: &RecordBatch) -> Result<Rows> {
        Ok(self.converter(batch.schema_ref())?.convert_columns(&columns_of(batch, &self.columns())?)?)
    }

    /// The columns that whole rows were made from.
    pub fn decode<'a>(&self, schema: &Schema, rows: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let converter = self.converter(schema)?;
        let parser = converter.parser();
        Ok(converter.convert_rows(rows.into_iter().map(|row| parser.parse(row)))?)
    }

    pub fn physical(&self, schema: &Schema) -> Result<Option<LexOrdering>> {
        let expr = |key: &SortKey| Ok(PhysicalSortExpr::new(col(&key.column, schema)?, key.options()));
        Ok(LexOrdering::new(self.0.iter().map(expr).collect::<Result<Vec<_>>>()?))
    }
}

/// Whether `row` comes no later than the rows that start with `bound`.
pub fn is_up_to(row: &[u8], bound: &[u8]) -> bool {
    row[..row.len().min(bound.len())] <= *bound
}
