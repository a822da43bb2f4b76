//! Numbers, text, intervals and the names of types.

use datafusion::{arrow::datatypes::DataType, common::ScalarValue};
use unskew_core::words::quoted;

use super::{Form, Node, Outcome, Parser, invalid, unsupported};
use crate::{
    data::zone::Zone,
    native::engine::functions::spark::{
        Datum,
        casts::cast,
        types::{self, DAY_MICROS, DAYS, MICROS, MONTHS},
    },
};

fn number(written: &str) -> Outcome<ScalarValue> {
    let lower = written.to_lowercase();
    let digits = lower.trim_end_matches(|letter: char| letter.is_ascii_alphabetic());
    let (mantissa, exponent) = digits.split_once('e').unwrap_or((digits, "0"));
    let decimal = || {
        let scale =
            mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i64) - exponent.parse::<i64>().ok()?;
        let significant = mantissa.replace(['-', '.'], "").trim_start_matches('0').len().max(1) as i64;
        let precision = significant.max(scale).checked_sub(scale.min(0))?;
        (precision <= 38).then_some(DataType::Decimal128(precision as u8, scale.max(0) as i8))
    };
    let kind = match &lower[digits.len()..] {
        "" if digits.contains('e') => Some(DataType::Float64),
        "" if digits.parse::<i32>().is_ok() => Some(DataType::Int32),
        "" if digits.parse::<i64>().is_ok() => Some(DataType::Int64),
        "" | "bd" => decimal(),
        "l" => Some(DataType::Int64),
        "s" => Some(DataType::Int16),
        "y" => Some(DataType::Int8),
        "d" => Some(DataType::Float64),
        "f" => Some(DataType::Float32),
        _ => None,
    };
    let value = kind.and_then(|kind| Some((cast(&digits.into(), &DataType::Utf8, &kind, Zone::UTC).ok()?, kind)));
    let (value, kind) = value.filter(|(value, _)| value.float().is_finite()).ok_or_else(|| {
        invalid(format!("{} is no number of a type that holds it", quoted(written))).hinting("Put a name in backticks.")
    })?;
    Ok(value.scalar(&kind)?)
}

fn unescaped(mut rest: &str) -> Option<String> {
    let mut units: Vec<u16> = Vec::new();
    while let Some((before, after)) = rest.split_once('\\') {
        let code = |from: usize, count: usize, radix: u32| {
            let digits =
                after.get(from..from + count).filter(|digits| digits.chars().all(|own| own.is_digit(radix)))?;
            Some((u32::from_str_radix(digits, radix).ok()?, from + count))
        };
        let letter = after.chars().next()?;
        let coded = match letter {
            'u' => code(1, 4, 16),
            'U' => code(1, 8, 16),
            '0' | '1' => code(0, 3, 8),
            _ => None,
        };
        let plain = "0btnrZ".find(letter).map_or(letter.into(), |at| [0, 8, 9, 10, 13, 26][at]);
        let (code, length) = coded.unwrap_or((plain, letter.len_utf8()));
        units.extend(before.encode_utf16());
        // These keep their backslash, for LIKE.
        units.extend(matches!(letter, '%' | '_').then_some(u16::from(b'\\')));
        match u16::try_from(code) {
            Ok(unit) => units.push(unit),
            Err(_) => units.extend(char::from_u32(code)?.encode_utf16(&mut [0; 2]).iter()),
        }
        rest = &after[length..];
    }
    units.extend(rest.encode_utf16());
    String::from_utf16(&units).ok()
}

fn unit(word: &str) -> Option<(i64, DataType)> {
    types::interval_unit(word.to_lowercase().trim_end_matches('s')).filter(|_| !word.to_lowercase().starts_with('q'))
}

/// Adds up amounts with their units.
fn interval(parts: &[(String, String)]) -> Option<ScalarValue> {
    let units: Vec<(i64, DataType)> = parts.iter().map(|(_, word)| unit(word)).collect::<Option<_>>()?;
    let kind = [MONTHS, MICROS, DAYS].into_iter().find(|kind| units.iter().any(|(_, own)| own == kind))?;
    let mut total: i64 = 0;
    for ((amount, _), (each, own)) in parts.iter().zip(units) {
        let each = if own == kind { each } else { (own == DAYS && kind == MICROS).then_some(each * DAY_MICROS)? };
        let count = match each {
            1_000_000 => {
                // Spark reads nanoseconds, and cuts them off.
                let seconds = cast(&amount.as_str().into(), &DataType::Utf8, &DataType::Decimal128(21, 9), Zone::UTC);
                (seconds.ok()?.unscaled() / 1000) as i64
            }
            _ => amount.trim().parse::<i64>().ok()?.checked_mul(each)?,
        };
        total = total.checked_add(count)?;
    }
    Datum::Int(total).scalar(&kind).ok().filter(|_| kind == MICROS || i32::try_from(total).is_ok())
}

/// The amounts of `'1 02:03' DAY TO MINUTE`.
fn spanned(text: &str, first: &str, last: &str) -> Option<Vec<(String, String)>> {
    const UNITS: [(&str, &str, f64); 6] = [
        ("year", "", 0.0),
        ("month", "-", 12.0),
        ("day", "", 0.0),
        ("hour", " ", 24.0),
        ("minute", ":", 60.0),
        ("second", ":", 60.0),
    ];
    let [first, last] = [first, last].map(|name| UNITS.iter().position(|own| own.0 == name));
    let (sign, mut rest) = text.strip_prefix('-').map_or(("", text), |rest| ("-", rest));
    let mut parts = Vec::new();
    for &(name, mark, end) in UNITS.get(first?..=last?).filter(|units| units.len() > 1)? {
        rest = if parts.is_empty() { rest } else { rest.strip_prefix(mark)? };
        let (amount, after) =
            rest.split_at(rest.bytes().take_while(|byte| byte.is_ascii_digit() || *byte == b'.').count());
        (parts.is_empty() || amount.parse::<f64>().ok()? < end).then_some(())?;
        parts.push((format!("{sign}{amount}"), name.into()));
        rest = after;
    }
    rest.is_empty().then_some(parts)
}

impl Parser<'_> {
    fn is_number(&self, by: usize) -> bool {
        let starts_with_digit = |by| {
            self.ahead(by).starts_with(|first: char| first.is_ascii_digit()) && self.text.name(self.at + by).is_none()
        };
        starts_with_digit(by) || self.ahead(by) == "." && starts_with_digit(by + 1)
    }

    pub(super) fn is_string(&self, by: usize) -> bool {
        ["'", "\"", "r'", "r\"", "R'", "R\""].iter().any(|start| self.ahead(by).starts_with(start))
    }

    /// With its sign. The lexer parts `.5` and `1e-3`.
    fn number_text(&mut self) -> Option<String> {
        let (start, is_signed) = (self.at, self.sees("-"));
        self.is_number(is_signed.into()).then_some(())?;
        self.at += usize::from(is_signed);
        self.at += 1 + usize::from(self.sees("."));
        if self.text.before(self.at).ends_with(['e', 'E']) && self.touches(0) && (self.sees("-") || self.sees("+")) {
            self.at = (self.at + 2).min(self.end);
        }
        Some((start..self.at).map(|token| self.text.at(token)).collect())
    }

    /// Strings that follow each other are one, and a quote that is written twice is a quote.
    pub fn string(&mut self) -> Outcome<String> {
        let (start, mut text) = (self.at, String::new());
        while self.is_string(0) {
            let (written, before) = (self.ahead(0), self.text.before(self.at));
            let is_raw = written.starts_with(['r', 'R']);
            let (quote, rest) = written[usize::from(is_raw)..].split_at(1);
            let inside =
                rest.strip_suffix(quote).and_then(|own| if is_raw { Some(own.into()) } else { unescaped(own) });
            if self.at > start && self.touches(0) && !is_raw && before.starts_with(quote) {
                text.push_str(quote);
            }
            text.push_str(&inside.ok_or_else(|| {
                invalid("Syntax error: this text does not close, or has half a surrogate pair").at(self.at)
            })?);
            self.at += 1;
        }
        if self.at == start { Err(self.expected("text in quotes")) } else { Ok(text) }
    }

    pub(super) fn literal(&mut self) -> Outcome<Option<Form>> {
        let token = self.at;
        let value = if let Some(written) = self.number_text() {
            number(&written).map_err(|fault| fault.at(token))?
        } else if self.is_string(0) {
            self.string()?.into()
        } else if let Some(word) = self.takes_any(&["null", "true", "false"]) {
            if word == "null" { ScalarValue::Null } else { (word == "true").into() }
        } else if self.sees("interval")
            && (self.is_string(1) || self.is_number(1) || self.ahead(1) == "-" && self.is_number(2))
        {
            self.at += 1;
            self.interval()?.ok_or_else(|| unsupported("This form of `INTERVAL`").at(token))?
        } else if self.is_string(1) && self.takes("x") {
            let digits = Node::text(token, &self.string()?);
            return Ok(Some(Node::call(token, "unhex", vec![digits]).form));
        } else if self.is_string(1)
            && ["date", "timestamp", "timestamp_ltz", "timestamp_ntz"].iter().any(|own| self.sees(own))
        {
            let kind = self.data_type()?;
            return Ok(Some(Form::Cast(Node::text(token, &self.string()?).into(), kind, false)));
        } else {
            return Ok(None);
        };
        Ok(Some(Form::Literal(value)))
    }

    fn interval(&mut self) -> Outcome<Option<ScalarValue>> {
        let mut parts = Vec::new();
        loop {
            let start = self.at;
            let amount = if self.is_string(0) { Some(self.string()?) } else { self.number_text() };
            match amount {
                Some(all) if parts.is_empty() && self.ahead(1).eq_ignore_ascii_case("to") => {
                    let (first, _, last) = (self.name()?, self.name()?, self.name()?);
                    return Ok(
                        spanned(&all, &first.to_lowercase(), &last.to_lowercase()).and_then(|parts| interval(&parts))
                    );
                }
                Some(amount) if unit(self.ahead(0)).is_some() => parts.push((amount, self.name()?)),
                Some(all) if parts.is_empty() => {
                    let words = all.split_whitespace().map(String::from).collect::<Vec<_>>();
                    let pairs = words.chunks(2).map(|pair| (pair[0].clone(), pair.get(1).cloned().unwrap_or_default()));
                    return Ok(interval(&pairs.collect::<Vec<_>>()));
                }
                _ => {
                    self.at = start;
                    return Ok(interval(&parts).filter(|_| !self.sees("to")));
                }
            }
        }
    }

    fn size(&mut self) -> Outcome<u8> {
        self.number_text().and_then(|digits| digits.parse().ok()).ok_or_else(|| self.expected("a number of digits"))
    }

    pub fn fields(&mut self) -> Outcome<DataType> {
        let field = |own: &mut Self| {
            let name = own.name()?;
            own.takes(":");
            Ok((name, own.data_type()?))
        };
        self.list(field).map(types::record)
    }

    pub fn data_type(&mut self) -> Outcome<DataType> {
        let (token, name) = (self.at, self.name()?.to_lowercase());
        let mut angled = |read: fn(&mut Self) -> Outcome<DataType>| {
            self.expect("<")?;
            self.nested(read).and_then(|kind| self.expect(">").map(|()| kind))
        };
        Ok(match &*name {
            "boolean" => DataType::Boolean,
            "tinyint" | "byte" => DataType::Int8,
            "smallint" | "short" => DataType::Int16,
            "int" | "integer" => DataType::Int32,
            "bigint" | "long" => DataType::Int64,
            "float" | "real" => DataType::Float32,
            "double" => DataType::Float64,
            "string" => DataType::Utf8,
            "binary" => DataType::Binary,
            "date" => DataType::Date32,
            "timestamp" | "timestamp_ltz" => types::timestamp(),
            "timestamp_ntz" => types::TIMESTAMP_NTZ,
            "array" => angled(|own| own.data_type().map(types::list))?,
            "map" => angled(|own| Ok(types::map(own.data_type()?, own.expect(",").and_then(|()| own.data_type())?)))?,
            "struct" => angled(Self::fields)?,
            // A cast heeds no length.
            "varchar" | "char" => self.bracketed(|own| Ok(own.number_text())).map(|_| DataType::Utf8)?,
            "decimal" | "dec" | "numeric" if self.sees("(") => match self.bracketed(|own| own.list(Self::size))?[..] {
                [digits @ 1..=38] => DataType::Decimal128(digits, 0),
                [digits @ 1..=38, scale] if scale <= digits => DataType::Decimal128(digits, scale as i8),
                _ => return Err(invalid("A decimal has 1 to 38 digits, and no more after its point").at(token)),
            },
            "decimal" | "dec" | "numeric" => DataType::Decimal128(10, 0),
            _ => return Err(unsupported(format!("The type {}", quoted(&name))).at(token)),
        })
    }
}
