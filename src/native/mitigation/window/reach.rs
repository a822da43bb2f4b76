//! The stretch of the order that each range needs, for frames such as `RANGE 7 PRECEDING`.

use datafusion::{
    arrow::{array::ArrayRef, datatypes::DataType},
    common::ScalarValue,
    logical_expr::WindowFrameBound,
};
use unskew_core::error::Result;

use super::ranges::Ranged;
use crate::native::engine::{operators::cut::Ranges, order::Bytes};

/// A later time can have an earlier edge: a month before 31 March at 01:00 is before that of 30 March at 23:00.
fn keeps_order(values: &DataType, offset: &ScalarValue) -> bool {
    let DataType::Timestamp(_, zone) = values else { return true };
    let has_months = match offset {
        ScalarValue::IntervalMonthDayNano(Some(interval)) => interval.months != 0,
        other => matches!(other, ScalarValue::IntervalYearMonth(_)),
    };
    !has_months && zone.as_deref().is_none_or(|zone| ["UTC", "+00:00"].contains(&zone))
}

/// The first and last place for each range, or why they are not known.
pub fn of_ranges(window: &Ranged, ranges: &Ranges) -> Result<Result<Vec<(Bytes, Bytes)>, String>> {
    let (schema, is_descending) = (window.source.schema(), window.order.0.iter().any(|key| key.descending));
    let (converter, starts) =
        (ranges.order.converter(&schema)?, ranges.order.decode(&schema, ranges.starts.iter().map(Vec::as_slice))?);
    let Some((values, keys)) = starts.split_last() else { return Ok(Err("it has no order".into())) };
    let mut reaches = vec![(Bytes::new(), Bytes::new()); ranges.count()];
    for (cut, start) in ranges.starts.iter().enumerate() {
        let value = ScalarValue::try_from_array(values, cut)?;
        let (mut first, mut last) = (start.clone(), Some(start.clone()));
        for bound in window
            .functions
            .iter()
            .flat_map(|(own, _)| [&own.params.window_frame.start_bound, &own.params.window_frame.end_bound])
        {
            let (WindowFrameBound::Preceding(offset) | WindowFrameBound::Following(offset)) = bound else { continue };
            if !keeps_order(values.data_type(), offset) {
                return Ok(Err("its frame is in months, or in the days of a time zone".into()));
            }
            let is_back = matches!(bound, WindowFrameBound::Preceding(_));
            let edge = if is_back == is_descending { value.add_checked(offset) } else { value.sub_checked(offset) };
            let place = |edge: ArrayRef| {
                let columns: Vec<ArrayRef> = keys.iter().map(|key| key.slice(cut, 1)).chain([edge]).collect();
                Ok(Bytes::from(converter.convert_columns(&columns)?.row(0).data()))
            };
            // An edge beyond the type's values takes in the rest of the key.
            match (edge.and_then(|edge| place(edge.cast_to(values.data_type())?.to_array()?)), is_back) {
                (Ok(edge), true) => first = first.min(edge),
                (Err(_), true) => first.clone_from(&ranges.keys[cut]),
                (edge, false) => last = last.zip(edge.ok()).map(|(last, edge)| last.max(edge)),
            }
        }
        (reaches[cut].1, reaches[cut + 1].0) = (last.unwrap_or_else(|| ranges.keys[cut].clone()), first);
    }
    for range in (1..reaches.len()).rev() {
        reaches[range - 1].0 = reaches[range].0.clone().min(reaches[range - 1].0.clone());
    }
    Ok(Ok(reaches))
}
