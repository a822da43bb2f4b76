//! Parquet, Arrow IPC, xlsx, and datasets in several parts.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{ArrayRef, Decimal128Array, DictionaryArray, Int32Array, ListArray, RecordBatch, StructArray},
        datatypes::{Field, Int8Type, Int64Type},
        ipc::writer::{FileWriter, StreamWriter},
    },
    parquet::{
        arrow::ArrowWriter,
        data_type::{Int96, Int96Type},
        file::writer::SerializedFileWriter,
        schema::parser::parse_message_type,
    },
};
use reqwest::{Method, multipart};
use rust_xlsxwriter::{ExcelDateTime, Format, Workbook};
use serde_json::json;

use crate::{app::*, files::gzip};

pub fn parquet(batch: &RecordBatch) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

fn rich_batch() -> RecordBatch {
    let numbers: ArrayRef = Arc::new(Int32Array::from(vec![1, 2]));
    let columns: [(&str, ArrayRef); 4] = [
        ("k", Arc::new(["a", "b"].into_iter().collect::<DictionaryArray<Int8Type>>())),
        ("price", Arc::new(Decimal128Array::from(vec![Some(1250), None]).with_precision_and_scale(10, 2).unwrap())),
        ("tags", Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>([Some(vec![Some(1), None]), None]))),
        (
            "Point",
            Arc::new(StructArray::from(vec![(Arc::new(Field::new("X", numbers.data_type().clone(), false)), numbers)])),
        ),
    ];
    RecordBatch::try_from_iter(columns).unwrap()
}

#[tokio::test]
async fn decimals_dictionaries_and_nested_columns_pass_through_a_join() {
    let (app, batch) = (App::start(), rich_batch());
    let (mut file, mut stream) = (
        FileWriter::try_new(Vec::new(), &batch.schema()).unwrap(),
        StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap(),
    );
    file.write(&batch).unwrap();
    stream.write(&batch).unwrap();
    app.upload_keys("keys", "a×2,c").await;
    for (format, body) in
        [("parquet", parquet(&batch)), ("arrow", file.into_inner().unwrap()), ("arrow", stream.into_inner().unwrap())]
    {
        app.refuses("", &body[..body.len() - 30], 422, "unreadable_file", &["cut off"]).await;
        let (dataset, rows) = app.read("", body).await;
        assert_eq!(dataset["source"]["format"], format);
        assert_eq!(columns(&dataset), ["k:text", "price:decimal(10,2)", "tags:list<int64>", "Point:struct<X: int32>"]);
        assert_eq!(rows, json!([["a", 12.5, [1, null], {"X": 1}], ["b", null, null, {"X": 2}]]));
        let name = dataset["name"].as_str().unwrap();
        let joined = app
            .answer(with(join(name, "keys", "full", "auto"), json!({"partitions": 4, "compare": JOIN_STRATEGIES[1..]})))
            .await;
        assert_eq!(joined[0], json!(["a", 12.5, [1, null], {"X": 1}, 0]));
        assert_eq!(joined[3], json!(["c", null, null, null, 2]));
        assert_eq!(app.sql(&format!("select sum(point['X']) from {name}")).await, [json!([3])]);
    }
}

fn int96(julian_day: u32, nanoseconds: u32) -> Vec<u8> {
    let schema = Arc::new(parse_message_type("message spark { required int96 at; }").unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<Int96Type>().write_batch(&[Int96::from(vec![nanoseconds, 0, julian_day])], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.into_inner().unwrap()
}

#[tokio::test]
async fn int96_keeps_far_years_or_nanoseconds() {
    let app = App::start();
    assert_eq!(app.read("", int96(5_373_484, 1000)).await.1, json!([["9999-12-31T00:00:00.000001"]]));
    assert_eq!(app.read("", int96(2_460_370, 1)).await.1, json!([["2024-02-29T00:00:00.000000001"]]));
}

#[tokio::test]
async fn a_worksheet_reads_like_its_csv() {
    let (app, mut workbook) = (App::start(), Workbook::new());
    let sheet = workbook.add_worksheet().set_name("Sales").unwrap();
    sheet.write(0, 1, "Sales report").unwrap().write_row(2, 1, ["code", "n", "day", "note"]).unwrap();
    let day = ExcelDateTime::from_ymd(2024, 2, 29).unwrap();
    sheet
        .write(3, 1, "007")
        .unwrap()
        .write(3, 2, 1.5)
        .unwrap()
        .write_with_format(3, 3, &day, &Format::new().set_num_format("dd/mm/yy"))
        .unwrap();
    sheet.write(5, 2, 2).unwrap().write(5, 4, "a,\"b\"").unwrap();
    workbook.add_worksheet().set_name("Other").unwrap().write_column(0, 0, ["k", "x"]).unwrap();
    let body = workbook.save_to_buffer().unwrap();

    let (dataset, rows) = app.read("", body.clone()).await;
    assert_eq!(columns(&dataset), ["code:text", "n:float64", "day:date", "note:text"]);
    assert_eq!(rows, json!([["007", 1.5, "2024-02-29", null], [null, 2.0, null, "a,\"b\""]]));
    assert_eq!(json!([dataset["source"]["sheet"], dataset["source"]["skipped_rows"]]), json!(["Sales", 2]));
    assert_mentions(&dataset["warnings"], &["`Other`", "Sales report"]);
    assert_eq!(app.read("sheet=Other", body.clone()).await.1, json!([["x"]]));
    app.refuses("sheet=3", body.clone(), 422, "invalid_parameter", &["`Sales`, `Other`"]).await;
    app.refuses("", &body[..body.len() / 2], 422, "unreadable_file", &["xlsx"]).await;
}

#[tokio::test]
async fn part_files_make_one_dataset() {
    let app = App::start();
    let send = async |name: &str, parts: Vec<Vec<u8>>| {
        let markers = [("_SUCCESS".into(), Vec::new()), (".part-0.crc".into(), b"crc\0\0\x02".into())];
        let files = markers
            .into_iter()
            .chain(parts.into_iter().enumerate().map(|(index, part)| (format!("part-{index}"), part)));
        let form = files.fold(multipart::Form::new(), |form, (name, bytes)| {
            form.part("file", multipart::Part::bytes(bytes).file_name(name))
        });
        Reply::to(app.request(Method::POST, &format!("/v1/datasets?name={name}")).multipart(form)).await
    };
    assert_eq!(send("parquet", vec![parquet(&rich_batch()); 3]).await.json(201)["rows"], 6);
    send("csv", vec![b"k,v\n1,2\n".into(), Vec::new(), gzip(b"k,v\n3,4.5")]).await.json(201);
    assert_eq!(app.preview("csv").await, [json!([1, 2.0]), json!([3, 4.5])]);
    send("hive", vec![b"a\x01\\N\n".into(), b"b\x01\"x\n".into()]).await.json(201);
    assert_eq!(app.preview("hive").await, [json!(["a", null]), json!(["b", "\"x"])]);

    send("bad", vec![b"k,v\n1,2\n".into(), b"a,b\n3,4\n".into()]).await.problem(
        422,
        "unreadable_file",
        &["`part-1`", "same columns"],
    );
    send("bad", vec![b"k,v\n1,2\n".into(), b"k,v\n3,4,5\n".into()]).await.problem(
        422,
        "unreadable_file",
        &["line 2 of `part-1`"],
    );
    send("bad", vec![b"k,v\n1,2\n".into(), parquet(&rich_batch())]).await.problem(
        422,
        "unreadable_file",
        &["different formats"],
    );
}
