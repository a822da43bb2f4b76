//! Splits delimited text into records with `csv-core`, and adds what that leaves out: which fields
//! were quoted, on which line a record starts, and errors for quotes that do not pair up.

use std::{io::Read, ops::Range};

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    limits::Limits,
};

use super::{
    dialect::Dialect,
    quoting::{Quoted, Quoting, Signs, unquote},
};
use crate::ingest::{
    Part,
    cells::{Cell, CellKind},
    unreadable,
};

const READ_BYTES: u64 = 1 << 18;

/// Counts line ends of any style.
pub fn count_lines(text: &[u8]) -> u64 {
    memchr::memchr2_iter(b'\r', b'\n', text).filter(|&at| text[at] == b'\r' || at == 0 || text[at - 1] != b'\r').count()
        as u64
}

pub fn field_too_large(part: &Part, line: u64, limits: Limits) -> Error {
    limits.field_too_large(&format!("The row at {}", part.line(line)), " An unclosed quote can cause this.")
}

pub struct Records<'a> {
    pub part: &'a Part,
    input: Box<dyn Read>,
    dialect: Dialect,
    limits: Limits,
    signs: Signs,
    parser: Reader,
    buffer: Vec<u8>,
    /// Where the next record starts in the buffer.
    start: usize,
    ended: bool,
    after_return: bool,
    unquoted: Vec<u8>,
    ends: Vec<usize>,
    next_line: u64,
    /// The line of the last record read.
    pub line: u64,
}

impl<'a> Records<'a> {
    pub fn open(part: &'a Part, input: Box<dyn Read>, dialect: Dialect, limits: Limits, signs: Signs) -> Result<Self> {
        let (has_quotes, escape) = (dialect.quoting != Quoting::None, dialect.quoting.escape());
        let parser = ReaderBuilder::new().delimiter(dialect.delimiter).quoting(has_quotes).escape(escape).build();
        let (unquoted, ends) = (vec![0; 1024], vec![0; 64]);
        let mut records = Self {
            part,
            input,
            dialect,
            limits,
            signs,
            parser,
            buffer: Vec::new(),
            start: 0,
            ended: false,
            after_return: false,
            unquoted,
            ends,
            next_line: 1,
            line: 0,
        };
        while records.next_line <= dialect.skip_lines as u64 {
            match memchr::memchr2(b'\r', b'\n', &records.buffer[records.start..]) {
                Some(length) => {
                    records.after_return &= length == 0;
                    records.start += length;
                    records.pass_line_end();
                }
                None => {
                    records.after_return &= records.start == records.buffer.len();
                    records.start = records.buffer.len();
                    if !records.refill()? {
                        break;
                    }
                }
            }
        }
        Ok(records)
    }

    /// Steps over the `\r` or `\n` at the start.
    fn pass_line_end(&mut self) {
        let is_return = self.buffer[self.start] == b'\r';
        self.next_line += u64::from(is_return || !self.after_return);
        self.after_return = is_return;
        self.start += 1;
    }

    /// Reads more, keeping the record in progress whole. At the end, adds a last line end.
    fn refill(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.input.by_ref().take(READ_BYTES).read_to_end(&mut self.buffer)? < READ_BYTES as usize {
            self.ended = true;
            // DOS ends a file with Ctrl-Z.
            self.buffer.pop_if(|last| *last == 0x1a);
            self.buffer.push(b'\n');
        }
        let mut seen = self.signs.borrow_mut();
        seen.has_quotes = seen.has_quotes || memchr::memchr(b'"', &self.buffer).is_some();
        seen.has_backslashes = seen.has_backslashes || memchr::memchr(b'\\', &self.buffer).is_some();
        Ok(true)
    }

    /// Steps to the next record, and gives the blank lines above it. `None` if there is no record.
    pub fn advance(&mut self) -> Result<Option<Range<u64>>> {
        let first = self.next_line;
        loop {
            match self.buffer.get(self.start).copied() {
                Some(b'\r' | b'\n') => self.pass_line_end(),
                Some(_) => return Ok(Some(first..self.next_line)),
                None if self.refill()? => {}
                None => return Ok(None),
            }
        }
    }

    /// Appends the text of the record that was stepped to, and puts its fields in `cells`.
    pub fn read(&mut self, text: &mut Vec<u8>, cells: &mut Vec<Cell>) -> Result<()> {
        self.line = self.next_line;
        let (length, bytes, fields) = self.parse()?;
        let raw = &self.buffer[self.start..self.start + length];
        let has_quotes = self.dialect.quoting != Quoting::None && memchr::memchr(b'"', raw).is_some();

        let (mut start, mut from, mut in_raw) = (text.len(), 0, 0);
        if !has_quotes {
            text.extend_from_slice(&self.unquoted[..bytes]);
        }
        cells.clear();
        for &to in &self.ends[..fields] {
            let (mut kind, mut end) = (if to == from { CellKind::Null } else { CellKind::Bare }, start + to - from);
            if has_quotes && raw.get(in_raw) == Some(&b'"') {
                let closes = |own: &Quoted| [self.dialect.delimiter, b'\r', b'\n'].contains(&raw[in_raw + own.length]);
                let field =
                    unquote(&raw[in_raw..], self.dialect.quoting, text).filter(|own| closes(own) && self.admits(own));
                in_raw += field.ok_or_else(|| self.stray_quote(cells.len()))?.length + 1;
                (kind, end) = (CellKind::Quoted, text.len());
            } else if has_quotes {
                text.extend_from_slice(&self.unquoted[from..to]);
                in_raw += to - from + 1;
            }
            if end - start > self.limits.field_bytes {
                return Err(field_too_large(self.part, self.line, self.limits));
            }
            cells.push(Cell { start: start as u32, end: end as u32, kind });
            (start, from) = (end, to);
        }
        let lines = if has_quotes { count_lines(raw) } else { 1 };
        if lines > 1 {
            self.note_joined_rows(raw);
        }
        self.next_line += lines;
        self.after_return = raw.last() == Some(&b'\r');
        self.start += length;
        Ok(())
    }

    /// Notes what a quoted field holds, and says whether this way of quoting allows it.
    fn admits(&self, field: &Quoted) -> bool {
        let mut seen = self.signs.borrow_mut();
        seen.has_doubled_quotes |= field.has_doubled_quote;
        if field.has_escape && seen.escape_at.is_none() {
            seen.escape_at = Some(self.part.line(self.line));
        }
        let is_unlike_spark = field.has_bare_backslash || (seen.has_doubled_quotes && seen.escape_at.is_some());
        self.dialect.quoting != Quoting::BackslashOnTrial || !is_unlike_spark
    }

    fn note_joined_rows(&self, raw: &[u8]) {
        let lines = raw.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        let widths = lines.map(|line| memchr::memchr_iter(self.dialect.delimiter, line).count());
        if widths.dedup().exactly_one().is_ok_and(|width| width > 0) {
            self.signs.borrow_mut().joined_rows_at.get_or_insert_with(|| self.part.line(self.line));
        }
    }

    /// The next record's raw length, unquoted length and field count.
    fn parse(&mut self) -> Result<(usize, usize, usize)> {
        let (mut length, mut bytes, mut fields) = (0, 0, 0);
        loop {
            // To the parser, empty input would mean the end of the file, and close any quote.
            if self.start + length == self.buffer.len() && !self.refill()? {
                return Err(unreadable(format!(
                    "A quote that opens at {} is never closed. Close it, or upload with `quotes=false`.",
                    self.part.line(self.line)
                )));
            }
            let (result, read, written, ended) = self.parser.read_record(
                &self.buffer[self.start + length..],
                &mut self.unquoted[bytes..],
                &mut self.ends[fields..],
            );
            (length, bytes, fields) = (length + read, bytes + written, fields + ended);
            match result {
                ReadRecordResult::Record | ReadRecordResult::End => return Ok((length, bytes, fields)),
                ReadRecordResult::OutputFull => self.unquoted.resize(self.unquoted.len() * 2, 0),
                ReadRecordResult::OutputEndsFull => {
                    self.limits.check_columns(fields)?;
                    self.ends.resize(fields * 2, 0);
                }
                ReadRecordResult::InputEmpty => {}
            }
            if length > self.limits.row_bytes() {
                return Err(field_too_large(self.part, self.line, self.limits));
            }
        }
    }

    fn stray_quote(&self, field: usize) -> Error {
        unreadable(format!(
            "Field {} at {} opens a quote that does not close at the field's end. A quote inside a quoted field is written twice, or after a backslash with `escape=backslash`; `quotes=false` reads all quotes as text.",
            field + 1,
            self.part.line(self.line)
        ))
    }
}
