//! Decimal numbers of any size, as Java's `BigDecimal`.

use std::fmt;

use datafusion::arrow::datatypes::DataType;
use num_bigint::{BigInt, Sign};

use super::{Datum, Outcome, scale_of, types};

/// Beyond the digits of any double, so that no text can ask for a number of any size.
const MAX_PLACES: i64 = 2000;

#[derive(Clone, Copy, PartialEq)]
pub enum Rounding {
    HalfUp,
    HalfEven,
    Down,
    Floor,
    Ceiling,
}

#[derive(Clone)]
pub struct Exact {
    pub unscaled: BigInt,
    pub scale: i64,
}

fn power_of_ten(places: i64) -> BigInt {
    BigInt::from(10).pow(places.clamp(0, 2 * MAX_PLACES) as u32)
}

fn divided(dividend: &BigInt, divisor: &BigInt, rounding: Rounding) -> BigInt {
    let (quotient, rest) = (dividend / divisor, dividend % divisor);
    let is_negative = (dividend.sign() == Sign::Minus) != (divisor.sign() == Sign::Minus);
    let to_half = (rest.magnitude() * 2_u8).cmp(divisor.magnitude());
    let goes_out = match rounding {
        _ if rest.sign() == Sign::NoSign => false,
        Rounding::HalfUp => to_half.is_ge(),
        Rounding::HalfEven => to_half.is_gt() || to_half.is_eq() && quotient.bit(0),
        Rounding::Down => false,
        Rounding::Floor => is_negative,
        Rounding::Ceiling => !is_negative,
    };
    quotient + i8::from(goes_out) * if is_negative { -1 } else { 1 }
}

impl Exact {
    /// A float stands for its shortest digits. `None` if it is not finite.
    pub fn of(value: &Datum, kind: &DataType) -> Option<Self> {
        match value {
            Datum::Float(number) => Self::parse(&format!("{number:e}")),
            Datum::Boolean(truth) => Some(Self { unscaled: u8::from(*truth).into(), scale: 0 }),
            _ => Some(Self { unscaled: value.unscaled().into(), scale: scale_of(kind) }),
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let scale = fraction.len() as i64 - i64::from(exponent.parse::<i32>().ok()?);
        let all_digits = whole.strip_prefix(['+', '-']).unwrap_or(whole).bytes().chain(fraction.bytes());
        let is_plain = all_digits.into_iter().all(|byte| byte.is_ascii_digit()) && digits.len() as i64 <= MAX_PLACES;
        is_plain.then(|| format!("{whole}{fraction}").parse().ok()).flatten().map(|unscaled| Self { unscaled, scale })
    }

    pub fn rounded(&self, scale: i64, rounding: Rounding) -> Self {
        let scale = scale.clamp(-MAX_PLACES, MAX_PLACES);
        let scaled_up = &self.unscaled * power_of_ten(scale - self.scale);
        Self { unscaled: divided(&scaled_up, &power_of_ten(self.scale - scale), rounding), scale }
    }

    /// Applies `combine` to both at one scale.
    pub fn aligned(&self, other: &Self, combine: fn(BigInt, BigInt) -> BigInt) -> Self {
        let scale = self.scale.max(other.scale);
        let [own, other] = [self, other].map(|number| number.rounded(scale, Rounding::Down).unscaled);
        Self { unscaled: combine(own, other), scale }
    }

    /// The divisor must not be zero.
    pub fn over(&self, divisor: &Self, scale: i64, rounding: Rounding) -> Self {
        let places = scale + divisor.scale - self.scale;
        let (dividend, divisor) = (&self.unscaled * power_of_ten(places), &divisor.unscaled * power_of_ten(-places));
        Self { unscaled: divided(&dividend, &divisor, rounding), scale }
    }

    /// An integer loses its fraction, and a decimal is rounded.
    pub fn to(&self, kind: &DataType) -> Outcome {
        let digits = || format!("{}e{}", self.unscaled, -self.scale);
        let value = match kind {
            DataType::Float32 => digits().parse::<f32>().ok().map(|number| Datum::Float(number.into())),
            DataType::Float64 => digits().parse().ok().map(Datum::Float),
            DataType::Decimal128(..) => {
                self.rounded(scale_of(kind), Rounding::HalfUp).unscaled.try_into().ok().map(Datum::Decimal)
            }
            _ => self.rounded(0, Rounding::Down).unscaled.try_into().ok().map(Datum::Int),
        };
        Ok(value.ok_or_else(|| format!("a number overflows {}", types::name(kind)))?)
    }
}

impl fmt::Display for Exact {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (own, places) = (self.rounded(self.scale.max(0), Rounding::Down), self.scale.clamp(0, MAX_PLACES) as usize);
        let digits = format!("{:0>1$}", own.unscaled.magnitude().to_string(), places + 1);
        let (whole, fraction) = digits.split_at(digits.len() - places);
        let sign = if own.unscaled.sign() == Sign::Minus { "-" } else { "" };
        write!(formatter, "{sign}{whole}{}{fraction}", if places > 0 { "." } else { "" })
    }
}
