//! Reads the records of delimited parts as the rows of one table.

use std::ops::Range;

use unskew_core::{
    error::{Code, Result},
    limits::Limits,
    words::counted,
};

use super::{Texts, chunk_has_room, dialect::Dialect, quoting::Signs, records::Records};
use crate::ingest::{
    cells::{Cell, CellKind, Chunk, Rows},
    names, unreadable,
};

const TOTALS: [&str; 7] = ["total", "totals", "grand total", "sum", "合计", "总计", "合計"];

/// How often something happened, and where first.
#[derive(Default)]
struct Tally {
    count: u64,
    first: String,
}

impl Tally {
    fn add(&mut self, count: u64, place: impl FnOnce() -> String) {
        if self.count == 0 && count > 0 {
            self.first = place();
        }
        self.count += count;
    }

    fn warning(&self, say: impl FnOnce(String, &str) -> String) -> Option<String> {
        (self.count > 0).then(|| say(counted(self.count, "row"), &self.first))
    }
}

pub struct Table<'a> {
    texts: Texts<'a>,
    dialect: Dialect,
    limits: Limits,
    records: Option<Records<'a>>,
    signs: Signs,
    names: Vec<String>,
    /// The column of each field of this part.
    places: Vec<usize>,
    /// The first part that has other columns than those before it.
    unlike_part: Option<String>,
    /// The part's header has yet to be read.
    at_part_start: bool,
    /// Blank lines that have yet to become rows. There may be more than a chunk holds.
    null_lines: Range<u64>,
    skipped: Tally,
    blank_nulls: Tally,
    short: Tally,
    /// Where the last row read is, if it looks like a sum of the others.
    total_row: Option<String>,
}

fn is_blank(cell: &Cell, text: &[u8]) -> bool {
    cell.kind != CellKind::Quoted && text[cell.start as usize..cell.end as usize].iter().all(u8::is_ascii_whitespace)
}

fn skip_space(cell: &mut Cell, text: &[u8]) {
    if cell.kind == CellKind::Bare && text[cell.start as usize] == b' ' {
        cell.start += 1;
        if cell.start == cell.end {
            cell.kind = CellKind::Null;
        }
    }
}

impl<'a> Table<'a> {
    pub(super) fn open(texts: Texts<'a>, dialect: Dialect, limits: Limits, signs: Signs) -> Result<Self> {
        let (skipped, blank_nulls, short) = Default::default();
        let mut table = Self {
            texts,
            dialect,
            limits,
            records: None,
            signs,
            names: Vec::new(),
            places: Vec::new(),
            unlike_part: None,
            at_part_start: true,
            null_lines: 0..0,
            skipped,
            blank_nulls,
            short,
            total_row: None,
        };
        table.next_part()?;
        Ok(table)
    }

    fn next_part(&mut self) -> Result<()> {
        self.at_part_start = true;
        self.records = self
            .texts
            .next()?
            .map(|(part, input)| Records::open(part, input, self.dialect, self.limits, self.signs.clone()))
            .transpose()?;
        Ok(())
    }

    /// Takes the names from a part's first record, and pairs them with those of the parts before.
    fn start_part(&mut self, records: &Records, cells: &[Cell], text: &[u8]) -> Result<()> {
        self.limits.check_columns(cells.len())?;
        let cells = &cells[..cells.len() - usize::from(self.dialect.terminated && cells.len() > 1)];
        let name = |(index, cell): (usize, &Cell)| match self.dialect.header {
            true => String::from_utf8_lossy(&text[cell.start as usize..cell.end as usize]).into_owned(),
            false => names::numbered(index),
        };
        let names: Vec<String> = cells.iter().enumerate().map(name).collect();
        let twins = names::matching(&names, &self.names);
        if !self.names.is_empty() && self.names != names {
            let shared = twins.iter().flatten().count();
            if !names::one_holds_the_other(&names, &self.names) && (shared == 0 || !self.dialect.is_header_sure) {
                return Err(unreadable(format!(
                    "{} does not start with the same columns as the first file, so they are not parts of one dataset. If they have no header, upload them with `header=false`.",
                    records.part.title()
                )));
            }
            if shared < names.len().max(self.names.len()) {
                self.unlike_part.get_or_insert_with(|| records.part.title());
            }
        }
        self.places.clear();
        for (name, twin) in names.into_iter().zip(twins) {
            self.places.push(twin.unwrap_or(self.names.len()));
            self.names.extend(twin.is_none().then_some(name));
        }
        self.limits.check_columns(self.names.len())
    }

    /// Reads from one part until the chunk is full, and says whether the part has more.
    fn fill(
        &mut self,
        records: &mut Records<'a>,
        text: &mut Vec<u8>,
        columns: &mut Vec<Vec<Cell>>,
        lines: &mut Vec<u64>,
    ) -> Result<bool> {
        let mut cells = Vec::new();
        while chunk_has_room(lines.len(), text.len(), columns.len()) {
            if let Some(line) = self.null_lines.next() {
                columns.resize(self.names.len(), Vec::new());
                columns[self.places[0]].push(Cell::default());
                lines.push(line);
                continue;
            }
            let Some(blank_lines) = records.advance()? else { return Ok(false) };
            // With one column, a blank line is how a null is written.
            let is_one_column = self.places.len() == 1 && !self.at_part_start;
            if is_one_column && !blank_lines.is_empty() {
                self.blank_nulls.add(blank_lines.end - blank_lines.start, || records.part.line(blank_lines.start));
                self.null_lines = blank_lines;
                continue;
            }
            let before = text.len();
            records.read(text, &mut cells)?;
            if self.dialect.spaced {
                cells[1..].iter_mut().for_each(|cell| skip_space(cell, text));
            }
            let place = || records.part.line(records.line);
            if !is_one_column && cells.iter().all(|cell| is_blank(cell, text)) {
                self.skipped.add((cells.len() > 1).into(), place);
                text.truncate(before);
                continue;
            }
            if std::mem::take(&mut self.at_part_start) {
                self.start_part(records, &cells, text)?;
                if self.dialect.header {
                    continue;
                }
            }
            let width = self.places.len();
            columns.resize(self.names.len(), Vec::new());
            // One empty field too many is a delimiter that ends the line.
            if cells.len() > width + usize::from(cells.last().is_some_and(|cell| cell.kind == CellKind::Null)) {
                self.signs.borrow_mut().uses_last_field = self.dialect.terminated && cells.len() == width + 1;
                return Err(unreadable(format!(
                    "The row at {} has {} fields, but the table has {}. Quote fields that hold the delimiter ({:?}), or set `delimiter` or `skip_rows`.",
                    place(),
                    cells.len(),
                    counted(width as u64, "column"),
                    char::from(self.dialect.delimiter),
                )));
            }
            self.short.add((cells.len() < width).into(), place);
            cells.resize(width, Cell::default());
            self.places.iter().zip(&cells).for_each(|(&place, &cell)| columns[place].push(cell));
            lines.push(records.line);
        }
        Ok(true)
    }
}

impl<'a> Rows<'a> for Table<'a> {
    fn next_chunk(&mut self) -> Result<Option<Chunk<'a>>> {
        while let Some(mut records) = self.records.take() {
            let (mut text, mut columns, mut lines) = (Vec::new(), Vec::new(), Vec::new());
            let part = records.part;
            if self.fill(&mut records, &mut text, &mut columns, &mut lines)? {
                self.records = Some(records);
            } else {
                self.next_part()?;
            }
            if !lines.is_empty() {
                let text = String::from_utf8(text).map_err(|error| Code::Internal.because(error.to_string()))?;
                let chunk = Chunk { part, text, columns, lines };
                let label = chunk.column(0).last().map(|(text, _)| text.trim().trim_end_matches(':').to_lowercase());
                let is_total = label.is_some_and(|label| TOTALS.contains(&label.as_str()));
                self.total_row = chunk.lines.last().filter(|_| is_total).map(|&line| part.line(line));
                return Ok(Some(chunk));
            }
        }
        Ok(None)
    }

    fn names(&self) -> &[String] {
        &self.names
    }

    fn warnings(&self) -> Vec<String> {
        let warnings = [
            self.unlike_part.as_ref().map(|part| format!("The files' columns differ, first in {part}. Those that a file lacks are null there.")),
            self.total_row.as_ref().map(|place| format!("The last row, at {place}, looks like a total. It was kept, and counts like any other row.")),
            self.skipped.warning(|rows, first| format!("Skipped {rows} with every field empty, the first at {first}. To keep a row of nulls, write \\N in it.")),
            self.blank_nulls.warning(|rows, first| format!("The file has one column, so blank lines were read as null: {rows}, the first at {first}.")),
            self.short.warning(|rows, first| format!("Filled {rows} that had too few fields with nulls, the first at {first}.")),
        ];
        warnings.into_iter().flatten().collect()
    }
}
