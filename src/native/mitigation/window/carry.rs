//! Gathers what the ranges of a window carry across their cuts: counts, states, and copies of rows.

use std::{ops::Range, sync::Arc};

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, BooleanArray, RecordBatch, StructArray, UInt32Array, UInt64Array, new_null_array},
        compute::{cast, concat_batches, take, take_arrays, take_record_batch},
        datatypes::{DataType, Field, Fields, Int64Type, SchemaRef, UInt32Type},
    },
    common::ScalarValue,
    functions_aggregate::count::count,
    logical_expr::lit,
    physical_expr::aggregate::AggregateFunctionExpr,
    physical_plan::{ExecutionPlan, Partitioning, aggregates::AggregateMode},
};
use itertools::Itertools;
use unskew_core::error::Result;

use super::{as_measure, copies::Copies, needs::Need, ranges::Ranged};
use crate::native::engine::{
    Engine, Pace,
    operators::{
        Operator,
        cut::{Cut, IS_LENT, RANGE, Ranges},
    },
    plan::{self, Measure, Plan, column},
};

pub const PIECE: &str = "piece";
/// What to add to a position or a dense rank that counts the copies too.
pub const ROWS_BEFORE: &str = "rows_before";
pub const DISTINCT_BEFORE: &str = "distinct_before";
/// Null in the rows of a key that is not cut.
pub const KEY_ROWS: &str = "key_rows";
/// Set on a copy whose row is already in the state that is carried in.
pub const IS_COUNTED: &str = "is_counted";

/// The column with a function's state or value.
pub fn column_for(function: &str) -> String {
    format!("{function}_carried")
}

pub struct Carried {
    /// The columns that each piece's own rows get.
    pub pieces: RecordBatch,
    copies: Copies,
    /// For each running aggregate, its state before each piece.
    seeds: Vec<(String, ArrayRef)>,
}

/// The rows of the keys that are cut, each with its [`PIECE`].
pub fn in_pieces(window: &Ranged, ranges: &Ranges) -> Result<Plan> {
    let numbers: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..2 * ranges.count() as u32));
    let cut = Cut {
        pieces: RecordBatch::try_from_iter([(PIECE, numbers)])?,
        ..Cut::new(ranges.clone(), vec![0; ranges.count()])
    };
    plan::filter(Operator::Cut(Arc::new(cut)).over(window.read(&[])?)?, &column(PIECE).is_not_null())
}

/// Each task's states of some aggregates, by piece. The first counts the rows.
struct States {
    rows: RecordBatch,
    of_piece: Vec<UInt32Array>,
    functions: Vec<Arc<AggregateFunctionExpr>>,
}

impl States {
    async fn of(engine: &Engine, rows: Plan, measures: Vec<Measure>, pieces: usize) -> Result<Self> {
        let measures = [vec![Measure { expr: count(lit(1_i64)), name: "rows".into() }], measures].concat();
        let partial = plan::aggregate(AggregateMode::Partial, rows, &[PIECE.into()], &measures)?;
        let rows =
            concat_batches(&partial.schema(), &engine.collect(engine.pace(partial.clone(), Pace::OneByOne)).await?)?;
        let mut of_piece = vec![Vec::new(); pieces];
        rows.column(0)
            .as_primitive::<UInt32Type>()
            .values()
            .iter()
            .zip(0..)
            .for_each(|(&piece, row)| of_piece[piece as usize].push(row));
        Ok(Self {
            rows,
            of_piece: of_piece.into_iter().map(UInt32Array::from).collect(),
            functions: partial.aggr_expr().to_vec(),
        })
    }

    /// For each piece, the rows of its key before it and in all.
    fn counts(&self, keys: &[Vec<usize>]) -> Vec<Option<(u64, u64)>> {
        let counts = self.rows.column(1).as_primitive::<Int64Type>();
        let rows = |&piece: &usize| {
            self.of_piece[piece].values().iter().map(|&row| counts.value(row as usize) as u64).sum::<u64>()
        };
        let mut all = vec![None; self.of_piece.len()];
        for pieces in keys {
            let (total, mut before) = (pieces.iter().map(rows).sum(), 0);
            for piece in pieces {
                all[*piece] = Some((before, total));
                before += rows(piece);
            }
        }
        all
    }

    fn columns_of(&self, function: usize) -> Result<Range<usize>> {
        let widths: Vec<usize> = self.functions[..=function]
            .iter()
            .map(|own| own.state_fields().map(|fields| fields.len()))
            .try_collect()?;
        let end = 1 + widths.iter().sum::<usize>();
        Ok(end - widths[function]..end)
    }

    /// For each piece, a function's state before it and its value over the whole key.
    fn merged(&self, function: usize, keys: &[Vec<usize>]) -> Result<[ArrayRef; 2]> {
        let (columns, function) = (&self.rows.columns()[self.columns_of(function)?], &self.functions[function]);
        let field =
            |(index, column): (usize, &ArrayRef)| Field::new(index.to_string(), column.data_type().clone(), true);
        let fields: Fields = columns.iter().enumerate().map(field).collect();
        let mut states = vec![new_null_array(&DataType::Struct(fields.clone()), 1); self.of_piece.len()];
        let mut values = vec![new_null_array(function.field().data_type(), 1); self.of_piece.len()];
        for pieces in keys {
            let mut accumulator = function.create_accumulator()?;
            for &piece in pieces {
                let typed = |(part, field): (ScalarValue, &Arc<Field>)| {
                    Result::<_>::Ok(cast(&part.to_array()?, field.data_type())?)
                };
                let state: Vec<ArrayRef> = accumulator.state()?.into_iter().zip(&fields).map(typed).try_collect()?;
                // Taking its state may have emptied it.
                accumulator = function.create_accumulator()?;
                accumulator.merge_batch(&state)?;
                accumulator.merge_batch(&take_arrays(columns, &self.of_piece[piece], None)?)?;
                states[piece] = Arc::new(StructArray::try_new(fields.clone(), state, None)?);
            }
            let value = cast(&accumulator.evaluate()?.to_array()?, function.field().data_type())?;
            pieces.iter().for_each(|&piece| values[piece] = value.clone());
        }
        let joined =
            |parts: &[ArrayRef]| datafusion::arrow::compute::concat(&parts.iter().map(AsRef::as_ref).collect_vec());
        Ok([joined(&states)?, joined(&values)?])
    }
}

async fn distinct_values(engine: &Engine, window: &Ranged, ranges: &Ranges, partitions: usize) -> Result<States> {
    let by = window.order.columns().into_iter().unique().chain([PIECE.into()]).collect_vec();
    let partial = plan::aggregate(AggregateMode::Partial, in_pieces(window, ranges)?, &by, &[])?;
    let shuffle = Partitioning::Hash(plan::physical_columns(&by, &partial.schema())?, partitions);
    let values = plan::merge_states(&partial, plan::repartition(partial.clone(), shuffle)?)?;
    States::of(engine, values, Vec::new(), 2 * ranges.count()).await
}

impl Carried {
    pub async fn gather(engine: &Engine, window: &Ranged, ranges: &Ranges, partitions: usize) -> Result<Self> {
        let (keys, count, needs) = (ranges.cut_keys(), 2 * ranges.count(), &window.needs);
        let copies = Copies::gather(engine, window, ranges).await?;
        let mut columns: Vec<(String, ArrayRef)> = vec![(IS_COUNTED.into(), new_null_array(&DataType::Boolean, count))];
        let mut add_counts = |name: &str, counts: &mut dyn Iterator<Item = Option<u64>>| {
            columns.push((name.into(), Arc::new(counts.collect::<UInt64Array>())))
        };
        if needs.has(Need::DenseRank) {
            let counts = distinct_values(engine, window, ranges, partitions)
                .await?
                .counts(&keys)
                .into_iter()
                .zip(&copies.before);
            add_counts(DISTINCT_BEFORE, &mut counts.map(|(counts, copied)| Some(counts?.0 - copied.distinct)));
        }
        let mut seeds = Vec::new();
        if needs.each.iter().any(|&need| need != Need::Rows) {
            let merged = window
                .functions
                .iter()
                .zip(&needs.each)
                .filter(|(_, need)| matches!(need, Need::Running | Need::Whole));
            let measures = merged.clone().filter_map(|(function, _)| as_measure(function)).collect();
            let merged = merged.collect_vec();
            let states = States::of(engine, in_pieces(window, &copies.shifted)?, measures, count).await?;
            let counts = states.counts(&keys);
            add_counts(
                ROWS_BEFORE,
                &mut counts
                    .iter()
                    .zip(&copies.before)
                    .map(|(counts, copied)| Some(counts.as_ref()?.0 - copied.counted)),
            );
            add_counts(KEY_ROWS, &mut counts.iter().map(|counts| Some(counts.as_ref()?.1)));
            for (((_, name), need), function) in merged.into_iter().zip(1..) {
                let [before, whole] = states.merged(function, &keys)?;
                columns.push((
                    column_for(name),
                    if *need == Need::Whole { whole } else { new_null_array(before.data_type(), count) },
                ));
                seeds.extend((*need == Need::Running).then(|| (column_for(name), before)));
            }
        }
        let pieces =
            RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, column)| (name, column, true)))?;
        Ok(Self { pieces, copies, seeds })
    }

    /// The copies as rows of `schema`, with nulls for what no function reads. `salts` are the ranges'.
    pub fn copies(&self, schema: SchemaRef, salts: &[u32]) -> Result<RecordBatch> {
        let all = &self.copies.all;
        let rows = take_record_batch(
            &self.copies.rows,
            &UInt32Array::from_iter_values(all.iter().map(|copy| copy.row as u32)),
        )?;
        let seeded: UInt32Array = all.iter().map(|copy| copy.is_first.then_some(copy.piece as u32)).collect();
        let column = |field: &Arc<Field>| {
            let seed = self.seeds.iter().find(|(name, _)| name == field.name());
            Result::<ArrayRef>::Ok(match (field.name().as_str(), seed, rows.column_by_name(field.name())) {
                (RANGE, ..) => Arc::new(UInt32Array::from_iter_values(all.iter().map(|copy| salts[copy.piece / 2]))),
                (IS_LENT, ..) => Arc::new(BooleanArray::from(vec![true; all.len()])),
                (IS_COUNTED, ..) => Arc::new(BooleanArray::from(all.iter().map(|copy| copy.is_counted).collect_vec())),
                (_, Some((_, states)), _) => take(states, &seeded, None)?,
                (_, _, Some(values)) => cast(values, field.data_type())?,
                _ => new_null_array(field.data_type(), all.len()),
            })
        };
        Ok(RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).try_collect()?)?)
    }
}
