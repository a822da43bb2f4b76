//! In the two-level form of a list, the repeated group is the item. Where that item is itself a list
//! or a map, the reader takes it for the middle of three levels, and gives structs for its values.
//!
//! ```text
//! l (LIST) { repeated array (LIST) {…} }   ⇒   l (LIST) { repeated list { required array (LIST) {…} } }
//! ```
//!
//! A required group adds no level to the pages, so they read the same under both.

use std::sync::Arc;

use datafusion::parquet::{
    basic::{ConvertedType, Repetition},
    errors::Result,
    schema::types::{Type, TypePtr},
};
use itertools::Itertools;

fn with_fields(group: &Type, repetition: Option<Repetition>, fields: Vec<TypePtr>) -> Result<TypePtr> {
    let own = group.get_basic_info();
    let builder = Type::group_type_builder(own.name())
        .with_converted_type(own.converted_type())
        .with_logical_type(own.logical_type_ref().cloned())
        .with_fields(fields);
    Ok(Arc::new(repetition.into_iter().fold(builder, |builder, own| builder.with_repetition(own)).build()?))
}

/// The same `Arc` if there is no such list in it.
pub fn in_three_levels(node: &TypePtr) -> Result<TypePtr> {
    if node.is_primitive() {
        return Ok(node.clone());
    }
    let own = node.get_basic_info();
    let mut fields: Vec<TypePtr> = node.get_fields().iter().map(in_three_levels).try_collect()?;
    if let (ConvertedType::LIST, [item]) = (own.converted_type(), fields.as_mut_slice())
        && item.is_group()
        && matches!(item.get_basic_info().converted_type(), ConvertedType::LIST | ConvertedType::MAP)
    {
        let required = with_fields(item, Some(Repetition::REQUIRED), item.get_fields().to_vec())?;
        let middle = Type::group_type_builder("list").with_repetition(Repetition::REPEATED);
        *item = Arc::new(middle.with_fields(vec![required]).build()?);
    }
    if fields.iter().zip(node.get_fields()).all(|(new, old)| Arc::ptr_eq(new, old)) {
        return Ok(node.clone());
    }
    with_fields(node, own.has_repetition().then(|| own.repetition()), fields)
}
