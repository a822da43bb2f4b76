//! Finds the parts of a plan that are repeated, as a `WITH` is for each of its uses, so that each runs once.
//!
//! Parts are compared after the optimizer has pushed filters into them. So uses with different filters stay apart, and
//! each reads only its own rows. Uses with different columns are [merged](super::merging).
//!
//! A part must end in a step that gives no more rows than it gets. A plain join's rows may be too many to keep, and
//! making them again costs about as much as reading them back.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use datafusion::{
    arrow::datatypes::{Schema, SchemaRef},
    common::{
        self,
        tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan, Projection, TableSource},
};
use unskew_core::{error::Result, skew::report::StepKind};

use super::{Parts, merging::merged, scanned_tables};
use crate::{
    data::size::Extent,
    native::{
        engine::{
            inspect::{any_node, input_name},
            sealed::{by_position, scan_as},
        },
        pipeline::{count_steps, join_kind, kind_of},
    },
};

/// Each round merges the repeats within those of the round before.
const MERGING_ROUNDS: usize = 3;

/// Stands for the rows of one of [`Parts::reused`], with its columns named [`by_position`].
#[derive(Debug)]
pub struct Reused {
    pub part: usize,
    /// What the part reads.
    pub(super) tables: Vec<Extent>,
    schema: SchemaRef,
}

impl Reused {
    /// The part that a node scans, if it scans one.
    pub fn scanned_by(node: &LogicalPlan) -> Option<&Self> {
        if let LogicalPlan::TableScan(scan) = node { scan.source.downcast_ref() } else { None }
    }
}

impl TableSource for Reused {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

/// The window whose rows a filter reads. The two run together, since the filter may want only each group's top rows.
fn window_below(filter: &LogicalPlan) -> Option<&LogicalPlan> {
    let LogicalPlan::Filter(filter) = filter else { return None };
    let below =
        if let LogicalPlan::Projection(projection) = &*filter.input { &projection.input } else { &filter.input };
    matches!(**below, LogicalPlan::Window(_)).then_some(below)
}

fn can_end_a_part(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::Aggregate(_) => true,
        LogicalPlan::Join(join) => join_kind(join.join_type).0.is_existence_join(),
        _ => kind_of(window_below(node).unwrap_or(node)) == Some(StepKind::Window),
    }
}

/// Without its projections, which two uses of one part need not have alike.
fn count_nodes(plan: &LogicalPlan) -> usize {
    usize::from(!matches!(plan, LogicalPlan::Projection(_))) + plan.inputs().into_iter().map(count_nodes).sum::<usize>()
}

fn is_volatile(plan: &LogicalPlan) -> common::Result<bool> {
    any_node(plan, |node| node.expressions().iter().any(Expr::is_volatile))
}

/// Rewrites each input and each subquery of a node. For a filter on a window, those of the window.
fn map_below(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(LogicalPlan) -> common::Result<Transformed<LogicalPlan>>,
) -> common::Result<Transformed<LogicalPlan>> {
    let Some(window) = window_below(&node) else {
        return node.map_subqueries(&mut *rewrite)?.transform_data(|node| node.map_children(rewrite));
    };
    let is_direct = std::ptr::eq(window, node.inputs()[0]);
    node.map_subqueries(&mut *rewrite)?.transform_data(|node| {
        node.map_children(|below| match is_direct {
            true => map_below(below, rewrite),
            false => below.map_children(|window| map_below(window, rewrite)),
        })
    })
}

/// Uses of one part.
struct Candidate {
    /// With the columns of all of them.
    plan: LogicalPlan,
    uses: usize,
    /// Whether they have different columns.
    is_merged: bool,
    /// Reads its kept rows, once it has become a part.
    reading: Option<LogicalPlan>,
}

#[derive(Default)]
struct Splitter {
    /// By their number of nodes, which spares most comparisons.
    candidates: HashMap<usize, Vec<Candidate>>,
    parts: Vec<LogicalPlan>,
    steps: usize,
}

impl Splitter {
    fn for_plan(plan: &LogicalPlan, may_merge: bool) -> Result<Self> {
        let mut splitter = Self::default();
        splitter.count_uses(plan.clone(), may_merge)?;
        splitter.candidates.values_mut().for_each(|alike| alike.retain(|own| own.uses > 1));
        splitter.candidates.retain(|_, alike| !alike.is_empty());
        Ok(splitter)
    }

    /// What lies within a repeat is not counted again, so only the largest repeated parts get two uses.
    fn count_uses(&mut self, node: LogicalPlan, may_merge: bool) -> common::Result<Transformed<LogicalPlan>> {
        if can_end_a_part(&node) {
            let alike = self.candidates.entry(count_nodes(&node)).or_default();
            for candidate in alike.iter_mut() {
                let wider = (may_merge && candidate.plan != node).then(|| merged(&candidate.plan, &node)).flatten();
                if (wider.is_some() || candidate.plan == node) && !is_volatile(&node)? {
                    candidate.uses += 1;
                    if let Some(wider) = wider {
                        (candidate.plan, candidate.is_merged) = (wider, true);
                    }
                    return Ok(Transformed::no(node));
                }
            }
            alike.push(Candidate { plan: node.clone(), uses: 1, is_merged: false, reading: None });
        }
        map_below(node, &mut |below| self.count_uses(below, may_merge))
    }

    fn alike(&mut self, node: &LogicalPlan) -> impl Iterator<Item = &mut Candidate> + use<'_> {
        let alike = can_end_a_part(node).then(|| count_nodes(node)).and_then(|size| self.candidates.get_mut(&size));
        alike.into_iter().flatten()
    }

    /// Gives each use of a merged part all of the part's columns, and then selects its own.
    fn make_equal(&mut self, node: LogicalPlan) -> common::Result<Transformed<LogicalPlan>> {
        let is_use = |own: &&mut Candidate| {
            own.is_merged
                && merged(&own.plan, &node)
                    .is_some_and(|both| both.schema().fields().len() == own.plan.schema().fields().len())
        };
        let Some(whole) = self.alike(&node).find(is_use).map(|own| own.plan.clone()) else {
            return map_below(node, &mut |below| self.make_equal(below));
        };
        let columns = node.schema().columns().into_iter().map(Expr::Column).collect();
        Ok(Transformed::yes(LogicalPlan::Projection(Projection::try_new(columns, Arc::new(whole))?)))
    }

    fn extract(&mut self, node: LogicalPlan) -> common::Result<Transformed<LogicalPlan>> {
        let Some(known) = self.alike(&node).find(|own| own.plan == node).map(|own| own.reading.clone()) else {
            return map_below(node, &mut |below| self.extract(below));
        };
        if let Some(reading) = known {
            return Ok(Transformed::yes(reading));
        }
        let part = map_below(node.clone(), &mut |below| self.extract(below)).data()?;
        let reading = self.add_part(part).map_err(|error| common::DataFusionError::External(error.into()))?;
        self.alike(&node).filter(|own| own.plan == node).for_each(|own| own.reading = Some(reading.clone()));
        Ok(Transformed::yes(reading))
    }

    /// Gives the plan that reads the part.
    fn add_part(&mut self, part: LogicalPlan) -> Result<LogicalPlan> {
        let (own_steps, names) = (count_steps(&part)?, by_position(part.schema()));
        self.steps += own_steps;
        let name = if own_steps == 0 { input_name(&part)? } else { format!("step {}", self.steps) };
        let fields = part.schema().fields().iter().zip(&names).map(|(field, name)| (**field).clone().with_name(name));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let reused = Reused { part: self.parts.len(), tables: scanned_tables(&part)?, schema };
        let reading = scan_as(&name, Arc::new(reused), names.into_iter().zip(part.schema().columns()))?;
        self.parts.push(part);
        Ok(reading)
    }
}

fn scans_a_table_twice(plan: &LogicalPlan) -> Result<bool> {
    let mut tables = HashSet::new();
    let search = plan.apply_with_subqueries(|node| {
        let is_again = matches!(node, LogicalPlan::TableScan(scan) if !tables.insert(scan.table_name.clone()));
        Ok(if is_again { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(search == TreeNodeRecursion::Stop)
}

pub fn split(mut plan: LogicalPlan) -> Result<Parts> {
    if !scans_a_table_twice(&plan)? {
        return Ok(Parts::as_written(plan));
    }
    let mut splitter = Splitter::for_plan(&plan, true)?;
    for round in 1..=MERGING_ROUNDS {
        if splitter.candidates.values().flatten().any(|own| own.is_merged) {
            plan = splitter.make_equal(plan).data()?;
            splitter = Splitter::for_plan(&plan, round < MERGING_ROUNDS)?;
        }
    }
    let last = if splitter.candidates.is_empty() { plan } else { splitter.extract(plan).data()? };
    Ok(Parts { reused: splitter.parts, last })
}
