//! A worksheet is written out as CSV and read as that, so titles, headers and types are handled once.

use std::{
    fs::File,
    io::{BufReader, BufWriter, Read, Write},
};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    limits::{Budget, Limits},
    words::quoted,
};

use super::{Converted, Part, Provenance, Upload, options::Format, text, unreadable};

const HELD_ENTRIES: [&str; 4] = ["sharedstrings.xml", "styles.xml", "workbook.xml", ".rels"];
/// Empty rows, merged ranges and links stand between and after the cells.
const LONGEST_MARKUP: usize = 64 << 20;

type Workbook = Xlsx<BufReader<File>>;

fn damaged(cause: impl std::fmt::Display) -> Error {
    unreadable(format!(
        "The file is a zip archive but not a whole xlsx workbook ({cause}). An archive may not hold another."
    ))
}

pub fn convert(upload: &Upload) -> Result<Converted> {
    let budget = upload.budget();
    let (mut parts, mut warnings, mut sheet) = (Vec::new(), Vec::new(), None);
    for (index, part) in upload.parts.iter().enumerate() {
        weigh(part, upload.limits, &budget)?;
        let mut workbook: Workbook = calamine::open_workbook(&part.path).map_err(damaged)?;
        let (name, columns) = choose_sheet(&mut workbook, upload.options.sheet.as_deref(), &mut warnings)?;
        upload.limits.check_columns(columns.clone().count())?;
        let path = upload.folder.join(format!("sheet-{index}.csv"));
        write_csv(&mut workbook, &name, columns, &mut BufWriter::new(File::create(&path)?), &upload.budget())?;
        parts.push(Part { path, ..part.clone() });
        sheet.get_or_insert(name);
    }
    let options = upload.options.for_own_csv();
    let mut converted = text::convert(&Upload { parts, options: &options, ..*upload })?;
    converted.source = Provenance { format: Format::Xlsx, sheet, encoding: None, delimiter: None, ..converted.source };
    converted.warnings.splice(0..0, warnings);
    Ok(converted)
}

/// Unpacks every entry once, since a zip can claim any sizes. The workbook's reader streams the
/// sheets a cell at a time, and holds the other XML, such as the shared strings, whole.
fn weigh(part: &Part, limits: Limits, budget: &Budget) -> Result<()> {
    let mut archive = zip::ZipArchive::new(File::open(&part.path)?).map_err(damaged)?;
    let (mut held_bytes, mut block) = (0, vec![0; 1 << 16]);
    for index in 0..archive.len() {
        let mut entry = archive.by_index(index).map_err(damaged)?;
        let name = String::from_utf8_lossy(entry.name_raw()).to_lowercase();
        let is_held = HELD_ENTRIES.iter().any(|ending| name.ends_with(ending));
        let (is_sheet, mut since_last_cell) = (!is_held && name.contains("sheet"), 0);
        while let length @ 1.. = entry.read(&mut block).map_err(damaged)? {
            budget.spend(length as u64)?;
            held_bytes += if is_held { length as u64 } else { 0 };
            limits.check_held(held_bytes, || "The workbook's shared strings and styles".into(), "Save it as CSV.")?;
            since_last_cell =
                memchr::memmem::rfind(&block[..length], b"c>").map_or(since_last_cell + length, |end| length - end);
            if is_sheet && since_last_cell > limits.row_bytes().max(LONGEST_MARKUP) {
                return Err(limits.field_too_large("A row of the workbook", ""));
            }
        }
    }
    Ok(())
}

type Columns = std::ops::RangeInclusive<u32>;

fn for_each_cell(
    workbook: &mut Workbook,
    sheet: &str,
    mut visit: impl FnMut((u32, u32), &DataRef) -> Result<bool>,
) -> Result<()> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(damaged)?;
    while let Some(cell) = cells.next_cell().map_err(damaged)? {
        if *cell.get_value() != DataRef::Empty && !visit(cell.get_position(), cell.get_value())? {
            break;
        }
    }
    Ok(())
}

/// The sheet to read, and the columns in which it has values.
fn choose_sheet(workbook: &mut Workbook, asked: Option<&str>, warnings: &mut Vec<String>) -> Result<(String, Columns)> {
    let sheets =
        workbook.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).cloned().collect_vec();
    let name = match asked {
        Some(asked) => {
            let by_number = asked.parse::<usize>().ok().and_then(|number| sheets.get(number.checked_sub(1)?));
            let all = sheets.iter().map(|sheet| quoted(&sheet.name)).join(", ");
            let found = sheets.iter().find(|sheet| sheet.name == asked).or(by_number);
            found
                .ok_or_else(|| {
                    Code::InvalidParameter
                        .because(format!("There is no sheet {}. The workbook has {all}.", quoted(asked)))
                })?
                .name
                .clone()
        }
        None => {
            let mut filled = Vec::new();
            for sheet in sheets.iter().filter(|sheet| sheet.visible == SheetVisible::Visible) {
                for_each_cell(workbook, &sheet.name, |_, _| {
                    filled.push(sheet.name.clone());
                    Ok(false)
                })?;
            }
            if let [first, others @ ..] = filled.as_slice()
                && !others.is_empty()
            {
                warnings.push(format!(
                    "Read the sheet {}, and not {}. The `sheet` option picks another.",
                    quoted(first),
                    others.iter().map(|name| quoted(name)).join(", ")
                ));
            }
            filled
                .into_iter()
                .next()
                .ok_or_else(|| unreadable("The workbook has no visible sheet with a value in it."))?
        }
    };
    let (mut first, mut last) = (u32::MAX, 0);
    for_each_cell(workbook, &name, |(_, column), _| {
        (first, last) = (first.min(column), last.max(column));
        Ok(true)
    })?;
    if first > last {
        return Err(unreadable(format!("The sheet {} is empty.", quoted(&name))));
    }
    Ok((name, first..=last))
}

fn write_csv(
    workbook: &mut Workbook,
    sheet: &str,
    columns: Columns,
    out: &mut impl Write,
    budget: &Budget,
) -> Result<()> {
    let commas = |count: u32| ",".repeat(count as usize);
    let (mut at_row, mut at_column, mut row_has_values) = (0, *columns.start(), false);
    for_each_cell(workbook, sheet, |(row, column), value| {
        let mut text = String::new();
        if row > at_row {
            text = if row_has_values { commas(columns.end() - at_column) } else { String::new() }
                + &"\n".repeat((row - at_row).min(1 << 20) as usize);
            (at_row, at_column, row_has_values) = (row, *columns.start(), false);
        }
        if row < at_row || column < at_column + u32::from(row_has_values) {
            return Err(damaged("its cells are out of order"));
        }
        text += &(commas(column - at_column) + &field(value));
        (at_column, row_has_values) = (column, true);
        budget.spend(text.len() as u64)?;
        out.write_all(text.as_bytes())?;
        Ok(true)
    })?;
    writeln!(out, "{}", commas(columns.end() - at_column))?;
    Ok(out.flush()?)
}

fn field(value: &DataRef) -> String {
    let text = |text: &str| format!("\"{}\"", text.replace('"', "\"\""));
    match value {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if number.abs() >= 1e18 => format!("{number:e}"),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::String(own) | DataRef::DateTimeIso(own) | DataRef::DurationIso(own) => text(own),
        DataRef::SharedString(shared) => text(shared),
        DataRef::DateTime(serial) => match serial.as_datetime().filter(|_| !serial.is_duration()) {
            Some(moment) if serial.as_f64() < 1.0 => moment.time().to_string(),
            Some(moment) if serial.as_f64().fract() == 0.0 => moment.date().to_string(),
            Some(moment) => moment.to_string(),
            None => serial.as_f64().to_string(),
        },
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}
