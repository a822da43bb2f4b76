//! Estimates how many of a join's pairs of equal keys meet its other condition.

use datafusion::{
    arrow::{
        array::{AsArray, RecordBatch, UInt32Array},
        compute::take_arrays,
        datatypes::Schema,
    },
    logical_expr::Expr,
};
use itertools::Itertools;
use unskew_core::{error::Result, skew::Side};

use super::Source;
use crate::native::engine::{
    Engine,
    key_set::{columns_of, key_nulls, mix},
    order::Order,
    plan,
};

const SAMPLED_ROWS: u64 = 1 << 16;
const MAX_PAIRS: usize = 1 << 18;
const MIN_PAIRS: usize = 30;
const BYTES_AT_ONCE: u64 = 4 << 20;
/// With so many pairs that hold, their share is known to about 10%.
const ENOUGH_HITS: f64 = 100.0;

pub struct Tried {
    pairs: f64,
    share: f64,
}

impl Tried {
    /// `at_most` is a bound that is known otherwise, and is the better estimate where few pairs held.
    pub fn selectivity(&self, at_most: Option<f64>) -> f64 {
        let hits = self.share * self.pairs;
        match at_most.filter(|_| hits < ENOUGH_HITS) {
            Some(bound) => bound.min((hits + 3.0 * hits.sqrt() + 3.0) / self.pairs).min(1.0),
            None => self.share.max(0.5 / self.pairs),
        }
    }
}

/// `None` if the samples have too few pairs, or the condition fails on one.
pub async fn try_pairs(
    engine: &Engine,
    sides: &[Source; 2],
    condition: &Expr,
    nulls_match: bool,
) -> Result<Option<Tried>> {
    let (used, mut samples) = (condition.column_refs(), Vec::new());
    for (source, seed) in sides.iter().zip(0..) {
        let rows = source.read(source.columns.iter().filter(|name| used.iter().any(|own| own.name == **name)))?;
        samples.push(source.sample(engine, rows, SAMPLED_ROWS, seed).await?);
    }
    let [left, right] = Side::BOTH.map(|side| Order::ascending(&sides[side].keys).rows(&samples[side].rows));
    let (left, right) = (left?, right?);
    let partners = right.iter().zip(0_u32..).into_group_map();
    let nulls = key_nulls(&columns_of(&samples[0].rows, &sides[0].keys)?).filter(|_| !nulls_match);
    let (most_each, mut pairs) = (MAX_PAIRS / left.num_rows().max(1), Vec::new());
    for row in (0..left.num_rows()).filter(|&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))) {
        let Some(all) = partners.get(&left.row(row)) else { continue };
        let count = all.len().min(most_each.max(1));
        let partner = |draw: usize| {
            all[if count == all.len() { draw } else { mix((row * count + draw + 1) as u64) as usize % all.len() }]
        };
        pairs.extend((0..count).map(|draw| ([row as u32, partner(draw)], all.len() as f64 / count as f64)));
    }
    if pairs.is_empty() || pairs.len() < MIN_PAIRS && samples.iter().any(|sample| sample.stride > 1.0) {
        return Ok(None);
    }

    let fields = samples
        .iter()
        .flat_map(|sample| sample.rows.schema_ref().fields().split_last().map_or(&[][..], |(_, own)| own));
    let schema = std::sync::Arc::new(Schema::new(fields.cloned().collect_vec()));
    let (condition, mut held) = (plan::lower(condition, &schema)?, 0.0);
    for chunk in pairs.chunks((BYTES_AT_ONCE / (sides[0].widest + sides[1].widest + 1)).clamp(1, 8192) as usize) {
        let mut columns = Vec::new();
        for side in Side::BOTH {
            let rows = UInt32Array::from_iter_values(chunk.iter().map(|(rows, _)| rows[side]));
            columns.extend(take_arrays(samples[side].rows.columns(), &rows, None)?.into_iter().dropping_back(1));
        }
        let Ok(holds) = condition.evaluate(&RecordBatch::try_new(schema.clone(), columns)?) else { return Ok(None) };
        let holds = holds.into_array(chunk.len())?;
        let holds = holds.as_boolean_opt().into_iter().flatten().zip(chunk);
        held += holds.filter(|(holds, _)| *holds == Some(true)).map(|(_, (_, weight))| weight).sum::<f64>();
    }
    Ok(Some(Tried { pairs: pairs.len() as f64, share: held / pairs.iter().map(|(_, weight)| weight).sum::<f64>() }))
}
