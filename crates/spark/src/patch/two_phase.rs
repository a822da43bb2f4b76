//! `two_phase` for a group-by. Spark combines each task's rows before its shuffle, so this only has to see that a hot
//! group's rows lie in many tasks.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o GROUP BY o.customer
//! -- After
//! SELECT … FROM (
//!   SELECT * FROM orders o DISTRIBUTE BY o.customer, IF(o.customer = 42, pmod(hash(o.amount), 64), 0)
//! ) AS o GROUP BY o.customer
//! ```
//!
//! Spark's own functions merge the pieces, so any aggregate keeps its type and its value. It is safe unless the select
//! depends on where its rows lie, as `input_file_name()` does.

use itertools::Itertools;
use unskew_core::{
    skew::{
        Baseline, Forecast, Load, Side, Situation,
        aggregate::{Model, Shape},
        more_partitions,
        report::Strategy,
    },
    words::counted,
};

use super::{
    Edit, Editor, Fix, Need, Offer, Offers, Proposal, Site, hot::MAX_LISTED, percentiles, plain::coalesced_anyway,
};
use crate::{
    declined::Declinable,
    stats::{InputSql, StepStats},
    text::{AggregateState, Factors, Span},
    types::Type,
};

const SMALLEST_LISTED: f64 = 0.2;

pub struct GroupSite<'a> {
    pub site: &'a Site<'a>,
    pub model: &'a Model<'a>,
    pub percentiles: &'a [(Span, f64)],
    /// The type of each percentile's value, or why that is not known.
    pub percentile_types: Declinable<Vec<Type>>,
}

impl<'a> std::ops::Deref for GroupSite<'a> {
    type Target = Site<'a>;

    fn deref(&self) -> &Site<'a> {
        self.site
    }
}

impl GroupSite<'_> {
    pub fn shape(state: AggregateState, rows: &InputSql, stats: &StepStats, combine: bool) -> Shape {
        let facts = &stats.sides[Side::Left];
        let few = facts.salt_spread.values().map(|salt_spread| salt_spread.few).collect::<Option<Vec<_>>>();
        let most_values = match (state, few.and_then(|few| few.into_iter().max())) {
            (AggregateState::Set, Some(few)) => Some((few * facts.scans) as f64),
            (AggregateState::Set | AggregateState::List, _) => Some(f64::INFINITY),
            (AggregateState::Numbers | AggregateState::DistinctValues, _) => None,
        };
        Shape {
            name: rows.title.clone(),
            scans: facts.scans,
            combine,
            spreads_by_value: state == AggregateState::DistinctValues && combine,
            has_list: most_values.is_some(),
            most_values,
        }
    }

    fn propose(&self, forecast: Forecast, method: String, mut fix: Fix) -> Proposal {
        let survey = &self.stats.profile.sides[Side::Left].survey;
        fix.loads = forecast.rows.iter().map(|&rows| Load { left: rows, ..Load::default() }).collect();
        fix.shuffled_rows = Some(0.9 * survey.distinct().min(survey.rows()) as f64..=1.02 * survey.rows() as f64);
        Proposal::new(forecast, &self.context.limits, fix.required_speedup(), method, fix)
    }

    pub fn offers(&self) -> (Offers, Situation) {
        let forecast = |partitions| self.model.plain(partitions, 0);
        let plain = forecast(self.context.limits.partitions);
        let largest = self.stats.sides[Side::Left].shuffled_bytes(plain.longest(self.context.limits.partitions));
        let mut situation = Situation { baseline: Baseline::SPARK, ..self.model.situation() };
        situation.leave_alone = situation.leave_alone.or_else(|| coalesced_anyway(self.context.conf, largest));
        let more = more_partitions(&self.context.limits, forecast).map(|(forecast, method)| {
            let settings = [(self.context.conf.partitions_name().into(), forecast.rows.len().to_string())].into();
            self.propose(forecast, method, Fix { settings, ..Fix::default() })
        });
        let method = match plain.state {
            Some(_) => "leaves the text as it is, since a group's values have to meet in one task however they travel",
            None => "leaves the text and the settings as they are",
        };
        let plain = self.propose(plain, method.into(), Fix::default());
        let split = match self.percentiles.is_empty() || self.context.is_forced {
            true => self.two_phase(),
            false => percentiles::offer(
                self,
                self.model,
                self.percentiles,
                &self.percentile_types,
                |forecast, method, fix| Ok(self.propose(forecast, method, fix)),
            ),
        };
        (vec![(Strategy::None, Ok(plain)), (Strategy::Repartition, more), (Strategy::TwoPhase, split)], situation)
    }

    fn two_phase(&self) -> Offer {
        let model = self.model;
        let partitions = self.context.limits.partitions;
        let all = Factors::first(self.editor.factors());
        self.editor.can_edit()?;
        self.context.can_list(self.types)?;
        self.types.first().ok_or("it has no keys")?;
        if self.editor.single_table(all).is_none() {
            self.editor.can_enclose(self.editor.factors())?;
        }
        self.context.hazards.check(&[Need::Determinism, Need::FreedomToMoveRows])?;
        // If no group is hot, the largest is used, so that the strategy still runs when it is forced.
        let hot =
            &model.groups[..model.larger_than(SMALLEST_LISTED).len().clamp(1, MAX_LISTED).min(model.groups.len())];
        let hot_rows: f64 = hot.iter().map(|&group| model.rows_of(group)).sum();
        let mut forecast = model.plain(partitions, hot.len());
        forecast.rows.iter_mut().for_each(|rows| *rows += hot_rows / partitions as f64);
        forecast.state = model.plain(partitions, 0).state;

        let salts = self.context.limits.salts.unwrap_or(partitions);
        let salt = self.for_hot_keys(hot, self.rows.salt(salts), "0")?;
        let by = (!self.rows.deterministic_columns.is_empty()).then(|| self.rows.keys.iter().chain([&salt]).join(", "));
        let method = format!(
            "aggregates {} in up to {} and then merges their states",
            counted(hot.len() as u64, "hot group"),
            counted(salts as u64, "piece")
        );
        let fix = Fix {
            lists_keys: by.is_some() && self.lists_keys(),
            edit: Some(Edit::Distribute(by, partitions)),
            ..Fix::default()
        };
        Ok(Proposal { salts: Some(salts), ..self.propose(forecast, method, fix) })
    }

    pub fn patched<'e>(&self, editor: &Editor<'e>, fix: &Fix) -> Editor<'e> {
        let mut editor = editor.edited(fix);
        if let Some(Edit::Distribute(by, partitions)) = &fix.edit {
            let all = Factors::first(editor.factors());
            let alias = editor.names.unused(&format!("_rows{}", self.number));
            let hints = by.is_none().then(|| format!("REPARTITION({partitions})")).into_iter().collect();
            let tail = by.as_ref().map(|by| format!(" DISTRIBUTE BY {by}")).unwrap_or_default();
            let (rows, _) = editor.as_subquery(all, &InputSql { hints, ..InputSql::default() }, &tail, &alias);
            editor.has_helpers |= editor.single_table(all).is_none();
            editor.is_one_relation &= editor.single_table(all).is_some();
            editor.replace_prefix(editor.factors(), rows);
            editor.begin_patch();
        }
        editor
    }
}
