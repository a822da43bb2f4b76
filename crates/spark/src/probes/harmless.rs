//! Tells the steps that no key can skew, so that a costly input need not be computed for them.

use itertools::Itertools;
use unskew_core::{error::Result, skew::Side};

use super::{Meter, Reader};
use crate::{
    physical,
    stats::StatsRequest,
    text::{AggregateState, Detail},
};

/// The reason, if the step is one of those.
pub async fn needs_no_count(meter: &Meter<'_>, reader: &Reader, request: StatsRequest<'_>) -> Result<Option<String>> {
    const NOT_COUNTED: &str = "Its keys were not counted, which spares Spark that work.";
    if matches!(request.step.detail, Detail::Aggregate(AggregateState::Numbers | AggregateState::DistinctValues, _)) {
        return Ok(Some(format!(
            "Spark combines each task's rows before this shuffle, so no group can skew it. {NOT_COUNTED}"
        )));
    }
    let Some((kind, nulls_match)) = request.join.filter(|_| !request.types.is_empty()) else { return Ok(None) };
    let join = physical::join_query(Side::BOTH.map(|side| &request.sides[side]), kind, nulls_match);
    let (broadcast, _) = physical::read(&meter.session.explain(&(request.standalone)(join)).await?);
    let Some(small) = broadcast.map(|side| request.sides[side].probed()).filter(|rows| !reader.is_costly(rows)) else {
        return Ok(None);
    };
    // A key with many matches would still multiply the rows of the tasks that have it.
    let keys = small.keys.iter().enumerate().map(|(position, key)| format!("{key} AS _key{position}")).join(", ");
    let names = (0..small.keys.len()).map(|position| format!("_key{position}")).join(", ");
    let query = format!(
        "SELECT max(_rows), sum(_rows) FROM (SELECT count(*) AS _rows FROM ({}) GROUP BY {names})",
        small.select(&keys, None)
    );
    let totals =
        meter.run((request.standalone)(query), |rows| rows.first().map_or(0, |row| row.integer(1) as u64)).await?;
    let is_unique = totals.first().is_some_and(|row| row.integer(0) == 1);
    Ok(is_unique.then(|| {
        format!("Spark broadcasts {}, whose keys are unique, so no key can skew this join. {NOT_COUNTED}", small.title)
    }))
}
