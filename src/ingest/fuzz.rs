//! Seeded fuzz tests of the readers.

use std::{fs::File, sync::Arc};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, Int64Array, ListArray, RecordBatch, StringArray},
        compute::concat_batches,
        datatypes::{DataType, Date32Type, Float64Type, Int64Type},
        ipc::writer::StreamWriter,
    },
    parquet::{
        arrow::{ArrowWriter, arrow_reader::ParquetRecordBatchReader},
        file::properties::{WriterProperties, WriterVersion},
    },
};
use itertools::Itertools;
use rand::{RngExt, rngs::SmallRng};
use unskew_fuzz::{mutate, pick};

use super::*;

const LIMITS: Limits = Limits {
    decompressed_bytes: 16 << 20,
    expansion: 100,
    columns: 100,
    field_bytes: 1 << 16,
    json_depth: 10,
    held_bytes: 16 << 20,
};
const PIECES: [&str; 24] = [
    ",",
    ";",
    "\t",
    "|",
    "\"",
    "\"\"",
    "\n",
    "\r\n",
    "\r",
    " ",
    "\\",
    "a",
    "Total",
    "NA",
    "é",
    "北",
    "0",
    "17",
    ".",
    "-",
    "/",
    "e5",
    "2024-02-29",
    "sep=",
];

/// The rows as stored. Any refusal must blame the file.
fn read(bytes: &[u8], options: &Options, may_panic: bool) -> Result<RecordBatch> {
    let folder = tempfile::tempdir()?;
    let part = Part::new(folder.path().join("sent"), None);
    std::fs::write(&part.path, bytes)?;
    let convert = || convert_folder(vec![part], options, LIMITS, folder.path());
    let converted = if may_panic { guarded(convert) } else { convert() };
    let converted = converted.inspect_err(|error| assert!(error.status < 500, "{error}"))?;
    let stored = File::open(folder.path().join(&converted.files[0].name))?;
    let batches: Vec<RecordBatch> = ParquetRecordBatchReader::try_new(stored, 1024).unwrap().try_collect().unwrap();
    Ok(concat_batches(&converted.schema, &batches).unwrap())
}

fn jumble(random: &mut SmallRng, pieces: &[&str], most: usize) -> String {
    (0..random.random_range(1..=most)).map(|_| pick(random, pieces)).collect()
}

/// A table of awkward text, and the file as the `csv` crate writes it.
fn delimited(random: &mut SmallRng) -> (Vec<Vec<String>>, Vec<u8>) {
    let (width, delimiter) = (random.random_range(2..5), pick(random, b",;\t|"));
    let mut rows = vec![(0..width).map(|column| format!("c{column}")).collect_vec()];
    for _ in 0..random.random_range(1..8) {
        rows.push((0..width).map(|_| format!("x{}", jumble(random, &PIECES, 3))).collect());
    }
    let mut writer = csv::WriterBuilder::new()
        .delimiter(delimiter)
        .terminator(pick(random, &[csv::Terminator::CRLF, csv::Terminator::Any(b'\n')]))
        .quote_style(pick(random, &[csv::QuoteStyle::Always, csv::QuoteStyle::Necessary]))
        .from_writer(Vec::new());
    rows.iter().for_each(|row| writer.write_record(row).unwrap());
    (rows.split_off(1), writer.into_inner().unwrap())
}

#[test]
fn delimited_text_gives_the_cells_that_were_written() {
    unskew_fuzz::run(150, |random| {
        let (rows, bytes) = delimited(random);
        let text = String::from_utf8(bytes).unwrap();
        let bytes = match random.random_range(0..3) {
            0 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            1 => zstd::encode_all(text.as_bytes(), 1).unwrap(),
            _ => text.clone().into_bytes(),
        };
        // Two backslashes in quotes are one for Spark, and nothing else in so small a file may tell.
        let options = Options {
            escape: (text.contains(r"\\") || text.contains("\\\"")).then(|| "quote".into()),
            ..Options::default()
        };
        let batch = read(&bytes, &options, false).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        let cell = |row, column: &ArrayRef| column.as_string::<i32>().value(row).to_owned();
        let cells = |row| batch.columns().iter().map(|column| cell(row, column)).collect_vec();
        assert_eq!((0..batch.num_rows()).map(cells).collect_vec(), rows, "{text:?}");
    });
}

#[test]
fn damaged_text_is_read_or_refused() {
    let json = [r#"{"a": 1, "b": [2.5e3, {"c": "\u00e9"}]}"#, r#"{"a": null, "d": "2024-02-29 13:05:06+01:00"}"#];
    unskew_fuzz::run(400, |random| {
        let mut bytes = match random.random_range(0..4) {
            0 => delimited(random).1,
            1 => json.join("\n").into(),
            2 => format!("[{}]", json.join(",")).into(),
            _ => jumble(random, &PIECES, 40).into(),
        };
        mutate(random, &mut bytes, b",;\t\"\n\r\\{}[]:0-e. \0\x01\xff\xfe\xc3\x1f\x8b");
        let options = Options {
            header: pick(random, &[None, None, Some(true), Some(false)]),
            quotes: pick(random, &[None, None, Some(false)]),
            skip_rows: pick(random, &[None, None, Some(1), Some(usize::MAX)]),
            encoding: pick(random, &[None, None, None, Some("utf-16le"), Some("shift_jis")]).map(Into::into),
            ..Options::default()
        };
        drop(read(&bytes, &options, false));
    });
}

#[test]
fn a_type_keeps_the_digits_of_its_text() {
    let numbers = ["0", "1", "9", "12", "234", "000", "9007199254740993", ",", ".", "-", "+", " ", "e", "E-"];
    let digits = |text: &str| text.chars().filter(char::is_ascii_digit).collect::<String>();
    unskew_fuzz::run(500, |random| {
        let text = jumble(random, &numbers, 5);
        let Ok(batch) = read(format!("k\tv\na\t{text}\n").as_bytes(), &Options::default(), false) else { return };
        let column = batch.column(1);
        match column.data_type() {
            DataType::Int64 => {
                let value = column.as_primitive::<Int64Type>().value(0);
                assert_eq!((digits(&value.to_string()), value < 0), (digits(&text), text.contains('-') && value != 0));
            }
            DataType::Float64 => {
                let significant =
                    |text: &str| digits(text.split(['e', 'E']).next().unwrap()).trim_matches('0').to_owned();
                let value = column.as_primitive::<Float64Type>().value(0);
                let wanted = significant(&text);
                // Printed to as many digits as the text has, since 17 of them need not be the shortest form.
                let printed = format!("{value:.*e}", wanted.len().saturating_sub(1));
                // Programs print small floats with up to 17 digits, not always the nearest ones.
                let is_near =
                    wanted.len() <= 17 && value.abs() < 1e12 && text.trim().replace(',', ".").parse() == Ok(value);
                assert!(
                    is_near || [printed, format!("{value:e}")].iter().any(|own| significant(own) == wanted),
                    "{text:?}: {value}"
                );
            }
            DataType::Utf8 => assert_eq!(column.as_string::<i32>().value(0), text),
            other => assert_eq!(*other, DataType::Date32, "{text:?}"),
        }
    });
}

#[test]
fn a_date_is_its_own_day_or_is_called_ambiguous() {
    let patterns = ["%Y-%m-%d", "%Y/%-m/%-d", "%d.%m.%Y", "%d/%m/%Y", "%-m/%-d/%Y", "%-d %b %Y", "%b %-d, %Y"];
    unskew_fuzz::run(200, |random| {
        let (day, pattern) = (random.random_range(-300_000..2_900_000), pick(random, &patterns));
        let text = chrono::NaiveDate::from_epoch_days(day).unwrap().format(pattern).to_string();
        match read(format!("k\tv\na\t{text}\n").as_bytes(), &Options::default(), false) {
            Ok(batch) => assert_eq!(batch.column(1).as_primitive::<Date32Type>().value(0), day, "{text}"),
            Err(error) => assert_eq!(error.code, Code::AmbiguousFile, "{text}"),
        }
    });
}

#[test]
fn damaged_binary_files_are_read_or_refused() {
    let lists = ListArray::from_iter_primitive::<Int64Type, _, _>((0..20).map(|row| Some(vec![Some(row); 3])));
    let columns: [(&str, ArrayRef); 3] = [
        ("n", Arc::new(Int64Array::from_iter_values(0..20))),
        ("s", Arc::new(StringArray::from_iter_values((0..20).map(|row| "ab".repeat(row % 4))))),
        ("l", Arc::new(lists)),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut arrow = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    arrow.write(&batch).unwrap();
    let mut files = vec![arrow.into_inner().unwrap()];
    for (version, has_dictionary) in [(WriterVersion::PARQUET_1_0, true), (WriterVersion::PARQUET_2_0, false)] {
        let settings = WriterProperties::builder().set_writer_version(version).set_dictionary_enabled(has_dictionary);
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(settings.build())).unwrap();
        writer.write(&batch).unwrap();
        files.push(writer.into_inner().unwrap());
    }
    let mut orc = Vec::new();
    let mut writer =
        orc_rust::ArrowWriterBuilder::new(&mut orc, batch.project(&[0, 1]).unwrap().schema()).try_build().unwrap();
    writer.write(&batch.project(&[0, 1]).unwrap()).unwrap();
    writer.close().unwrap();
    let mut avro = arrow_avro::writer::AvroWriter::new(Vec::new(), batch.schema_ref().as_ref().clone()).unwrap();
    avro.write(&batch).unwrap();
    let (mut tar, mut header) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    header.set_size(4);
    tar.append_data(&mut header, "day=1/part-0", &b"k\n1\n"[..]).unwrap();
    files.extend([orc, avro.into_inner(), tar.into_inner().unwrap()]);
    unskew_fuzz::run(1000, |random| {
        let mut bytes = pick(random, &files);
        for _ in 0..random.random_range(1..4) {
            let (place, any) = (random.random_range(0..bytes.len()), random.random());
            bytes[place] = pick(random, &[0, 0x7f, 0xff, any]);
        }
        drop(read(&bytes, &Options::default(), true));
    });
}
