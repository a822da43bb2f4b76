//! `transform`, `filter`, `exists` and `forall`, and `aggregate` where it is a sum.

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
use unskew_core::words::quoted;

use super::{
    Binder,
    expressions::Context,
    fault::{Outcome, unsupported},
    scope::{Entry, same},
    syntax::{Form, Node},
    value::{Value, wider},
};
use crate::native::engine::functions::spark::types;

fn is_variable(node: &Node, name: &str) -> bool {
    matches!(&node.form, Form::Path(path) if path.len() == 1 && same(&path[0], name))
}

/// What `sum + term` adds. In `coalesce(sum + item, sum, item)`, nulls are skipped.
fn term<'n>(body: &'n Node, [sum, item]: &[String; 2]) -> Option<(&'n Node, bool)> {
    let (addition, skips_nulls) = match body.as_call("coalesce") {
        Some([addition, first, second]) if is_variable(first, sum) && is_variable(second, item) => (addition, true),
        _ => (body, false),
    };
    let [left, right] = addition.as_call("+")? else { return None };
    (is_variable(left, sum) && (!skips_nulls || is_variable(right, item))).then_some((right, skips_nulls))
}

impl Binder<'_> {
    /// DataFusion has no fold, so only the commonest is run.
    pub fn fold(&mut self, [list, start, step]: &[Node; 3], context: Context) -> Outcome<Value> {
        let other = || unsupported("`aggregate`, other than as a sum,");
        let Form::Lambda(names, body) = &step.form else { return Err(other()) };
        let (body, cast_to) =
            if let Form::Cast(inner, kind, false) = &body.form { (inner, Some(kind)) } else { (body, None) };
        let (term, skips_nulls) = names[..].try_into().ok().and_then(|names| term(body, names)).ok_or_else(other)?;
        // The sum so far is hidden from the term.
        let hidden = Entry {
            flaw: Some("`aggregate`, other than as a sum,".into()),
            ..Entry::new(&names[0], Value::literal(0))
        };
        let variables = context.variables.iter().cloned().chain([hidden]).collect_vec();
        let terms =
            self.higher_order("transform", list, &names[1..], term, Context { variables: &variables, ..context })?;
        let (start, item) = (self.value(start, context)?, types::parts(&terms.kind)[0]);
        let keeps_type = cast_to.map_or(!start.kind.is_decimal(), |kind| *kind == start.kind);
        if !keeps_type
            || !start.kind.is_numeric()
            || start.kind == Float32
            || wider(&start.kind, item).as_ref() != Some(&start.kind)
        {
            return Err(other());
        }
        let (terms, kind) = (self.build.cast(terms, &types::list(start.kind.clone()))?, start.kind.clone());
        Ok(self.build.kernel("total", [terms, start, Value::literal(skips_nulls)], kind))
    }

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
