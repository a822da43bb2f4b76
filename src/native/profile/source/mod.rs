//! One input of a step, in a form that can be read more than once and gives the same rows each time.

mod passing;

use std::sync::Arc;

use datafusion::{
    arrow::datatypes::{Field, Schema, SchemaRef},
    common::{
        Column, DFSchema,
        tree_node::{Transformed, TreeNode},
    },
    execution::memory_pool::MemoryReservation,
    logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection, lit},
    physical_plan::ExecutionPlanProperties,
};
use itertools::Itertools;
use unskew_core::{error::Result, skew::profile::Survey};

use crate::data::size::Extent;
use crate::native::engine::{
    Engine, Kept,
    functions::{EXACT_TEXT, as_key, as_written},
    inspect::{count_terms, scanned},
    operators::{Operator, pick::Pick, tally::WEIGHT},
    plan::{self, Plan},
    push_projections_down,
    sealed::Sealed,
    table::Table,
};

const MAX_HELD_NUMBER_BYTES: u64 = 32 << 20;
/// Below this many times the mean, or this many bytes, the largest row cannot make bytes differ much from rows.
const WIDE_RATIO: u64 = 4;
const WIDE_BYTES: u64 = 128;
/// Written out through a chain of CTEs, a key can double at each. One that has grown this large is computed once and kept.
const MAX_STORED_KEY_TERMS: usize = 1000;

/// What is known of a source's keys before it is profiled.
#[derive(Clone)]
pub(super) enum Known {
    Nothing,
    /// There are at least so many different ones.
    LeastKeys(u64),
    Survey(Arc<Survey>),
}

/// Columns are named by position, so users' names never meet the ones that mitigations add.
#[derive(Clone)]
pub struct Source {
    /// For reports.
    pub name: String,
    /// The keys as the user wrote them. Without any, `keys` is one constant.
    pub labels: Vec<String>,
    pub keys: Vec<String>,
    /// The input's own columns. Keys that are expressions come on top of these.
    pub columns: Vec<String>,
    pub rows: u64,
    pub bytes: u64,
    /// No row is larger.
    pub widest: u64,
    pub(super) known: Known,
    plan: Plan,
    /// Applied to every read.
    filter: Option<Arc<Pick>>,
    /// When the input is a dataset as it is stored.
    stored_keys: Option<StoredKeys>,
    /// When its rows were kept before it became a step's input.
    was_kept_before: bool,
    _memory: Option<Arc<MemoryReservation>>,
}

impl Source {
    /// Runs `input` and keeps its rows, unless it only reads a dataset.
    pub async fn open(engine: &Engine, input: &LogicalPlan, name: String, prefix: &str, keys: &[Expr]) -> Result<Self> {
        Self::streamed(engine, input, name, prefix, keys).await?.kept(engine).await
    }

    /// In a form that can be read again.
    pub async fn kept(self, engine: &Engine) -> Result<Self> {
        let keys = match &self.stored_keys {
            _ if self._memory.is_some() || self.was_kept_before => return Ok(self),
            Some(keys) => keys,
            None => return Ok(self.holding(engine.keep(self.plan.clone()).await?)),
        };
        // Keys are held for the profile anyway, so where they are most of it nothing is decoded twice.
        let is_held = keys.bytes > self.bytes / 2 && keys.is_worth_holding(engine, self.bytes);
        if is_held { self.held(engine).await } else { Ok(self) }
    }

    /// A dataset's rows in memory, if there is room.
    pub async fn held(self, engine: &Engine) -> Result<Self> {
        let held = engine.hold(self.plan.clone()).await?;
        Ok(held.map_or(self.clone(), |(plan, memory)| Self { plan, _memory: Some(memory), ..self }))
    }

    /// It may be read only once, and its sizes are unknown, unless it only reads a dataset.
    pub async fn streamed(
        engine: &Engine,
        input: &LogicalPlan,
        name: String,
        prefix: &str,
        keys: &[Expr],
    ) -> Result<Self> {
        let schema = input.schema();
        let columns: Vec<String> = (0..schema.fields().len()).map(|index| format!("{prefix}{index}")).collect();
        let mut exprs: Vec<Expr> =
            schema.columns().into_iter().zip(&columns).map(|(column, name)| Expr::Column(column).alias(name)).collect();
        let mut key_names: Vec<String> = Vec::new();
        let constant = [lit(true)];
        for (index, key) in if keys.is_empty() { &constant } else { keys }.iter().enumerate() {
            match as_key(key.clone().unalias(), &key.get_type(schema)?) {
                Expr::Column(column) if !key_names.contains(&columns[schema.index_of_column(&column)?]) => {
                    key_names.push(columns[schema.index_of_column(&column)?].clone());
                }
                computed => {
                    key_names.push(format!("{prefix}_key{index}"));
                    exprs.push(computed.alias(&key_names[index]));
                }
            }
        }
        let named = LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input.clone()))?);
        let plan = engine.plan(&named).await?;
        let labels = keys.iter().map(|key| label(&as_written(key))).collect();
        let stored = stored_input(&named, key_names.iter().map(|name| plan::column(name)).collect())?;
        let kept = kept_input(input);
        let Extent { rows, bytes, widest } =
            stored.as_ref().map(|own| own.extent).or(kept.map(Kept::extent)).unwrap_or_default();
        let stored_keys = stored.map(|own| own.keys);
        Ok(Self {
            name,
            labels,
            keys: key_names,
            columns,
            rows,
            bytes,
            widest,
            known: Known::Nothing,
            plan,
            filter: None,
            stored_keys,
            was_kept_before: kept.is_some(),
            _memory: kept.and_then(|kept| kept.memory.clone()),
        })
    }

    /// The same keys, over rows that were made from these and kept.
    pub fn holding(&self, Kept { plan, rows, bytes, widest, memory }: Kept) -> Self {
        Self { plan, rows, bytes, widest, stored_keys: None, known: Known::Nothing, _memory: memory, ..self.clone() }
    }

    /// The same rows, keyed by one of their columns.
    pub fn keyed_by(&self, column: &str) -> Self {
        Self { keys: vec![column.into()], stored_keys: None, known: Known::Nothing, ..self.clone() }
    }

    pub fn has_keys(&self) -> bool {
        !self.labels.is_empty()
    }

    /// The same rows with more columns, which are computed from their own.
    pub fn with_columns(&self, more: impl IntoIterator<Item = (Expr, String)>) -> Result<Self> {
        let own = plan::names(&self.plan).into_iter().map(|name| (plan::column(&name), name));
        Ok(Self { plan: plan::project(self.plan.clone(), own.chain(more))?, ..self.clone() })
    }

    /// The same rows, keyed by an expression of their columns.
    pub fn keyed_as(&self, key: Expr, name: String) -> Result<Self> {
        Ok(Self { labels: vec![name.clone()], ..self.with_columns([(key, name.clone())])?.keyed_by(&name) })
    }

    /// Other rows, which are made from these.
    pub fn replaced(&self, plan: Plan, keys: Vec<String>) -> Self {
        Self {
            columns: plan::names(&plan),
            plan,
            keys,
            filter: None,
            stored_keys: None,
            known: Known::Nothing,
            ..self.clone()
        }
    }

    /// Only the rows that pass `filter`. `rows` and `bytes` become upper bounds.
    pub fn filtered(&self, filter: Pick) -> Self {
        Self { filter: Some(Arc::new(filter)), stored_keys: None, known: Known::Nothing, ..self.clone() }
    }

    /// Equal for two sources only if they hold the same keys.
    pub fn identity(&self) -> Option<String> {
        self.stored_keys.as_ref().map(|keys| keys.identity.clone())
    }

    /// The keys alone, decoded once into memory, if they are a dataset's and there is room.
    pub async fn keys_in_memory(&self, engine: &Engine) -> Result<Option<Self>> {
        if self._memory.is_some()
            || self.stored_keys.as_ref().is_none_or(|keys| !keys.is_worth_holding(engine, keys.bytes))
        {
            return Ok(None);
        }
        let held = engine.hold(self.read_keys()?).await?;
        Ok(held.map(|(plan, memory)| Self { plan, _memory: Some(memory), ..self.clone() }))
    }

    /// Its name and its keys, for reports.
    pub fn titles(&self) -> (&str, &[String]) {
        (&self.name, &self.labels)
    }

    /// Whether some rows are so large that bytes may be skewed where rows are not.
    pub fn has_uneven_rows(&self) -> bool {
        self.widest >= (WIDE_RATIO * self.row_bytes()).max(WIDE_BYTES)
    }

    pub fn row_bytes(&self) -> u64 {
        self.bytes.div_ceil(self.rows.max(1))
    }

    pub fn schema(&self) -> SchemaRef {
        self.plan.schema()
    }

    /// The number of tasks that read it.
    pub fn scans(&self) -> usize {
        self.plan.output_partitioning().partition_count()
    }

    /// Reads the keys and these columns.
    pub fn read<'a>(&'a self, columns: impl IntoIterator<Item = &'a String>) -> Result<Plan> {
        let filtered_by = self.filter.iter().flat_map(|filter| &filter.keys);
        let wanted: Vec<String> = self.keys.iter().chain(filtered_by).chain(columns).unique().cloned().collect();
        let rows = push_projections_down(plan::select(self.plan.clone(), &wanted)?)?;
        Ok(match &self.filter {
            Some(filter) => Operator::Pick(filter.clone()).over(rows)?,
            None => rows,
        })
    }

    pub fn read_keys(&self) -> Result<Plan> {
        plan::select(self.read([])?, &self.keys)
    }

    /// With how many rows each stands for, if they were combined.
    pub fn read_weighed_keys(&self) -> Result<Plan> {
        match self.schema().column_with_name(WEIGHT) {
            Some(_) => self.read([&WEIGHT.into()]),
            None => self.read_keys(),
        }
    }

    pub fn key_schema(&self) -> Result<SchemaRef> {
        let schema = self.schema();
        let fields =
            self.keys.iter().map(|key| Ok(Field::new(key, schema.field_with_name(key)?.data_type().clone(), true)));
        Ok(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
    }

    /// `expr`, written for the input with this `schema`, in terms of this source's columns.
    pub fn rename(&self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        replace_columns(expr, |column| Some(plan::column(&self.columns[schema.maybe_index_of_column(column)?])))
    }
}

pub fn replace_columns(expr: Expr, replacement: impl Fn(&Column) -> Option<Expr>) -> Result<Expr> {
    let replaced = expr.transform_up(|expr| {
        Ok(match expr.try_as_col().and_then(&replacement) {
            Some(new) => Transformed::yes(new),
            None => Transformed::no(expr),
        })
    })?;
    Ok(replaced.data)
}

/// A key as its author would know it: without its table, or the casts that made it comparable.
fn label(key: &Expr) -> String {
    match key {
        Expr::Column(column) => column.name.clone(),
        Expr::Alias(alias) => alias.name.clone(),
        Expr::Cast(cast) => label(&cast.expr),
        Expr::ScalarFunction(call) if call.func == *EXACT_TEXT => label(&call.args[0]),
        other => other.human_display().to_string(),
    }
}

struct StoredInput {
    extent: Extent,
    keys: StoredKeys,
}

#[derive(Clone)]
struct StoredKeys {
    /// Names the files, and the keys in terms of their columns.
    identity: String,
    /// The decoded size of the columns that the keys are made from.
    bytes: u64,
    are_numbers: bool,
}

impl StoredKeys {
    /// Numbers are decoded again about as quickly as fresh memory is filled with them.
    fn is_worth_holding(&self, engine: &Engine, bytes: u64) -> bool {
        let room = (engine.resources.memory / 8) as u64;
        engine.resources.is_local() && bytes <= if self.are_numbers { room.min(MAX_HELD_NUMBER_BYTES) } else { room }
    }
}

/// The rows that were kept, if `input` only gives all their columns other names.
fn kept_input(input: &LogicalPlan) -> Option<&Kept> {
    let is_column = |expr: &Expr| match expr {
        Expr::Alias(alias) => alias.expr.try_as_col().is_some(),
        other => other.try_as_col().is_some(),
    };
    match input {
        LogicalPlan::SubqueryAlias(alias) => kept_input(&alias.input),
        LogicalPlan::Projection(own) => kept_input(&own.input)
            .filter(|_| own.expr.len() == own.input.schema().fields().len() && own.expr.iter().all(is_column)),
        _ => scanned::<Sealed>(input)?.kept(),
    }
}

/// Describes `input` if it yields one row, always the same, for each row of a dataset.
fn stored_input(input: &LogicalPlan, keys: Vec<Expr>) -> Result<Option<StoredInput>> {
    let below: Vec<Expr> = match input {
        LogicalPlan::Projection(projection) if !projection.expr.iter().any(Expr::is_volatile) => {
            projection.expr.clone()
        }
        LogicalPlan::SubqueryAlias(alias) => alias.input.schema().columns().into_iter().map(Expr::Column).collect(),
        LogicalPlan::TableScan(scan) if scan.fetch.is_none() => {
            let Some(table) = scanned::<Table>(input) else { return Ok(None) };
            let bytes_of = |name: &String| table.schema.index_of(name).map_or(0, |column| table.column_bytes[column]);
            let keys = keys.into_iter().map(|key| replace_columns(key, |column| Some(plan::column(&column.name))));
            let keys = keys.collect::<Result<Vec<_>>>()?;
            return Ok(Some(StoredInput {
                extent: table.extent_of(scan.projected_schema.as_arrow()),
                keys: StoredKeys {
                    identity: format!("{} {keys:?}", table.identity()),
                    bytes: keys.iter().flat_map(Expr::column_refs).map(|column| bytes_of(&column.name)).sum(),
                    are_numbers: keys.iter().flat_map(Expr::column_refs).all(|column| {
                        table.schema.field_with_name(&column.name).is_ok_and(|field| field.data_type().is_primitive())
                    }),
                },
            }));
        }
        _ => return Ok(None),
    };
    let definition = |column: &Column| Some(below[input.schema().maybe_index_of_column(column)?].clone().unalias());
    let keys: Vec<Expr> = keys.into_iter().map(|key| replace_columns(key, definition)).collect::<Result<_>>()?;
    if keys.iter().map(|key| count_terms(key, &|_| 1)).sum::<usize>() > MAX_STORED_KEY_TERMS {
        return Ok(None);
    }
    stored_input(input.inputs()[0], keys)
}
