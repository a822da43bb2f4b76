//! Hashes and encodings, most of which libraries have as Spark does.

use std::sync::Arc;

use base64::{Engine, prelude::BASE64_STANDARD};
use datafusion::{
    arrow::array::{ArrayRef, Int32Array},
    logical_expr::ScalarUDF,
};
use datafusion_spark::function::{hash, math, string, url};
use itertools::Itertools;

use super::{
    Body, Fault, Function, Kernel, Outcome,
    Shape::{self, *},
    function, ok, with_body,
};
use crate::{data::hash::own_hashes, native::engine::functions::canonical};

/// MIME's, which Spark keeps to.
const BASE64_LINE_BYTES: usize = 57;

const fn stock(name: &'static str, takes: &'static [Shape], gives: Shape, own: fn() -> Arc<ScalarUDF>) -> Function {
    with_body(name, Body::Stock(own)).typed(takes, gives)
}

pub(super) const ALL: &[Function] = &[
    with_body("hash", Body::Columns(murmur3)).typed(&[Any], Int).repeats(),
    stock("xxhash64", &[Any], Long, hash::xxhash64).repeats(),
    stock("crc32", &[Binary], Long, hash::crc32),
    stock("md5", &[Binary], Text, datafusion::functions::crypto::md5),
    stock("sha sha1", &[Binary], Text, hash::sha1),
    stock("sha2", &[Binary, Int], Text, hash::sha2),
    stock("hex", &[Binary], Text, math::hex),
    stock("hex", &[Long], Text, math::hex),
    stock("unhex", &[Text], Binary, math::unhex),
    stock("soundex", &[Text], Text, string::soundex),
    stock("url_encode", &[Text], Text, url::url_encode),
    function("base64", &[Binary], Text, |a| {
        ok(a[0].bytes().chunks(BASE64_LINE_BYTES).map(|line| BASE64_STANDARD.encode(line)).join("\r\n"))
    }),
    function("unbase64", &[Text], Binary, |a| {
        let decoded = BASE64_STANDARD.decode(a[0].text().replace(['\r', '\n'], ""));
        ok(decoded.map_err(|_| Fault::Unsupported("`unbase64` of text that is not plain Base64".into()))?)
    }),
];

/// For the processes of a cluster.
pub fn named(name: &str) -> Option<Arc<ScalarUDF>> {
    let all = ALL.iter().filter_map(|function| if let Body::Stock(own) = function.body { Some(own()) } else { None });
    all.into_iter().find(|function| function.name() == name)
}

fn murmur3(columns: &[ArrayRef], _: &Kernel) -> Outcome<ArrayRef> {
    let hashes = columns.iter().cloned().map(canonical).collect::<Result<Vec<_>, _>>().and_then(|own| own_hashes(&own));
    let hashes = hashes
        .map_err(|error| error.to_string())?
        .ok_or_else(|| Fault::Unsupported("`hash` of a nested value".into()))?;
    Ok(Arc::new(Int32Array::from(hashes)))
}
