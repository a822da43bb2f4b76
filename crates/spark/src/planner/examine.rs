//! Writes a step's inputs as SQL, and finds what stands in the way of rewriting it.

use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        Side,
        join::{Kind, Model},
        report::StepName,
    },
};

use super::Planner;
use crate::{
    conf,
    declined::StepResult,
    keys,
    patch::{Editor, Hazards, JoinSite, Need},
    stats::{InputSql, StatsRequest, StatsSource, StepStats},
    text::{
        AggregateState, Detail, Step,
        lineage::{JoinFlow, RowFlow},
    },
    types::Type,
};

/// A step's inputs, with the keys of both cast to one type.
pub struct Inputs {
    pub sides: Vec<InputSql>,
    pub types: Vec<Type>,
}

impl<'a> Planner<'a> {
    pub(super) async fn inputs(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        step: &Step,
        flow: &RowFlow,
    ) -> StepResult<Inputs> {
        let mut sides = editor.sides(step, self.trace.steps_begun() + 1);
        editor.trace_inputs(step, &mut sides, flow);
        let mut side_types = Vec::new();
        for rows in &sides {
            let types: Vec<Type> = match rows.key_types.iter().cloned().collect() {
                Some(known) => known,
                None => {
                    let keys = editor.standalone(rows.select(&rows.keys.join(", "), None));
                    source.columns(&editor.draft, keys).await?.into_iter().map(|column| column.kind).collect()
                }
            };
            if types.len() != rows.keys.len() {
                return Err("its keys are not single values.".into());
            }
            side_types.push(types);
        }
        let is_in = matches!(&step.detail, Detail::Join(join) if join.is_in_subquery());
        let types = keys::cast_to_common_types(&mut sides, &side_types, is_in, self.conf.is_on(conf::ANSI))?;
        Ok(Inputs { sides, types })
    }

    /// This also takes away the columns for a salt, if the input depends on chance.
    pub(super) async fn hazards(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        step: &Step,
        sides: &mut [InputSql],
    ) -> Result<Hazards> {
        let mut hazards = Hazards::of(
            self.names,
            self.stability,
            step,
            sides.iter().any(|rows| rows.has_failing_key),
            self.conf.is_on(conf::ANSI),
        );
        if hazards.check(&[Need::Determinism]).is_ok() && !self.is_deterministic(source, editor, step, sides).await? {
            hazards.add_hidden_chance();
        }
        if hazards.check(&[Need::Determinism]).is_err() {
            sides.iter_mut().for_each(|rows| rows.deterministic_columns.clear());
        }
        Ok(hazards)
    }

    pub(super) fn stats_request<'r>(
        &'r self,
        index: usize,
        editor: &'r Editor<'a>,
        inputs: &'r Inputs,
        standalone: &'r (dyn Fn(String) -> String + Sync),
    ) -> StatsRequest<'r> {
        let step = &self.steps[index];
        StatsRequest {
            index: self.first_index + index,
            step,
            cte_name: self.names.select(step.select).cte_name(self.names.outline),
            draft: &editor.draft,
            sides: &inputs.sides,
            types: &inputs.types,
            join: if let Detail::Join(join) = &step.detail { Some((join.kind, &join.nulls_match[..])) } else { None },
            standalone,
        }
    }

    /// Asks Spark about what the text cannot show: the insides of views and of user-defined functions.
    async fn is_deterministic(
        &self,
        source: &mut dyn StatsSource,
        editor: &Editor<'a>,
        step: &Step,
        sides: &[InputSql],
    ) -> Result<bool> {
        // A step with one input evaluates all of its expressions over that input.
        let arguments = if sides.len() == 1 { step.expressions() } else { Vec::new() };
        let arguments = arguments.into_iter().map(|span| editor.draft.render(span)).collect_vec();
        let queries = sides.iter().map(|rows| {
            let values = rows.keys.iter().chain(&rows.deterministic_columns).chain(&arguments).unique();
            rows.probed().select(&format!("1{}", values.map(|value| format!(", {value}")).join("")), None)
        });
        let condition = match (&step.detail, sides) {
            (Detail::Join(join), [left, right]) if !join.conditions.is_empty() => {
                let conditions = join.conditions.iter().map(|&span| editor.draft.render(span)).join(", ");
                Some(format!("SELECT {conditions} FROM {} CROSS JOIN {}", left.from, right.from))
            }
            _ => None,
        };
        for query in queries.chain(condition).collect_vec() {
            if !source.is_deterministic(&editor.draft, editor.standalone(query)).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub(super) fn name(&self, step: &Step, sides: &[InputSql]) -> StepName {
        let keys = |rows: &InputSql| rows.labels.join(", ");
        let label = match (&step.detail, sides) {
            (Detail::Join(join), [left, right]) => {
                let on = left
                    .labels
                    .iter()
                    .zip(&right.labels)
                    .map(|(left, right)| format!("{left} = {right}"))
                    .join(" and ");
                let on = if on.is_empty() { "a condition without an equality".into() } else { on };
                format!("{} {} join {} on {on}", left.title, format!("{:?}", join.kind).to_lowercase(), right.title)
            }
            _ if sides[0].labels.is_empty() => format!("{} as one {}", sides[0].title, step.kind()),
            (Detail::Sort, _) => format!("{} order by {}", sides[0].title, keys(&sides[0])),
            (Detail::Write(_), _) => format!("{} written by {}", sides[0].title, keys(&sides[0])),
            (Detail::Window { .. }, _) => format!("{} partition by {}", sides[0].title, keys(&sides[0])),
            _ => format!("{} group by {}", sides[0].title, keys(&sides[0])),
        };
        StepName {
            step: step.kind(),
            number: self.trace.steps_begun() + 1,
            label,
            line: Some(self.names.script.line(step.token)),
        }
    }
}

/// Notes what a step does to the number of rows, so that later steps know whether a shortcut can skip it. A step
/// that was not `counted` is taken to keep them as they are.
pub fn record_flow(flow: &mut RowFlow, step: &Step, counted: Option<(&[InputSql], &StepStats)>, is_broadcast: bool) {
    let stats = counted.map(|(_, stats)| stats);
    match &step.detail {
        Detail::Join(join) if join.subquery.is_none() && join.set_sides.is_none() => {
            let has_unique_keys = |side: Side| {
                stats.is_none_or(|stats| {
                    let counts = &stats.profile.sides[side];
                    let known = counts.counts.iter().enumerate().filter(|(key, _)| !stats.profile.has_null(*key));
                    let drawn = counts.survey.counted.all().into_iter().filter(|(id, _)| id & 1 == 0);
                    stats.profile.has_keys()
                        && known.map(|(_, rows)| *rows).chain(drawn.map(|(_, rows)| rows)).all(|rows| rows <= 1)
                })
            };
            let is_lookup_for = Side::BOTH.map(|side| match join.kind {
                Kind::Semi | Kind::Anti | Kind::Mark => side == Side::Left,
                kind => !kind.preserves(side.other()) && has_unique_keys(side.other()),
            });
            let dropped_shares = Side::BOTH.map(|side| match counted {
                _ if join.kind.preserves(side) && !join.kind.is_existence_join() => 0.0,
                Some((sides, stats)) if !join.has_condition => {
                    let model = Model::new(JoinSite::shape(join, sides, stats, None), &stats.profile);
                    (1.0 - model.output_rows() / stats.profile.sides[side].survey.rows().max(1) as f64).max(0.0)
                }
                _ => 1.0,
            });
            let sides = Side::BOTH.map(|side| step.inputs[side].factors);
            flow.joins.insert(
                (step.select, step.token),
                JoinFlow { sides, is_lookup_for, shuffles: !is_broadcast, dropped_shares },
            );
        }
        Detail::Aggregate(AggregateState::Numbers, _) | Detail::Window { top: Some(_), .. } => {
            if let Some(stats) = stats {
                let survey = &stats.profile.sides[Side::Left].survey;
                let rows_counted = survey.rows() as f64 * stats.sides[Side::Left].sampled_share.unwrap_or(1.0);
                flow.kept_shares.insert(step.select, survey.distinct() as f64 / rows_counted.max(1.0));
            }
        }
        _ => {}
    }
}

/// Whether screening has shown a step's hot key beyond doubt: what it skipped removes too few rows to cool that key.
pub fn is_conclusive(sides: &[InputSql], screened: &StepStats) -> bool {
    const MAX_DROPPED_SHARE: f64 = 0.1;
    sides.iter().zip(&screened.sides).zip(&screened.profile.sides).all(|((rows, side), counts)| {
        let top_share = counts.counts.iter().max().copied().unwrap_or(0) as f64 / counts.survey.rows().max(1) as f64;
        let shortcut = rows.shortcut.as_ref().filter(|shortcut| shortcut.has_keys);
        side.estimated_from.is_none()
            || shortcut.is_some_and(|shortcut| shortcut.dropped_share <= MAX_DROPPED_SHARE.min(top_share / 2.0))
    })
}
