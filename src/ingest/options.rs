//! Upload options. Each overrides one guess.

use chrono::format::StrftimeItems;
use datafusion::arrow::datatypes::{DataType, Fields, TimeUnit};
use encoding_rs::Encoding;
use serde::{Deserialize, Serialize};
use unskew_core::{
    error::{Code, Error, Result},
    words::{self, quoted},
};
use unskew_spark::types::Type;
use utoipa::{IntoParams, ToSchema};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Csv,
    Tsv,
    #[serde(alias = "ndjson")]
    Jsonl,
    Json,
    Parquet,
    Arrow,
    Xlsx,
    Orc,
    Avro,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The dataset's name. A multipart upload is named after its file by default.
    #[param(example = "orders")]
    pub name: Option<String>,
    /// `true` lets it take the place of a dataset of that name. The old one stays if the upload fails.
    pub replace: Option<bool>,
    /// Told from the content by default.
    #[param(inline)]
    pub format: Option<Format>,
    /// Such as `utf-8`, `utf-16le`, `gb18030`, `shift_jis` or `windows-1252`.
    pub encoding: Option<String>,
    /// One ASCII character, or `comma`, `semicolon`, `tab`, `pipe`, `space` or `hive`.
    pub delimiter: Option<String>,
    /// `false` reads double quotes as ordinary characters.
    pub quotes: Option<bool>,
    /// How a quote is written inside quotes: `backslash`, as by Spark, or `quote`, which doubles it.
    pub escape: Option<String>,
    /// Whether the first row names the columns.
    pub header: Option<bool>,
    /// Lines above the header.
    pub skip_rows: Option<usize>,
    /// A text that means null, in every column. Repeatable.
    #[serde(default)]
    pub null: Vec<String>,
    /// The decimal mark: `point` or `comma`. The other one may separate thousands.
    pub decimal: Option<String>,
    /// A strftime pattern, such as `%d/%m/%Y`.
    pub date_format: Option<String>,
    /// The worksheet's name, or its number from 1.
    pub sheet: Option<String>,
    /// `COLUMN:TYPE`, with one of `text`, `int64`, `float64`, `boolean`, `date`, `timestamp`,
    /// `timestamptz` and `decimal(P,S)`. Repeatable.
    #[serde(default)]
    pub r#type: Vec<String>,
    /// Registers Parquet, ORC, Avro or a Delta table that is already stored, without copying it: a
    /// file or folder, as a path or an `s3://` URL, under a root that the operator allows. The body
    /// is then left empty.
    pub location: Option<String>,
    /// The version of a Delta table to read. By default it is the newest.
    pub version: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DecimalMark {
    Point,
    Comma,
}

fn invalid(option: &str, value: &str, expected: &str) -> Error {
    Code::InvalidParameter.because(format!("`{option}` is {}, but must be {expected}.", quoted(value)))
}

impl Options {
    /// Finds a bad option before the body is read.
    pub fn check(&self) -> Result<()> {
        let (name, location, r#type) = (self.name.clone(), self.location.clone(), self.r#type.clone());
        if self.location.is_some()
            && *self
                != (Self { name, location, r#type, version: self.version, replace: self.replace, ..Self::default() })
        {
            return Err(Code::InvalidParameter.because(
                "`location` takes no option but `name`, `replace`, `type` and `version`: the files are read as they are.",
            ));
        }
        self.has_backslashes()?;
        self.encoding()?;
        self.delimiter()?;
        self.decimal_mark()?;
        self.types()?;
        match &self.date_format {
            Some(pattern) if !pattern.contains('%') || StrftimeItems::new(pattern).parse().is_err() => {
                Err(invalid("date_format", pattern, "a strftime pattern such as %d/%m/%Y"))
            }
            _ => Ok(()),
        }
    }

    pub fn may_replace(&self) -> bool {
        self.replace == Some(true)
    }

    pub(super) fn encoding(&self) -> Result<Option<&'static Encoding>> {
        let find = |label: &String| {
            let known = match label.to_ascii_lowercase().as_str() {
                "cp936" => "gbk".into(),
                "cp949" => "euc-kr".into(),
                "cp950" => "big5".into(),
                "cp932" => "shift_jis".into(),
                "latin-1" => "latin1".into(),
                "utf-8-sig" => "utf-8".into(),
                other => other.to_owned(),
            };
            Encoding::for_label_no_replacement(known.as_bytes()).ok_or_else(|| {
                invalid("encoding", label, "an encoding such as utf-8, utf-16le, gb18030, shift_jis or windows-1252")
            })
        };
        self.encoding.as_ref().map(find).transpose()
    }

    pub(super) fn delimiter(&self) -> Result<Option<u8>> {
        let Some(text) = &self.delimiter else { return Ok((self.format == Some(Format::Tsv)).then_some(b'\t')) };
        Ok(Some(match text.as_bytes() {
            b"comma" => b',',
            b"semicolon" => b';',
            b"tab" | br"\t" => b'\t',
            b"pipe" => b'|',
            b"space" => b' ',
            b"hive" | br"\x01" | br"\001" | br"\u0001" => 1,
            &[byte] if !b"\"\r\n".contains(&byte) => byte,
            _ => {
                return Err(invalid(
                    "delimiter",
                    text,
                    "one ASCII character, or comma, semicolon, tab, pipe, space or hive",
                ));
            }
        }))
    }

    pub(super) fn has_backslashes(&self) -> Result<Option<bool>> {
        match self.escape.as_deref() {
            None => Ok(None),
            Some("backslash" | "\\") => Ok(Some(true)),
            Some("quote" | "\"" | "none") => Ok(Some(false)),
            Some(other) => Err(invalid("escape", other, "backslash or quote")),
        }
    }

    /// For a table that was written out as CSV here.
    pub(super) fn for_own_csv(&self) -> Self {
        let [encoding, delimiter, escape] = ["utf-8", ",", "quote"].map(|own| Some(own.into()));
        Self { format: Some(Format::Csv), encoding, delimiter, quotes: Some(true), escape, ..self.clone() }
    }

    /// For the columns in the files, where `of_folders` have had their types.
    pub(super) fn without_types_of(&self, of_folders: &Fields) -> Self {
        let is_left = |entry: &&String| entry.rsplit_once(':').is_none_or(|(name, _)| of_folders.find(name).is_none());
        Self { r#type: self.r#type.iter().filter(is_left).cloned().collect(), ..self.clone() }
    }

    pub(super) fn decimal_mark(&self) -> Result<Option<DecimalMark>> {
        match self.decimal.as_deref() {
            None => Ok(None),
            Some("point" | ".") => Ok(Some(DecimalMark::Point)),
            Some("comma" | ",") => Ok(Some(DecimalMark::Comma)),
            Some(other) => Err(invalid("decimal", other, "point or comma")),
        }
    }

    fn types(&self) -> Result<Vec<(&str, DataType)>> {
        let expected =
            "COLUMN:TYPE, with one of text, int64, float64, boolean, date, timestamp, timestamptz and decimal(P,S)";
        let entries = self.r#type.iter().map(|entry| {
            let parsed = entry.rsplit_once(':').and_then(|(column, name)| Some((column, parse_type(name)?)));
            parsed.ok_or_else(|| invalid("type", entry, expected))
        });
        entries.collect()
    }

    pub(super) fn type_of(&self, column: &str) -> Option<DataType> {
        self.types().ok()?.into_iter().rfind(|(name, _)| *name == column).map(|(_, data_type)| data_type)
    }

    /// The type asked for each of these columns.
    pub(super) fn types_of(&self, columns: &[String]) -> Result<Vec<Option<DataType>>> {
        let types = self.types()?;
        if let Some((unknown, _)) = types.iter().find(|(name, _)| !columns.iter().any(|column| column == name)) {
            let nearest = words::nearest(unknown, columns.iter().map(String::as_str));
            return Err(Code::InvalidParameter.because(format!(
                "`type` names a column {}, which the file does not have. {nearest}",
                quoted(unknown)
            )));
        }
        Ok(columns.iter().map(|column| self.type_of(column)).collect())
    }
}

pub(super) fn timestamp_type(zoned: bool) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, zoned.then(|| "UTC".into()))
}

fn parse_type(name: &str) -> Option<DataType> {
    Some(match name.to_ascii_lowercase().as_str() {
        "text" | "string" => DataType::Utf8,
        "int64" | "integer" | "int" | "bigint" => DataType::Int64,
        "float64" | "float" | "double" => DataType::Float64,
        "boolean" | "bool" => DataType::Boolean,
        "date" => DataType::Date32,
        "timestamp" => timestamp_type(false),
        "timestamptz" => timestamp_type(true),
        other => match Type::parse(other)? {
            Type::Decimal(precision, scale) => DataType::Decimal128(precision, scale),
            _ => return None,
        },
    })
}
