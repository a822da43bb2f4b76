//! A table as `df.show()` or beeline prints it is written out as CSV, and read as that.
//!
//! ```text
//! +---+----+
//! | id|name|
//! +---+----+
//! |  1|NULL|
//! +---+----+
//! ```

use std::{
    fs::File,
    io::{BufRead, BufReader, BufWriter, Read, Write},
};

use itertools::Itertools;
use unskew_core::{
    error::Result,
    limits::Limits,
    words::{counted, quoted},
};

use super::{Texts, records::field_too_large};
use crate::ingest::{Converted, Part, Provenance, Upload, options::Options, unreadable};

/// A prompt and log lines may come first.
const MAX_LINES_ABOVE: usize = 100;
/// Spark 4 and Hive print the first, and Spark 3 the second.
const NULLS: [&str; 2] = ["NULL", "null"];

fn is_border(line: &str) -> bool {
    line.starts_with("+-") && line.ends_with('+') && line.bytes().all(|byte| b"+-".contains(&byte))
}

pub fn is_one(sample: &str) -> bool {
    let mut lines = sample.lines().take(MAX_LINES_ABOVE).map(str::trim).tuple_windows();
    // In a quoted field of a CSV, the line above would have an open quote.
    let mut quotes = 0;
    lines.any(|(top, names, bottom)| {
        quotes += top.matches('"').count();
        quotes % 2 == 0 && is_border(top) && names.starts_with('|') && top == bottom
    })
}

/// A value may hold a `|`, and then the border shows where the columns end.
fn cells<'a>(line: &'a str, border: &str) -> Option<Vec<&'a str>> {
    // Some beelines end their border with a short piece that is no column.
    let border = border
        .strip_suffix("--+")
        .filter(|rest| rest.ends_with('+') && rest.len() == line.chars().count())
        .unwrap_or(border);
    let mut bars = line.match_indices('|').map(|(at, _)| at).collect_vec();
    let corners = border.matches('+').count();
    if bars.len() != corners {
        let places = line.char_indices().zip(border.chars()).filter(|((_, own), above)| (*own, *above) == ('|', '+'));
        bars = places.map(|((at, _), _)| at).collect();
    }
    let is_whole = bars.len() == corners && bars.last() == Some(&(line.len() - 1));
    is_whole.then(|| bars.iter().tuple_windows().map(|(start, end)| line[start + 1..*end].trim_matches(' ')).collect())
}

#[derive(Default)]
struct Notes {
    nulls: Vec<String>,
    shortened: Option<String>,
    other_lines: u64,
    /// Such as `only showing top 20 rows`.
    last_other_line: String,
}

impl Notes {
    fn field(&mut self, cell: &str) -> String {
        if NULLS.contains(&cell) {
            self.nulls.extend((!self.nulls.iter().any(|own| own == cell)).then(|| cell.into()));
            return r"\N".into();
        }
        if cell.ends_with("...") {
            self.shortened.get_or_insert_with(|| cell.into());
        }
        format!("\"{}\"", cell.replace('"', "\"\""))
    }

    fn warnings(&self) -> impl Iterator<Item = String> {
        let skipped = (self.other_lines > 0).then(|| {
            format!(
                "Skipped {} outside the table, the last being {}.",
                counted(self.other_lines, "line"),
                quoted(&self.last_other_line)
            )
        });
        let shortened = self.shortened.as_ref().map(|cell| {
            format!("Values such as {} look shortened, which can make two keys one. `df.show(truncate=False)` prints them whole.", quoted(cell))
        });
        let printed =
            "This is a printed table, so spaces around values are lost, and `NULL` was read as null in every column.";
        [printed.into()].into_iter().chain(skipped).chain(shortened)
    }
}

fn write_csv(part: &Part, input: Box<dyn Read>, out: &mut impl Write, limits: Limits, notes: &mut Notes) -> Result<()> {
    let (mut input, mut bytes, mut border) = (BufReader::new(input), Vec::new(), String::new());
    // Each table has three borders: above its names, below them, and below its rows.
    let (mut header, mut borders, mut is_first_row) = (None, 0, false);
    for number in 1.. {
        bytes.clear();
        match input.by_ref().take(limits.row_bytes() as u64 + 1).read_until(b'\n', &mut bytes)? {
            0 => break,
            length if length > limits.row_bytes() => return Err(field_too_large(part, number, limits)),
            _ => {}
        }
        let line = String::from_utf8_lossy(bytes.trim_ascii());
        let fault = |what: &str| unreadable(format!("The printed table at {} {what}.", part.line(number)));
        if is_border(&line) {
            (border, borders, is_first_row) = (line.into_owned(), borders + 1, true);
        } else if borders > 0 && line.starts_with('|') {
            let cells = cells(&line, &border).ok_or_else(|| fault("has a row that does not fit its border"))?;
            limits.check_columns(cells.len())?;
            match &header {
                None => writeln!(out, "{}", header.insert(names(&cells)))?,
                // Beeline repeats the names every hundred rows.
                Some(header) if is_first_row && borders > 2 && *header == names(&cells) => borders = 1,
                Some(_) if borders > 3 => return Err(fault("is followed by another; upload each by itself")),
                Some(_) => writeln!(out, "{}", cells.iter().map(|cell| notes.field(cell)).join(","))?,
            }
            is_first_row = false;
        } else if !line.is_empty() {
            (notes.other_lines, notes.last_other_line) = (notes.other_lines + 1, line.into_owned());
        }
    }
    Ok(out.flush()?)
}

fn names(cells: &[&str]) -> String {
    cells.iter().map(|name| format!("\"{}\"", name.replace('"', "\"\""))).join(",")
}

pub(super) fn convert(upload: &Upload, mut texts: Texts) -> Result<Converted> {
    let (mut parts, mut notes) = (Vec::new(), Notes::default());
    while let Some((part, input)) = texts.next()? {
        let path = upload.folder.join(format!("printed-{}.csv", parts.len()));
        write_csv(part, input, &mut BufWriter::new(File::create(&path)?), upload.limits, &mut notes)?;
        parts.push(Part { path, ..part.clone() });
    }
    let options = Options { header: Some(true), skip_rows: Some(0), ..upload.options.for_own_csv() };
    let mut converted = super::convert(&Upload { parts, options: &options, ..*upload })?;
    converted.warnings.splice(0..0, notes.warnings());
    converted.source.null_markers.retain(|marker| marker != r"\N");
    converted.source.null_markers.extend(notes.nulls);
    converted.source = Provenance { delimiter: Some("|".into()), ..converted.source };
    Ok(converted)
}
