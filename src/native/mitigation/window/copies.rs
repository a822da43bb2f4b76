//! Picks the rows that each piece of a cut key gets a copy of: those next to it, and those at the key's ends.

use datafusion::arrow::array::{Array, RecordBatch};
use itertools::Itertools;
use unskew_core::error::Result;

use super::{
    carry::{PIECE, in_pieces},
    ranges::Ranged,
};
use crate::native::engine::{
    Engine,
    key_set::columns_of,
    operators::{Operator, cut::Ranges, edges::Edges, tie::TIE},
    order::Order,
};

pub struct Copied {
    /// Among [`Copies::rows`].
    pub row: usize,
    /// The piece that gets it.
    pub piece: usize,
    /// Whether it lies before the unbroken run of rows that leads up to the piece.
    pub is_counted: bool,
    /// The key's first row.
    pub is_first: bool,
}

/// Of the copies that stand before a piece.
#[derive(Clone, Default)]
pub struct Before {
    pub counted: u64,
    pub distinct: u64,
}

pub struct Copies {
    /// The used columns and the tie.
    pub rows: RecordBatch,
    pub all: Vec<Copied>,
    pub before: Vec<Before>,
    /// The ranges, with each start moved back over that unbroken run. A frame can end within it.
    pub shifted: Ranges,
}

impl Copies {
    pub async fn gather(engine: &Engine, window: &Ranged, ranges: &Ranges) -> Result<Self> {
        let (needs, by_value, pieces) = (&window.needs, window.keys.then(&window.order), in_pieces(window, ranges)?);
        let others = window.used.iter().filter(|name| !by_value.columns().contains(name));
        let (order, schema) =
            (by_value.then(&Order::ascending([&TIE.into()].into_iter().chain(others))), pieces.schema());
        let edges = Edges {
            group: PIECE.into(),
            order: order.clone(),
            count: needs.most_rows(),
            present: needs.present.clone(),
        };
        let batches =
            if edges.count > 0 { engine.collect(Operator::Edges(edges).over(pieces)?).await? } else { Vec::new() };
        let found = Edges::read(&batches).sorted_unstable().collect_vec();
        let columns = order.columns().into_iter().zip(order.decode(&schema, found.iter().map(|(_, row)| *row))?);
        let rows = RecordBatch::try_from_iter(columns)?;
        let (values, present) = (by_value.rows(&rows)?, columns_of(&rows, &needs.present)?);
        let nulls = std::iter::once(None).chain(present.iter().map(Array::logical_nulls)).collect_vec();
        let first_few = |candidates: &mut dyn FnMut() -> Box<dyn Iterator<Item = usize>>, count: usize| {
            let of = |nulls: &Option<datafusion::arrow::buffer::NullBuffer>| {
                candidates().filter(|&row| nulls.as_ref().is_none_or(|own| own.is_valid(row))).take(count).collect_vec()
            };
            nulls.iter().flat_map(of).collect_vec()
        };
        let both_ends = |rows: std::ops::Range<usize>, first: usize, last: usize| {
            [first_few(&mut || Box::new(rows.clone()), first), first_few(&mut || Box::new(rows.clone().rev()), last)]
                .concat()
        };

        let shifted = Ranges { order, ..ranges.clone() };
        let mut copies = Self { rows, all: Vec::new(), before: vec![Before::default(); 2 * ranges.count()], shifted };
        let start_of = |piece: usize| found.partition_point(|(own, _)| *own < piece);
        for pieces in ranges.cut_keys() {
            let key = start_of(pieces[0])..start_of(pieces[pieces.len() - 1] + 1);
            for &piece in &pieces {
                let own = start_of(piece)..start_of(piece + 1);
                let mut run = own.start.saturating_sub(needs.before).max(key.start);
                // Two scans can give rows that nothing tells apart, and no start can lie between those.
                while run > key.start && run < own.start && found[run - 1] == found[run] {
                    run -= 1;
                }
                if run < own.start {
                    copies.shifted.starts[piece / 2 - 1] = found[run].1.into();
                }
                let earlier = both_ends(key.start..own.start, needs.ends, needs.before)
                    .into_iter()
                    .chain(run..own.start)
                    .sorted()
                    .dedup()
                    .collect_vec();
                let later = both_ends(own.end..key.end, needs.after, needs.ends).into_iter().sorted().dedup();
                copies.before[piece] = Before {
                    counted: earlier.partition_point(|&row| row < run) as u64,
                    distinct: earlier.iter().map(|&row| values.row(row)).dedup().count() as u64,
                };
                let copy =
                    |row: usize| Copied { row, piece, is_counted: row < run, is_first: row == key.start && row < run };
                copies.all.extend(earlier.into_iter().chain(later).map(copy));
            }
        }
        Ok(copies)
    }
}
