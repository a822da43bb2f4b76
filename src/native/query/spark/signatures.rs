//! Calls the functions whose signatures are listed with them.

use datafusion::{
    arrow::datatypes::DataType::{self, *},
    logical_expr::cast,
};
use itertools::Itertools;
use unskew_core::words::quoted;

use super::{
    fault::{Outcome, invalid, unsupported},
    value::{Builder, Value, is_implicit, wider},
};
use crate::native::engine::functions::spark::{
    Body, Function, Shape, overloads,
    types::{self, parts},
};

/// Unlike other values, an array's items and a map's keys are never compared with text.
fn tightest(first: &DataType, second: &DataType) -> Option<DataType> {
    wider(first, second).filter(|_| first.is_string() == second.is_string() || first.is_null() || second.is_null())
}

/// The types that a call's arguments are cast to, and that of its result.
fn typed(function: &Function, kinds: &[&DataType]) -> Option<(Vec<DataType>, DataType)> {
    let more = std::iter::repeat_n(function.takes.last()?, if function.repeats { kinds.len() } else { 0 });
    let shapes = function.takes.iter().chain(more).take(kinds.len()).collect_vec();
    (shapes.len() == kinds.len() && kinds.len() >= function.least).then_some(())?;
    let (mut item, mut entry) = (Null, vec![&Null, &Null]);
    for (shape, &kind) in shapes.iter().zip(kinds) {
        match (shape, kind) {
            (Shape::List, List(own)) => item = tightest(&item, own.data_type())?,
            (Shape::Item, _) => item = tightest(&item, kind)?,
            (Shape::Map, Map(..)) => entry = parts(kind),
            (Shape::List | Shape::AnyList, Null) | (Shape::AnyList, List(_)) => {}
            (Shape::List | Shape::AnyList | Shape::Map, _) => return None,
            _ => {}
        }
    }
    let key = shapes.iter().zip(kinds).filter(|(shape, _)| ***shape == Shape::Key);
    let key = key.into_iter().try_fold(entry[0].clone(), |key, (_, kind)| tightest(&key, kind))?;
    let of = |shape: Shape, own: &DataType| {
        Some(match shape {
            Shape::Boolean => Boolean,
            Shape::Int => Int32,
            Shape::Long => Int64,
            Shape::Double => Float64,
            Shape::Text | Shape::Regex | Shape::Pattern | Shape::Path => Utf8,
            Shape::Binary => Binary,
            Shape::Date => Date32,
            Shape::Time => types::timestamp(),
            Shape::Integer if *own == Int64 => Int64,
            Shape::Integer => matches!(own, Null | Utf8 | Int8 | Int16 | Int32).then_some(Int32)?,
            Shape::Texts => types::list(Utf8),
            Shape::Any | Shape::AnyList | Shape::First => own.clone(),
            Shape::List => types::list(item.clone()),
            Shape::Item => item.clone(),
            Shape::Map => types::map(key.clone(), entry[1].clone()),
            Shape::Key => key.clone(),
            Shape::Value => entry[1].clone(),
            Shape::Keys => types::list(key.clone()),
            Shape::Values => types::list(entry[1].clone()),
        })
    };
    let takes: Vec<DataType> =
        shapes.iter().zip(kinds).map(|(shape, kind)| of(**shape, kind)).collect::<Option<_>>()?;
    // Spark has forms of its own for bytes, which give bytes.
    let fits = |(from, to): (&&DataType, &DataType)| {
        (to.is_nested() || is_implicit(from, to)) && (*from, to) != (&Binary, &Utf8)
    };
    let gives = of(function.gives?, &takes[0])?;
    kinds.iter().zip(&takes).all(fits).then_some((takes, gives))
}

impl Builder {
    /// Of the forms that take these arguments, the first that needs no cast of the first; or else the first.
    pub fn listed(self, name: &str, args: Vec<Value>) -> Outcome<Value> {
        let kinds = args.iter().map(|value| &value.kind).collect_vec();
        let forms = overloads(name).filter_map(|(index, function)| Some((index, function, typed(function, &kinds)?)));
        let Some((index, function, (takes, gives))) = forms.min_by_key(|(_, _, (takes, _))| takes[0] != *kinds[0])
        else {
            return Err(unknown(name, &args));
        };
        let args: Vec<Value> =
            args.into_iter().zip(&takes).map(|(value, kind)| self.cast(value, kind)).try_collect()?;
        for (shape, value) in function.takes.iter().zip(&args) {
            if let Some(text) = value.expr.as_literal().and_then(|own| own.try_as_str().flatten()) {
                shape.check(text)?;
            }
        }
        Ok(match function.body {
            Body::Stock(own) => {
                Value::new(cast(own().call(args.into_iter().map(|value| value.expr).collect()), gives.clone()), gives)
            }
            _ => self.overload(name, index, args, gives),
        })
    }
}

/// What `SHOW FUNCTIONS` lists on Spark 4.3.
const SPARKS_FUNCTIONS: &str = include_str!("sparks_functions.txt");

pub fn unknown(name: &str, args: &[Value]) -> super::fault::Fault {
    let of_spark = || SPARKS_FUNCTIONS.split_whitespace();
    let is_word = name.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    if is_word && overloads(name).next().is_none() && !of_spark().contains(name) {
        let near = of_spark().filter(|known| strsim::damerau_levenshtein(known, name) == 1).map(quoted).join(" or ");
        let near = if near.is_empty() { near } else { format!("Did you mean {near}? ") };
        return invalid(format!("Spark has no built-in function {}", quoted(name)))
            .hinting(format!("{near}If it is a function of your own, use `engine: \"spark\"`."));
    }
    let call = format!("{name}({})", args.iter().map(|value| types::name(&value.kind)).format(", "));
    unsupported(format!("The call {}", quoted(&call)))
}
