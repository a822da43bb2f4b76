use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{self as logical, Expr, LogicalPlan, utils::grouping_set_to_exprlist},
};
use itertools::Itertools;

use super::{Pipeline, Resolved};
use crate::{
    error::Result,
    native::{
        engine::{
            plan::{self, Measure},
            sealed::seal,
        },
        mitigation::aggregate::{Aggregate, Model, State, grouping_sets},
        profile::{Profiled, Source},
    },
    skew::report::{StepKind, keys::MOST_EXPORTED_KEYS},
};

impl Pipeline<'_> {
    pub(super) async fn aggregate(&self, node: &logical::Aggregate, earlier: Vec<Source>) -> Result<Resolved> {
        let keys: Vec<Expr> = grouping_set_to_exprlist(&node.group_expr)?.into_iter().cloned().collect();
        let mut sources = [self.open(&node.input, "c", &keys).await?];
        drop(earlier);
        let profile = self.profile_one(StepKind::Aggregate, "group by", &sources[0]).await?;
        let profile = self.drop_keys(&self.settings.aggregate, &mut sources, profile).await?;

        let [source] = sources;
        let mut measures = Vec::new();
        for (index, expr) in node.aggr_expr.iter().enumerate() {
            let expr = source.rename(expr.clone().unalias_nested().data, node.input.schema())?;
            measures.push(Measure { expr, name: format!("m{index}") });
        }
        let aggregate = Aggregate { source, measures, combine: self.settings.combine };
        let model = Model::new(&aggregate, &profile, self.distinct_values(&aggregate, &profile).await?);
        self.trace.heavy_keys(model.heaviest(MOST_EXPORTED_KEYS));

        let terms = self.terms(&self.settings.aggregate);
        let (chosen, output) = if matches!(node.group_expr[0], Expr::GroupingSet(_)) {
            let planned = self.plan_grouping_sets(node, &keys, &aggregate).await?;
            let output = plan::names(&planned);
            (grouping_sets::choose(planned, &model, &terms)?, output)
        } else {
            (aggregate.choose(&model, self.settings.aggregate.strategy, &terms)?, aggregate.output())
        };
        self.finish(chosen, output.into_iter().zip(node.schema.columns()).collect(), vec![aggregate.source.clone()])
    }

    /// Profiles a step that has one input, and records its keys.
    pub(super) async fn profile_one(&self, kind: StepKind, verb: &str, source: &Source) -> Result<Profiled> {
        let profile = self.profile(std::slice::from_ref(source)).await?;
        let name = self.name(kind, format!("{} {verb} {}", source.name, source.labels.join(", ")));
        self.trace.profiled(profile.step_keys(name, source.titles()));
        Ok(profile)
    }

    /// The distinct values of the distinct measures' columns, if there is a hot group whose state
    /// they would bound.
    async fn distinct_values(&self, aggregate: &Aggregate, profile: &Profiled) -> Result<Option<u64>> {
        if !Model::new(aggregate, profile, None).may_hold_large_state() {
            return Ok(None);
        }
        let mut most = 0;
        for measure in &aggregate.measures {
            let State::Distinct(value) = measure.state() else { continue };
            let Ok(column) = value.column_refs().into_iter().exactly_one() else { return Ok(None) };
            let values = aggregate.source.keyed_by(&column.name);
            most = most.max(self.profiling(self.profiler().survey(&values)).await?.distinct());
        }
        Ok(Some(most))
    }

    async fn plan_grouping_sets(
        &self,
        node: &logical::Aggregate,
        keys: &[Expr],
        aggregate: &Aggregate,
    ) -> Result<plan::Plan> {
        let source = &aggregate.source;
        let rows = source.read(&source.columns)?;
        let columns = plan::names(&rows).into_iter().map(|name| (name.clone(), Column::new_unqualified(name)));
        let input = seal(&source.name, rows, columns)?;
        // The source's keys have one zero and one NaN.
        let as_source_key = |key: Expr| {
            let position = keys.iter().position(|own| *own == key);
            Ok(position.map_or(Transformed::no(key), |position| Transformed::yes(plan::column(&source.keys[position]))))
        };
        let sets = node.group_expr.iter().map(|set| set.clone().map_children(as_source_key).data()).try_collect()?;
        let measures = aggregate.measures.iter().map(|measure| measure.expr.clone().alias(&measure.name)).collect();
        let grouped = LogicalPlan::Aggregate(logical::Aggregate::try_new(input.into(), sets, measures)?);
        self.engine.plan_sealed(&grouped, self.settings.terms.partitions).await
    }
}
