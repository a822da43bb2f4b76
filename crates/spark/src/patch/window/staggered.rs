//! `ranges` for frames such as `RANGE 7 PRECEDING`. The order is cut twice, the second time half a range later. Each
//! row lies in the middle half of one of its two ranges, which therefore holds its whole frame.
//!
//! ```sql
//! -- Before
//! sum(x) OVER (PARTITION BY k ORDER BY t RANGE 7 PRECEDING)
//! -- After
//! IF(pmod(t, 100) BETWEEN 25 AND 75,
//!    sum(x) OVER (PARTITION BY k, floor(t / 100) ORDER BY t RANGE 7 PRECEDING),
//!    sum(x) OVER (PARTITION BY k, floor(t / 100 + 0.5) ORDER BY t RANGE 7 PRECEDING))
//! ```
//!
//! It is safe when the function looks at nothing but its frame, and the order is of an exact type.

use itertools::Itertools;

use super::cut::measure_width;
use crate::{
    declined::StepResult,
    patch::{
        Need, Prober, Site,
        safety::located,
        site::{TextEdit, as_number},
    },
    text::{Frame, Span, WindowCall, functions},
    types::Type,
};

/// A frame then fills half of its margin, which leaves room for rounding and for days of 25 hours.
const OFFSETS_PER_RANGE: f64 = 8.0;
/// Besides the aggregates that ignore order, these too look only at the rows of their frame.
const FRAME_PICKERS: [&str; 11] = [
    "any_value",
    "array_agg",
    "collect_list",
    "collect_set",
    "first",
    "first_value",
    "last",
    "last_value",
    "max_by",
    "min_by",
    "nth_value",
];

/// The edit for some calls of one order, and the largest range's share of the hot key's rows.
pub async fn rewrite(
    site: &Site<'_>,
    prober: &mut Prober<'_, '_>,
    calls: &[WindowCall],
    hot: &[usize],
) -> StepResult<(TextEdit, f64)> {
    let text = |span: Span| site.editor.draft.render(span);
    let orders = calls.iter().map(|call| call.order.iter().map(|key| text(key.value)).exactly_one().ok());
    let value = orders.dedup().exactly_one().ok().flatten().ok_or("its functions have different orders")?;
    site.context.hazards.check(&[Need::Determinism, Need::FreedomToMoveRows])?;
    if let Some(call) = calls
        .iter()
        .find(|call| !functions::is_order_free_aggregate(&call.function) && !FRAME_PICKERS.contains(&&*call.function))
    {
        return Err(format!(
            "{} is not known to depend on nothing but its frame. Move it to a select of its own",
            located(site.editor.names, call.span.start)
        )
        .into());
    }
    let kind = prober.types(site.rows, std::slice::from_ref(&value)).await?.remove(0);
    // A double could not tell large integers apart.
    let (exact, seconds) = match kind {
        Type::Integer(_) | Type::Decimal(..=22, _) | Type::Timestamp => {
            (format!("CAST({value} AS DECIMAL(28, 6))"), 1.0)
        }
        Type::Date => (format!("CAST(unix_date({value}) AS DECIMAL(28, 6))"), 86_400.0),
        _ => return Err("its RANGE frame is over values of a type that cannot be cut exactly".into()),
    };
    let offset = |call: &WindowCall| match call.frame {
        Frame::Reach { most, is_interval } => most / if is_interval { seconds } else { 1.0 },
        _ => 0.0,
    };
    let least = OFFSETS_PER_RANGE * calls.iter().map(offset).fold(0.5, f64::max);
    let (width, largest) = measure_width(site, prober, (&as_number(&value, &kind)?, hot), least, 1.0).await?;
    let quarter = Some((width / 4.0).ceil()).filter(|quarter| *quarter < 1e15).ok_or("its frame is too wide")?;
    let width = 4.0 * quarter;
    let inner = site.editor.line_break(calls[0].span.start, 1);
    let rewritten = |call: &WindowCall| {
        let order = text(Span::new(call.order[0].value.start, call.order[0].direction.end));
        let [first, second] = ["", " + 0.5"].map(|shift| {
            let keys = site.rows.keys.iter().cloned().chain([format!("floor({exact} / {width}{shift})")]).join(", ");
            format!(
                "{} OVER (PARTITION BY {keys} ORDER BY {order} {})",
                text(call.span.until(call.over)),
                text(call.frame_text)
            )
        });
        (
            call.span,
            format!(
                "IF(pmod({exact}, {width}) BETWEEN {quarter} AND {},{inner}{first},{inner}{second})",
                3.0 * quarter
            ),
        )
    };
    Ok((TextEdit { replaced: calls.iter().map(rewritten).collect(), ..TextEdit::default() }, largest))
}
