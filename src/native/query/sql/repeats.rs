//! Names the repeated items of a select list, which DataFusion wants all different.
//!
//! ```text
//! select x, x from a   ⇒   select x, x as x_2 from a
//! ```
//!
//! Without the tables' columns it cannot be sure what a `*` holds, so it is only tried on a query
//! that was refused as it stood.

use std::{convert::Infallible, ops::ControlFlow};

use datafusion::sql::sqlparser::ast::{Expr, Ident, Select, SelectItem, Statement, VisitMut, VisitorMut};
use unskew_core::words::unused_name;

use super::{names::Names, parse::Text};

pub fn rename(statement: &mut Statement, names: &Names, text: &Text) {
    let ControlFlow::Continue(()) = statement.visit(&mut Renamer { names, spell: &names.speller(text) });
}

struct Renamer<'a> {
    names: &'a Names,
    spell: &'a dyn Fn(&str) -> String,
}

/// The name that DataFusion gives an expression, and the table if one is written.
fn name_of(expr: &Expr) -> (Option<String>, String) {
    match expr {
        Expr::Nested(inner) | Expr::Cast { expr: inner, .. } => name_of(inner),
        Expr::Identifier(column) => (None, column.value.clone()),
        Expr::CompoundIdentifier(parts) if parts.len() == 2 => (Some(parts[0].value.clone()), parts[1].value.clone()),
        other => (None, other.to_string()),
    }
}

impl VisitorMut for Renamer<'_> {
    type Break = Infallible;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        let has_star = select
            .projection
            .iter()
            .any(|item| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)));
        let mut earlier: Vec<(Option<String>, String)> = Vec::new();
        for item in &mut select.projection {
            let (expr, (table, name), may_be_in_star) = match &*item {
                SelectItem::UnnamedExpr(expr) => {
                    (expr, name_of(expr), matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_)))
                }
                SelectItem::ExprWithAlias { expr, alias } => (expr, (None, alias.value.clone()), false),
                _ => continue,
            };
            let repeats = earlier
                .iter()
                .any(|(other, own)| *own == name && (*other == table || other.is_none() || table.is_none()));
            if repeats || (has_star && (may_be_in_star || self.names.is_column(&name))) {
                let spelled = (self.spell)(&name);
                let is_taken = |new: &str| {
                    let new = self.names.fold(new);
                    new == name
                        || self.names.is_column(&new)
                        || earlier.iter().any(|(_, own)| self.names.fold(own) == new)
                };
                let alias = unused_name(&spelled, is_taken);
                earlier.push((None, alias.clone()));
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::new(alias) };
            } else {
                earlier.push((table, name));
            }
        }
        ControlFlow::Continue(())
    }
}
