//! Spark's types, and names and values as Spark SQL.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Type {
    Boolean,
    /// `TINYINT`, `SMALLINT`, `INT` or `BIGINT`, by its width in bytes.
    Integer(u8),
    Float,
    Double,
    Decimal(u8, i8),
    String,
    /// `CHAR(n)`. Under `=`, Spark pads a literal or a shorter `CHAR` column to the same length.
    Char(u32),
    Binary,
    Date,
    Timestamp,
    TimestampNtz,
    /// A timestamp in a file that Spark has not seen. Spark reads INT96 as `TIMESTAMP`, and other local times as
    /// `TIMESTAMP_NTZ`.
    EitherTimestamp,
    Array(Box<Type>),
    Map(Box<[Type; 2]>),
    Struct(Vec<Column>),
    /// Text with the collation of this name.
    Collated(String),
    Other(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: Type,
}

const MAX_DIGITS: i16 = 38;

impl Type {
    /// Reads the name of a type that is not nested, such as `bigint` or `decimal(10,2)`.
    pub fn parse(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase().replace(' ', "");
        Some(match name.as_str() {
            "boolean" => Self::Boolean,
            "tinyint" | "byte" => Self::Integer(1),
            "smallint" | "short" => Self::Integer(2),
            "int" | "integer" => Self::Integer(4),
            "bigint" | "long" => Self::Integer(8),
            "float" => Self::Float,
            "double" => Self::Double,
            "string" => Self::String,
            "binary" => Self::Binary,
            "date" => Self::Date,
            "timestamp" => Self::Timestamp,
            "timestamp_ntz" => Self::TimestampNtz,
            _ => {
                let (precision, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
                let precision: u8 = precision.parse().ok()?;
                let scale: u8 = scale.parse().ok()?;
                ((1..=38).contains(&precision) && scale <= precision)
                    .then_some(Self::Decimal(precision, scale as i8))?
            }
        })
    }

    /// Reads `char(5)`, which is how a string column's metadata tells that it is padded.
    pub fn parse_char(declared: &str) -> Option<Self> {
        Some(Self::Char(declared.strip_prefix("char(")?.split_once(')')?.0.parse().ok()?))
    }

    pub fn is_exact_number(&self) -> bool {
        matches!(self, Self::Integer(_) | Self::Decimal(..))
    }

    pub fn is_number(&self) -> bool {
        self.is_exact_number() || self.is_floating()
    }

    /// Whether its values can be written into a patch.
    pub fn is_listable(&self) -> bool {
        !self.is_nested() && !matches!(self, Self::Binary | Self::Collated(_) | Self::Other(_))
    }

    /// The collation of text that is not compared byte by byte, also inside a nested value.
    pub fn collation(&self) -> Option<&str> {
        match self {
            Self::Collated(name) => Some(name),
            Self::Array(item) => item.collation(),
            Self::Struct(fields) => fields.iter().find_map(|field| field.kind.collation()),
            _ => None,
        }
    }

    /// Whether it is text that ignores letter case and nothing else, so that equal values are equal in lower case.
    pub fn ignores_only_case(&self) -> bool {
        matches!(self, Self::Collated(name) if name == "UTF8_LCASE")
    }

    pub fn is_nested(&self) -> bool {
        matches!(self, Self::Array(_) | Self::Map(_) | Self::Struct(_))
    }

    pub fn is_floating(&self) -> bool {
        matches!(self, Self::Float | Self::Double)
    }

    pub fn varies_in_size(&self) -> bool {
        self.is_nested()
            || matches!(self, Self::String | Self::Char(_) | Self::Binary | Self::Collated(_) | Self::Other(_))
    }

    /// The name in a `CAST`, for a type that [`Self::common`] can give.
    pub fn sql(&self) -> String {
        match self {
            Self::Integer(1) => "TINYINT".into(),
            Self::Integer(2) => "SMALLINT".into(),
            Self::Integer(4) => "INT".into(),
            Self::Integer(_) => "BIGINT".into(),
            Self::Decimal(precision, scale) => format!("DECIMAL({precision}, {scale})"),
            Self::TimestampNtz => "TIMESTAMP_NTZ".into(),
            other => format!("{other:?}").to_uppercase(),
        }
    }

    /// The whole digits and the scale of an exact number.
    fn digits(&self) -> Option<(i16, i8)> {
        match *self {
            Self::Integer(bytes) => Some(([3, 5, 10, 20][bytes.ilog2() as usize], 0)),
            Self::Decimal(precision, scale) => Some((i16::from(precision) - i16::from(scale), scale)),
            _ => None,
        }
    }

    /// The type in which Spark compares the two, where that is known for sure.
    pub fn common(&self, other: &Self, is_ansi: bool) -> Option<Self> {
        use Type::*;
        let ordered = |first: &Self, second: &Self| match (first, second) {
            (Integer(first), Integer(second)) => Some(Integer(*first.max(second))),
            (Double, Float | Integer(_) | Decimal(..) | String) | (Decimal(..), String) => Some(Double),
            (Char(_), Char(_) | String) => Some(String),
            (Integer(_), String) if is_ansi => Some(Integer(8)),
            (Integer(_) | Date | Timestamp, String) | (Timestamp | TimestampNtz, Date) | (Timestamp, TimestampNtz) => {
                Some(first.clone())
            }
            _ => {
                let (first_whole, first_scale) = first.digits()?;
                let (second_whole, second_scale) = second.digits()?;
                let scale = first_scale.max(second_scale);
                let precision = first_whole.max(second_whole) + i16::from(scale);
                (precision <= MAX_DIGITS).then_some(Decimal(precision as u8, scale))
            }
        };
        if self == other { Some(self.clone()) } else { ordered(self, other).or_else(|| ordered(other, self)) }
    }

    /// The SQL literal for one column of a key, which must not be null. A timestamp carries its offset, so no time zone
    /// changes it. `has_escapes` tells whether Spark reads a backslash in a string as an escape.
    pub fn literal(&self, value: &Value, has_escapes: bool) -> String {
        let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
        let is_plain_number = text.bytes().all(|byte| byte.is_ascii_digit() || b"-.".contains(&byte));
        match self {
            Self::Boolean if value.is_boolean() => text,
            Self::Integer(_) if is_plain_number => text,
            Self::Decimal(..) if is_plain_number => format!("{text}BD"),
            Self::String | Self::Char(_) if has_escapes => string(&text),
            Self::String | Self::Char(_) => string_without_escapes(&text),
            Self::Date | Self::Timestamp | Self::TimestampNtz => format!("{} {}", self.sql(), string(&text)),
            Self::EitherTimestamp => format!("TIMESTAMP {}, TIMESTAMP {}", string(&format!("{text}Z")), string(&text)),
            _ => format!("CAST({} AS {})", string(&text), self.sql()),
        }
    }

    /// What Spark shuffles in place of a null under `<=>`.
    pub fn default_value(&self) -> Option<String> {
        Some(match self {
            Self::String | Self::Char(_) => "''".into(),
            Self::Date => "DATE '1970-01-01'".into(),
            Self::Timestamp => "timestamp_seconds(0)".into(),
            Self::TimestampNtz => "TIMESTAMP_NTZ '1970-01-01'".into(),
            Self::Boolean | Self::Integer(_) | Self::Float | Self::Double | Self::Decimal(..) => {
                format!("CAST(0 AS {})", self.sql())
            }
            _ => return None,
        })
    }
}

pub fn string(text: &str) -> String {
    let escaped = text.char_indices().map(|(at, letter)| match letter {
        '\\' | '\'' => format!("\\{letter}"),
        // Spark would substitute ${…}, Jinja {{…}}, and Spark's shell splits statements at a semicolon.
        // U+FDD0–FDEF are our variable
        // placeholders.
        '{' if text[at + 1..].starts_with(['{', '%', '#']) => "\\u007b".into(),
        '$' | ';' | '\u{fdd0}'..='\u{fdef}' => format!("\\u{:04x}", letter as u32),
        _ if letter.is_control() => format!("\\u{:04x}", letter as u32),
        _ => letter.to_string(),
    });
    format!("'{}'", escaped.format(""))
}

/// The same for `spark.sql.parser.escapedStringLiterals`, under which a backslash stands for itself.
fn string_without_escapes(text: &str) -> String {
    let is_plain = |letter: char| letter != '{' && string(&letter.to_string()).chars().count() == 3;
    if text.chars().all(is_plain) {
        return string(text);
    }
    let runs = text.chars().chunk_by(|&letter| is_plain(letter));
    let run = |(is_plain, run): (bool, String)| match is_plain {
        true => string(&run),
        false => format!("CAST(X'{:02X}' AS STRING)", run.bytes().format("")),
    };
    format!("concat({})", runs.into_iter().map(|(is_plain, run)| (is_plain, run.collect())).map(run).format(", "))
}

pub fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// A name as SQL, for use after a dot or `AS`, where even a keyword needs no quotes.
pub fn name(name: &str) -> String {
    let is_word = name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    // A keyword in capitals could lose them, when a patch takes the user's letter case.
    if is_word && !crate::text::style::is_keyword(name) && name.starts_with(|letter: char| !letter.is_ascii_digit()) {
        name.into()
    } else {
        quoted(name)
    }
}

/// A name as SQL, for use where an expression can stand. There a word such as `order` or `null` needs quotes.
pub fn bare_name(column: &str) -> String {
    const SPECIAL: &str = "any authorization both check collate column constraint create escape except false fetch filter for \
        foreign grant inner intersect interval into leading limit minus offset only outer overlaps primary references some \
        table time to trailing unique unknown user using window";
    let lower = column.to_lowercase();
    let is_special = crate::text::style::is_keyword(&column.to_uppercase())
        || lower.starts_with("current_")
        || lower == "session_user"
        || SPECIAL.split(' ').any(|word| word == lower);
    if is_special { quoted(column) } else { name(column) }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Type::*, *};

    #[test]
    fn types_meet_as_in_spark() {
        assert_eq!(Integer(4).common(&Integer(8), true), Some(Integer(8)));
        assert_eq!(String.common(&Integer(4), true), Some(Integer(8)));
        assert_eq!(String.common(&Integer(4), false), Some(Integer(4)));
        assert_eq!(Integer(4).common(&Decimal(5, 2), true), Some(Decimal(12, 2)));
        assert_eq!(Decimal(38, 0).common(&Decimal(38, 2), true), None);
        assert_eq!(Char(2).common(&String, true), Some(String));
    }

    #[test]
    fn a_value_stays_a_value() {
        assert_eq!(String.literal(&json!("it's \\ ${x};\n"), true), r"'it\'s \\ \u0024{x}\u003b\u000a'");
        assert_eq!(string("{{{%"), r"'\u007b\u007b\u007b%'");
        assert_eq!(Integer(8).literal(&json!("1 OR true"), true), "CAST('1 OR true' AS BIGINT)");
        assert_eq!(String.literal(&json!("N$A"), false), "concat('N', CAST(X'24' AS STRING), 'A')");
        assert_eq!(name("a`b"), "`a``b`");
    }
}
