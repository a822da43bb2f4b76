//! Spark's scalar functions, as Spark 4 computes them with ANSI on.
//!
//! Each file lists some, with their signatures. Most work a row at a time on [`Datum`]s, which is slower than
//! a kernel for each type, and short enough to be read against Spark. Every name that a query can call
//! needs a case in `tests/spark/`.

mod call;
pub mod casts;
mod collections;
mod dates;
mod datum;
mod exact;
mod json;
mod kernel;
mod numbers;
mod patterns;
mod regex;
mod sketches;
mod stock;
mod text;
pub mod types;

use std::sync::LazyLock;

use datafusion::{
    arrow::{array::ArrayRef, datatypes::DataType},
    logical_expr::ScalarUDF,
};

use self::call::{Call, ok};
pub use self::{call::Outcome, datum::Datum, kernel::Kernel, stock::named as stock_named};
pub use crate::data::fault::Fault;

/// What a function takes or gives. All lists and items of one call get one item type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Boolean,
    Int,
    Long,
    Double,
    Text,
    Binary,
    Date,
    Time,
    /// Text that is a regular expression, a date pattern or a JSON path.
    Regex,
    Pattern,
    Path,
    /// Any integer, which keeps its type.
    Integer,
    Texts,
    Any,
    List,
    Item,
    /// A list of an item type of its own.
    AnyList,
    Map,
    Key,
    Value,
    Keys,
    Values,
    /// The type of the first argument.
    First,
}

impl Shape {
    /// Refuses a constant that every row would fail on.
    pub fn check(self, text: &str) -> Outcome<()> {
        match self {
            Self::Regex => regex::compile(text, false).map(drop),
            Self::Pattern => patterns::Pattern::new(text).map(drop),
            Self::Path => json::path(text).map(drop),
            _ => Ok(()),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Body {
    Rows(fn(&Call) -> Outcome),
    Columns(fn(&[ArrayRef], &Kernel) -> Outcome<ArrayRef>),
    /// A library's, which is right as it is.
    Stock(fn() -> std::sync::Arc<ScalarUDF>),
}

#[derive(Clone, Copy)]
pub struct Function {
    /// Parted by spaces. Under a name that starts with `try_`, a bad value gives null.
    names: &'static str,
    pub takes: &'static [Shape],
    /// `None` where the planner works the types out, and a query cannot call it by this entry.
    pub gives: Option<Shape>,
    pub least: usize,
    /// Whether the last argument may come again.
    pub repeats: bool,
    /// So many leading arguments make the result null if they are.
    strict: usize,
    pub body: Body,
}

const fn function(names: &'static str, takes: &'static [Shape], gives: Shape, body: fn(&Call) -> Outcome) -> Function {
    planned(names, body).typed(takes, gives)
}

const fn planned(names: &'static str, body: fn(&Call) -> Outcome) -> Function {
    with_body(names, Body::Rows(body))
}

const fn with_body(names: &'static str, body: Body) -> Function {
    Function { names, takes: &[], gives: None, least: 0, repeats: false, strict: usize::MAX, body }
}

impl Function {
    const fn typed(self, takes: &'static [Shape], gives: Shape) -> Self {
        Self { takes, gives: Some(gives), least: takes.len(), ..self }
    }

    const fn least(self, least: usize) -> Self {
        Self { least, ..self }
    }

    const fn repeats(self) -> Self {
        Self { repeats: true, ..self }
    }

    const fn nulls_from(self, strict: usize) -> Self {
        Self { strict, ..self }
    }
}

static ALL: LazyLock<Vec<(&str, &Function)>> = LazyLock::new(|| {
    let tables = [
        casts::ALL,
        text::ALL,
        collections::ALL,
        dates::ALL,
        json::ALL,
        numbers::ALL,
        patterns::ALL,
        regex::ALL,
        sketches::ALL,
        stock::ALL,
    ];
    tables.into_iter().flatten().flat_map(|own| own.names.split(' ').map(move |name| (name, own))).collect()
});

/// The forms of a function, to be tried in order.
pub fn overloads(name: &str) -> impl Iterator<Item = (usize, &'static Function)> {
    ALL.iter().filter(move |(own, _)| *own == name).map(|(_, function)| *function).enumerate()
}

fn scale_of(kind: &DataType) -> i64 {
    if let DataType::Decimal128(_, scale) = kind { i64::from(*scale) } else { 0 }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_function_has_a_case_against_spark() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/spark")).unwrap();
        let cases: String = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()).collect();
        let is_called = |name: &str| [" ", "("].iter().any(|before| cases.contains(&format!("{before}{name}(")));
        let callable = super::ALL.iter().filter(|(_, function)| function.gives.is_some()).map(|(name, _)| *name);
        assert_eq!(callable.filter(|name| !is_called(name)).collect::<Vec<_>>(), [""; 0]);
    }
}
