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
            Type::Collated(_) | Type::Other(_) => format!("CAST({value} AS STRING)"),
            _ => value.into(),
        };
        format!("{hashed}, {value} IS NULL")
    }
}

/// The count, the four sums of the hashes' parts, and the column that keeps the sort.
const EXACT_COLUMNS: usize = 6;

/// A query for one row, which [`Fingerprint`] reads. The draft's first line stays its second.
pub fn query(draft: &Draft, columns: &[Column]) -> String {
    query_with(&draft.query(), columns, Leeway::of(draft.script))
}

/// The same for a view of a DataFrame, whose floats may all be sums.
pub fn query_of_view(view: &str, columns: &[Column], ignores_list_order: bool) -> String {
    query_with(&format!("SELECT * FROM {view}"), columns, Leeway { last_digits: true, list_order: ignores_list_order })
}

fn query_with(query: &str, columns: &[Column], leeway: Leeway) -> String {
    let names = (0..columns.len()).map(|column| format!("c{column}")).collect_vec();
    let is_finite = |name: &str| format!("abs({name}) < double('inf')");
    let mut hashed = Vec::new();
    let mut rounded = Vec::new();
    for (name, column) in names.iter().zip(columns) {
        if column.kind == Type::Double && leeway.last_digits {
            hashed.push(format!("IF({}, 0, {name}), {name} IS NULL", is_finite(name)));
            rounded.push(name);
        } else {
            hashed.push(leeway.hashed(name, &column.kind, 0));
        }
    }
    // Sums of 16 bits hold for 10^14 rows, and cost less than one sum of decimals.
    let sums = (0..4).map(|part| format!("sum(shiftrightunsigned(h, {}) & 65535)", 16 * part));
    // No rounding makes 0 and 5.5e-17 hash alike, so such values are summed instead. The weight ties each to its row.
    let weighted = |name: &&String| {
        format!(", sum(IF({}, (h % 1024 + 0.5D) / 512 * signum({name}) * log1p(abs({name})), 0))", is_finite(name))
    };
    // Spark drops an ORDER BY below aggregates that ignore order, so `first` is there to keep it.
    format!(
        "SELECT count(*), {}, first(h) IS NULL{} FROM (SELECT xxhash64({}) AS h{} FROM ({}) AS result({}))",
        sums.format(", "),
        rounded.iter().map(weighted).format(""),
        hashed.join(", "),
        rounded.iter().map(|name| format!(", {name}")).format(""),
        query,
        names.join(", ")
    )
}

/// The result of [`query`], for each query of a script.
#[derive(Default)]
pub struct Fingerprint(Vec<Row>);

impl Fingerprint {
    pub fn add(&mut self, rows: Vec<Row>) {
        self.0.push(rows.into_iter().next().unwrap_or(Row(Vec::new())));
    }

    /// The rows of the last query.
    pub fn row_count(&self) -> u64 {
        self.0.last().map_or(0, |row| row.integer(0) as u64)
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().zip(&other.0).all(|(own, other)| is_same(own, other))
    }
}

/// Sums of floats may differ by about 10^-8 in each row: relative to the value, or absolute below 1.
pub fn is_same(first: &Row, second: &Row) -> bool {
    let rows = first.integer(0) as f64;
    let tolerance = 1e-8 * rows.sqrt() + 1e-12 * rows;
    let agrees = |column: usize| {
        first.0[column] == second.0[column]
            || column >= EXACT_COLUMNS && (first.number(column) - second.number(column)).abs() <= tolerance
    };
    first.0.len() == second.0.len() && (0..first.0.len()).all(agrees)
}
