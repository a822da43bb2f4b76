//! Finds the parts of a plan that are repeated, as a `WITH` is for each of its uses, so that each runs once.
//!
//! Parts are compared after the optimizer has pushed filters and columns into them. So two uses share only the work
//! that both need, and a use with a narrow filter never waits for all rows.
//!
//! A part must end in a step that gives no more rows than it gets. A plain join's rows may be too many to keep, and
//! making them again costs about as much as reading them back.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use async_trait::async_trait;
use datafusion::{
    arrow::datatypes::{Schema, SchemaRef},
    catalog::{Session, TableProvider},
    common::{
        self, internal_err,
        tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion},
    },
    logical_expr::{Expr, LogicalPlan, TableType},
};
use unskew_core::{error::Result, skew::report::StepKind};

use super::{Parts, scanned_tables};
use crate::{
    data::size::Extent,
    native::{
        engine::{
            inspect::{any_node, input_name},
            plan::Plan,
            sealed::{by_position, scan_as},
        },
        pipeline::{count_steps, join_kind, kind_of},
    },
};

/// Stands for the rows of one of [`Parts::reused`], with its columns named [`by_position`].
#[derive(Debug)]
pub struct Reused {
    pub part: usize,
    /// What the part reads.
    pub(super) tables: Vec<Extent>,
    schema: SchemaRef,
}

#[async_trait]
impl TableProvider for Reused {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> common::Result<Plan> {
        internal_err!("a reused part must be replaced by its rows before it is read")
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

fn count_nodes(plan: &LogicalPlan) -> usize {
    1 + plan.inputs().into_iter().map(count_nodes).sum::<usize>()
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

struct Candidate {
    plan: LogicalPlan,
    uses: usize,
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
    fn candidate(&mut self, node: &LogicalPlan) -> Option<&mut Candidate> {
        if !can_end_a_part(node) {
            return None;
        }
        let alike = self.candidates.entry(count_nodes(node)).or_default();
        let position = alike.iter().position(|own| own.plan == *node).unwrap_or_else(|| {
            alike.push(Candidate { plan: node.clone(), uses: 0, reading: None });
            alike.len() - 1
        });
        Some(&mut alike[position])
    }

    /// What lies within a repeat is not counted again, so only the largest repeated parts get two uses.
    fn count_uses(&mut self, node: LogicalPlan) -> common::Result<Transformed<LogicalPlan>> {
        if let Some(candidate) = self.candidate(&node)
            && (candidate.uses == 0 || !is_volatile(&node)?)
        {
            candidate.uses += 1;
            if candidate.uses > 1 {
                return Ok(Transformed::no(node));
            }
        }
        map_below(node, &mut |below| self.count_uses(below))
    }

    fn extract(&mut self, node: LogicalPlan) -> common::Result<Transformed<LogicalPlan>> {
        let Some(candidate) = self.candidate(&node).filter(|own| own.uses > 1) else {
            return map_below(node, &mut |below| self.extract(below));
        };
        if let Some(reading) = &candidate.reading {
            return Ok(Transformed::yes(reading.clone()));
        }
        let part = map_below(node.clone(), &mut |below| self.extract(below)).data()?;
        let reading = self.add_part(part).map_err(|error| common::DataFusionError::External(error.into()))?;
        self.candidate(&node).into_iter().for_each(|candidate| candidate.reading = Some(reading.clone()));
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

pub fn split(plan: LogicalPlan) -> Result<Parts> {
    if !scans_a_table_twice(&plan)? {
        return Ok(Parts::as_written(plan));
    }
    let mut splitter = Splitter::default();
    let plan = splitter.count_uses(plan).data()?;
    if splitter.candidates.values().flatten().all(|own| own.uses < 2) {
        return Ok(Parts::as_written(plan));
    }
    let last = splitter.extract(plan).data()?;
    Ok(Parts { reused: splitter.parts, last })
}
