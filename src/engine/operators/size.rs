//! How many bytes an array's own rows take, whatever larger buffers it is a slice of.

use std::sync::Arc;

use datafusion::arrow::{
    array::{Array, ArrayRef, AsArray, OffsetSizeTrait},
    datatypes::DataType,
};

/// Arrow's own measure counts the items of every list that a slice was cut from.
pub fn decoded_bytes(array: &ArrayRef) -> u64 {
    let values = match array.data_type() {
        DataType::List(_) => listed_bytes(array.as_list::<i32>().offsets(), array.as_list::<i32>().values()),
        DataType::LargeList(_) => listed_bytes(array.as_list::<i64>().offsets(), array.as_list::<i64>().values()),
        DataType::Map(..) => listed_bytes(array.as_map().offsets(), &(Arc::new(array.as_map().entries().clone()) as _)),
        DataType::FixedSizeList(..) => decoded_bytes(array.as_fixed_size_list().values()),
        DataType::Struct(_) => array.as_struct().columns().iter().map(decoded_bytes).sum(),
        _ => return array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size()) as u64,
    };
    values + array.nulls().map_or(0, |nulls| nulls.len().div_ceil(8) as u64)
}

fn listed_bytes<Offset: OffsetSizeTrait>(offsets: &[Offset], items: &ArrayRef) -> u64 {
    let rows = offsets.len() - 1;
    let (start, end) = (offsets[0].as_usize(), offsets[rows].as_usize());
    (rows * size_of::<Offset>()) as u64 + decoded_bytes(&items.slice(start, end - start))
}
