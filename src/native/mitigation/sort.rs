//! A sort. Plainly, each scan sorts its rows and one task merges them all.
//!
//! ```text
//! order by x   ⇒   cut into ranges of (x, tie), sort each, and write them in turn      (ranges)
//! ```
//!
//! The tie parts rows of equal `x`, so a column with few values is cut as evenly as any.

use std::sync::Arc;

use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use unskew_core::{
    error::Result,
    skew::{
        Forecast, Situation, StepLimits, choose,
        cost::native as cost,
        report::{Strategy, verdict::SMALL_SORT_ROWS},
        window,
    },
    words::counted,
};

use super::{
    Chosen, Offer,
    cuts::Cuts,
    propose,
    wiring::{Wiring, landing_salts},
};
use crate::native::{
    engine::{
        Engine,
        operators::{
            Operator,
            cut::{Cut, RANGE},
            tie::TIE,
        },
        order::Order,
        plan::{self, Plan},
    },
    profile::{
        Profiled, Source,
        sample::{rows_for_ranges, tied},
    },
};

/// Its output is the source's columns.
pub struct Sort {
    pub source: Source,
    /// Of the source's keys.
    pub order: Order,
    /// Only the job's result can be in order across several partitions.
    pub is_result: bool,
}

impl Sort {
    pub async fn choose<'a>(
        &'a self,
        engine: &Engine,
        profile: &Profiled,
        wanted: Strategy,
        terms: &StepLimits,
    ) -> Result<Chosen<'a>> {
        let (count, scans) = (self.source.rows, self.source.scans());
        let mut rows = vec![0.0; terms.partitions];
        (0..scans).for_each(|scan| rows[scan % terms.partitions] += 2.0 * count as f64 / scans as f64);
        rows[0] += if scans > 1 { count as f64 } else { 0.0 };
        let method = "sorts each scan's rows, and merges them in one task".into();
        let plain =
            propose(Forecast { rows, ..Forecast::default() }, terms, cost::PLAIN, method, |wiring| self.plain(wiring));

        let all = format!("One task puts all {} of {} in order", counted(count, "row"), self.source.name);
        let leave_alone =
            (count < SMALL_SORT_ROWS).then(|| format!("{all}, which for so few is quicker than cutting them up"));
        let ranges = match &leave_alone {
            Some(_) => Err("there are too few rows".into()),
            None if !self.is_result => Err("its rows are not the job's result".into()),
            None => self.ranges(engine, terms).await?,
        };
        let hot = window::heaviest(profile, &self.source.name)
            .filter(|(load, _)| *load > 2.0 * count as f64 / terms.partitions as f64);
        let situation = Situation {
            heaviest: Some((count as f64, hot.map_or(all, |(_, clause)| clause))),
            leave_alone,
            ..Situation::default()
        };
        choose(wanted, vec![(Strategy::None, Ok(plain)), (Strategy::Ranges, ranges)], &situation, terms)
    }

    fn sorted(&self, rows: Plan) -> Result<Plan> {
        Ok(self.order.physical(&rows.schema())?.into_iter().fold(rows, plan::sort_by))
    }

    fn plain(&self, wiring: &mut Wiring) -> Result<Plan> {
        let stage = wiring.stage("sort", wiring.partitions);
        let sorted = self.sorted(wiring.enter(stage, self.source.read(&self.source.columns)?, &[], None)?)?;
        let sorted = wiring.leave(stage, sorted)?;
        let Some(order) = self.order.physical(&sorted.schema())?.filter(|_| self.source.scans() > 1) else {
            return Ok(sorted);
        };
        let merge = wiring.stage("merge", 1);
        wiring.leave(merge, Arc::new(SortPreservingMergeExec::new(order, sorted)))
    }

    async fn ranges<'a>(&'a self, engine: &Engine, terms: &StepLimits) -> Result<Offer<'a>> {
        let sample = self.source.sample(engine, self.source.read_keys()?, rows_for_ranges(terms.partitions), 0).await?;
        let cuts =
            Cuts::choose(&sample.rows, &self.order, &Order::ascending(&[TIE.into()]), |_| 1.0, terms.partitions)?;
        let rows = cuts.by_partition(terms.partitions, |_, rows| 2.0 * rows.len() as f64 * sample.stride);
        let method = format!(
            "cuts the order into {}, even within one value, and sorts each",
            counted(cuts.members.len() as u64, "range")
        );
        Ok(Ok(propose(Forecast { rows, ..Forecast::default() }, terms, cost::RANGES, method, move |wiring| {
            let (stage, rows) =
                (wiring.stage("sort of ranges", wiring.partitions), self.source.read(&self.source.columns)?);
            let kept = [plan::names(&rows), vec![RANGE.into()]].concat();
            let cut = Operator::Cut(Arc::new(Cut::new(cuts.ranges, landing_salts(wiring.partitions)?)));
            let rows = plan::select(cut.over(tied(rows, &self.source.keys, 0)?)?, &kept)?;
            wiring.leave(stage, self.sorted(wiring.shuffle_placed(stage, rows, RANGE, &[])?)?)
        })))
    }
}
