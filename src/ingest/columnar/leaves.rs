//! Visits the plain values inside nested types, in the order that Parquet and ORC number them.

use std::sync::Arc;

use datafusion::arrow::{
    array::{ArrayRef, RecordBatch, make_array},
    datatypes::{DataType, Field, FieldRef, Fields, Schema},
};
use itertools::Itertools;
use unskew_core::error::Result;

fn inner_fields(data_type: &DataType) -> Option<Vec<&FieldRef>> {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _) => {
            Some(vec![item])
        }
        Struct(fields) => Some(fields.iter().collect()),
        _ => None,
    }
}

/// A union holds its nulls in a branch, so what takes its place must be nullable.
fn retyped_field(field: &Field, data_type: DataType) -> Field {
    let is_nullable = field.is_nullable() || matches!(field.data_type(), DataType::Union(..));
    field.clone().with_data_type(data_type).with_nullable(is_nullable)
}

/// `outer`, with other types one level down.
fn holding(outer: &DataType, inner: Vec<DataType>) -> DataType {
    use DataType::*;
    let fields = inner_fields(outer).unwrap_or_default().into_iter().zip(inner);
    let fields: Fields = fields.map(|(field, data_type)| retyped_field(field, data_type)).collect();
    match *outer {
        List(_) => List(fields[0].clone()),
        LargeList(_) => LargeList(fields[0].clone()),
        ListView(_) => ListView(fields[0].clone()),
        LargeListView(_) => LargeListView(fields[0].clone()),
        FixedSizeList(_, size) => FixedSizeList(fields[0].clone(), size),
        Map(_, is_sorted) => Map(fields[0].clone(), is_sorted),
        _ => Struct(fields),
    }
}

fn retyped_in(data_type: &DataType, change: &mut dyn FnMut(&DataType) -> DataType) -> DataType {
    match inner_fields(data_type) {
        Some(fields) => holding(data_type, fields.iter().map(|field| retyped_in(field.data_type(), change)).collect()),
        None => change(data_type),
    }
}

pub fn retyped(schema: &Schema, mut change: impl FnMut(&DataType) -> DataType) -> Schema {
    let fields = schema.fields().iter();
    Schema::new(
        fields
            .map(|field| Field::clone(field).with_data_type(retyped_in(field.data_type(), &mut change)))
            .collect_vec(),
    )
}

fn changed_in(array: ArrayRef, change: &mut dyn FnMut(ArrayRef) -> Result<ArrayRef>) -> Result<ArrayRef> {
    if inner_fields(array.data_type()).is_none() {
        return change(array);
    }
    let data = array.to_data();
    let children =
        data.child_data().iter().map(|child| changed_in(make_array(child.clone()), change).map(|own| own.to_data()));
    let children: Vec<_> = children.try_collect()?;
    let data_type = holding(array.data_type(), children.iter().map(|child| child.data_type().clone()).collect());
    Ok(make_array(data.into_builder().data_type(data_type).child_data(children).build()?))
}

pub fn changed(batch: &RecordBatch, mut change: impl FnMut(ArrayRef) -> Result<ArrayRef>) -> Result<RecordBatch> {
    let columns: Vec<ArrayRef> =
        batch.columns().iter().map(|column| changed_in(column.clone(), &mut change)).try_collect()?;
    let fields = batch.schema_ref().fields().iter().zip(&columns);
    let fields = fields.map(|(field, column)| Field::new(field.name(), column.data_type().clone(), true));
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields.collect_vec())), columns)?)
}

pub fn of(batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let mut leaves = Vec::new();
    changed(batch, |leaf| {
        leaves.push(leaf.clone());
        Ok(leaf)
    })?;
    Ok(leaves)
}
