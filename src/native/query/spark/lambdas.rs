//! `transform`, `filter`, `exists` and `forall`.

use datafusion::{
    arrow::datatypes::{DataType::*, Field},
    functions_nested::{
        array_filter::array_filter_higher_order_function, array_transform::array_transform_higher_order_function,
    },
    logical_expr::{
        Expr, cast,
        expr::{HigherOrderFunction, LambdaVariable},
        lambda,
    },
};
use itertools::Itertools;

use super::{
    Binder,
    expressions::Context,
    fault::{Outcome, unsupported},
    scope::{Entry, same},
    syntax::Node,
    value::Value,
};
use crate::{native::engine::functions::spark::types, words::quoted};

impl Binder<'_> {
    pub fn higher_order(
        &mut self,
        name: &str,
        list: &Node,
        names: &[String],
        body: &Node,
        context: Context,
    ) -> Outcome<Value> {
        let (build, list) = (self.build, self.value(list, context)?);
        let list = match (name, &list.kind, names) {
            ("transform" | "filter" | "exists" | "forall", List(_), [_]) => list,
            ("transform", List(_), [_, _]) => build.numbered(list),
            _ => return Err(unsupported(format!("{} with this lambda", quoted(name)))),
        };
        let (own, kind) = (self.fresh(&names[0]), types::parts(&list.kind)[0].clone());
        let variable = LambdaVariable::new(own.clone(), Some(Field::new(&own, kind.clone(), true).into()));
        let item = Value::new(Expr::LambdaVariable(variable), kind);
        let values =
            if names.len() == 1 { vec![item] } else { vec![build.field(item.clone(), 1), build.field(item, 0)] };
        let others =
            context.variables.iter().filter(|entry| !names.iter().any(|name| same(&entry.name, name))).cloned();
        let variables =
            others.chain(names.iter().zip(values).map(|(name, value)| Entry::new(name, value))).collect_vec();
        let body = self.row_value(body, Context { variables: &variables, ..context })?;
        let body = if name == "transform" { body } else { Value::truth(build.condition(body)?) };
        let (function, kind) = match name {
            "filter" => (array_filter_higher_order_function(), list.kind.clone()),
            _ => (array_transform_higher_order_function(), types::list(body.kind.clone())),
        };
        let call = HigherOrderFunction::new(function, vec![list.expr, lambda([own], body.expr)]);
        let mapped = Value::new(cast(Expr::HigherOrderFunction(call), kind.clone()), kind);
        let any_is = |truth: bool| build.kernel("any_is", [mapped.clone(), Value::literal(truth)], Boolean);
        Ok(match name {
            "exists" => any_is(true),
            "forall" => Value::truth(!any_is(false).expr),
            _ => mapped,
        })
    }
}
