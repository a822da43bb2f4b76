//! Delimited and JSON text as people save it.

use std::io::Write;

use encoding_rs::{Encoding, GB18030, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use itertools::Itertools;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use serde_json::{Value, json};

use crate::app::*;

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn encode(text: &str, encoding: &'static Encoding) -> Vec<u8> {
    match encoding.name() {
        "UTF-16LE" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "UTF-16BE" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => encoding.encode(text).0.into(),
    }
}

impl App {
    /// Uploads under a fresh name, and gives the dataset and its rows.
    pub async fn read(&self, options: &str, body: impl Into<Vec<u8>>) -> (Value, Value) {
        let name = format!("t{}", self.stored("datasets"));
        (self.upload(&format!("{name}&{options}"), body).await, self.preview(&name).await.into())
    }

    /// Asserts a refusal that stores nothing.
    pub async fn refuses(&self, options: &str, body: impl Into<Vec<u8>>, status: u16, code: &str, words: &[&str]) {
        let before = self.stored("datasets");
        self.try_upload(&format!("refused&{options}"), body).await.problem(status, code, words);
        assert_eq!((self.stored("datasets"), self.stored("scratch")), (before, 0));
    }
}

#[tokio::test]
async fn a_column_takes_the_type_that_loses_nothing() {
    let app = App::start();
    for (values, kind, expected) in [
        ("007\n7", "text", json!(["007", "7"])),
        ("12345678901234567890\n12345678901234567891", "text", json!(["12345678901234567890", "12345678901234567891"])),
        ("9007199254740993\n0.5", "text", json!(["9007199254740993", "0.5"])),
        ("0.12345678901234567890123\n1e999", "text", json!(["0.12345678901234567890123", "1e999"])),
        ("+4930123\n+4930124", "text", json!(["+4930123", "+4930124"])),
        (" a\nA ", "text", json!([" a", "A "])),
        ("NO\nNA", "text", json!(["NO", "NA"])),
        ("\\N\nx", "text", json!([null, "x"])),
        ("\n\"\"\n\"\\N\"", "text", json!([null, "", "\\N"])),
        ("1\nNA\n\\N\n\"\"\n\"2\"", "int64", json!([1, null, null, null, 2])),
        ("0.30000000000000004\n-1e-05\n2", "float64", json!([0.300_000_000_000_000_04, -1e-5, 2.0])),
        ("\"1,234,567.5\"\n\"1,000\"", "float64", json!([1_234_567.5, 1000.0])),
        ("\"1.234,5\"\n\"0,25\"", "float64", json!([1234.5, 0.25])),
        ("TRUE\nfalse", "boolean", json!([true, false])),
        ("2024/2/29\n2024/03/01", "date", json!(["2024-02-29", "2024-03-01"])),
        ("01/02/2024\n13/02/2024", "date", json!(["2024-02-01", "2024-02-13"])),
        ("1/2/2024\n2/13/2024", "date", json!(["2024-01-02", "2024-02-13"])),
        ("5 Jan 2024\n29 February 2024", "date", json!(["2024-01-05", "2024-02-29"])),
        ("2024年2月29日", "date", json!(["2024-02-29"])),
        ("1/2/24\n3/4/24", "text", json!(["1/2/24", "3/4/24"])),
        ("2024-02-29\n2024-02-29 13:05:06.5", "timestamp", json!(["2024-02-29T00:00:00", "2024-02-29T13:05:06.500"])),
        ("2/13/2024 1:05 PM", "timestamp", json!(["2024-02-13T13:05:00"])),
        (
            "2024-02-29T12:00:00Z\n2024-02-29T12:00:00+02:00",
            "timestamptz",
            json!(["2024-02-29T12:00:00Z", "2024-02-29T10:00:00Z"]),
        ),
        ("2024-02-29 12:00:00.123456789", "text", json!(["2024-02-29 12:00:00.123456789"])),
    ] {
        let lines: String = values.split('\n').map(|value| format!("1,{value}\n")).collect();
        let (dataset, rows) = app.read("", format!("id,v\n{lines}")).await;
        assert_eq!(columns(&dataset)[1], format!("v:{kind}"), "{values}");
        assert_eq!(items(&rows).iter().map(|row| row[1].clone()).collect::<Value>(), expected);
    }
}

#[tokio::test]
async fn types_come_from_the_whole_file() {
    let app = App::start();
    for rows in [5000, 20_000] {
        let name = format!("late{rows}");
        app.upload(&name, format!("n,empty,code\n{}1.5,5,007\n", "1,,7\n".repeat(rows))).await;
        let answer =
            app.sql(&format!("select sum(n), count(empty), sum(empty), count(distinct code) from {name}")).await;
        assert_eq!(answer, [json!([rows as f64 + 1.5, 1, 5, 2])]);
        let (lines, _) = app.read("", format!("\u{feff}{}{{\"a\":1,\"late\":true}}", "{\"a\":1}\n".repeat(rows))).await;
        assert_eq!(
            (columns(&lines), &lines["rows"]),
            (vec!["a:int64".into(), "late:boolean".into()], &json!(rows + 1))
        );
    }
    let late_accent = encode(&format!("city,n\n{}Zürich,1\n", "Bern,1\n".repeat(200_000)), WINDOWS_1252);
    app.upload("accent", late_accent).await;
    assert_eq!(app.sql("select max(city) from accent").await, [json!(["Zürich"])]);
}

#[tokio::test]
async fn what_was_decided_is_said() {
    let app = App::start();
    let (dataset, rows) = app.read("", "country,n,n,\nNA,1,2,3\nNO,NA,4,5\n").await;
    assert_eq!(columns(&dataset), ["country:text", "n:int64", "n_2:int64", "column_4:int64"]);
    assert_eq!(rows, json!([["NA", 1, 2, 3], ["NO", null, 4, 5]]));
    assert_mentions(&dataset["warnings"], &["now `n_2`", "`NA` was read as null", "`null=NA`"]);
    assert_eq!(
        dataset["source"],
        json!({"format": "csv", "files": 1, "encoding": "utf-8", "delimiter": ",", "header": true, "skipped_rows": 0, "null_markers": ["NA"]})
    );
}

#[tokio::test]
async fn a_row_that_is_not_data_is_kept_and_pointed_out() {
    let app = App::start();
    let (dataset, _) = app.read("", "item,weight,n\n,kg,\na,1,1\nb,2,#DIV/0!\nTotal,3,1\n").await;
    assert_eq!(columns(&dataset), ["item:text", "weight:text", "n:int64"]);
    assert_mentions(
        &dataset["warnings"],
        &["`kg` at line 2", "line 5, looks like a total", "`#DIV/0!` was read as null"],
    );
}

#[tokio::test]
async fn dialects_give_the_same_dataset() {
    let app = App::start();
    for text in [
        "id;name;price\r\n1;a b;1,5\r\n2;c;2,25\r\n",
        "id\tname\tprice\r1\ta b\t1.5\r2\tc\t2.25",
        "id|name|price\n\n1|a b|1.5\n||\n  \n2|c|2.25\n\n\n",
        "id\u{1}name\u{1}price\n1\u{1}a b\u{1}1.5\n2\u{1}c\u{1}2.25\n",
        "sep=:\nid:name:price\n1:a b:1.5\n2:c:2.25\n",
        "Sales report\nExported by finance, today\n\nid,name,price\n1,a b,1.5\n2,c,2.25\n",
        "Sales report,,\r\n,,\r\nid,name,price\r\n1,a b,1.5\r\n2,c,2.25\r\n\u{1a}",
        "id,name,price,\n1,a b,1.5,\n2,c,2.25,\n",
        "id, name, price\n1, a b, 1.5\n2, c, 2.25\n",
        " id , name ,price\n1,a b,1.5,\n2,c,2.25,\n",
        "\"id\",\"name\",\"price\"\n\"1\",\"a b\",\"1.5\"\n\"2\",\"c\",\"2.25\"",
        "[\n {\"id\": 1, \"name\": \"a\\u0020b\", \"price\": 1.5},\n {\"price\": 2.25, \"name\": \"c\", \"id\": 2}\n]",
    ] {
        let (dataset, rows) = app.read("", text).await;
        assert_eq!(columns(&dataset), ["id:int64", "name:text", "price:float64"], "{text}");
        assert_eq!(rows, json!([[1, "a b", 1.5], [2, "c", 2.25]]), "{text}");
    }
    let (headless, rows) = app.read("", "1,a\n2,b\n").await;
    assert_eq!(rows, json!([[1, "a"], [2, "b"]]));
    assert_mentions(&headless["warnings"], &["header=true"]);
    assert_eq!(app.read("", "k\n1\n\n2\n\n").await.1, json!([[1], [null], [2]]));
    assert_eq!(
        app.read("", "{\"id\":\"7\",\"big\":12345678901234567890,\"tags\":[1]}").await.1,
        json!([["7", "12345678901234567890", "[1]"]])
    );
}

#[tokio::test]
async fn options_override_each_guess() {
    let app = App::start();
    for (options, text, expected) in [
        ("null=NA&null=-", "country,n\nNA,-\nNO,1\n", json!([[null, null], ["NO", 1]])),
        ("header=false", "a,b\nc,d\n", json!([["a", "b"], ["c", "d"]])),
        ("header=true", "1,2\n3,4\n", json!([[3, 4]])),
        ("skip_rows=2", "x,y\r\n1,2\r\na,b\r\n3,4\r\n", json!([[3, 4]])),
        ("delimiter=space", "a b\n1,5 2\n", json!([[1.5, 2]])),
        ("format=csv", "[1],b\n1,2\n", json!([[1, 2]])),
        ("quotes=false", "a\tb\n\"Weird Al\" Y\t1\n", json!([["\"Weird Al\" Y", 1]])),
        ("decimal=comma", "a;b\n1.234;1,234\n", json!([[1234, 1.234]])),
        ("date_format=%25d/%25m/%25y", "d,n\n01/02/24,1\n", json!([["2024-02-01", 1]])),
        ("type=a:int64&type=b:text&type=c:decimal(4,2)", "a,b,c\n007,1,1.5\n", json!([[7, "1", 1.5]])),
        ("encoding=latin1", "a,b\né,1\n", json!([["Ã©", 1]])),
    ] {
        assert_eq!(app.read(options, text).await.1, expected, "{options}");
    }
    app.refuses("type=a:int64", "a\n1\nx\n", 422, "unreadable_file", &["`x` at line 3"]).await;
    app.refuses("type=b:int64", "a\n1\n", 422, "invalid_parameter", &["`b`", "`a`"]).await;
    app.refuses("encoding=klingon", "a\n1\n", 422, "invalid_parameter", &["klingon"]).await;
}

#[tokio::test]
async fn an_ambiguous_file_names_the_option_that_settles_it() {
    let app = App::start();
    app.refuses(
        "",
        "day,n\n01/01/2024,1\n01/02/2024,2\n",
        422,
        "ambiguous_file",
        &["`01/02/2024` at line 3", "date_format=%d/%m/%Y", "date_format=%m/%d/%Y"],
    )
    .await;
    app.refuses("", "price;n\n1,234;1\n", 422, "ambiguous_file", &["`1,234` at line 2", "decimal=comma"]).await;
    app.refuses("", "price;n\n1.234;1\n", 422, "ambiguous_file", &["decimal=point"]).await;
    assert_eq!(app.read("", "a;b\n1.234;0,5\n").await.1, json!([[1234, 0.5]]));
    assert_eq!(app.read("", "a,b\n01/02/2024,13/02/2024\n").await.1, json!([["2024-02-01", "2024-02-13"]]));
}

#[tokio::test]
async fn quoted_newlines_never_split_a_row() {
    let app = App::start();
    let rows: String = (0..60_000).map(|id| format!("{id},\"first line\n{id},second line\"\n")).collect();
    assert!(rows.len() > 2_000_000);
    app.upload("t", format!("id,text\n{rows}")).await;
    let intact =
        "select count(*), count(*) filter (where text = 'first line' || chr(10) || id || ',second line') from t";
    assert_eq!(app.sql(intact).await, [json!([60_000, 60_000])]);
}

#[tokio::test]
async fn a_broken_file_is_refused_with_its_line() {
    let app = App::start();
    let whole = gzip(format!("a,b\n{}", (0..5000).map(|n| format!("{n},{n}\n")).join("")).as_bytes());
    for (body, words) in [
        (&b"a,b\r\n1,\"x\r\ny\"\r\n\r\n1,2,3\r\n"[..], "line 5 has 3 fields"),
        (b"a,b\n1,2,3\n4,5,6\n", "line 2 has 3 fields"),
        (b"a,b\n1,2\n3,\"open\n4,5\n", "line 3 is never closed"),
        (b"a,b\n1,\"open\n2,\"next\"\n3,x\n", "line 2 opens a quote"),
        (b"a,b\n\xc3\xa9,1\n\xc3\xa9,2\n\xff,3\n", "line 4 has bytes that are not valid utf-8"),
        (&whole[..whole.len() / 2], "gzip"),
        (b"{\"a\":1}\n{\"a\":}\n", "line 2 is not valid"),
        (b"{\"a\":1}\n{\"a\":2", "line 2 opens an object"),
        (b"[{\"a\":1},", "cut off"),
        (b"[1,2]", "not an object"),
        (b"{\"a\":1,\"a\":2}", "twice"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\x01\0\0\0\x01\0\x08", "binary"),
        (b"\xD0\xCF\x11\xE0\xA1\xB1", "Excel"),
        (b" \n\n", "blank"),
    ] {
        app.refuses("", body, 422, "unreadable_file", &[words]).await;
    }
}

#[tokio::test]
async fn each_limit_refuses_and_stores_nothing() {
    let limits = [
        "--max-upload-size",
        "64KiB",
        "--max-decompressed-size",
        "1MiB",
        "--max-columns",
        "3",
        "--max-field-size",
        "1KiB",
        "--max-json-depth",
        "4",
    ];
    let app = App::with(&limits);
    for (body, flag) in [
        ("a\n".repeat(40_000).into_bytes(), "--max-upload-size"),
        (gzip("a\n".repeat(1 << 20).as_bytes()), "--max-decompressed-size"),
        (b"a,b,c,d\n1,2,3,4\n".into(), "--max-columns"),
        (br#"{"a":1,"b":1} {"c":1,"d":1}"#.into(), "--max-columns"),
        (format!("a\n{}\n", "x".repeat(1025)).into(), "--max-field-size"),
        (json!({"a": "x".repeat(1025)}).to_string().into(), "--max-field-size"),
        (br#"{"a":[[[[1]]]]}"#.into(), "--max-json-depth"),
    ] {
        app.refuses("", body, 413, "limit_exceeded", &[flag]).await;
    }
    let unannounced = futures::stream::iter((0..20).map(|_| Ok::<_, std::io::Error>("a\n".repeat(2000))));
    let request =
        app.request(reqwest::Method::POST, "/v1/datasets?name=streamed").body(reqwest::Body::wrap_stream(unannounced));
    Reply::to(request).await.problem(413, "limit_exceeded", &["--max-upload-size"]);
}

#[tokio::test]
async fn random_tables_in_random_dialects_read_back_equal() {
    let app = App::start();
    let languages: [(&[&'static Encoding], [&str; 3]); 4] = [
        (&[UTF_8, UTF_16LE, UTF_16BE], ["naïve 🙂", "Ωμέγα", "北京"]),
        (&[GB18030], ["北京市朝阳区", "上海", "数据倾斜的问题"]),
        (&[SHIFT_JIS], ["東京都の天気", "おおさか", "データの偏り"]),
        (&[WINDOWS_1252], ["Zürich", "São Paulo", "café à 5 €"]),
    ];
    for seed in 0..120 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (encodings, words) = languages.choose(random).unwrap();
        let encoding = *encodings.choose(random).unwrap();
        let (delimiter, newline) =
            (*[",", ";", "\t", "|"].choose(random).unwrap(), *["\n", "\r\n", "\r"].choose(random).unwrap());
        let (quote_all, decimal_comma) = (random.random_bool(0.2), delimiter == ";" && random.random_bool(0.5));
        let pattern = *["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%b %d, %Y"].choose(random).unwrap();
        let field = |text: String| match quote_all
            || text.is_empty()
            || text.contains(['"', '\n', '\r'])
            || text.contains(delimiter)
        {
            true => format!("\"{}\"", text.replace('"', "\"\"")),
            false => text,
        };

        let mut lines = vec![["id", "text", "price", "day", "code"].map(|name| field(name.into())).join(delimiter)];
        let mut expected = Vec::new();
        for id in 0..random.random_range(3..40_usize) {
            let awkward =
                *["", "a,b;c|d\te", "say \"hi\"", "two\nlines", " padded ", "NA", "=1+1"].choose(random).unwrap();
            let text = if id < 3 || random.random() { words[id % 3] } else { awkward };
            let price = f64::from(random.random_range(-9999..9999)) + 0.25;
            let day = chrono::NaiveDate::from_ymd_opt(
                2024,
                random.random_range(1..=12),
                if id == 0 { 28 } else { random.random_range(1..=28) },
            )
            .unwrap();
            let code = format!("{:04}", random.random_range(0..999));
            let written = [
                text.into(),
                price.to_string().replace('.', if decimal_comma { "," } else { "." }),
                day.format(pattern).to_string(),
                code.clone(),
            ];
            let cells = written.into_iter().zip([json!(text), json!(price), json!(day), json!(code)]);
            let (written, values): (Vec<_>, Vec<_>) = cells
                .map(|(text, value)| {
                    if id >= 3 && random.random_bool(0.15) {
                        (String::new(), Value::Null)
                    } else {
                        (field(text), value)
                    }
                })
                .unzip();
            lines.push([id.to_string()].into_iter().chain(written).join(delimiter));
            lines.extend(random.random_bool(0.05).then(String::new));
            expected.push([json!(id)].into_iter().chain(values).collect::<Value>());
        }
        if random.random_bool(0.3) {
            lines.splice(0..0, ["Quarterly report".into(), String::new()]);
        }
        let mark = if encodings.len() > 1 && random.random() { "\u{feff}" } else { "" };
        let text = format!("{mark}{}{}", lines.join(newline), if random.random() { newline } else { "" });
        let body = match (random.random_range(0..4), encode(&text, encoding)) {
            (0, bytes) => gzip(&bytes),
            (1, bytes) => zstd::encode_all(bytes.as_slice(), 1).unwrap(),
            (_, bytes) => bytes,
        };
        let (dataset, rows) = app.read("", body).await;
        assert_eq!(
            columns(&dataset),
            ["id:int64", "text:text", "price:float64", "day:date", "code:text"],
            "seed {seed}: {text}"
        );
        assert_eq!(rows, Value::from(expected), "seed {seed} in {}: {text}", encoding.name());
    }
}
