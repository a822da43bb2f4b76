//! Rewrites what DataFusion would misread or pass over into forms that it carries out.
//!
//! ```text
//! group by a, b with rollup          ⇒   group by rollup (a, b)
//! group by a, b grouping sets (…)    ⇒   group by grouping sets (…)
//! over (w order by x)                ⇒   over (partition by … order by x)
//! ```
//!
//! What cannot be rewritten stays as it is, and is then refused.

use std::{collections::HashMap, convert::Infallible, ops::ControlFlow};

use datafusion::sql::sqlparser::ast::*;

pub fn rewrite(statement: &mut Statement) {
    let ControlFlow::Continue(()) = VisitMut::visit(statement, &mut Standard::default());
}

type Windows = HashMap<String, WindowSpec>;

#[derive(Default)]
struct Standard {
    /// The named windows of each query and select that is being visited, outermost first.
    windows: Vec<Windows>,
}

impl VisitorMut for Standard {
    type Break = Infallible;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        // A select's windows also serve the ORDER BY that follows it.
        self.windows.push(query.body.as_select().map(named_windows).unwrap_or_default());
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Infallible> {
        self.windows.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        self.windows.push(named_windows(select));
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.projection = vec![SelectItem::Wildcard(WildcardAdditionalOptions::default())];
        }
        group_by(select);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, _: &mut Select) -> ControlFlow<Infallible> {
        self.windows.pop();
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        if let Expr::Function(Function { over: Some(over), .. }) = expr
            && let Some(windows) = self.windows.last()
        {
            let written_out = match &*over {
                WindowType::NamedWindow(name) => windows.get(&name.value).cloned(),
                WindowType::WindowSpec(own) => extend(own, windows),
            };
            written_out.into_iter().for_each(|window| *over = WindowType::WindowSpec(window));
        }
        ControlFlow::Continue(())
    }
}

fn named_windows(select: &Select) -> Windows {
    let mut windows = Windows::new();
    for NamedWindowDefinition(name, definition) in &select.named_window {
        let window = match definition {
            NamedWindowExpr::NamedWindow(other) => windows.get(&other.value).cloned(),
            NamedWindowExpr::WindowSpec(own) => extend(own, &windows).or_else(|| Some(own.clone())),
        };
        windows.extend(window.map(|window| (name.value.clone(), window)));
    }
    windows
}

/// `own` together with the window that it builds on, if it builds on one and only adds to it.
fn extend(own: &WindowSpec, windows: &Windows) -> Option<WindowSpec> {
    let base = windows.get(&own.window_name.as_ref()?.value)?;
    let only_adds = own.partition_by.is_empty()
        && (own.order_by.is_empty() || base.order_by.is_empty())
        && (own.window_frame.is_none() || base.window_frame.is_none());
    only_adds.then(|| WindowSpec {
        order_by: [base.order_by.clone(), own.order_by.clone()].concat(),
        window_frame: own.window_frame.clone().or_else(|| base.window_frame.clone()),
        ..base.clone()
    })
}

fn group_by(select: &mut Select) {
    let GroupByExpr::Expressions(keys, modifiers) = &mut select.group_by else { return };
    let singly = || keys.iter().map(|key| vec![key.clone()]).collect();
    let sets = match modifiers.as_slice() {
        [GroupByWithModifier::Rollup] => Some(Expr::Rollup(singly())),
        [GroupByWithModifier::Cube] => Some(Expr::Cube(singly())),
        [GroupByWithModifier::GroupingSets(sets)] => Some(sets.clone()),
        _ => None,
    };
    if let Some(sets) = sets {
        (*keys, *modifiers) = (vec![sets], Vec::new());
    }
    for key in keys {
        let (Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets)) = key else { continue };
        for key in sets.iter_mut().flatten() {
            selected_at(key, &select.projection).into_iter().for_each(|selected| *key = selected);
        }
    }
}

/// What a number in GROUP BY stands for. Inside a set, DataFusion would take it for a constant.
fn selected_at(key: &Expr, projection: &[SelectItem]) -> Option<Expr> {
    let Expr::Value(ValueWithSpan { value: Value::Number(digits, _), .. }) = key else { return None };
    let mut selected = projection.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    });
    selected.nth(digits.parse::<usize>().ok()?.checked_sub(1)?).cloned()
}
