//! The job spec, as users write it. Specs are stored, so fields are only ever added, with defaults.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use unskew_core::{
    error::{Code, Error, FieldError, Result},
    fields::{DEFAULT_BROADCAST_LIMIT, is_a_share, texts},
    skew::{
        StrategyRequest,
        drop_keys::{DropKeys, MAX_HOTTEST},
        report::{Strategy, advice::KeyListing, display_as_json},
    },
    words,
};
use utoipa::ToSchema;

const MAX_NAME_CHARS: usize = 200;

/// Either `from` with `join`, `aggregate` or both; or `sql`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct JobSpec {
    /// A label.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// A dataset's name or id: the left side of the join.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub join: Option<JoinSpec>,
    /// Applies to the join's output, if there is a join.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregate: Option<AggregateSpec>,
    /// One query over datasets by name, or on Spark over its tables. In Spark's dialect it may be a script. Of that,
    /// only `SET`, `USE`, temporary views and the queries run, and the result is the last query's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sql: Option<String>,
    /// `spark` runs the job on the service's `--spark` server, over that Spark's tables.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub engine: Option<EngineName>,
    /// `datafusion` by default. `spark` gives Spark's answer or a refusal, and numbers partitions as Spark does.
    /// `engine: "spark"` implies it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dialect: Option<Dialect>,
    /// In Spark's dialect: values for `${name}` and `${hivevar:name}`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "texts")]
    pub variables: BTreeMap<String, String>,
    /// Settings of the Spark that the advice is for. On Spark they apply to the job's own session.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "texts")]
    pub spark_conf: BTreeMap<String, String>,
    /// For the advice: `listed` writes today's hot keys into a patch, and `any` gives a patch that lists none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keys: Option<KeyListing>,
    /// On Spark: the share of each large table that the probes read. Their figures are then estimates.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(exclusive_minimum = 0, maximum = 1)]
    pub sample: Option<f64>,
    /// On Spark: the id of an event log of this query. Only the steps that lost time there are probed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event_log: Option<String>,
    /// `false` runs and measures the job, and stores no rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(default = true)]
    pub keep_result: Option<bool>,
    /// For `sql` only: `auto` (the default) or `none`. On Spark it may be any, for the steps that know it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<Strategy>,
    /// The parallelism being planned for, whatever this machine's cores. In Spark's dialect the default is
    /// `spark.sql.shuffle.partitions`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, default = 64, nullable = false)]
    pub partitions: Option<usize>,
    /// The largest side that may be broadcast, in decoded bytes. 0 rules broadcast out.
    #[serde(default = "default_broadcast_limit")]
    #[schema(default = 134_217_728)]
    pub broadcast_limit: u64,
    /// Other strategies to run on the same input. Each applies to the steps that know it. Their
    /// results are checked against the main one, then discarded.
    #[serde(default)]
    pub compare: Vec<Strategy>,
    /// Profile and plan only. Steps before the last still run, to give the next its keys.
    #[serde(default)]
    pub dry_run: bool,
    /// The same seed and data give the same plan and salts. Drawn at random when left out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seed: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Engine)]
pub enum EngineName {
    Spark,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dialect {
    Datafusion,
    Spark,
}

pub fn default_partitions() -> usize {
    64
}

fn default_broadcast_limit() -> u64 {
    DEFAULT_BROADCAST_LIMIT
}

fn yes() -> bool {
    true
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct JoinSpec {
    /// A dataset's name or id: the right side.
    pub with: String,
    pub on: Vec<JoinColumn>,
    #[serde(default)]
    pub r#type: JoinType,
    /// Any but `two_phase`.
    #[serde(default)]
    pub strategy: Strategy,
    /// Overrides the number of pieces that a hot key is cut into.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub salts: Option<usize>,
    /// Applies to both sides.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drop_keys: Option<DropKeys>,
}

/// A column that both sides have, or a pair of columns.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(untagged, deny_unknown_fields, expecting = "expected a column name, or an object with `left` and `right`")]
pub enum JoinColumn {
    Shared(String),
    Pair { left: String, right: String },
}

impl JoinColumn {
    pub fn names(&self) -> [&str; 2] {
        match self {
            Self::Shared(name) => [name, name],
            Self::Pair { left, right } => [left, right],
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum JoinType {
    #[default]
    Inner,
    Left,
    Right,
    Full,
    Semi,
    Anti,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AggregateSpec {
    /// With none, the whole input is one group.
    #[serde(default)]
    pub group_by: Vec<String>,
    /// With none, the result is the distinct keys.
    #[serde(default)]
    pub measures: Vec<MeasureSpec>,
    /// `auto`, `none`, `repartition` or `two_phase`.
    #[serde(default)]
    pub strategy: Strategy,
    /// `false` shuffles raw rows, as Spark's `groupByKey` does.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub combine: bool,
    /// Overrides the number of pieces that a hot group is cut into.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1)]
    pub salts: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drop_keys: Option<DropKeys>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MeasureSpec {
    pub r#fn: Function,
    /// Only `count` can do without; it then counts rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub column: Option<String>,
    /// The output column; by default `fn_column`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub r#as: Option<String>,
}

impl MeasureSpec {
    pub fn output_name(&self) -> String {
        match (&self.r#as, &self.column) {
            (Some(name), _) => name.clone(),
            (None, Some(column)) => format!("{}_{column}", self.r#fn),
            (None, None) => self.r#fn.to_string(),
        }
    }
}

/// All skip nulls. `stddev` is the sample's, `median` is exact, and lists come sorted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Function {
    Count,
    CountDistinct,
    Sum,
    Min,
    Max,
    Avg,
    Stddev,
    Median,
    CollectList,
    CollectSet,
}

display_as_json!(JoinType, Function);

/// Collects a spec's faults, so that one answer can name them all.
#[derive(Default)]
pub struct Faults(Vec<FieldError>);

impl Faults {
    pub fn add(&mut self, pointer: impl Into<String>, detail: impl Into<String>) {
        self.0.push(FieldError { pointer: pointer.into(), detail: detail.into() });
    }

    fn unless(&mut self, holds: bool, pointer: &str, detail: &str) {
        if !holds {
            self.add(pointer, detail);
        }
    }

    pub fn check(&mut self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::invalid_spec(std::mem::take(&mut self.0))) }
    }

    fn strategy(&mut self, pointer: &str, strategy: Strategy, known: &[Strategy]) {
        let names = itertools::join(known, ", ");
        self.unless(
            known.contains(&strategy),
            pointer,
            &format!("{strategy} does not apply here; use one of {names}."),
        );
    }

    fn count(&mut self, pointer: &str, count: usize, most: usize) {
        let name = pointer.rsplit('/').next().unwrap_or(pointer);
        self.unless(
            (1..=most).contains(&count),
            pointer,
            &format!("`{name}` must be from 1 to {}.", words::count(most as u64)),
        );
    }

    fn step(&mut self, step: &str, salts: Option<usize>, drop_keys: &Option<DropKeys>, max_salts: usize) {
        self.count(&format!("{step}/salts"), salts.unwrap_or(1), max_salts);
        let hottest = drop_keys.as_ref().map_or(0, |drop_keys| drop_keys.hottest);
        self.unless(
            hottest <= MAX_HOTTEST,
            &format!("{step}/drop_keys/hottest"),
            &format!("`hottest` must be at most {MAX_HOTTEST}."),
        );
    }
}

impl JobSpec {
    pub fn parse(body: &[u8]) -> Result<Self> {
        let json: Value = serde_json::from_slice(body)
            .map_err(|error| Code::MalformedRequest.because(format!("The body is not JSON: {error}.")))?;
        if !json.is_object() {
            return Err(Error::at("", "A job spec is a JSON object."));
        }
        serde_path_to_error::deserialize(json).map_err(|error| {
            let segments = error.path().iter().map(|segment| match segment {
                serde_path_to_error::Segment::Seq { index } => format!("/{index}"),
                other => format!("/{}", other.to_string().replace('~', "~0").replace('/', "~1")),
            });
            let pointer: String = segments.collect();
            let place = if pointer.is_empty() { "the top" } else { &pointer };
            Error::at(&pointer, format!("At {place}: {}.", words::shorten(&error.inner().to_string(), 400)))
        })
    }

    pub fn is_on_spark(&self) -> bool {
        self.engine == Some(EngineName::Spark)
    }

    pub fn speaks_spark(&self) -> bool {
        self.is_on_spark() || self.dialect == Some(Dialect::Spark)
    }

    pub fn keeps_result(&self) -> bool {
        self.keep_result.unwrap_or(true)
    }

    pub fn partitions(&self) -> usize {
        self.partitions.unwrap_or_else(default_partitions)
    }

    pub fn combines(&self) -> bool {
        self.aggregate.as_ref().is_none_or(|aggregate| aggregate.combine)
    }

    fn join_strategies(&self) -> Vec<Strategy> {
        [Strategy::FOR_JOINS, if self.is_on_spark() { Strategy::FOR_JOINS_ON_SPARK } else { &[] }].concat()
    }

    /// For joins, and for group-bys. A compared strategy applies to the steps that know it.
    pub fn strategy_requests(&self, compared: Option<Strategy>) -> [StrategyRequest; 2] {
        let join = self.join.as_ref().map(|join| (join.strategy, join.salts, join.drop_keys.clone()));
        let aggregate = self.aggregate.as_ref().map(|own| (own.strategy, own.salts, own.drop_keys.clone()));
        [(join, &self.join_strategies()[..]), (aggregate, Strategy::FOR_AGGREGATES)].map(|(own, known)| {
            let (own, salts, drop_keys) = own.unwrap_or_default();
            let strategy = compared.into_iter().chain(self.strategy).find(|strategy| known.contains(strategy));
            StrategyRequest { strategy: strategy.unwrap_or(own), salts, drop_keys }
        })
    }

    /// The checks that need no dataset.
    pub fn check_shape(&self, max_partitions: usize, max_salts: usize) -> Result<()> {
        let mut faults = Faults::default();
        faults.count("/partitions", self.partitions(), max_partitions);
        let speaks_other = self.is_on_spark() && self.dialect == Some(Dialect::Datafusion);
        faults.unless(!speaks_other, "/dialect", "`engine: \"spark\"` takes only Spark's dialect.");
        let takes_variables = self.speaks_spark() && self.sql.is_some();
        faults.unless(
            takes_variables || self.variables.is_empty(),
            "/variables",
            "`variables` are for `sql` with `dialect: \"spark\"`.",
        );
        faults.unless(
            self.sample.is_none_or(is_a_share),
            "/sample",
            "`sample` must be a share above 0 and at most 1, such as 0.05.",
        );
        faults.unless(
            self.is_on_spark() || self.sample.is_none(),
            "/sample",
            "`sample` is for jobs with `engine: \"spark\"`.",
        );
        let has_steps_to_skip = self.is_on_spark() && self.sql.is_some();
        faults.unless(
            has_steps_to_skip || self.event_log.is_none(),
            "/event_log",
            "`event_log` is for `sql` with `engine: \"spark\"`.",
        );
        let name_chars = self.name.as_ref().map_or(0, |name| name.chars().count());
        faults.unless(name_chars <= MAX_NAME_CHARS, "/name", &format!("`name` may have {MAX_NAME_CHARS} characters."));

        let mut comparable: Vec<Strategy> = Vec::new();
        if self.sql.is_some() {
            let alone = self.from.is_none() && self.join.is_none() && self.aggregate.is_none();
            faults.unless(
                alone,
                "/sql",
                "`sql` takes the place of `from`, `join` and `aggregate`; give one or the other.",
            );
            comparable = match self.is_on_spark() {
                true => [&self.join_strategies(), &[Strategy::TwoPhase][..], Strategy::TARGETED_ON_SPARK].concat(),
                false => Strategy::FOR_SQL.into(),
            };
            faults.strategy("/strategy", self.strategy.unwrap_or_default(), &comparable);
        } else {
            faults.unless(self.from.is_some(), "/from", "Name a dataset in `from`, or give `sql`.");
            faults.unless(self.join.is_some() || self.aggregate.is_some(), "", "Give `join`, `aggregate` or both.");
            faults.unless(
                self.strategy.is_none(),
                "/strategy",
                "This `strategy` is for `sql`; put it inside `join` or `aggregate`.",
            );
        }
        if let Some(join) = &self.join {
            faults.unless(!join.on.is_empty(), "/join/on", "`on` needs at least one column.");
            faults.strategy("/join/strategy", join.strategy, &self.join_strategies());
            let ruled_out = join.strategy == Strategy::Broadcast && self.broadcast_limit == 0;
            faults.unless(
                !ruled_out,
                "/join/strategy",
                "A `broadcast_limit` of 0 rules broadcast out; raise it, or use grid.",
            );
            faults.step("/join", join.salts, &join.drop_keys, max_salts);
            comparable.extend(self.join_strategies());
        }
        if let Some(aggregate) = &self.aggregate {
            let keyed = !aggregate.group_by.is_empty();
            faults.unless(
                keyed || !aggregate.measures.is_empty(),
                "/aggregate",
                "Give `group_by`, `measures` or both.",
            );
            faults.unless(
                keyed || aggregate.drop_keys.is_none(),
                "/aggregate/drop_keys",
                "`drop_keys` needs `group_by`.",
            );
            faults.strategy(
                "/aggregate/strategy",
                aggregate.strategy,
                if keyed { Strategy::FOR_AGGREGATES } else { Strategy::FOR_SQL },
            );
            faults.step("/aggregate", aggregate.salts, &aggregate.drop_keys, max_salts);
            comparable.extend(
                Strategy::FOR_AGGREGATES.iter().filter(|strategy| !comparable.contains(strategy)).collect::<Vec<_>>(),
            );
        }
        for (index, &strategy) in self.compare.iter().enumerate().take(32) {
            let pointer = format!("/compare/{index}");
            faults.strategy(&pointer, strategy, &comparable);
            faults.unless(
                !self.compare[..index].contains(&strategy),
                &pointer,
                &format!("{strategy} is listed twice."),
            );
        }
        faults.check()
    }
}
