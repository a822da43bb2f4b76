//! Spark SQL's `hash`, which decides where its shuffles send a row.
//!
//! It is Murmur3 (x86, 32 bits) seeded with 42, each column seeding the next, except that Spark
//! mixes a string's last one to three bytes in as whole signed words. Murmur3 crates follow the
//! standard there, and so disagree with Spark.
//!
//! Each function here takes the hash of the columns so far, and returns the hash with one more column.

use super::types::Type;

/// The hash before the first column. A null leaves the hash unchanged, so this is also the hash of a null.
pub const SEED: i32 = 42;
/// Spark holds a decimal of up to this many digits in a long, and hashes it as one.
const MAX_LONG_DIGITS: u8 = 18;

/// For a string, a binary value, or the little-endian bytes of any value of fixed width.
#[inline]
pub fn with_bytes(hash: i32, bytes: &[u8]) -> i32 {
    murmur3(bytes, hash as u32) as i32
}

/// For an `int`. A `boolean`, `tinyint`, `smallint` or `date` hashes as one.
#[inline]
pub fn with_int(hash: i32, value: i32) -> i32 {
    with_bytes(hash, &value.to_le_bytes())
}

#[inline]
pub fn with_decimal(hash: i32, unscaled: i128, precision: u8) -> i32 {
    if precision <= MAX_LONG_DIGITS {
        return with_bytes(hash, &(unscaled as i64).to_le_bytes());
    }
    // Java's `BigInteger.toByteArray` gives the fewest big-endian bytes that keep the sign.
    let sign_bits = if unscaled < 0 { unscaled.leading_ones() } else { unscaled.leading_zeros() };
    with_bytes(hash, &unscaled.to_be_bytes()[(sign_bits as usize - 1) / 8..])
}

/// The hash of a key of one column that holds a small number, or `None` if the type cannot hold it.
pub fn of_number(number: i8, kind: &Type) -> Option<i32> {
    Some(match *kind {
        Type::Integer(..=4) | Type::Date => with_int(SEED, number.into()),
        Type::Integer(_) | Type::Binary | Type::Timestamp | Type::TimestampNtz => {
            with_bytes(SEED, &i64::from(number).to_le_bytes())
        }
        Type::Float => with_bytes(SEED, &f32::from(number).to_le_bytes()),
        Type::Double => with_bytes(SEED, &f64::from(number).to_le_bytes()),
        Type::String => with_bytes(SEED, number.to_string().as_bytes()),
        Type::Decimal(precision, scale) => {
            let unscaled = i128::from(number).checked_mul(10_i128.checked_pow(scale.try_into().ok()?)?)?;
            let fits = unscaled.unsigned_abs() < 10_u128.checked_pow(precision.into())?;
            fits.then(|| with_decimal(SEED, unscaled, precision))?
        }
        _ => return None,
    })
}

#[inline]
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

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are those of `SELECT hash(…)` on Spark 4.3.
    #[test]
    fn values_hash_as_on_spark() {
        let types =
            [Type::Integer(4), Type::Integer(8), Type::Double, Type::String, Type::Decimal(5, 2), Type::Decimal(30, 2)];
        assert_eq!(
            types.map(|kind| of_number(-1, &kind).unwrap()),
            [-1604776387, -939490007, 332927831, -2030830193, 904948192, -893129661]
        );
        assert_eq!(with_bytes(SEED, "é北".as_bytes()), -1396548825);
        assert_eq!(of_number(-1, &Type::Decimal(2, 2)), None);
    }
}
