//! A query that sums a hash of another's rows, so that two results are compared where they are.

use itertools::Itertools;

use super::{
    session::Row,
    text::{Draft, Script},
    types::{Column, Type, quoted},
};

const ROUNDING: [&str; 15] = [
    "avg",
    "corr",
    "covar_pop",
    "covar_samp",
    "kurtosis",
    "mean",
    "skewness",
    "std",
    "stddev",
    "stddev_pop",
    "stddev_samp",
    "sum",
    "var_pop",
    "var_samp",
    "variance",
];
const LISTING: [&str; 3] = ["array_agg", "collect_list", "collect_set"];

/// The parts of a result that Spark itself leaves to the order of the rows, and that a comparison must ignore.
#[derive(Clone, Copy)]
struct Leeway {
    last_digits: bool,
    list_order: bool,
}

impl Leeway {
    fn of(script: &Script) -> Self {
        Self { last_digits: script.mentions(&ROUNDING), list_order: script.mentions(&LISTING) }
    }

    /// The SQL to hash for a value. It also tells where the nulls are, since Spark's hash skips them.
    fn hashed(self, value: &str, kind: &Type, depth: usize) -> String {
        let item = format!("_item{depth}");
        let each = |list: String, inner: String, is_sorted: bool| {
            let hashes = format!("transform({list}, {item} -> xxhash64({inner}))");
            if is_sorted { format!("array_sort({hashes})") } else { hashes }
        };
        let hashed = match kind {
            Type::Double if self.last_digits => format!("CAST({value} AS FLOAT)"),
            Type::Array(inner) => each(value.into(), self.hashed(&item, inner, depth + 1), self.list_order),
            Type::Map(parts) => {
                let inner = ["key", "value"]
                    .iter()
                    .zip(parts.iter())
                    .map(|(name, kind)| self.hashed(&format!("{item}.{name}"), kind, depth + 1));
                each(format!("map_entries({value})"), inner.format(", ").to_string(), true)
            }
            Type::Struct(fields) if !fields.is_empty() => fields
                .iter()
                .map(|field| self.hashed(&format!("{value}.{}", quoted(&field.name)), &field.kind, depth))
                .join(", "),
            Type::Other(_) => format!("CAST({value} AS STRING)"),
            _ => value.into(),
        };
        format!("{hashed}, {value} IS NULL")
    }
}

/// A query for one row: the count, and sums of the parts of each row's hash. The draft's first line stays its second.
pub fn query(draft: &Draft, columns: &[Column]) -> String {
    let leeway = Leeway::of(draft.script);
    let names = (0..columns.len()).map(|column| format!("c{column}")).collect_vec();
    let parts = names.iter().zip(columns).map(|(name, column)| leeway.hashed(name, &column.kind, 0));
    // Sums of 16 bits hold for 10^14 rows, and cost less than one sum of decimals.
    let sums = (0..4).map(|part| format!("sum(shiftrightunsigned(h, {}) & 65535)", 16 * part));
    format!(
        "SELECT count(*), {} FROM (SELECT xxhash64({}) AS h FROM ({}) AS result({}))",
        sums.format(", "),
        parts.format(", "),
        draft.query(),
        names.join(", ")
    )
}

/// The number of rows that a fingerprint stands for.
pub fn row_count(fingerprint: &[Row]) -> u64 {
    fingerprint.first().map_or(0, |row| row.integer(0) as u64)
}
