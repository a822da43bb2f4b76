//! ORC and Avro, and files of theirs that are damaged or claim much. `checks/spark_files.py` has Spark's own.

use std::io::Write;

use arrow_avro::{
    compression::CompressionCodec,
    writer::{WriterBuilder, format::AvroOcfFormat},
};
use datafusion::arrow::array::RecordBatch;
use orc_prost::Message;
use orc_rust::{
    ArrowWriterBuilder,
    compression::CompressionType,
    proto::{ColumnEncoding, Footer, PostScript, Stream, StripeFooter, StripeInformation, Type, r#type::Kind},
};
use serde_json::{Value, json};

use crate::{app::*, cluster::Cluster, folders::*};

pub fn orc(batch: &RecordBatch, codec: CompressionType) -> Vec<u8> {
    let mut bytes = Vec::new();
    let builder = ArrowWriterBuilder::new(&mut bytes, batch.schema()).with_compression(codec);
    let mut writer = builder.try_build().unwrap();
    for start in (0..batch.num_rows()).step_by(50_000) {
        writer.write(&batch.slice(start, 50_000.min(batch.num_rows() - start))).unwrap();
        writer.flush_stripe().unwrap();
    }
    writer.close().unwrap();
    bytes
}

fn avro(batch: &RecordBatch, codec: Option<CompressionCodec>) -> Vec<u8> {
    let builder = WriterBuilder::new(batch.schema_ref().as_ref().clone()).with_compression(codec);
    let mut writer = builder.build::<_, AvroOcfFormat>(Vec::new()).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner()
}

#[tokio::test]
async fn both_are_read_in_each_codec_and_refused_when_cut_off() {
    let lake = Lake::start();
    let rows = batch("k Utf8; n Int32; d Date32", json!([{"k": "é", "n": -1, "d": "2024-02-29"}, {}]));
    let in_orc =
        [CompressionType::Zlib, CompressionType::Snappy, CompressionType::Zstd].map(|codec| ("orc", orc(&rows, codec)));
    let codecs = [
        CompressionCodec::Deflate,
        CompressionCodec::Snappy,
        CompressionCodec::ZStandard,
        CompressionCodec::Bzip2,
        CompressionCodec::Xz,
    ];
    let in_avro = codecs.map(Some).into_iter().chain([None]).map(|codec| ("avro", avro(&rows, codec)));
    for (format, file) in in_avro.chain(in_orc) {
        lake.app
            .refuses(&format!("format={format}"), &file[..file.len() - 5], 422, "unreadable_file", &["cut off"])
            .await;
        let expected = json!([["é", -1, "2024-02-29", 1], [null, null, null, 1]]);
        let dataset =
            lake.reads("", &[("p=1/part", file)], &["k:text", "n:int32", "d:date", "p:int32"], expected).await;
        assert_eq!(dataset["source"]["format"], format);
    }
    assert_eq!(lake.app.read("", "ORC,Obj\n1,2\n").await.1, json!([[1, 2]]));
}

#[tokio::test]
async fn a_registered_file_is_divided_among_tasks_without_loss() {
    let lake = Lake::start();
    let cluster = Cluster::with(2, &["--allow-root", lake.root.path().to_str().unwrap()]).await;
    let rows = batch("n Int64", (0..270_000).map(|n| json!({"n": n})).collect());
    let location = lake.put(
        "t",
        &[
            ("p=1/part", orc(&rows, CompressionType::Snappy)),
            ("p=2/part", orc(&rows.slice(0, 3), CompressionType::Zlib)),
        ],
    );
    for app in [&lake.app, &cluster.app] {
        app.upload(&format!("t&location={location}"), "").await;
        let counted = app.sql("select p, count(*), sum(n) from t group by p order by p").await;
        assert_eq!(counted, [json!([1, 270_000, 36_449_865_000_i64]), json!([2, 3, 3])]);
        let both = "select count(*) from (select n from t union all select n from t) a join (select n from t where p = 2) b using (n)";
        assert_eq!(app.sql(both).await, [json!([12])]);
    }
}

fn long(number: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    prost::encoding::encode_varint(number as u64 * 2, &mut bytes);
    bytes
}

/// One block of one record, whose only field has the type `kind`.
fn raw_avro(kind: Value, codec: &str, block: &[u8]) -> Vec<u8> {
    let schema = json!({"type": "record", "name": "row", "fields": [{"name": "v", "type": kind}]}).to_string();
    let texts = ["avro.schema", &schema, "avro.codec", codec].map(|text| [long(text.len()), text.into()].concat());
    [b"Obj\x01\x04", &texts.concat()[..], &[0; 17], &long(1), &long(block.len()), block, &[0; 16]].concat()
}

/// One row without compression. `lengths` is the stream of that kind for the first column.
fn raw_orc(types: &[(Kind, &[u32])], lengths: &[u8]) -> Vec<u8> {
    let streams = vec![Stream { kind: Some(2), column: Some(1), length: Some(lengths.len() as u64) }];
    let columns = vec![ColumnEncoding::default(); types.len()];
    let stripe = StripeFooter { streams, columns, ..Default::default() }.encode_to_vec();
    let own = |&(kind, inner): &(Kind, &[u32])| Type {
        kind: Some(kind as i32),
        subtypes: inner.into(),
        field_names: inner.iter().map(|number| format!("f{number}")).collect(),
        ..Default::default()
    };
    let (data_length, footer_length) = (Some(lengths.len() as u64), Some(stripe.len() as u64));
    let stripes = vec![StripeInformation {
        offset: Some(3),
        data_length,
        footer_length,
        number_of_rows: Some(1),
        ..Default::default()
    }];
    let footer = Footer { types: types.iter().map(own).collect(), stripes, ..Default::default() }.encode_to_vec();
    let (footer_length, magic) = (Some(footer.len() as u64), Some("ORC".into()));
    let end = PostScript { footer_length, metadata_length: Some(0), magic, ..Default::default() }.encode_to_vec();
    [b"ORC", lengths, &stripe, &footer, &end, &[end.len() as u8]].concat()
}

#[tokio::test]
async fn small_files_that_claim_much_are_refused() {
    let app = App::with(&["--memory-limit", "256MiB"]);
    let mut zeros = zstd::Encoder::new(Vec::new(), 1).unwrap();
    (0..200).for_each(|_| zeros.write_all(&[0; 1 << 20]).unwrap());
    let doubling = (0..40).fold(json!("int"), |inner, level| {
        let again = if level == 0 { json!("int") } else { json!(format!("r{}", level - 1)) };
        json!({"type": "record", "name": format!("r{level}"), "fields": [{"name": "a", "type": inner}, {"name": "b", "type": again}]})
    });
    let deep: Vec<[u32; 1]> = (1..=100).map(|next| [next]).collect();
    let deep: Vec<(Kind, &[u32])> =
        deep.iter().map(|next| (Kind::Struct, &next[..])).chain([(Kind::Int, &[][..])]).collect();
    let a_trillion = [&[0xff][..], &long(1 << 39)].concat();
    for (file, words) in [
        (raw_avro(json!("bytes"), "zstandard", &zeros.finish().unwrap()), "--memory-limit"),
        (
            raw_avro(json!({"type": "array", "items": "null"}), "null", &[long(1 << 40), long(0)].concat()),
            "--memory-limit",
        ),
        (raw_avro(json!(["null", {"type": "fixed", "name": "f", "size": 1 << 30}]), "null", &[0]), "--memory-limit"),
        (raw_avro(doubling, "null", &[0]), "--max-columns"),
        (raw_orc(&[(Kind::Struct, &[1]), (Kind::List, &[2]), (Kind::Long, &[])], &a_trillion), "--memory-limit"),
        (raw_orc(&[(Kind::Struct, &[1]), (Kind::String, &[])], &a_trillion), "--memory-limit"),
        (raw_orc(&deep, &[]), "nests more than"),
    ] {
        app.refuses("", file, 413, "limit_exceeded", &[words]).await;
    }
    app.refuses("", raw_orc(&[(Kind::Struct, &[1]), (Kind::List, &[1])], &[]), 422, "unreadable_file", &["no tree"])
        .await;
    app.refuses("", raw_avro(json!(["null", "row"]), "null", &[0]), 422, "unreadable_file", &["holds itself"]).await;
    app.refuses("", raw_avro(json!(["int", "string"]), "null", &[0, 0]), 422, "unreadable_file", &["union"]).await;
    app.refuses("", raw_avro(json!("int"), "null", &[2, 2]), 422, "unreadable_file", &["more than its records"]).await;
}

#[tokio::test]
async fn avro_unions_of_numbers_widen_and_an_invalid_decimal_is_ignored() {
    let lake = Lake::start();
    let decimal = |kind: &str, precision: i64, scale: i64| json!({"type": kind, "logicalType": "decimal", "precision": precision, "scale": scale});
    let list = json!({"type": "array", "items": ["long", "null", "int"]});
    for (kind, record, column, value) in [
        (json!(["int", "long"]), vec![0, 14], "v:int64", json!(7)),
        (json!(["int", "long"]), [long(1), long(1 << 40)].concat(), "v:int64", json!(1_i64 << 40)),
        (json!(["null", "int", "long"]), vec![0], "v:int64", json!(null)),
        (json!(["float", "double"]), [&[0], &1.5_f32.to_le_bytes()[..]].concat(), "v:float64", json!(1.5)),
        (list, vec![6, 4, 2, 2, 0, 4, 0], "v:list<int64>", json!([1, null, 2])),
        (decimal("int", 4, 2), vec![14], "v:int32", json!(7)),
    ] {
        lake.reads("", &[("part", raw_avro(kind, "null", &record))], &[column], json!([[value]])).await;
    }
    for (name, kind) in [("wide_scale", decimal("bytes", 2, 5)), ("no_digits", decimal("bytes", 0, 0))] {
        assert_eq!(columns(&lake.app.upload(name, raw_avro(kind, "null", &[2, 65])).await), ["v:binary"]);
    }
}
