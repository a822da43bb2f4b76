//! The names of result columns that have no alias. Spark's own differ for the rarer forms.

use itertools::Itertools;

use super::syntax::{Form, Node};
use crate::native::engine::functions::spark::types;

pub fn label(node: &Node) -> String {
    match &node.form {
        Form::Cast(value, ..) if is_named(value) => label(value),
        Form::Field(_, name) => name.clone(),
        Form::Path(path) => path[path.len() - 1].clone(),
        _ => written(node),
    }
}

fn is_named(node: &Node) -> bool {
    match &node.form {
        Form::Cast(value, ..) => is_named(value),
        form => matches!(form, Form::Path(_) | Form::Field(..)),
    }
}

fn written(node: &Node) -> String {
    match &node.form {
        Form::Literal(value) => value.to_string(),
        Form::Path(_) => label(node),
        Form::Star(..) => "1".into(),
        Form::Cast(value, kind, _) => format!("CAST({} AS {})", written(value), types::name(kind).to_uppercase()),
        Form::Field(value, name) => format!("{}.{name}", written(value)),
        Form::Named(value, _) | Form::Lambda(_, value) => written(value),
        Form::Subquery(_) => "scalarsubquery()".into(),
        Form::Exists(_) => "exists()".into(),
        Form::In(value, _) => format!("({} IN (listquery()))", written(value)),
        Form::Call(call) => {
            let (name, args) = (&*call.name, call.args.iter().map(written).collect_vec());
            let is_operator = !name.starts_with(char::is_alphabetic) || ["and", "or", "not"].contains(&name);
            match &args[..] {
                [value, index] if name == "[]" => format!("{value}[{index}]"),
                [left, right] if is_operator => format!("({left} {} {right})", name.to_uppercase()),
                [value] if is_operator => format!("({} {value})", name.to_uppercase()),
                _ => format!("{name}({}{})", if call.is_distinct { "DISTINCT " } else { "" }, args.join(", ")),
            }
        }
    }
}

/// An item without its alias, and its name.
pub fn named(node: &Node) -> (Node, String) {
    match &node.form {
        Form::Named(value, names) => ((**value).clone(), names[0].clone()),
        _ => (node.clone(), label(node)),
    }
}
