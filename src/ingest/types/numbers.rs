//! Numbers as people write them. A text is only a number if the number gives the text's digits back.

use std::borrow::Cow;

/// A float holds any decimal of this many digits.
const SAFE_FLOAT_DIGITS: usize = 15;
const SPACES: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    /// `1234.5`
    Plain,
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

impl Style {
    /// The number in the plain style, if its separators stand where this style puts them.
    pub fn plain(self, text: &str) -> Option<Cow<'_, str>> {
        let (mark, group) = match self {
            Self::Plain => return Some(text.into()),
            Self::Point => ('.', ','),
            Self::Comma => (',', '.'),
        };
        let (whole, fraction) = text.split_once(mark).map_or((text, None), |(whole, fraction)| (whole, Some(fraction)));
        let mut groups = whole.split(|letter| letter == group || SPACES.contains(&letter));
        let mut plain = groups.next()?.to_owned();
        let leading = plain.trim_start_matches('-');
        let may_lead = (1..=3).contains(&leading.len()) && !leading.starts_with('0');
        for digits in groups {
            (may_lead && digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit()))
                .then(|| plain.push_str(digits))?;
        }
        if let Some(fraction) = fraction {
            plain = format!("{plain}.{fraction}");
        }
        Some(plain.into())
    }
}

/// Unless `lenient`, `007` and `+7` are codes and not numbers.
#[inline]
pub fn integer(text: &str, lenient: bool) -> Option<i64> {
    let canonical = !matches!(text.as_bytes(), [b'0', _, ..] | [b'-', b'0', ..] | [b'+', ..]);
    (canonical || lenient).then(|| text.parse().ok())?
}

pub fn float(text: &str, lenient: bool) -> Option<f64> {
    let number: f64 = text.parse().ok()?;
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    match unsigned.as_bytes() {
        _ if lenient => Some(number),
        [b'0', b'0'..=b'9', ..] => None,
        [b'+', ..] if !unsigned.contains('.') => None,
        // `NaN` and `inf`.
        [first, ..] if first.is_ascii_alphabetic() => Some(number),
        _ if number.is_normal() && unsigned.len() <= SAFE_FLOAT_DIGITS => Some(number),
        _ => keeps_digits(unsigned, number.abs()).then_some(number),
    }
}

/// Programs print a float's exponent with a sign or a fraction before it. Hexadecimal ids and part numbers have neither.
pub fn could_be_id(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    text.split_once(['e', 'E']).is_some_and(|(mantissa, exponent)| is_digits(mantissa) && is_digits(exponent))
}

fn keeps_digits(text: &str, number: f64) -> bool {
    let mantissa = text.split(['e', 'E']).next().unwrap_or(text);
    if !text.contains(['.', 'e', 'E']) {
        return text.parse::<u64>().is_ok_and(|whole| whole <= 1 << f64::MANTISSA_DIGITS);
    }
    let digits = mantissa.trim_start_matches(['+', '0', '.']).trim_end_matches(['0', '.']);
    let count = digits.bytes().filter(u8::is_ascii_digit).count();
    // Programs print floats with up to 17 digits. Only with many before the point are they ids or money.
    if count == 0 || (number.is_normal() && (count <= SAFE_FLOAT_DIGITS || (count <= 17 && number < 1e12))) {
        return true;
    }
    let same = |printed: String| {
        printed
            .bytes()
            .take_while(|&byte| byte != b'e')
            .filter(u8::is_ascii_digit)
            .eq(digits.bytes().filter(u8::is_ascii_digit))
    };
    number.is_finite() && (same(format!("{number:e}")) || same(format!("{number:.*e}", count.min(800) - 1)))
}

/// The unscaled value, if the text has no digit that the type would drop.
pub fn decimal(text: &str, precision: u8, scale: i8) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let (fraction, scale) = (fraction.trim_end_matches('0'), scale as usize);
    let is_number =
        text.bytes().any(|byte| byte.is_ascii_digit()) && fraction.bytes().all(|byte| byte.is_ascii_digit());
    let unscaled: i128 =
        (is_number && fraction.len() <= scale).then(|| format!("{whole}{fraction:0<scale$}").parse().ok())??;
    (unscaled.unsigned_abs() < 10_u128.pow(precision.into())).then_some(unscaled)
}
