//! Sums of floats, and of their products, without rounding.

use std::ops::{Mul, Sub};

use num_bigint::{BigInt, Sign};
use smallvec::SmallVec;

const BIN_BITS: i32 = 64;

/// A finite float is ±`digits` × 2^`exponent`.
fn decompose(number: f64) -> (u64, i32) {
    let (fraction, biased) = (number.to_bits() & ((1 << 52) - 1), (number.to_bits() >> 52 & 0x7ff) as i32);
    if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) }
}

/// A fixed-point number that grows to cover whatever is added.
///
/// Each bin stands for 64 bits but has 128, so nothing is carried until the sum is read.
#[derive(Clone, Debug, Default)]
pub struct Sum {
    first_bin: i32,
    bins: SmallVec<[i128; 2]>,
}

impl Sum {
    #[inline]
    pub fn add(&mut self, number: f64) {
        let (digits, exponent) = decompose(number);
        self.add_digits(digits, exponent, number.is_sign_negative());
    }

    #[inline]
    pub fn add_product(&mut self, first: f64, second: f64) {
        let ((first_digits, first_exponent), (second_digits, second_exponent)) = (decompose(first), decompose(second));
        let (digits, exponent) =
            (u128::from(first_digits) * u128::from(second_digits), first_exponent + second_exponent);
        let is_negative = first.is_sign_negative() != second.is_sign_negative();
        self.add_digits(digits as u64, exponent, is_negative);
        self.add_digits((digits >> BIN_BITS) as u64, exponent + BIN_BITS, is_negative);
    }

    #[inline(always)]
    fn add_digits(&mut self, digits: u64, exponent: i32, is_negative: bool) {
        if digits != 0 {
            let (shifted, first) = (u128::from(digits) << exponent.rem_euclid(BIN_BITS), exponent.div_euclid(BIN_BITS));
            let signed = |half: u128| if is_negative { -(half as i128) } else { half as i128 };
            let bins = match self.bins.get_mut(first.wrapping_sub(self.first_bin) as u32 as usize..) {
                Some(bins) if bins.len() >= 2 => bins,
                _ => self.bins_from(first, 2),
            };
            bins[0] += signed(shifted & u128::from(u64::MAX));
            bins[1] += signed(shifted >> BIN_BITS);
        }
    }

    #[inline(never)]
    fn bins_from(&mut self, first: i32, count: usize) -> &mut [i128] {
        if self.bins.is_empty() {
            self.first_bin = first;
        }
        while first < self.first_bin {
            self.bins.insert(0, 0);
            self.first_bin -= 1;
        }
        let start = (first - self.first_bin) as usize;
        if self.bins.len() < start + count {
            self.bins.resize(start + count, 0);
        }
        &mut self.bins[start..start + count]
    }

    /// A number that takes all its cache lines to compute.
    #[inline]
    pub fn touch(&self) -> usize {
        self.first_bin as usize | self.bins.first().map_or(0, |&bin| bin as usize)
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        if self.bins.spilled() { self.bins.capacity() * size_of::<i128>() } else { 0 }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend([self.first_bin as i8 as u8, self.bins.len() as u8]);
        self.bins.iter().for_each(|bin| out.extend(bin.to_le_bytes()));
    }

    /// Adds the sum that was written at the start of `bytes`, and steps over it.
    pub fn merge(&mut self, bytes: &mut &[u8]) -> Option<()> {
        let (first, count) = (*bytes.split_off_first()? as i8, usize::from(*bytes.split_off_first()?));
        let (others, _) = bytes.split_off(..count * size_of::<i128>())?.as_chunks();
        if count > 0 {
            self.bins_from(first.into(), count)
                .iter_mut()
                .zip(others)
                .for_each(|(bin, &other)| *bin += i128::from_le_bytes(other));
        }
        Some(())
    }

    pub fn value(&self) -> Exact {
        let digits = self.bins.iter().rev().fold(BigInt::ZERO, |higher, &bin| (higher << BIN_BITS) + bin);
        Exact { digits, exponent: self.first_bin * BIN_BITS }
    }
}

/// `digits` × 2^`exponent`.
#[derive(Clone, Debug)]
pub struct Exact {
    digits: BigInt,
    exponent: i32,
}

impl From<i64> for Exact {
    fn from(number: i64) -> Self {
        Self { digits: number.into(), exponent: 0 }
    }
}

impl Mul for &Exact {
    type Output = Exact;

    fn mul(self, other: Self) -> Exact {
        Exact { digits: &self.digits * &other.digits, exponent: self.exponent + other.exponent }
    }
}

impl Sub for Exact {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let exponent = self.exponent.min(other.exponent);
        Self {
            digits: (self.digits << (self.exponent - exponent)) - (other.digits << (other.exponent - exponent)),
            exponent,
        }
    }
}

impl Exact {
    pub fn is_negative(&self) -> bool {
        self.digits.sign() == Sign::Minus
    }

    /// The float nearest to the quotient, or `None` if `divisor` is zero.
    pub fn over(&self, divisor: &Self) -> Option<f64> {
        self.scaled_quotient(divisor).map(|(fraction, exponent)| scale(fraction, exponent))
    }

    /// The quotient's square root, also where the quotient itself is too large for a float.
    pub fn root_over(&self, divisor: &Self) -> Option<f64> {
        let (fraction, exponent) = self.scaled_quotient(divisor)?;
        Some(scale(scale(fraction, exponent.rem_euclid(2)).sqrt(), exponent.div_euclid(2)))
    }

    fn scaled_quotient(&self, divisor: &Self) -> Option<(f64, i32)> {
        let (dividend_bits, divisor_bits) = (self.digits.bits() as i32, divisor.digits.bits() as i32);
        if dividend_bits == 0 || divisor_bits == 0 {
            return (divisor_bits > 0).then_some((0.0, 0));
        }
        // A quotient of some 80 bits, whose last says whether anything was left over, rounds as the true one.
        let shift = 80 - (dividend_bits - divisor_bits);
        let (above, below) = (self.digits.magnitude() << shift.max(0), divisor.digits.magnitude() << (-shift).max(0));
        let quotient = &above / &below;
        let magnitude = (u128::try_from(&quotient).ok()? | u128::from(quotient * below != above)) as f64;
        let fraction = if self.is_negative() == divisor.is_negative() { magnitude } else { -magnitude };
        Some((fraction, self.exponent - divisor.exponent - shift))
    }
}

/// `number` × 2^`exponent`, in two steps, since the power alone may be no float.
fn scale(number: f64, exponent: i32) -> f64 {
    let power = |exponent: i32| f64::from_bits(((exponent.clamp(-1022, 1023) + 1023) as u64) << 52);
    number * power(exponent / 2) * power(exponent - exponent / 2)
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};

    use super::*;

    fn total(numbers: &[f64]) -> f64 {
        let mut whole = Sum::default();
        for part in numbers.chunks(7) {
            let (mut own, mut bytes) = (Sum::default(), Vec::new());
            part.iter().for_each(|&number| own.add(number));
            own.write(&mut bytes);
            whole.merge(&mut &bytes[..]).unwrap();
        }
        whole.value().over(&1.into()).unwrap()
    }

    fn any_float(random: &mut SmallRng) -> f64 {
        std::iter::repeat_with(|| f64::from_bits(random.random())).find(|number| number.is_finite()).unwrap()
    }

    #[test]
    fn what_cancels_leaves_no_trace() {
        let mut random = SmallRng::seed_from_u64(1);
        for kept in [0.0, 5e-324, -1e-13, 0.1, f64::MAX] {
            let mut numbers: Vec<f64> =
                (0..200).map(|_| any_float(&mut random)).flat_map(|number| [number, -number]).collect();
            numbers.push(kept);
            numbers.shuffle(&mut random);
            assert_eq!(total(&numbers), kept);
        }
    }

    /// The hardware rounds a single operation correctly.
    #[test]
    fn one_operation_rounds_as_the_hardware_does() {
        let mut random = SmallRng::seed_from_u64(2);
        for _ in 0..5000 {
            let first = any_float(&mut random);
            let near = first * random.random_range(-1.0..1.0);
            assert_eq!(total(&[first, near]), first + near);
            let (second, mut product) = (any_float(&mut random), Sum::default());
            product.add_product(first, second);
            if !(first * second).is_subnormal() {
                assert_eq!(product.value().over(&1.into()), Some(first * second));
            }
        }
    }
}
