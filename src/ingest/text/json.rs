//! Reads JSON Lines, or an array of objects, as rows. Numbers keep their digits until the column's
//! type is known, and nested values stay JSON text.

use std::{
    borrow::Cow,
    collections::{BTreeSet, HashMap},
    fmt,
    io::{BufRead, BufReader, Read},
};

use itertools::Itertools;
use serde::{Deserialize, Deserializer, de};
use serde_json::value::RawValue;
use unskew_core::{
    error::{Code, Error, Result},
    limits::Limits,
    words::quoted,
};

use super::{Texts, chunk_has_room, records::field_too_large};
use crate::ingest::{
    Part,
    cells::{Cell, CellKind, Chunk, Rows},
    options::Format,
    types::NOT_FINITE,
    unreadable,
};

/// `None` if the text is delimited.
pub fn format_of(sample: &str, asked: Option<Format>) -> Option<Format> {
    let lines =
        sample.split_inclusive('\n').skip_while(|line| line.trim().is_empty() || line.trim_start().starts_with("//"));
    let mut marks = lines.flat_map(str::chars).filter(|mark| !mark.is_whitespace());
    match (asked, marks.next(), marks.next()) {
        (Some(Format::Csv | Format::Tsv), ..) => None,
        (Some(_), Some('['), _) | (None, Some('['), Some('{' | ']' | '[' | '"' | '0'..='9')) => Some(Format::Json),
        (Some(_), ..) | (None, Some('{'), Some('"' | '}')) => Some(Format::Jsonl),
        (None, ..) => None,
    }
}

/// Cuts a part into its top-level objects, so that each can be parsed within the limits.
struct Splitter<'a> {
    part: &'a Part,
    input: BufReader<Box<dyn Read>>,
    line: u64,
    in_array: bool,
}

impl Splitter<'_> {
    fn error(&self, line: u64, cause: impl fmt::Display) -> Error {
        unreadable(format!("The JSON at {} {cause}.", self.part.line(line)))
    }

    /// Steps over a line's rest, and says whether that was a `//` comment.
    fn skip_comment(&mut self) -> Result<bool> {
        self.input.consume(1);
        let is_comment = self.input.fill_buf()?.first() == Some(&b'/');
        self.input.skip_until(b'\n')?;
        self.line += u64::from(is_comment);
        Ok(is_comment)
    }

    /// Puts the next object in `object`, and gives its line.
    fn next(&mut self, object: &mut Vec<u8>, limits: Limits) -> Result<Option<u64>> {
        object.clear();
        loop {
            match (self.input.fill_buf()?.first().copied(), self.in_array) {
                (Some(b'{'), _) => break,
                (Some(b'\n'), _) => self.line += 1,
                (Some(b'/'), _) if self.skip_comment()? => continue,
                (Some(b' ' | b'\t' | b'\r'), _) | (Some(b','), true) => {}
                (Some(b'['), false) | (Some(b']'), true) => self.in_array ^= true,
                (None, false) => return Ok(None),
                (None, true) => {
                    return Err(self.error(self.line, "ends before its array is closed; the file is cut off"));
                }
                (Some(_), _) => {
                    return Err(self.error(self.line, "is not an object; each row must be one, such as {\"id\": 1}"));
                }
            }
            self.input.consume(1);
        }
        let (line, mut depth, mut in_string, mut escaped) = (self.line, 0_usize, false, false);
        loop {
            let bytes = self.input.fill_buf()?;
            let end = bytes.iter().position(|&byte| {
                self.line += u64::from(byte == b'\n');
                match (byte, in_string) {
                    _ if std::mem::take(&mut escaped) => {}
                    (b'\\', true) => escaped = true,
                    (b'"', _) => in_string ^= true,
                    (b'{' | b'[', false) => depth += 1,
                    (b'}' | b']', false) => depth -= 1,
                    _ => {}
                }
                depth == 0 || depth > limits.json_depth
            });
            let length = end.map_or(bytes.len(), |end| end + 1);
            object.extend_from_slice(&bytes[..length]);
            self.input.consume(length);
            if depth > limits.json_depth {
                return Err(Code::LimitExceeded.because(format!(
                    "The JSON at {} nests more than {} deep, which is the limit (--max-json-depth).",
                    self.part.line(line),
                    limits.json_depth
                )));
            } else if object.len() > limits.row_bytes() {
                return Err(field_too_large(self.part, line, limits));
            } else if depth == 0 {
                return Ok(Some(line));
            } else if length == 0 {
                return Err(
                    self.error(line, "opens an object that is never closed; it is malformed or the file is cut off")
                );
            }
        }
    }
}

/// Python and Hive write `NaN` and `Infinity` bare, which JSON does not allow.
fn with_quoted_nans(mut object: &[u8]) -> Vec<u8> {
    let (mut quoted, mut in_string) = (Vec::new(), false);
    while let Some(&byte) = object.first() {
        let word = NOT_FINITE.iter().find(|word| !in_string && object.starts_with(word.as_bytes()));
        let length = word.map_or(if byte == b'\\' { 2 } else { 1 }, |word| word.len()).min(object.len());
        let quote = word.map(|_| b'"');
        quoted.extend(quote.iter().chain(&object[..length]).chain(&quote));
        in_string ^= byte == b'"';
        object = &object[length..];
    }
    quoted
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's members in order, repeats included, with their values unparsed.
struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> de::Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

pub struct Objects<'a> {
    texts: Texts<'a>,
    limits: Limits,
    splitter: Option<Splitter<'a>>,
    names: Vec<String>,
    positions: HashMap<String, usize>,
    nested: BTreeSet<usize>,
}

impl<'a> Objects<'a> {
    pub(super) fn new(texts: Texts<'a>, limits: Limits) -> Self {
        Self { texts, limits, splitter: None, names: Vec::new(), positions: HashMap::new(), nested: BTreeSet::new() }
    }

    fn position(&mut self, name: &str) -> Result<usize> {
        if let Some(&position) = self.positions.get(name) {
            return Ok(position);
        }
        self.positions.insert(name.into(), self.names.len());
        self.names.push(name.into());
        self.limits.check_columns(self.names.len())?;
        Ok(self.names.len() - 1)
    }

    fn add_row(&mut self, chunk: &mut Chunk, object: &[u8], line: u64, splitter: &Splitter) -> Result<()> {
        let invalid = |error: serde_json::Error| {
            let cause = error.to_string();
            splitter.error(
                line + error.line().max(1) as u64 - 1,
                format_args!("is not valid: {}", cause.split(" at line ").next().unwrap_or_default()),
            )
        };
        let row = chunk.lines.len();
        let mended;
        let members = match serde_json::from_slice::<Members>(object) {
            Ok(members) => members,
            Err(_) => {
                mended = with_quoted_nans(object);
                serde_json::from_slice(&mended).map_err(invalid)?
            }
        };
        for (Text(name), value) in members.0 {
            let position = self.position(&name)?;
            let (text, kind) = match value.get().as_bytes() {
                b"null" => ("".into(), CellKind::Null),
                [b'"', ..] => (serde_json::from_str::<Text>(value.get()).map_err(invalid)?.0, CellKind::Text),
                [b'{' | b'[', ..] => {
                    self.nested.insert(position);
                    (value.get().into(), CellKind::Text)
                }
                _ => (value.get().into(), CellKind::Bare),
            };
            if text.len() > self.limits.field_bytes {
                return Err(field_too_large(chunk.part, line, self.limits));
            }
            chunk.columns.resize(self.names.len(), Vec::new());
            let column = &mut chunk.columns[position];
            if column.len() > row {
                return Err(splitter.error(line, format_args!("has the member {} twice", quoted(&name))));
            }
            column.resize(row, Cell::default());
            column.push(Cell { start: chunk.text.len() as u32, end: (chunk.text.len() + text.len()) as u32, kind });
            chunk.text.push_str(&text);
        }
        chunk.lines.push(line);
        Ok(())
    }
}

impl<'a> Rows<'a> for Objects<'a> {
    fn next_chunk(&mut self) -> Result<Option<Chunk<'a>>> {
        let mut object = Vec::new();
        'parts: loop {
            let mut splitter = match self.splitter.take() {
                Some(splitter) => splitter,
                None => match self.texts.next()? {
                    Some((part, input)) => {
                        Splitter { part, input: BufReader::with_capacity(1 << 16, input), line: 1, in_array: false }
                    }
                    None => return Ok(None),
                },
            };
            let mut chunk = Chunk { part: splitter.part, text: String::new(), columns: Vec::new(), lines: Vec::new() };
            while chunk_has_room(chunk.lines.len(), chunk.text.len(), self.names.len()) {
                match splitter.next(&mut object, self.limits)? {
                    Some(line) => self.add_row(&mut chunk, &object, line, &splitter)?,
                    None if chunk.lines.is_empty() => continue 'parts,
                    None => return Ok(Some(chunk)),
                }
            }
            self.splitter = Some(splitter);
            return Ok(Some(chunk));
        }
    }

    fn names(&self) -> &[String] {
        &self.names
    }

    fn warnings(&self) -> Vec<String> {
        let names = self.nested.iter().take(10).map(|&position| quoted(&self.names[position])).join(", ");
        (!names.is_empty())
            .then(|| format!("Objects and arrays are kept as JSON text, in {names}."))
            .into_iter()
            .collect()
    }
}
