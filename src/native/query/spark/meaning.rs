//! Spark takes `y + x` for the key `x + y` of a `GROUP BY`. This tells when two expressions mean the same in that way.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use datafusion::{
    common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion},
    logical_expr::{BinaryExpr, Expr, Operator, binary_expr, utils::split_binary_owned},
};
use itertools::Itertools;

use super::{fault::Outcome, value::Value};
use crate::native::engine::functions::Checked;

const ORDER_FREE_FUNCTIONS: [&str; 2] = ["spark_greatest", "spark_least"];

fn fingerprint(expr: &Expr) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(expr)
}

/// Puts one node's operands into a fixed order, if their order does not matter.
fn ordered(expr: Expr) -> Expr {
    use Operator::*;
    let expr = if let Expr::ScalarFunction(call) = &expr { Checked::unchecked(call).unwrap_or(expr) } else { expr };
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            op: op @ (Plus | Multiply | And | Or | BitwiseAnd | BitwiseOr | BitwiseXor),
            ..
        }) => {
            let operands = split_binary_owned(expr, op).into_iter().sorted_by_cached_key(fingerprint);
            operands.reduce(|all, next| binary_expr(all, op, next)).unwrap_or_default()
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right })
            if let Some(mirrored) = op.swap().filter(|_| fingerprint(&left) > fingerprint(&right)) =>
        {
            binary_expr(*right, mirrored, *left)
        }
        Expr::ScalarFunction(mut call) if ORDER_FREE_FUNCTIONS.contains(&call.name()) => {
            call.args.sort_by_cached_key(fingerprint);
            Expr::ScalarFunction(call)
        }
        other => other,
    }
}

/// A form that is only for comparing.
fn meaning(expr: &Expr) -> Expr {
    expr.clone().transform_up(|own| Ok(Transformed::yes(ordered(own)))).data().unwrap_or_default()
}

pub fn means_the_same(first: &Expr, second: &Expr) -> bool {
    first == second
        || std::mem::discriminant(first) == std::mem::discriminant(second) && meaning(first) == meaning(second)
}

/// Writes each part of `exprs` that means a key as that key is written. Aggregates keep their arguments.
pub fn spell_like_keys(exprs: &mut [&mut Expr], keys: &[Value]) -> Outcome<()> {
    let computed = keys.iter().filter(|key| key.expr.try_as_col().is_none());
    let meanings = computed.map(|key| (meaning(&key.expr), &key.expr)).collect_vec();
    if meanings.is_empty() {
        return Ok(());
    }
    let respell = |own: Expr| {
        if matches!(own, Expr::AggregateFunction(_)) || keys.iter().any(|key| key.expr == own) {
            return Ok(Transformed::new(own, false, TreeNodeRecursion::Jump));
        }
        let meant = meaning(&own);
        Ok(match meanings.iter().find(|(key_meaning, _)| *key_meaning == meant) {
            Some((_, key)) => Transformed::new((*key).clone(), true, TreeNodeRecursion::Jump),
            None => Transformed::no(own),
        })
    };
    for expr in exprs {
        **expr = std::mem::take(*expr).transform_down(respell).data()?;
    }
    Ok(())
}
