//! Finds a delimited file's delimiter, title rows and header by trial parses of its start.

use std::cmp::Reverse;

use itertools::Itertools;
use unskew_core::{
    error::Result,
    words::{counted, quoted},
};

use super::{Sample, quoting::Quoting, records::count_lines};
use crate::ingest::{names, options::Options, types::looks_typed};

const HIVE: u8 = 1;
/// On a tie the rarer character wins: commas turn up inside fields more than tabs do.
const DELIMITERS: [u8; 5] = [HIVE, b'\t', b';', b'|', b','];
const SAMPLE_ROWS: usize = 200;
const MAX_TITLE_ROWS: usize = 30;

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    pub delimiter: u8,
    pub quoting: Quoting,
    pub skip_lines: usize,
    pub header: bool,
    /// The user says so, or the names stand over numbers or dates.
    pub is_header_sure: bool,
    /// Every line ends with a delimiter.
    pub terminated: bool,
    /// Every delimiter is followed by a space.
    pub spaced: bool,
}

struct Row {
    /// Lines above it in the sample.
    line: usize,
    fields: Vec<String>,
}

impl Row {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.trim().is_empty()).count()
    }
}

/// The rows that are not blank.
fn parse(sample: &str, is_whole: bool, delimiter: u8, quoting: Quoting) -> Vec<Row> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .quoting(quoting != Quoting::None)
        .escape(quoting.escape())
        .has_headers(false)
        .flexible(true)
        .from_reader(sample.as_bytes());
    let mut rows: Vec<Row> = Vec::new();
    for record in reader
        .records()
        .map_while(std::result::Result::ok)
        .filter(|record| record.iter().any(|field| !field.trim().is_empty()))
        .take(SAMPLE_ROWS)
    {
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let start = start + sample.as_bytes()[start..].iter().take_while(|byte| b"\r\n".contains(byte)).count();
        let line = if rows.len() <= MAX_TITLE_ROWS { count_lines(&sample.as_bytes()[..start]) as usize } else { 0 };
        rows.push(Row { line, fields: record.iter().map(Into::into).collect() });
    }
    if !is_whole && (2..SAMPLE_ROWS).contains(&rows.len()) {
        rows.pop();
    }
    rows
}

/// The most common number of fields, and how many rows have it.
fn usual_width(rows: &[Row]) -> (usize, usize) {
    let widths = rows.iter().map(|row| row.fields.len()).counts();
    widths.into_iter().max_by_key(|&(width, rows)| (rows, width)).unwrap_or((1, 0))
}

fn after_lines(text: &str, lines: usize) -> &str {
    (0..lines).fold(text, |rest, _| {
        rest.find(['\r', '\n']).map_or("", |end| rest[end..].strip_prefix("\r\n").unwrap_or(&rest[end + 1..]))
    })
}

impl Dialect {
    /// `first` and `second` are of the first two parts.
    pub(super) fn sniff(
        first: &Sample,
        second: Option<&Sample>,
        quoting: Quoting,
        options: &Options,
        warnings: &mut Vec<String>,
    ) -> Result<Self> {
        let (sample, is_whole) = (first.text.as_str(), first.is_whole);
        // Excel's way of naming the delimiter.
        let declared = match sample
            .lines()
            .next()
            .unwrap_or_default()
            .split('\r')
            .next()
            .unwrap_or_default()
            .trim_matches('"')
            .as_bytes()
        {
            [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => Some(*delimiter),
            _ => None,
        };
        let known_skip = options.skip_rows.unwrap_or(0).max(declared.is_some().into());
        let sample = after_lines(sample, known_skip.min(sample.len()));
        let quotes = |delimiter| {
            if delimiter == HIVE && options.quotes.is_none() && options.escape.is_none() {
                Quoting::None
            } else {
                quoting
            }
        };
        let trial = |delimiter| parse(sample, is_whole, delimiter, quotes(delimiter));
        let delimiter = match options.delimiter()?.or(declared) {
            Some(delimiter) => delimiter,
            None => best_delimiter(trial, warnings),
        };

        let rows = trial(delimiter);
        let titles = if options.skip_rows.is_some() || options.header == Some(false) { 0 } else { title_rows(&rows) };
        if titles > 0 {
            let first = rows[0].fields.iter().filter(|field| !field.is_empty()).join(" ");
            warnings.push(format!(
                "Skipped {} above the header, starting with {}. `skip_rows=0` keeps them.",
                counted(rows[titles].line as u64, "line"),
                quoted(&first)
            ));
        }
        let rows = &rows[titles..];
        let title_lines = if titles > 0 { rows[0].line } else { 0 };
        let next_part =
            second.map(|second| after_lines(&second.text, (known_skip + title_lines).min(second.text.len())));
        let next_top = next_part.and_then(|text| parse(text, true, delimiter, quotes(delimiter)).into_iter().next());
        let header = options.header.unwrap_or_else(|| guess_header(rows, next_top, delimiter, warnings));
        let terminated =
            header && rows.iter().all(|row| row.fields.len() > 1 && row.fields.last().is_some_and(String::is_empty));
        let mut later_fields =
            rows.iter().flat_map(|row| &row.fields[1..]).filter(|field| !field.is_empty()).peekable();
        let spaced = options.delimiter.is_none()
            && rows.len() > 1
            && later_fields.peek().is_some()
            && later_fields.all(|field| field.starts_with(' '));
        if spaced {
            warnings.push("A space follows every delimiter, and was taken as part of it. Giving the `delimiter` option keeps the spaces.".into());
        }
        Ok(Self {
            delimiter,
            quoting: quotes(delimiter),
            is_header_sure: options.header.is_some() || typed_from_the_top(rows).contains(&false),
            skip_lines: known_skip + title_lines,
            header,
            terminated,
            spaced,
        })
    }
}

fn best_delimiter(trial: impl Fn(u8) -> Vec<Row>, warnings: &mut Vec<String>) -> u8 {
    let trials = DELIMITERS.map(|delimiter| (delimiter, trial(delimiter)));
    let scored = trials.iter().filter_map(|(delimiter, rows)| {
        let (width, alike) = usual_width(rows);
        // A wrong delimiter leaves quotes in the fields, or cuts inside them.
        let stray_quotes = rows.iter().flat_map(|row| &row.fields).any(|field| field.matches('"').count() % 2 == 1);
        // It also makes rows of the line breaks inside quotes, so it may have more rows that are alike.
        let all_alike = alike > 1 && alike == rows.len();
        (width > 1).then_some((*delimiter, (all_alike, alike, !stray_quotes)))
    });
    let ranked = scored.sorted_by_key(|&(_, score)| Reverse(score)).collect_vec();
    if let [(best, score), (second, same), ..] = ranked[..]
        && score == same
    {
        warnings.push(format!(
            "Both {:?} and {:?} divide the rows evenly; read with {0:?}. The `delimiter` option picks the other.",
            char::from(best),
            char::from(second)
        ));
    }
    let in_first_row = || {
        trials
            .iter()
            .find(|(_, rows)| rows.first().is_some_and(|row| row.fields.len() > 1))
            .map(|(delimiter, _)| *delimiter)
    };
    ranked.first().map(|&(delimiter, _)| delimiter).or_else(in_first_row).unwrap_or(b',')
}

/// For each column whose later values are numbers, dates or booleans: whether its first is too.
fn typed_from_the_top(rows: &[Row]) -> Vec<bool> {
    let Some((first, rest)) = rows.split_first() else { return Vec::new() };
    let judged = first.fields.iter().enumerate().filter_map(|(column, top)| {
        let below = rest.iter().filter_map(|row| looks_typed(row.fields.get(column)?)).collect_vec();
        let mostly_typed = below.iter().filter(|&&typed| typed).count() * 10 >= below.len() * 9;
        let top = looks_typed(top)?;
        (mostly_typed && (top || !below.is_empty())).then_some(top)
    });
    judged.collect()
}

/// How many rows stand above the header.
fn title_rows(rows: &[Row]) -> usize {
    let (width, _) = usual_width(rows);
    // A spreadsheet pads its title to the table's width.
    let is_title = |row: &Row| {
        row.fields.len() < width || (row.filled() == 1 && !row.fields[0].is_empty()) || row.fields[0].starts_with("# ")
    };
    let titles = rows.iter().take(MAX_TITLE_ROWS).take_while(|row| is_title(row)).count();
    let Some(header) = rows.get(titles).filter(|_| titles > 0 && width > 1) else { return 0 };
    let stands_over_data = typed_from_the_top(&rows[titles..]).contains(&false);
    let is_all_names = header.fields.iter().all(|field| looks_typed(field) == Some(false));
    let set_apart = header.line > rows[titles - 1].line + 1;
    // A short header over long rows is an error to report, and not a title to skip.
    let plain_titles = rows[..titles].iter().all(|row| row.filled() == 1 && (row.fields.len() == 1 || width > 2));
    if stands_over_data || (is_all_names && (set_apart || plain_titles)) { titles } else { 0 }
}

/// `next_top` is the first row of the second part.
fn guess_header(rows: &[Row], next_top: Option<Row>, delimiter: u8, warnings: &mut Vec<String>) -> bool {
    let typed = typed_from_the_top(rows);
    if typed.contains(&false) {
        return true;
    }
    let Some((first, rest)) = rows.split_first() else { return true };
    // `region,2023,2024` has numbers over numbers, but they run in order and never recur below.
    let numbers = first.fields.iter().filter_map(|field| field.trim().parse::<u32>().ok()).collect_vec();
    let are_years = numbers.len() > 1
        && numbers.len() == typed.len()
        && (1900..2100).contains(&numbers[0])
        && numbers.windows(2).all(|pair| pair[1] == pair[0] + 1);
    let recurs = first
        .fields
        .iter()
        .enumerate()
        .any(|(column, top)| !top.is_empty() && rest.iter().any(|row| row.fields.get(column) == Some(top)));
    if typed.is_empty()
        && delimiter != HIVE
        && next_top.as_ref().is_some_and(|next| next.fields == first.fields)
        && !recurs
    {
        return true;
    }
    let is_alone = next_top.is_some_and(|next| !names::one_holds_the_other(&first.fields, &next.fields));
    let header = if typed.is_empty() { delimiter != HIVE && !is_alone } else { are_years && !recurs };
    let shown = quoted(&first.fields.join(", "));
    if !header {
        warnings.push(format!("The first row ({shown}) looks like data, so the columns are named column_1 and on. `header=true` makes it the header."));
    } else {
        warnings.push(format!("The first row ({shown}) was taken as the header, though it could be data. `header=false` keeps it as a row."));
    }
    header
}
