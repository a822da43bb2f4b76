//! Notices when a column writes its floats in two ways, since `1.1` and `1.10` may then be two keys
//! that become one. To remember every value would take too much, so this goes by their forms.

use std::collections::BTreeMap;

/// The parts of a number's text that do not change its value.
#[derive(Clone, Copy, PartialEq)]
struct Form {
    whole_digits: usize,
    fraction_digits: Option<usize>,
    exponent_letter: u8,
}

#[derive(Default)]
pub struct Spellings {
    /// The first of each number of digits that matter: after the point, or in all with an exponent.
    plain: Vec<Option<(Form, String)>>,
    with_exponent: BTreeMap<usize, (Form, String)>,
    /// The least and the greatest size, but for zero, of those without an exponent.
    plain_sizes: Option<(f64, f64)>,
    /// Of those with one, the nearest to 1 from below and from above.
    nearest: [Option<(f64, String)>; 2],
    pair: Option<[String; 2]>,
}

impl Spellings {
    pub fn add(&mut self, text: &str, number: f64) {
        if self.pair.is_some() || !number.is_finite() {
            return;
        }
        let (size, bytes) = (number.abs(), text.as_bytes());
        let (mantissa, exponent) =
            bytes.split_at(bytes.iter().position(|byte| byte | 0x20 == b'e').unwrap_or(bytes.len()));
        let point = mantissa.iter().rposition(|byte| matches!(byte, b'.' | b','));
        let (whole, fraction) = point.map_or((mantissa, &[][..]), |at| (&mantissa[..at], &mantissa[at + 1..]));
        let zeros = |digits: &mut dyn Iterator<Item = &u8>| digits.take_while(|&&digit| digit == b'0').count();
        let mut form = Form { whole_digits: 0, fraction_digits: point.map(|_| fraction.len()), exponent_letter: 0 };
        let first = if exponent.is_empty() {
            if size > 0.0 {
                self.plain_sizes =
                    Some(self.plain_sizes.map_or((size, size), |(least, most)| (least.min(size), most.max(size))));
            }
            let class = fraction.len() - zeros(&mut fraction.iter().rev());
            self.plain.resize(self.plain.len().max(class + 1), None);
            self.plain[class].get_or_insert_with(|| (form, text.into()))
        } else {
            let side = &mut self.nearest[usize::from(size >= 1.0)];
            if side.as_ref().is_none_or(|(other, _)| (size < *other) == (size >= 1.0)) {
                *side = Some((size, text.into()));
            }
            let digits: Vec<u8> = mantissa.iter().copied().filter(u8::is_ascii_digit).collect();
            let class = digits.len().saturating_sub(zeros(&mut digits.iter()) + zeros(&mut digits.iter().rev()));
            form.whole_digits = whole.iter().filter(|byte| byte.is_ascii_digit()).count();
            form.exponent_letter = exponent[0];
            self.with_exponent.entry(class).or_insert_with(|| (form, text.into()))
        };
        if first.0 != form {
            self.pair = Some([first.1.clone(), text.into()]);
        }
    }

    /// Texts that show the two ways.
    pub fn examples(&self) -> Option<[&str; 2]> {
        let among_plain = || {
            let (least, most) = self.plain_sizes?;
            let (_, text) = self.nearest.iter().flatten().find(|(size, _)| (least..=most).contains(size))?;
            Some([self.plain.iter().flatten().next()?.1.as_str(), text])
        };
        self.pair.as_ref().map(|pair| pair.each_ref().map(String::as_str)).or_else(among_plain)
    }
}
