use datafusion::{
    common::{
        Column,
        tree_node::{Transformed, TransformedResult, TreeNode},
    },
    logical_expr::{self as logical, Expr, GroupingSet, LogicalPlan, utils::grouping_set_to_exprlist},
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{
        report::{StepKind, Strategy, keys::MAX_EXPORTED_KEYS},
        trace::Phase,
    },
};

use super::{Pipeline, Resolved, Settings, steps::unnamed};
use crate::native::{
    engine::{
        plan::{self, Measure},
        sealed::seal,
    },
    mitigation::{
        aggregate::{Aggregate, Model, State, grouping_sets},
        at_once,
    },
    profile::{Profiled, Source},
};

impl Pipeline {
    pub(super) async fn aggregate(&self, node: &logical::Aggregate, earlier: Vec<Source>) -> Result<Resolved> {
        let keys: Vec<Expr> = grouping_set_to_exprlist(&node.group_expr)?.into_iter().cloned().collect();
        let (name, combines_first) = (self.begin(&node.input)?, self.combines_first(node));
        let source = match combines_first {
            true => Source::streamed(&self.engine, &node.input, name, "c", &keys).await?,
            false => Source::open(&self.engine, &node.input, name, "c", &keys).await?,
        };
        let mut measures = Vec::new();
        for (index, expr) in node.aggr_expr.iter().enumerate() {
            let expr = source.rename(expr.clone().unalias_nested().data, node.input.schema())?;
            measures.push(Measure { expr, name: format!("m{index}") });
        }
        let mut aggregate = Aggregate::new(source, measures, self.settings.combine);
        if combines_first {
            self.trace.set_phase(Phase::Executing);
            aggregate.combine_now(&self.engine).await?;
        }
        self.release(earlier).await?;
        let profile =
            self.profile_one(StepKind::Aggregate, "group by", &aggregate.source, aggregate.moves_bytes()).await?;
        let profile = self
            .drop_keys(&self.settings.aggregate, std::slice::from_mut(&mut aggregate.source), &profile)
            .await?
            .unwrap_or(profile);
        self.trace.heavy_keys(self.step_number(), Model::new(&aggregate, &profile, None).heaviest(MAX_EXPORTED_KEYS));
        if matches!(node.group_expr.first(), Some(Expr::GroupingSet(_))) {
            return self.grouping_sets(node, &keys, &aggregate, profile).await;
        }

        if combines_first {
            aggregate.source.drain(&self.engine).await?;
        }
        let model = Model::new(&aggregate, &profile, self.distinct_values(&aggregate, &profile).await?);
        let mut chosen =
            aggregate.choose(&model, self.settings.aggregate.strategy, &self.terms(&self.settings.aggregate))?;
        if keys.is_empty() && aggregate.source.rows == 0 {
            chosen.build = at_once(|wiring| aggregate.of_no_rows(wiring));
        }
        let output = aggregate.output().into_iter().skip(usize::from(keys.is_empty()));
        self.finish(chosen, output.zip(node.schema.columns()).collect(), vec![aggregate.source.clone()]).await
    }

    /// Whether nothing that the profile could show would change how the rows are combined.
    fn combines_first(&self, node: &logical::Aggregate) -> bool {
        let Settings { combine, dry_run, aggregate: request, .. } = &*self.settings;
        *combine
            && !dry_run
            && self.engine.resources.is_local()
            && request.strategy != Strategy::TwoPhase
            && request.drop_keys.is_none()
            && !matches!(node.group_expr.first(), None | Some(Expr::GroupingSet(_)))
            && node.aggr_expr.iter().all(|expr| unnamed(expr).combines_in_any_order())
    }

    async fn grouping_sets(
        &self,
        node: &logical::Aggregate,
        keys: &[Expr],
        aggregate: &Aggregate,
        finest: Profiled,
    ) -> Result<Resolved> {
        let sets = match &node.group_expr[..] {
            [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => sets.clone(),
            [Expr::GroupingSet(GroupingSet::Rollup(all))] => {
                (0..=all.len()).map(|count| all[..count].to_vec()).collect()
            }
            [Expr::GroupingSet(GroupingSet::Cube(all))] => all.iter().cloned().powerset().collect(),
            _ => Vec::new(),
        };
        let sets = sets.iter().map(|set| keys.iter().map(|key| set.contains(key)).collect()).collect_vec();
        let id_type = node.schema.field(keys.len()).data_type();
        let expanded = if sets.is_empty() || keys.is_empty() { None } else { aggregate.expanded(&sets, id_type)? };
        let profile = match &expanded {
            Some(expanded) => self.profiling(self.profiler().profile(&[&expanded.source])).await?,
            None => finest,
        };
        let modelled = expanded.as_ref().unwrap_or(aggregate);
        let model = Model::new(modelled, &profile, self.distinct_values(modelled, &profile).await?);
        let planned = self.plan_grouping_sets(node, keys, aggregate).await?;
        let output = expanded.as_ref().map_or_else(|| plan::names(&planned), Aggregate::output);
        let (wanted, terms) = (self.settings.aggregate.strategy, self.terms(&self.settings.aggregate));
        let chosen = grouping_sets::choose(planned, output.clone(), expanded.as_ref(), &model, wanted, &terms)?;
        self.finish(chosen, output.into_iter().zip(node.schema.columns()).collect(), vec![aggregate.source.clone()])
            .await
    }

    /// Profiles a step that has one input, and records its keys. `weighs` also looks for keys with many bytes.
    pub(super) async fn profile_one(
        &self,
        kind: StepKind,
        verb: &str,
        source: &Source,
        weighs: bool,
    ) -> Result<Profiled> {
        let profile = match weighs {
            true => self.profile(std::slice::from_ref(source)).await?,
            false => self.profiling(self.profiler().profile(&[source])).await?,
        };
        let keys =
            if source.has_keys() { format!("{verb} {}", source.labels.join(", ")) } else { format!("as one {kind}") };
        self.trace.profiled(profile.step_keys(self.name(kind, format!("{} {keys}", source.name)), source.titles()));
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
