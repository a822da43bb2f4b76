//! Text as Spark, Hive and Hadoop write and print it.

use std::io::{Read, Write};

use encoding_rs::{EUC_KR, GB18030, WINDOWS_1251};
use serde_json::json;

use crate::{app::*, folders::Lake};

#[tokio::test]
async fn backslashes_are_escapes_only_where_spark_could_have_written_them() {
    let app = App::start();
    for (options, field, expected, is_escaped) in [
        ("", r#""say \"hi\"""#, r#"say "hi""#, true),
        ("", r#""C:\\dir,x""#, r"C:\dir,x", true),
        ("", r#""ends,\\""#, r"ends,\", true),
        ("", r"C:\\dir", r"C:\\dir", false),
        ("", r#""\\host\share""#, r"\\host\share", false),
        ("", r#""C:\dir\""#, r"C:\dir\", false),
        ("", r#""a ""b"" \\""#, r#"a "b" \\"#, false),
        ("escape=quote", r#""C:\\dir,x""#, r"C:\\dir,x", false),
        ("escape=backslash", r#""\n \"""#, r#"\n ""#, true),
    ] {
        let (dataset, rows) = app.read(options, format!("id,v\n1,{field}\n2,\"\"\n")).await;
        assert_eq!(
            (rows, dataset["source"]["escape"] == "backslash"),
            (json!([[1, expected], [2, ""]]), is_escaped),
            "{field}"
        );
        assert_eq!(dataset["warnings"].to_string().contains("escape=quote"), is_escaped && options.is_empty());
    }
    let filler = "1,x\n".repeat(300_000);
    for (name, first, last, expected) in [("late", "x", r#""\"""#, "\""), ("refuted", r#""\\""#, r#""""x""#, r#""x\\"#)]
    {
        app.upload(name, format!("id,v\n2,{first}\n{filler}2,{last}\n")).await;
        let joined =
            app.sql(&format!("select string_agg(v, '' order by v) from {name} where id = 2 and v <> 'x'")).await;
        assert_eq!(joined, [json!([expected])]);
    }
}

#[tokio::test]
async fn a_first_row_is_not_lost_in_silence() {
    let lake = Lake::start();
    assert_eq!(lake.app.read("", "1,NaN\n2,1.5\n3,2.5\n").await.1, json!([[1, "NaN"], [2, 1.5], [3, 2.5]]));
    let (dataset, rows) = lake.app.read("", "acme,Oslo\nbolt,Bern\n").await;
    assert_eq!(rows, json!([["bolt", "Bern"]]));
    assert_mentions(&dataset["warnings"], &["acme", "header=false"]);

    let headless = lake.send_parts("headless", &[("a", b"acme,Oslo\n".into()), ("b", b"bolt,Oslo\n".into())]).await;
    assert_eq!(headless.json(201)["rows"], 2);
    let headed = lake.send_parts("headed", &[("a", b"k,v\na,b\n".into()), ("b", b"k,v\nc,d\n".into())]).await.json(201);
    assert_eq!(json!([headed["rows"], headed["warnings"]]), json!([2, []]));
}

#[tokio::test]
async fn keys_that_become_one_number_are_named() {
    let app = App::start();
    for (values, is_named) in [
        ("1.1 1.10", true),
        ("12E3 120E2", true),
        ("1.2E4 12E3", true),
        ("1000 1e3 5.5", true),
        ("1 1.0", true),
        ("1.10 2.00 3.25", false),
        ("1.0 2.25 1.0E7 1.5E-4 0.0", false),
    ] {
        let (dataset, _) = app.read("", format!("k\n{}", values.replace(' ', "\n"))).await;
        assert_eq!(dataset["warnings"].to_string().contains("type=k:text"), is_named, "{values}");
    }
}

#[tokio::test]
async fn each_line_of_a_tsv_without_quoting_is_a_row() {
    let app = App::start();
    for values in [&["\"open", "x", "disk 5\""][..], &["\"Best\" film"], &["\"never closed", "x"]] {
        let lines: String = values.iter().map(|value| format!("1\t{value}\n")).collect();
        let (dataset, rows) = app.read("", format!("id\tv\n{lines}")).await;
        assert_eq!(rows, json!(values.iter().map(|value| json!([1, value])).collect::<Vec<_>>()));
        assert_mentions(&dataset["warnings"], &["quotes=true"]);
    }
    assert_eq!(app.read("", "id\tv\n1\t\"two\nlines\"\n").await.1, json!([[1, "two\nlines"]]));
    assert_mentions(&app.read("", "id,v\n1,\"open\n2,x\n3,5\"\n").await.0["warnings"], &["line 2", "quotes=false"]);
}

#[tokio::test]
async fn a_late_value_shows_that_the_last_field_is_a_column() {
    let (dataset, _) = App::start().read("", format!("a,b,\n{}1,2,x\n", "1,2,\n".repeat(200))).await;
    assert_eq!(json!([columns(&dataset), dataset["rows"]]), json!([["a:int64", "b:int64", "column_3:text"], 201]));
}

#[tokio::test]
async fn json_may_spell_out_nan_and_open_with_a_comment() {
    let app = App::start();
    let (dataset, rows) =
        app.read("", r#"{"f": "NaN", "t": "NaN"} {"f": 1.5, "t": "Infinity"} {"f": "-Infinity"}"#).await;
    assert_eq!(json!([columns(&dataset), rows[1]]), json!([["f:float64", "t:text"], [1.5, "Infinity"]]));
    let bare = r#"{"f": -Infinity, "t": "\"NaN"} {"f": 1.5} {"f": NaN}"#;
    assert_eq!(app.read("", bare).await.1, json!([["-inf", "\"NaN"], [1.5, null], ["NaN", null]]));
    let late = format!("{}{{\"f\": 1.5}}", "{\"f\": \"NaN\"}\n".repeat(9000));
    assert_eq!(columns(&app.read("", late).await.0), ["f:float64"]);
    assert_eq!(app.read("", "// export\n[{\"a\": 1},\n// more\n{\"a\": 2}]").await.1, json!([[1], [2]]));
}

#[tokio::test]
async fn a_little_russian_or_korean_is_not_taken_for_chinese() {
    let app = App::start();
    for (encoding, words) in [
        (WINDOWS_1251, ["Москва", "Казань"]),
        (WINDOWS_1251, ["хлеб", "молоко"]),
        (EUC_KR, ["서울", "부산"]),
        (EUC_KR, ["김민수", "이영희"]),
        (GB18030, ["北京", "上海"]),
        (GB18030, ["广东", "成都"]),
        (GB18030, ["磺溅", "惨溅"]),
    ] {
        let text = format!("id,v\n1,{}\n2,{}\n", words[0], words[1]);
        assert_eq!(app.read("", encoding.encode(&text).0).await.1, json!([[1, words[0]], [2, words[1]]]));
    }
}

#[tokio::test]
async fn a_printed_table_is_read_without_its_borders() {
    let app = App::start();
    let shown = ">>> df.show(3)\n+---+------+\n| id|  name|\n+---+------+\n|  1|   a|b|\n|  2|  NULL|\n|  3|lon...|\n+---+------+\nonly showing top 3 rows\n";
    let (dataset, rows) = app.read("", shown).await;
    assert_eq!(
        json!([columns(&dataset), rows]),
        json!([["id:int64", "name:text"], [[1, "a|b"], [2, null], [3, "lon..."]]])
    );
    assert_mentions(&dataset["warnings"], &["only showing top 3 rows", "truncate=False"]);

    for end in ["", "--+"] {
        let border = format!("+-------+------+{end}\n");
        let page = |row| format!("{border}| t.id  | t.v  |\n{border}{row}\n");
        let beeline =
            format!("{}{}{border}2 rows selected (0.1 seconds)\n", page("| 1     | \"x   |"), page("| NULL  |      |"));
        assert_eq!(app.read("", beeline).await.1, json!([[1, "\"x"], [null, ""]]));
    }
    app.refuses("", format!("{shown}+-+\n|k|\n+-+\n|1|\n+-+\n"), 422, "unreadable_file", &["followed by another"])
        .await;
    app.refuses("", "+-+-+\n|a|b|\n+-+-+\n|1|\n", 422, "unreadable_file", &["line 4"]).await;
}

fn hadoop_blocks(text: &[u8], compress: fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let length = |bytes: &[u8]| (bytes.len() as u32).to_be_bytes().to_vec();
    let chunk = |chunk| [length(&compress(chunk)), compress(chunk)].concat();
    text.chunks(6).flat_map(|block| [length(block), block.chunks(4).flat_map(chunk).collect()].concat()).collect()
}

#[tokio::test]
async fn hadoops_codecs_are_read_also_when_joined_end_to_end() {
    fn all(mut reader: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| bytes).unwrap()
    }
    type Compress = fn(&[u8]) -> Vec<u8>;
    let codecs: [(&str, Compress); 6] = [
        ("snappy", |text| hadoop_blocks(text, |chunk| snap::raw::Encoder::new().compress_vec(chunk).unwrap())),
        ("lz4", |text| hadoop_blocks(text, lz4_flex::block::compress)),
        ("deflate", |text| all(flate2::read::ZlibEncoder::new(text, Default::default()))),
        ("bzip2", |text| all(bzip2::read::BzEncoder::new(text, Default::default()))),
        ("xz", |text| all(liblzma::read::XzEncoder::new(text, 1))),
        ("lz4", |text| {
            let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
            encoder.write_all(text).unwrap();
            encoder.finish().unwrap()
        }),
    ];
    let app = App::start();
    for (name, compress) in codecs {
        let file = [compress(b"k,v\n1,a\n"), compress(b"2,b\n")].concat();
        app.refuses("", &file[..file.len() - 7], 422, "unreadable_file", &[]).await;
        let (dataset, rows) = app.read("", file).await;
        assert_eq!(json!([dataset["source"]["compression"], rows]), json!([name, [[1, "a"], [2, "b"]]]));
    }
    assert_eq!(app.read("", "x^2,y\n1,2\n").await.1, json!([[1, 2]]));
}
