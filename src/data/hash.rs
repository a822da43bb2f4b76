//! The hashes by which shuffles place rows.

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray},
        compute::{CastOptions, cast_with_options},
        datatypes::{
            DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type, Int64Type, TimeUnit,
            TimestampMicrosecondType,
        },
    },
    common::{Result, hash_utils::create_hashes},
    physical_plan::repartition::REPARTITION_RANDOM_STATE,
};
use unskew_spark::{hash, types::Type};

/// A shuffle sends each row to its hash modulo the partition count.
pub fn shuffle_hashes(keys: &[ArrayRef]) -> Result<Vec<u64>> {
    let mut hashes = vec![0; keys.first().map_or(0, |key| key.len())];
    create_hashes(keys, REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
    Ok(hashes)
}

/// The type that Spark gives a Parquet column of this type, as far as it matters to the hash.
pub fn spark_type_of(data_type: &DataType) -> Option<Type> {
    use DataType as T;
    Some(match data_type {
        T::Boolean => Type::Boolean,
        T::Int8 | T::Int16 | T::Int32 | T::UInt8 | T::UInt16 => Type::Integer(4),
        T::Int64 | T::UInt32 => Type::Integer(8),
        T::UInt64 => Type::Decimal(20, 0),
        T::Float32 => Type::Float,
        T::Float64 => Type::Double,
        T::Decimal32(precision, scale) | T::Decimal64(precision, scale) | T::Decimal128(precision, scale) => {
            Type::Decimal(*precision, *scale)
        }
        T::Utf8 | T::LargeUtf8 | T::Utf8View | T::Null => Type::String,
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => Type::Binary,
        T::Date32 | T::Date64 => Type::Date,
        T::Timestamp(..) => Type::Timestamp,
        _ => return None,
    })
}

/// The Arrow type that holds the bytes which Spark hashes.
fn hashed_type(kind: &Type, from: &DataType) -> DataType {
    match (kind, from) {
        (Type::Boolean | Type::Integer(..=4), _) => DataType::Int32,
        (Type::Integer(_), _) => DataType::Int64,
        (Type::Float, _) => DataType::Float32,
        (Type::Double, _) => DataType::Float64,
        (Type::Decimal(precision, scale), _) => DataType::Decimal128(*precision, *scale),
        (Type::Binary, _) => DataType::Binary,
        (Type::Date, _) => DataType::Date32,
        (Type::Timestamp | Type::TimestampNtz, DataType::Timestamp(_, zone)) => {
            DataType::Timestamp(TimeUnit::Microsecond, zone.clone())
        }
        (Type::Timestamp | Type::TimestampNtz, _) => DataType::Timestamp(TimeUnit::Microsecond, None),
        _ => DataType::Utf8,
    }
}

/// Spark's hash of each row. It fails if a value does not fit its Spark type.
pub fn spark_hashes(keys: &[ArrayRef], types: &[Type]) -> Result<Vec<i32>> {
    let mut hashes = vec![hash::SEED; keys.first().map_or(0, |key| key.len())];
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    for (key, kind) in keys.iter().zip(types) {
        let key = cast_with_options(key, &hashed_type(kind, key.data_type()), &strict)?;
        for (row, hash) in hashes.iter_mut().enumerate().filter(|(row, _)| key.is_valid(*row)) {
            *hash = with_value(*hash, &key, row, kind);
        }
    }
    Ok(hashes)
}

/// The same for keys in their own types. It is `None` if one of them is nested.
pub fn own_hashes(keys: &[ArrayRef]) -> Result<Option<Vec<i32>>> {
    let types: Option<Vec<_>> = keys.iter().map(|key| spark_type_of(key.data_type())).collect();
    types.map(|types| spark_hashes(keys, &types)).transpose()
}

fn with_value(seed: i32, key: &ArrayRef, row: usize, kind: &Type) -> i32 {
    let with = |bytes: &[u8]| hash::with_bytes(seed, bytes);
    match *kind {
        Type::Boolean | Type::Integer(..=4) => with(&key.as_primitive::<Int32Type>().value(row).to_le_bytes()),
        Type::Integer(_) => with(&key.as_primitive::<Int64Type>().value(row).to_le_bytes()),
        Type::Float => with(&key.as_primitive::<Float32Type>().value(row).to_le_bytes()),
        Type::Double => with(&key.as_primitive::<Float64Type>().value(row).to_le_bytes()),
        Type::Date => with(&key.as_primitive::<Date32Type>().value(row).to_le_bytes()),
        Type::Timestamp | Type::TimestampNtz => {
            with(&key.as_primitive::<TimestampMicrosecondType>().value(row).to_le_bytes())
        }
        Type::Binary => with(key.as_binary::<i32>().value(row)),
        Type::Decimal(precision, _) => {
            hash::with_decimal(seed, key.as_primitive::<Decimal128Type>().value(row), precision)
        }
        _ => with(key.as_string::<i32>().value(row).as_bytes()),
    }
}
