//! Gives `IS [NOT] DISTINCT FROM` back its precedence.
//!
//! sqlparser 0.62 takes all the rest of the expression as its right operand:
//!
//! ```text
//! a is distinct from (b and c)   ⇒   (a is distinct from b) and c
//! ```
//!
//! Written parentheses are nodes of their own, so a bare AND or OR under a tighter operator can
//! only have come about that way.

use std::{convert::Infallible, ops::ControlFlow};

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Statement, UnaryOperator, Value, visit_expressions_mut};

pub fn restore(statement: &mut Statement) {
    let ControlFlow::<Infallible>::Continue(()) = visit_expressions_mut(statement, |expr| {
        lift(expr);
        ControlFlow::Continue(())
    });
}

/// Lifts looser operators out of `expr`'s last operand, which is itself already in order.
fn lift(expr: &mut Expr) {
    let (operand, looser): (&mut Expr, &[BinaryOperator]) = match expr {
        Expr::IsDistinctFrom(_, operand)
        | Expr::IsNotDistinctFrom(_, operand)
        | Expr::UnaryOp { op: UnaryOperator::Not, expr: operand } => {
            (operand, &[BinaryOperator::And, BinaryOperator::Or])
        }
        Expr::BinaryOp { op: BinaryOperator::And, right, .. } => (right, &[BinaryOperator::Or]),
        _ => return,
    };
    let take = |expr: &mut Expr| std::mem::replace(expr, Expr::value(Value::Null));
    match take(operand) {
        Expr::BinaryOp { left, op, right } if looser.contains(&op) => {
            *operand = *left;
            lift(expr);
            *expr = Expr::BinaryOp { left: Box::new(take(expr)), op, right };
        }
        in_order => *operand = in_order,
    }
}
