//! Answers the planner of Spark's patches from datasets, as a Spark with those tables would.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray},
        compute::{cast, concat_batches},
        datatypes::{DataType, Float64Type},
    },
    common::Column,
    logical_expr::{Expr, LogicalPlan},
    physical_plan::limit::LocalLimitExec,
};
use itertools::Itertools;
use unskew_core::{
    error::{Error, Result},
    skew::{report::StepKind, trace::Trace},
};
use unskew_spark::{
    conf::{Conf, Settings},
    declined::{StepError, StepResult},
    stats::{
        InputSql, ROWS_INSPECTED, SaltSpread, SideStats, StatsRequest, StatsSource, StepStats, check_same_columns,
        keys_to_inspect,
    },
    text::{Draft, Script, TableInfo, TableQuery},
    types::{self as spark, Type},
};

use super::{
    arrangement::Parts,
    engine::{
        Engine, Resources,
        functions::{spark::types, unguarded},
        key_set::columns_of,
        operators::sketch::Partitioner,
    },
    export::type_of,
    mitigation::wiring::pick,
    pipeline::{self, Pipeline, Resolved, partition_keys},
    profile::{Cache, Profiled, Profiler, Source},
    query::{self, Input, spark::Text},
};
use crate::data::hash::{own_hashes, shuffle_hashes};

pub struct DatasetStats<'a> {
    pub inputs: &'a [Input],
    pub resources: Resources,
    pub cache: &'a Cache,
    /// For the steps inside a probe.
    pub settings: pipeline::Settings,
    pub spark_conf: &'a Settings,
    pub conf: &'a Conf,
    pub partitions: usize,
    /// The kind and line of each step that needs no probe, since the job's own run has found it even.
    pub even_steps: Vec<(StepKind, usize)>,
    /// Of the script's query.
    pub columns: Vec<spark::Column>,
}

fn spark_type(kind: &DataType) -> Type {
    match (kind, &types::parts(kind)[..]) {
        (DataType::Int8, _) => Type::Integer(1),
        (DataType::Int16, _) => Type::Integer(2),
        (DataType::List(_), [item]) => Type::Array(spark_type(item).into()),
        (DataType::Map(..), [key, value]) => Type::Map([spark_type(key), spark_type(value)].into()),
        (DataType::Struct(fields), _) => {
            Type::Struct(fields.iter().map(|own| column(own.name(), own.data_type())).collect())
        }
        _ => type_of(kind),
    }
}

fn column(name: &str, kind: &DataType) -> spark::Column {
    spark::Column { name: name.into(), kind: spark_type(kind) }
}

/// A query after the statements of a draft.
fn script(draft: &Draft, query: &str) -> Result<Script> {
    let setup = draft.setup();
    Script::parse(&setup.iter().map(|(_, own)| &**own).chain([query]).join("\n;\n"), &Default::default())
}

/// Whether Spark has shuffled these rows by just these columns before.
fn comes_partitioned(plan: &LogicalPlan, keys: Vec<Column>) -> bool {
    let bare = |expr: &Expr| unguarded(expr).unwrap_or_else(|| expr.clone()).unalias().try_as_col().cloned();
    let are_keys = |own: Vec<Option<Column>>| {
        !own.is_empty()
            && own.iter().all(|own| own.as_ref().is_some_and(|own| keys.contains(own)))
            && own.len() == keys.len()
    };
    let below = |input: &LogicalPlan, source: &dyn Fn(usize) -> Option<Column>| {
        let sources = keys.iter().map(|key| source(plan.schema().maybe_index_of_column(key)?)).collect::<Option<_>>();
        sources.is_some_and(|keys| comes_partitioned(input, keys))
    };
    match plan {
        LogicalPlan::Projection(node) => below(&node.input, &|index| bare(&node.expr[index])),
        LogicalPlan::Filter(node) => comes_partitioned(&node.input, keys),
        LogicalPlan::Aggregate(node) => {
            are_keys(plan.schema().columns().into_iter().take(node.group_expr.len()).map(Some).collect())
        }
        LogicalPlan::Window(node) => are_keys(partition_keys(node).unwrap_or_default().iter().map(bare).collect()),
        _ => false,
    }
}

impl DatasetStats<'_> {
    pub fn columns_of(&self, draft: &Draft, query: &str) -> Result<Vec<spark::Column>> {
        let columns = Text::new(&script(draft, query)?, self.spark_conf)?.columns(self.inputs)?;
        Ok(columns.iter().map(|(name, kind)| column(name, kind)).collect())
    }

    fn compile(&self, draft: &Draft, query: &str) -> Result<LogicalPlan> {
        Ok(Text::new(&script(draft, query)?, self.spark_conf)?.compile_probe(self.inputs)?.plan)
    }

    fn engine(&self, plans: &[LogicalPlan]) -> Result<Engine> {
        let widest =
            plans.iter().map(query::row_width).fold_ok(Default::default(), super::engine::batches::Width::max)?;
        Engine::new(self.resources.clone(), self.settings.terms.partitions, widest)
    }

    async fn resolve(&self, engine: &Engine, plan: LogicalPlan) -> Result<Resolved> {
        let trace = Arc::new(Trace::new(0, engine.readings.clone()));
        Ok(Pipeline::resolve(&Parts::as_written(plan).into_runnable()?, engine, self.cache, &self.settings, &trace)
            .await?
            .1)
    }

    async fn gather(&self, request: &StatsRequest<'_>) -> Result<StepStats> {
        let key_count = request.types.len();
        let compile = |rows: &InputSql| {
            let mut items = rows
                .keys
                .iter()
                .chain(rows.other_columns.iter().map(|(sql, _)| sql))
                .map(|sql| &**sql)
                .pad_using(1, |_| "1");
            self.compile(request.draft, &(request.standalone)(rows.select(&items.join(", "), None)))
        };
        let plans: Vec<LogicalPlan> = request.sides.iter().map(compile).try_collect()?;
        let keys = |plan: &LogicalPlan| plan.schema().columns().into_iter().take(key_count).collect_vec();
        let has_unshuffled_side =
            request.join.is_some() && plans.iter().any(|plan| comes_partitioned(plan, keys(plan)));
        let (engine, mut sources) = (self.engine(&plans)?, Vec::new());
        for (plan, rows) in plans.into_iter().zip(request.sides) {
            let resolved = self.resolve(&engine, plan).await?;
            let keys = keys(&resolved.plan).into_iter().map(Expr::Column).collect_vec();
            sources.push(Source::open(&engine, &resolved.plan, rows.title.clone(), "c", &keys).await?);
        }
        let profiler = Profiler {
            may_stop_early: false,
            engine: &engine,
            cache: self.cache,
            partitions: self.partitions,
            partitioner: Partitioner::AsSpark,
        };
        let all = sources.iter().collect_vec();
        let profile = if request.join.is_some() {
            profiler.profile_with_bytes(&all).await?
        } else {
            profiler.profile(&all).await?
        };
        let hot = if request.step.can_be_salted() && key_count > 0 { keys_to_inspect(&profile) } else { Vec::new() };
        let mut sides = Vec::new();
        for (source, rows) in sources.iter().zip(request.sides) {
            let kinds = || request.types.iter().chain(rows.other_columns.iter().map(|(_, kind)| kind));
            let fixed = 8 * kinds().filter(|kind| !kind.varies_in_size()).count() as u64;
            let row_bytes = rows.row_bytes(Some(source.row_bytes().saturating_sub(fixed) as f64));
            let facts = SideStats::assumed(source.rows, row_bytes, profile.keys.len(), self.conf);
            sides.push(SideStats { salt_spread: salt_spread(&engine, source, rows, &profile, &hot).await?, ..facts });
        }
        // Keys that Spark's hash is not known for are taken not to collide.
        let hashes = own_hashes(profile.values.columns())?.unwrap_or_else(|| (0..profile.keys.len() as i32).collect());
        Ok(StepStats { profile: profile.numbers, hashes, sides, has_plan: false, broadcast: None, has_unshuffled_side })
    }

    async fn column_of_numbers(&self, draft: &Draft<'_>, query: &str) -> Result<Vec<f64>> {
        let plan = self.compile(draft, query)?;
        let engine = self.engine(std::slice::from_ref(&plan))?;
        let resolved = self.resolve(&engine, plan).await?;
        let mut numbers = Vec::new();
        for batch in engine.collect(engine.plan(&resolved.plan).await?).await? {
            let column = cast(batch.column(0), &DataType::Float64)?;
            numbers.extend(column.as_primitive::<Float64Type>().iter().map(|number| number.unwrap_or(f64::NAN)));
        }
        Ok(numbers)
    }
}

/// How far the rows of the `hot` keys differ in the columns that a salt is made of.
async fn salt_spread(
    engine: &Engine,
    source: &Source,
    rows: &InputSql,
    profile: &Profiled,
    hot: &[usize],
) -> Result<HashMap<usize, SaltSpread>> {
    if hot.is_empty() {
        return Ok(HashMap::new());
    }
    let other_columns = rows.other_columns.iter().zip(&source.columns[rows.keys.len()..]);
    let deterministic_columns = other_columns
        .filter(|((sql, _), _)| rows.deterministic_columns.contains(sql))
        .map(|(_, name)| name.clone())
        .collect_vec();
    let set = profile.key_set(hot.iter().copied())?;
    let most = (engine.resources.memory as u64 / 16 / source.row_bytes().max(1)).min(ROWS_INSPECTED as u64) as usize;
    let picked = pick(source.read(&deterministic_columns)?, &source.keys, &set, true)?;
    let limited = Arc::new(LocalLimitExec::new(picked.clone(), most.div_ceil(source.scans()).max(1)));
    let batch = concat_batches(&picked.schema(), &engine.collect(limited).await?)?;
    let keys: Vec<ArrayRef> = columns_of(&batch, &source.keys)?;
    let places = set.positions(&keys, &shuffle_hashes(&keys)?)?;
    let by_key = places.into_iter().zip(shuffle_hashes(batch.columns())?).into_group_map();
    Ok(by_key.into_iter().map(|(place, salts)| (hot[place as usize], SaltSpread::of(&salts))).collect())
}

/// A step that cannot be probed here is only left unchecked.
fn declined(error: Error) -> StepError {
    StepError::Declined(error.detail)
}

#[async_trait]
impl StatsSource for DatasetStats<'_> {
    fn conf(&self) -> &Conf {
        self.conf
    }

    async fn describe_tables(&mut self, draft: &Draft<'_>, tables: &[TableQuery]) -> Result<Vec<TableInfo>> {
        Ok(tables.iter().map(|table| self.columns_of(draft, &table.query).ok().into()).collect())
    }

    async fn begin_query(&mut self, draft: &Draft<'_>) -> StepResult<Option<usize>> {
        let unpatched = Draft::new(draft.script).at(draft.current);
        self.columns = self.columns_of(&unpatched, &unpatched.query()).map_err(declined)?;
        Ok(None)
    }

    async fn columns(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<spark::Column>> {
        self.columns_of(draft, &query).map_err(declined)
    }

    async fn needs_no_count(&mut self, request: StatsRequest<'_>, is_forced: bool) -> StepResult<Option<String>> {
        let place = (request.step.kind(), request.draft.script.line(request.step.token));
        let reason =
            "Its keys were even in the run here, and in a query with so many steps they are not counted again.";
        Ok((!is_forced && self.even_steps.contains(&place)).then(|| reason.into()))
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>> {
        self.gather(&request).await.map(Arc::new).map_err(declined)
    }

    async fn numbers(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<f64>> {
        self.column_of_numbers(draft, &query).await.map_err(declined)
    }

    async fn check_patch(&mut self, draft: &Draft<'_>) -> StepResult<()> {
        let columns = self.columns_of(draft, &draft.query());
        let columns = columns.map_err(|error| format!("the patch cannot be checked here ({})", error.detail))?;
        check_same_columns(&self.columns, &columns)
    }
}
