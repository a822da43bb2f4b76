//! Spark SQL's `hash`, which decides where its shuffles send a row.
//!
//! It is Murmur3 (x86, 32 bits) seeded with 42, each column seeding the next, except that Spark
//! mixes a string's last one to three bytes in as whole signed words. Murmur3 crates follow the
//! standard there, and so disagree with Spark.

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray},
        compute::{CastOptions, cast_with_options},
        datatypes::{
            DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int32Type, Int64Type, TimeUnit,
            TimestampMicrosecondType,
        },
    },
    common::Result,
};
use serde::{Deserialize, Serialize};

const SEED: u32 = 42;
/// A null leaves the seed as it is.
pub const OF_NULL: i32 = SEED as i32;
/// Spark holds a decimal of up to this many digits in a long, and hashes it as one.
const MAX_LONG_DIGITS: u8 = 18;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum SparkType {
    Boolean,
    /// Also `tinyint` and `smallint`, which hash alike.
    Int,
    Bigint,
    Float,
    Double,
    Decimal(u8, i8),
    String,
    Binary,
    Date,
    Timestamp,
}

impl SparkType {
    /// The type Spark gives a Parquet column of this type.
    pub fn of(data_type: &DataType) -> Option<Self> {
        use DataType as T;
        Some(match data_type {
            T::Boolean => Self::Boolean,
            T::Int8 | T::Int16 | T::Int32 | T::UInt8 | T::UInt16 => Self::Int,
            T::Int64 | T::UInt32 => Self::Bigint,
            T::UInt64 => Self::Decimal(20, 0),
            T::Float32 => Self::Float,
            T::Float64 => Self::Double,
            T::Decimal32(precision, scale) | T::Decimal64(precision, scale) | T::Decimal128(precision, scale) => {
                Self::Decimal(*precision, *scale)
            }
            T::Utf8 | T::LargeUtf8 | T::Utf8View | T::Null => Self::String,
            T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => Self::Binary,
            T::Date32 | T::Date64 => Self::Date,
            T::Timestamp(..) => Self::Timestamp,
            _ => return None,
        })
    }

    pub fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase().replace(' ', "");
        Some(match name.as_str() {
            "boolean" => Self::Boolean,
            "tinyint" | "byte" | "smallint" | "short" | "int" | "integer" => Self::Int,
            "bigint" | "long" => Self::Bigint,
            "float" => Self::Float,
            "double" => Self::Double,
            "string" => Self::String,
            "binary" => Self::Binary,
            "date" => Self::Date,
            "timestamp" | "timestamp_ntz" => Self::Timestamp,
            _ => {
                let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
                let (precision, scale): (u8, u8) = (precision.parse().ok()?, scale.parse().ok()?);
                ((1..=38).contains(&precision) && scale <= precision)
                    .then_some(Self::Decimal(precision, scale as i8))?
            }
        })
    }

    fn arrow(self, from: &DataType) -> DataType {
        match self {
            Self::Boolean | Self::Int => DataType::Int32,
            Self::Bigint => DataType::Int64,
            Self::Float => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Decimal(precision, scale) => DataType::Decimal128(precision, scale),
            Self::String => DataType::Utf8,
            Self::Binary => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Timestamp => match from {
                DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
                _ => DataType::Timestamp(TimeUnit::Microsecond, None),
            },
        }
    }
}

/// Fails if a value does not fit its Spark type.
pub fn spark_hashes(keys: &[ArrayRef], types: &[SparkType]) -> Result<Vec<i32>> {
    let mut hashes = vec![SEED; keys.first().map_or(0, |key| key.len())];
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    for (key, &spark_type) in keys.iter().zip(types) {
        let key = cast_with_options(key, &spark_type.arrow(key.data_type()), &strict)?;
        for (row, hash) in hashes.iter_mut().enumerate().filter(|(row, _)| key.is_valid(*row)) {
            *hash = hash_value(&key, row, spark_type, *hash);
        }
    }
    Ok(hashes.into_iter().map(|hash| hash as i32).collect())
}

/// For keys in their own types. `None` if one is nested.
pub fn own_hashes(keys: &[ArrayRef]) -> Result<Option<Vec<i32>>> {
    let types: Option<Vec<_>> = keys.iter().map(|key| SparkType::of(key.data_type())).collect();
    types.map(|types| spark_hashes(keys, &types)).transpose()
}

fn hash_value(key: &ArrayRef, row: usize, spark_type: SparkType, seed: u32) -> u32 {
    let hash = |bytes: &[u8]| murmur3(bytes, seed);
    match spark_type {
        SparkType::Boolean | SparkType::Int => hash(&key.as_primitive::<Int32Type>().value(row).to_le_bytes()),
        SparkType::Bigint => hash(&key.as_primitive::<Int64Type>().value(row).to_le_bytes()),
        SparkType::Float => hash(&key.as_primitive::<Float32Type>().value(row).to_le_bytes()),
        SparkType::Double => hash(&key.as_primitive::<Float64Type>().value(row).to_le_bytes()),
        SparkType::Date => hash(&key.as_primitive::<Date32Type>().value(row).to_le_bytes()),
        SparkType::Timestamp => hash(&key.as_primitive::<TimestampMicrosecondType>().value(row).to_le_bytes()),
        SparkType::String => hash(key.as_string::<i32>().value(row).as_bytes()),
        SparkType::Binary => hash(key.as_binary::<i32>().value(row)),
        SparkType::Decimal(precision, _) => {
            let unscaled = key.as_primitive::<Decimal128Type>().value(row);
            if precision <= MAX_LONG_DIGITS {
                return hash(&(unscaled as i64).to_le_bytes());
            }
            // Java's `BigInteger.toByteArray`: the fewest big-endian bytes that keep the sign.
            let sign_bits = if unscaled < 0 { unscaled.leading_ones() } else { unscaled.leading_zeros() };
            hash(&unscaled.to_be_bytes()[(sign_bits as usize - 1) / 8..])
        }
    }
}

fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let words = words.iter().map(|&word| u32::from_le_bytes(word)).chain(tail.iter().map(|&byte| byte as i8 as u32));
    let mut hash = words.fold(seed, |hash, word| {
        let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    hash ^= bytes.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}

/// The hash of some columns and then an `int`, given the hash of those columns.
pub fn with_int(hash: i32, value: i32) -> i32 {
    murmur3(&value.to_le_bytes(), hash as u32) as i32
}
