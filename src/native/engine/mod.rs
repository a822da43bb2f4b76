//! Runs physical plans on DataFusion, in this process or on a Ballista cluster.
//!
//! Everything above this module builds the same steps for both. In this process, shuffles, combining and
//! broadcast joins have the operators in [`local`].

pub mod batches;
pub mod cluster;
mod equality;
mod few_tasks;
mod foreign;
pub mod functions;
mod gather;
pub mod hash_index;
pub mod inspect;
pub mod interrupt;
mod keep;
pub mod key_set;
pub mod local;
mod memory;
pub mod operators;
pub mod order;
pub mod plan;
pub mod readings;
pub mod sealed;
pub mod table;
mod waves;
mod workarounds;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use datafusion::{
    arrow::array::RecordBatch,
    common::tree_node::TreeNode,
    execution::{
        SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext,
        disk_manager::{DiskManagerBuilder, DiskManagerMode},
        runtime_env::RuntimeEnvBuilder,
    },
    logical_expr::LogicalPlan,
    physical_plan::{self, ExecutionPlanProperties},
    prelude::SessionConfig,
};
use unskew_core::error::Result;

use self::{
    batches::Width,
    cluster::Cluster,
    local::{lookup::Small, text_filters},
    operators::{Operator, sketch::Partitioner, write::Write},
    plan::Plan,
    readings::Readings,
    table::Table,
};
pub use self::{keep::Kept, waves::Pace, workarounds::push_projections_down};
use crate::data::storage::{Location, Stores};

const READING_INTERVAL: Duration = Duration::from_millis(200);
/// Every scan of a profile sends a sketch back, so their number bounds the service's memory.
const MAX_CLUSTER_SCANS: usize = 128;
const NARROW_RULES: [&str; 3] = ["FilterPushdown", "ProjectionPushdown", "EnsureCooperative"];

/// What one piece of work may use.
#[derive(Clone)]
pub struct Resources {
    pub memory: usize,
    pub threads: usize,
    pub max_batch_rows: usize,
    pub stores: Arc<Stores>,
    pub cluster: Option<Arc<Cluster>>,
    /// A local folder for spills. The caller creates and removes it.
    pub spill_dir: PathBuf,
    /// Where intermediate tables go; executors can reach it. The caller removes it.
    pub scratch: Location,
}

impl Resources {
    /// Whether plans run in this process.
    pub fn is_local(&self) -> bool {
        self.cluster.is_none()
    }
}

#[derive(Clone)]
pub struct Engine {
    pub resources: Resources,
    pub readings: Arc<Readings>,
    /// Where its steps' shuffles send a key.
    pub partitioner: Partitioner,
    state: Arc<SessionState>,
    /// With only the rules that a plan of scans, filters and projections has use for.
    narrow_state: Arc<SessionState>,
    /// The second is for [`Self::always_combine`].
    contexts: [Arc<TaskContext>; 2],
    always_combine: Arc<AtomicBool>,
}

/// Settings that planning and execution rely on, on either engine.
pub fn session_config() -> SessionConfig {
    let mut config = SessionConfig::new();
    let options = config.options_mut();
    // A salt is a row's position in its scan, which must not change when a task is retried.
    options.execution.enable_file_stream_work_stealing = false;
    options.optimizer.repartition_file_scans = false;
    options.optimizer.enable_round_robin_repartition = false;
    options.optimizer.enable_sort_pushdown = false;
    // A filter that one task fills for another does not cross processes.
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.optimizer.enable_join_dynamic_filter_pushdown = false;
    options.optimizer.enable_topk_dynamic_filter_pushdown = false;
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    // A rewritten step may allow nulls where the node it replaces did not.
    options.execution.skip_physical_aggregate_schema_check = true;
    // Only a filter on a scan gets string views, for the reason that `text_filters` gives.
    options.execution.parquet.schema_force_view_types = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    options.execution.enable_recursive_ctes = false;
    config
}

impl Engine {
    /// `row` is the widest that any part of the work has.
    pub fn new(resources: Resources, partitions: usize, row: Width) -> Result<Self> {
        let batch_rows = row.batch_rows(&resources, partitions);
        let batch_bytes = batch_rows.saturating_mul(row.cost() as usize);
        // Merging spills takes what memory it finds, and would leave none for the next sort.
        let merged_at_once = (resources.memory / 32 / resources.threads / batch_bytes).clamp(4, 128);
        let scans = match resources.cluster {
            Some(_) => partitions.min(MAX_CLUSTER_SCANS),
            None => resources.threads,
        };
        let mut config = session_config().with_batch_size(batch_rows).with_target_partitions(scans);
        let execution = &mut config.options_mut().execution;
        execution.sort_spill_reservation_bytes =
            execution.sort_spill_reservation_bytes.min(resources.memory / 32 / resources.threads);
        let disk = DiskManagerBuilder::default()
            .with_mode(DiskManagerMode::Directories(vec![resources.spill_dir.clone()]))
            .with_max_spill_merge_fan_in(merged_at_once)
            .with_max_temp_directory_size(u64::MAX);
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(memory::Pool::new(resources.memory, resources.threads)))
            .with_disk_manager_builder(disk)
            .with_metadata_cache_limit(resources.memory / 32)
            .with_object_store_registry(resources.stores.clone())
            .build_arc()?;
        let state = SessionStateBuilder::new().with_config(config).with_runtime_env(runtime);
        // A plan holds its functions, and only one that travels looks them up by name.
        let state = if resources.is_local() { state } else { state.with_default_features() }.build();
        let rules = state.physical_optimizers().iter().filter(|rule| NARROW_RULES.contains(&rule.name())).cloned();
        let narrow_state = SessionStateBuilder::new_from_existing(state.clone())
            .with_physical_optimizer_rules(rules.collect())
            .build();
        let mut combining = state.config().clone();
        combining.options_mut().execution.skip_partial_aggregation_probe_ratio_threshold = 1.0;
        let contexts = [TaskContext::from(&state), TaskContext::from(&state).with_session_config(combining)];
        Ok(Self {
            resources,
            readings: Arc::default(),
            partitioner: Partitioner::Engine,
            state: state.into(),
            narrow_state: narrow_state.into(),
            contexts: contexts.map(Arc::new),
            always_combine: Arc::default(),
        })
    }

    pub fn partitioned_by(self, partitioner: Partitioner) -> Self {
        Self { partitioner, ..self }
    }

    /// DataFusion's own physical plan for a logical plan that is already optimized.
    pub async fn plan(&self, logical: &LogicalPlan) -> Result<Plan> {
        let with_views = if self.resources.is_local() { text_filters::with_views(logical)? } else { None };
        let logical = with_views.as_ref().unwrap_or(logical);
        let is_wide = |node: &LogicalPlan| {
            use LogicalPlan::*;
            Ok(!matches!(node, Projection(_) | SubqueryAlias(_) | Filter(_) | TableScan(_)))
        };
        let state = if logical.exists(is_wide)? { &self.state } else { &self.narrow_state };
        let state = workarounds::without_deep_filter_pushdown(state, logical)?;
        sealed::unseal(state.query_planner().create_physical_plan(logical, state.as_ref()).await?)
    }

    /// As [`Self::plan`] with shuffles of `partitions`, leaving sealed inputs as leaves.
    pub async fn plan_sealed(&self, logical: &LogicalPlan, partitions: usize) -> Result<Plan> {
        let mut state = SessionState::clone(&self.state);
        state.config_mut().options_mut().execution.target_partitions = partitions;
        Ok(state.query_planner().create_physical_plan(logical, &state).await?)
    }

    /// DataFusion stops combining before a shuffle when the first rows look unique. With a hot
    /// group further on, that would send all its rows to one partition.
    pub fn always_combine(&self) {
        self.always_combine.store(true, Ordering::Relaxed);
    }

    pub fn batch_rows(&self) -> usize {
        self.state.config().batch_size()
    }

    fn context(&self) -> Arc<TaskContext> {
        self.contexts[usize::from(self.always_combine.load(Ordering::Relaxed))].clone()
    }

    /// Reads all of `plan` into a table that is searched by its first columns, so many as `keys`.
    pub async fn load(&self, plan: Plan, keys: usize, nulls_match: bool) -> Result<Small> {
        Ok(Small::load(workarounds::for_embedded(plan)?, (0..keys).collect(), nulls_match, self.context()).await?)
    }

    /// Works through `plan`'s partitions with one task for each thread, as a cluster's slots do.
    pub fn pace(&self, plan: Plan, pace: Pace) -> Plan {
        let threads = self.resources.threads;
        if !self.resources.is_local() || plan.output_partitioning().partition_count() <= threads {
            return plan;
        }
        Arc::new(waves::Waves::new(plan, threads, pace))
    }

    /// Runs a plan whose result is small.
    pub async fn collect(&self, plan: Plan) -> Result<Vec<RecordBatch>> {
        if let Some(cluster) = &self.resources.cluster {
            return cluster.collect(workarounds::for_cluster(plan)?, &self.context(), &self.readings).await;
        }
        let plan = workarounds::for_embedded(plan)?;
        let run = async { Ok(physical_plan::collect(plan.clone(), self.context()).await?) };
        self.watch(&plan, run).await
    }

    /// Runs a plan in this process, whichever engine jobs use.
    pub fn stream_here(&self, plan: Plan) -> Result<SendableRecordBatchStream> {
        Ok(physical_plan::execute_stream(plan, self.context())?)
    }

    /// Runs a plan and writes its rows as Parquet, one file for each partition, in their order.
    pub async fn write(&self, plan: Plan, folder: &Location) -> Result<Table> {
        let schema = plan.schema();
        let write = Write { folder: folder.clone(), buffer_bytes: self.write_buffer(), will_sync: true };
        let receipts = self.collect(self.pace(Operator::Write(write).over(plan)?, Pace::OneByOne)).await?;
        let mut files = Write::files(&receipts)?;
        // A cluster's tasks do not know their partitions, but their outputs are fetched in order.
        if self.resources.is_local() {
            files.sort_by_key(|file| file.partition);
        }
        Ok(Table::from_written(schema, folder, files))
    }

    fn write_buffer(&self) -> usize {
        (self.resources.memory / 16 / self.resources.threads).clamp(1 << 20, crate::data::row_groups::ROW_GROUP_BYTES)
    }

    /// Keeps `readings` current while `work` runs `plan`.
    async fn watch<T>(&self, plan: &Plan, work: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::pin!(work);
        loop {
            let outcome = tokio::time::timeout(READING_INTERVAL, &mut work).await;
            self.readings.read_plan(plan);
            if let Ok(result) = outcome {
                return result;
            }
        }
    }
}
