//! `ranges` for a sort. Spark cuts an order into ranges by itself, but never within one value.
//!
//! ```sql
//! -- Before
//! ORDER BY state
//! -- After
//! ORDER BY state, hash(id)
//! ```
//!
//! It is safe because SQL leaves the order of ties open. The hashed columns must not depend on chance, or a retried
//! task could send a row to another range.

use unskew_core::skew::{Baseline, Forecast, Side, Situation, report::Strategy, window};

use super::{Edit, Fix, Offers, Site, plain::coalesced_anyway, site::TextEdit};

impl Site<'_> {
    pub fn sort_offers(&self) -> (Offers, Situation) {
        let hot = self.hot(1.0);
        let partitions = self.partitions();
        let mut rows: Vec<f64> = hot.iter().map(|&key| 2.0 * self.rows_of(key)).collect();
        let rest =
            (2.0 * self.all_rows() - rows.iter().sum::<f64>()) / partitions.saturating_sub(rows.len()).max(1) as f64;
        rows.resize(partitions.max(rows.len()), rest);
        let largest_bytes = self.stats.sides[Side::Left].shuffled_bytes(rows[0] / 2.0);
        let situation = Situation {
            heaviest: window::heaviest(&self.stats.profile, &self.rows.title),
            leave_alone: coalesced_anyway(self.context.conf, largest_bytes),
            baseline: Baseline::SPARK,
            ..Situation::default()
        };
        let plain =
            self.propose(Forecast { rows, ..Forecast::default() }, "leaves the text as it is".into(), Fix::default());
        let order = self
            .editor
            .names
            .select(self.step.select)
            .clause("order by")
            .filter(|_| !self.rows.deterministic_columns.is_empty());
        let parted = order
            .ok_or_else(|| "the query reads no other deterministic column that could break the ties".into())
            .map(|order| {
                let replaced = vec![(
                    order,
                    format!(
                        "{}, hash({})",
                        self.editor.draft.render(order),
                        self.rows.deterministic_columns.join(", ")
                    ),
                )];
                let fix =
                    Fix { edit: Some(Edit::Text(TextEdit { replaced, ..TextEdit::default() })), ..Fix::default() };
                let forecast = Forecast {
                    rows: vec![2.0 * self.all_rows() / partitions as f64; partitions],
                    ..Forecast::default()
                };
                self.propose(forecast, "orders rows that tie by a hash, so that Spark can cut between them".into(), fix)
            });
        (vec![(Strategy::None, Ok(plain)), (Strategy::Ranges, parted)], situation)
    }
}
