//! The clauses of an aggregate or a window function: `FILTER`, `WITHIN GROUP` and `OVER`.

use datafusion::{
    arrow::datatypes::DataType::{self, *},
    common::ScalarValue,
    logical_expr::{Expr, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits},
};
use itertools::Itertools;
use unskew_core::{skew::report::StepKind, words::quoted};

use super::{
    Binder,
    aggregates::{Gathering, Over},
    expressions::{Context, Precedence, is_gathered, is_windowed},
    fault::{Outcome, invalid, unsupported},
    signatures::unknown,
    syntax::{Bound, Call, Form, Node, Order, Window},
    value::Value,
};
use crate::native::engine::functions::spark::types::{DAYS, MONTHS, is_interval, is_time};

impl Binder<'_> {
    pub fn sort_key(&self, value: Value, order: &Order) -> Outcome<SortExpr> {
        let key = self.build.orderable(value).map_err(|fault| fault.at(order.value.token))?;
        Ok(key.sort(order.ascends, order.nulls_first))
    }

    pub fn gathered(&mut self, call: &Call, token: usize, context: Context) -> Outcome<Value> {
        let inner = if call.over.is_some() { context } else { Context { precedence: Precedence::Columns, ..context } };
        let args = match &call.args[..] {
            [Node { form: Form::Star(path, _), .. }]
                if call.name == "count" && path.is_empty() && !call.is_distinct =>
            {
                vec![Value::literal(1_i64)]
            }
            nodes => self.values(nodes, inner)?,
        };
        let filter = call
            .filter
            .as_ref()
            .map(|own| self.value(own, inner).and_then(|own| self.build.condition(own)))
            .transpose()?;
        let within =
            call.within.iter().map(|key| Ok((self.value(&key.value, inner)?, key.ascends))).collect::<Outcome<_>>()?;
        let over = call.over.as_ref().map(|window| self.over(window, &args, context)).transpose()?;
        if over.is_none() {
            if args.iter().any(|own| is_gathered(&own.expr) || is_windowed(&own.expr)) {
                return Err(invalid("An aggregate cannot hold another, or a window function"));
            } else if args.iter().any(|own| own.expr.contains_outer()) {
                return Err(unknown(&call.name, &args));
            } else if ["first", "last", "any_value"].iter().any(|own| call.name.starts_with(own)) {
                let line = self.script.line(token);
                self.warnings.push(format!(
                    "{} at line {line} takes any row of its group, here as on Spark, and perhaps another one.",
                    quoted(&call.name)
                ));
            }
        }
        let (build, is_distinct, ignores_nulls, is_probe) =
            (self.build, call.is_distinct, call.ignores_nulls, self.is_probe);
        Gathering { build, is_distinct, ignores_nulls, filter, within, over, is_probe }.call(&call.name, &args)
    }

    fn over(&mut self, written: &Window, args: &[Value], context: Context) -> Outcome<Over> {
        let defined = |own: &&Window| {
            context.windows.iter().find(|(name, _)| Some(name) == own.name.as_ref()).map(|(_, window)| window)
        };
        let window = std::iter::successors(Some(written), defined)
            .take(context.windows.len() + 1)
            .find(|own| own.name.is_none());
        let window = window.ok_or_else(|| invalid("No WINDOW clause defines this window").at(written.token))?;
        let keys = self.values(&window.keys, context)?.into_iter().map(|key| key.expr).collect_vec();
        let values: Vec<Value> = window.order.iter().map(|key| self.value(&key.value, context)).try_collect()?;
        let order: Vec<SortExpr> =
            values.iter().zip(&window.order).map(|(value, key)| self.sort_key(value.clone(), key)).try_collect()?;
        let read = keys.iter().chain(order.iter().map(|key| &key.expr)).flat_map(Expr::column_refs).cloned().collect();
        let taken = args.iter().flat_map(|own| own.expr.column_refs()).cloned().collect();
        self.landmark(StepKind::Window, written.token, read, taken);
        let Some((by_rows, [start, end])) = &window.frame else { return Ok(Over { keys, order, frame: None }) };
        let mut bound = |bound: &Bound| {
            let mut offset = |node: &Option<Node>| match node {
                Some(node) => frame_offset(self.value(node, Context::default())?, *by_rows, &values, self.build)
                    .map_err(|own| own.at(node.token)),
                None => Ok(if *by_rows { ScalarValue::UInt64(None) } else { ScalarValue::Null }),
            };
            Outcome::Ok(match bound {
                Bound::Preceding(node) => WindowFrameBound::Preceding(offset(node)?),
                Bound::Current => WindowFrameBound::CurrentRow,
                Bound::Following(node) => WindowFrameBound::Following(offset(node)?),
            })
        };
        let (start, end) = (bound(start)?, bound(end)?);
        let frame = match (by_rows, order.is_empty(), start.is_unbounded() && end.is_unbounded()) {
            (_, _, true) => WindowFrame::new(None),
            (false, true, _) => return Err(invalid("A RANGE frame needs an ORDER BY")),
            _ => WindowFrame::new_bounds(
                if *by_rows { WindowFrameUnits::Rows } else { WindowFrameUnits::Range },
                start,
                end,
            ),
        };
        Ok(Over { keys, order, frame: Some(frame) })
    }
}

/// DataFusion reads a `RANGE` offset from text, in the type of the order.
fn frame_offset(offset: Value, by_rows: bool, order: &[Value], build: super::Builder) -> Outcome<ScalarValue> {
    let amount = offset.constant_of("An offset", |kind| kind.is_numeric() || is_interval(kind))?;
    let is_calendar = |kind: &DataType| is_time(kind) && (*kind == Date32 || build.zone == super::Zone::UTC);
    let text = match (order, &offset.kind) {
        _ if amount.unscaled() < 0 || amount.float() < 0.0 => None,
        (_, kind) if by_rows && kind.is_integer() => return Ok(ScalarValue::UInt64(Some(amount.int() as u64))),
        _ if by_rows => None,
        ([key], kind) if key.kind == Date32 && *kind == Int32 => Some(format!("{} days", amount.int())),
        ([key], kind) if is_calendar(&key.kind) && *kind == DAYS => Some(format!("{} days", amount.int())),
        ([key], kind) if is_calendar(&key.kind) && *kind == MONTHS => Some(format!("{} months", amount.int())),
        ([key], kind) if is_calendar(&key.kind) && key.kind != Date32 && is_interval(kind) => {
            Some(format!("{} microseconds", amount.int()))
        }
        ([key], kind) if key.kind.is_numeric() && kind.is_numeric() => {
            Some(build.cast(build.cast(offset.clone(), &key.kind)?, &Utf8)?.constant_text("An offset")?)
        }
        _ => None,
    };
    text.map(ScalarValue::from).ok_or_else(|| unsupported("This offset of a frame"))
}
