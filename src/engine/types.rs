//! The shape of nested types.

use datafusion::arrow::datatypes::{DataType, Fields};

/// The types one level down.
fn children(data_type: &DataType) -> Vec<&DataType> {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) | Map(item, _) => {
            vec![item.data_type()]
        }
        RunEndEncoded(_, values) => vec![values.data_type()],
        Dictionary(_, values) => vec![values],
        Struct(fields) => fields.iter().map(|field| field.data_type()).collect(),
        _ => Vec::new(),
    }
}

/// The type and all types inside it, each with how many levels are above it.
fn descend(data_type: &DataType) -> impl Iterator<Item = (usize, &DataType)> {
    let mut unseen = vec![(0, data_type)];
    std::iter::from_fn(move || {
        let (depth, next) = unseen.pop()?;
        unseen.extend(children(next).into_iter().map(|child| (depth + 1, child)));
        Some((depth, next))
    })
}

/// How many columns Parquet makes of these.
pub fn leaf_count(fields: &Fields) -> usize {
    fields.iter().flat_map(|field| descend(field.data_type())).filter(|(_, inner)| children(inner).is_empty()).count()
}
