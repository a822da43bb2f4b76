//! What the planner needs to know about a step, and the trait through which it asks.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use async_trait::async_trait;
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{Side, join::Kind, profile::Profile, report::advice::ProbeCost},
};

use super::{
    conf::{self, Conf},
    declined::StepResult,
    text::{Draft, Step, StoredView, TableInfo, TableQuery},
    types::{Column, Type},
};

/// A shuffled row's bytes over its bytes in memory, where nothing more is known about its values.
pub const COMPRESSION: f64 = 0.5;
/// Text or a nested value that has not been measured.
const USUAL_VALUE_BYTES: f64 = 24.0;
const KEYS_INSPECTED: usize = 20;
pub const ROWS_INSPECTED: usize = 40_000;

/// The rows that reach one side of a step, as SQL.
#[derive(Clone, Debug, Default)]
pub struct InputSql {
    pub title: String,
    /// The keys as the user wrote them.
    pub labels: Vec<String>,
    pub hints: Vec<String>,
    pub from: String,
    pub filters: Vec<String>,
    pub keys: Vec<String>,
    /// Each key's type, where its text tells it.
    pub key_types: Vec<Option<Type>>,
    /// Whether a key has been cast to the type in which Spark compares it with the other side's.
    pub has_cast_key: bool,
    /// Whether evaluating a key might fail on a row that the filters remove.
    pub has_failing_key: bool,
    /// The other columns that the query reads.
    pub other_columns: Vec<(String, Type)>,
    /// Those of them that are the same whenever a task is run again.
    pub deterministic_columns: Vec<String>,
    /// Filters of later selects that Spark applies here already. Probes use them, and patches do not.
    pub later_filters: Vec<String>,
    /// Whether computing these rows takes a shuffle.
    pub has_shuffle: bool,
    pub shortcut: Option<Shortcut>,
}

/// The table that an input's rows come from, without the joins, windows and dedups between. It has all of those rows,
/// and may have more.
#[derive(Clone, Debug)]
pub struct Shortcut {
    pub title: String,
    /// A subquery that needs no CTE around it, and has the alias and the column names that the step knows.
    pub from: String,
    /// Those of the input's other columns that it has, as the step names them.
    pub columns: Vec<String>,
    pub has_keys: bool,
    /// The columns to sample the input by, so that Spark drops the other rows as it reads the table.
    pub sampled_by: Vec<String>,
    /// A query for the table's rows, and one for the bytes of its widest row. They are the same for all steps that it
    /// feeds, so each runs once.
    pub size_query: String,
    pub width_query: Option<String>,
    pub skips_anything: bool,
    pub skips_a_shuffle: bool,
    /// What it skips removes at most about this share of the rows.
    pub dropped_share: f64,
    /// The keys, the `FROM` and the filters in the table's own names, if a patch may read them.
    pub for_patches: Option<(Vec<String>, String)>,
}

pub fn hinted(hints: &[String]) -> String {
    if hints.is_empty() { "SELECT".into() } else { format!("SELECT /*+ {} */", hints.join(", ")) }
}

pub fn where_all(filters: &[String]) -> String {
    match filters {
        [] => String::new(),
        [only] => format!(" WHERE {only}"),
        _ => format!(" WHERE {}", filters.iter().map(|filter| format!("({filter})")).join(" AND ")),
    }
}

/// The SQL for the bytes of those among some values whose size varies, if there are any.
pub fn varying_bytes<'a>(values: impl Iterator<Item = (&'a String, &'a Type)>) -> Option<String> {
    let size = |(sql, kind): (&String, &Type)| match kind {
        // Casting a list to text takes many times as long as reading it.
        Type::Array(item) if **item == Type::String => {
            format!("coalesce(octet_length(concat_ws('', {sql})) + 8 * size({sql}), 0)")
        }
        Type::Array(item) if !item.varies_in_size() => format!("8 * coalesce(array_size({sql}), 0)"),
        _ => format!("coalesce(octet_length(CAST({sql} AS STRING)), 0)"),
    };
    let sizes = values.filter(|(_, kind)| kind.varies_in_size()).map(size).join(" + ");
    (!sizes.is_empty()).then(|| format!("0L + {sizes}"))
}

impl InputSql {
    /// A test of the keys that is evaluated only on the rows that pass the filters, if it might fail on others.
    pub fn guarded(&self, test: String) -> String {
        if !self.has_failing_key || self.filters.is_empty() {
            return test;
        }
        format!("IF({}, {test}, false)", self.filters.iter().map(|filter| format!("({filter})")).format(" AND "))
    }

    pub fn select(&self, items: &str, filter: Option<String>) -> String {
        let filters = self.filters.iter().cloned().chain(filter.map(|test| self.guarded(test))).collect_vec();
        format!("{} {items} FROM {}{}", hinted(&self.hints), self.from, where_all(&filters))
    }

    /// These rows as a probe reads them.
    pub fn probed(&self) -> Self {
        Self { filters: [&self.filters[..], &self.later_filters].concat(), later_filters: Vec::new(), ..self.clone() }
    }

    /// The same keys over the shortcut, if that has them.
    pub fn over_shortcut(&self) -> Option<Self> {
        let shortcut = self.shortcut.as_ref().filter(|shortcut| shortcut.has_keys)?;
        let has = |sql: &String| shortcut.columns.contains(sql);
        Some(Self {
            hints: Vec::new(),
            from: shortcut.from.clone(),
            filters: Vec::new(),
            later_filters: Vec::new(),
            other_columns: self.other_columns.iter().filter(|(sql, _)| has(sql)).cloned().collect(),
            deterministic_columns: self.deterministic_columns.iter().filter(|sql| has(sql)).cloned().collect(),
            has_shuffle: false,
            ..self.clone()
        })
    }

    /// The bytes of its values of varying size, if it has any.
    pub fn varying_bytes(&self, key_types: &[Type]) -> Option<String> {
        let all = self.keys.iter().zip(key_types).chain(self.other_columns.iter().map(|(sql, kind)| (sql, kind)));
        varying_bytes(all)
    }

    /// A function of the row alone, so that a retried task routes each row as before.
    pub fn salt(&self, salts: usize) -> String {
        let columns = if self.deterministic_columns.is_empty() { &self.keys } else { &self.deterministic_columns };
        format!("pmod(hash({}), {salts})", columns.join(", "))
    }

    /// In Spark's memory, given the mean bytes of its values of varying size, if those are measured.
    pub fn row_bytes(&self, varying: Option<f64>) -> f64 {
        let kinds = self.other_columns.iter().map(|(_, kind)| kind).chain(self.key_types.iter().flatten());
        let guess = kinds.filter(|kind| kind.varies_in_size()).count() as f64 * USUAL_VALUE_BYTES;
        8.0 * (1 + self.keys.len() + self.other_columns.len()) as f64 + varying.unwrap_or(guess)
    }
}

/// How far a hot key's rows differ in the columns that a salt is made of.
#[derive(Clone, Copy, Debug)]
pub struct SaltSpread {
    /// The share of its rows that are alike.
    pub duplicate_share: f64,
    /// Its different rows, if they are few.
    pub few: Option<usize>,
}

impl SaltSpread {
    /// From the hashes of those columns, for some of its rows.
    pub fn of(salts: &[impl Eq + Hash]) -> Self {
        let repeats = salts.iter().counts();
        let duplicate_share = (repeats.values().max().unwrap_or(&1) - 1) as f64 / salts.len() as f64;
        Self { duplicate_share, few: (repeats.len() * 8 < salts.len()).then_some(repeats.len()) }
    }
}

/// The hottest keys, whose rows are looked at for their [`SaltSpread`].
pub fn keys_to_inspect(profile: &Profile) -> Vec<usize> {
    let load = |key: usize| profile.sides.iter().map(|side| side.counts[key].max(1) as f64).product::<f64>();
    let share = profile.sides.iter().map(|side| side.survey.rows()).sum::<u64>() as f64 / profile.partitions as f64;
    let hot = (0..profile.keys.len()).filter(|&key| load(key) > (share / 2.0).max(200.0));
    hot.sorted_by(|a, b| load(*b).total_cmp(&load(*a))).take(KEYS_INSPECTED).collect()
}

#[derive(Clone, Debug, Default)]
pub struct SideStats {
    /// The number of tasks that produce its rows.
    pub scans: usize,
    /// For each known key, how many of those tasks have it.
    pub key_scans: Vec<usize>,
    pub row_bytes: f64,
    /// The compressed size of a hot key's row, if its values have been looked at.
    pub hot_row_shuffled_bytes: Option<f64>,
    /// By a key's position in the profile. The rows of other keys are assumed to differ.
    pub salt_spread: HashMap<usize, SaltSpread>,
    /// A column that alone tells the hot keys' rows apart, and so is enough for a salt.
    pub unique_column: Option<String>,
    /// The share of its rows that was counted, if the counts are scaled up from a sample.
    pub sampled_share: Option<f64>,
    /// What its figures are estimated from, unless they are exact. It follows the words "estimated from".
    pub estimated_from: Option<String>,
}

impl SideStats {
    /// For when there is no Spark to ask. The files are assumed to be split as the settings say, and each split to have
    /// every known key.
    pub fn assumed(rows: u64, row_bytes: f64, known_keys: usize, conf: &Conf) -> Self {
        let facts = Self { row_bytes, ..Self::default() };
        let scans =
            ((facts.shuffled_bytes(rows as f64) / conf.amount(conf::SCAN_BYTES).max(1.0)).ceil() as usize).max(1);
        Self { scans, key_scans: vec![scans; known_keys], ..facts }
    }

    pub fn shuffled_bytes(&self, rows: f64) -> f64 {
        rows * self.row_bytes * COMPRESSION
    }
}

pub struct StepStats {
    pub profile: Profile,
    /// Spark's hash of each known key.
    pub hashes: Vec<i32>,
    pub sides: Vec<SideStats>,
    /// Whether Spark has planned the step, so that the next two fields are known.
    pub has_plan: bool,
    /// The side that Spark plans to broadcast.
    pub broadcast: Option<Side>,
    /// Whether a side comes partitioned by the key already, and so has no shuffle to split.
    pub has_unshuffled_side: bool,
}

impl StepStats {
    /// A sentence on what the figures are estimated from, unless they are exact.
    pub fn estimate_note(&self) -> Option<String> {
        let sources = self.sides.iter().filter_map(|side| side.estimated_from.as_ref()).unique().join(", and from ");
        (!sources.is_empty()).then(|| format!("The figures are estimated from {sources}."))
    }
}

/// A step, with keys that are all of known types.
#[derive(Clone, Copy)]
pub struct StatsRequest<'a> {
    /// The step's position among the script's steps.
    pub index: usize,
    pub step: &'a Step,
    /// The CTE or view that the step's select is the body of.
    pub cte_name: Option<&'a str>,
    pub draft: &'a Draft<'a>,
    pub sides: &'a [InputSql],
    pub types: &'a [Type],
    /// For a join: its kind, and for each key whether nulls match.
    pub join: Option<(Kind, &'a [bool])>,
    /// Makes a query over the step's tables stand alone.
    pub standalone: &'a (dyn Fn(String) -> String + Sync),
}

/// Tells the planner about a script's tables and keys.
#[async_trait]
pub trait StatsSource: Send {
    /// The settings of the Spark that the advice is for.
    fn conf(&self) -> &Conf;

    /// Steps that a source does not cover are left out without a warning.
    fn covers(&self, _step: &Step) -> bool {
        true
    }

    /// Gets ready for the draft's current query. This declines a query that Spark cannot analyze. It gives the number
    /// of shuffle partitions, if that is the source's to say.
    async fn begin_query(&mut self, _draft: &Draft<'_>) -> StepResult<Option<usize>> {
        Ok(None)
    }

    /// The text of a stored view. It is `None` for one that has no text, such as that of a DataFrame.
    async fn stored_view(&mut self, _name: &str) -> Result<Option<StoredView>> {
        Ok(None)
    }

    /// What the probes have cost so far.
    fn probe_cost(&self) -> Option<ProbeCost> {
        None
    }

    async fn describe_tables(&mut self, draft: &Draft<'_>, tables: &[TableQuery]) -> Result<Vec<TableInfo>>;

    /// Whether nothing in a query depends on chance, including its user-defined functions and stored views. A source
    /// that has neither of those leaves the question to the query's text.
    async fn is_deterministic(&mut self, _draft: &Draft<'_>, _query: String) -> Result<bool> {
        Ok(true)
    }

    async fn columns(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<Column>>;

    /// Why a step cannot be skewed whatever its keys are, if that is so and counting them would repeat much of the job.
    async fn needs_no_count(&mut self, _request: StatsRequest<'_>, _is_forced: bool) -> StepResult<Option<String>> {
        Ok(None)
    }

    /// Estimates that cost far less than [`Self::stats`], if there are any. They may overstate a key, but never miss one.
    async fn screen(&mut self, _request: StatsRequest<'_>) -> StepResult<Option<Arc<StepStats>>> {
        Ok(None)
    }

    /// Whether a cheap look shows that the hot keys of a screening do reach the step, so that it needs no count.
    async fn confirms(&mut self, _request: StatsRequest<'_>, _screened: &StepStats) -> Result<bool> {
        Ok(false)
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>>;

    /// The values in the one column of a query, with NaN for null.
    async fn numbers(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<f64>>;

    /// Declines a patched script that does not compile, or whose result has other columns than the original.
    async fn check_patch(&mut self, draft: &Draft<'_>) -> StepResult<()>;
}

/// The part of [`StatsSource::check_patch`] that all sources share.
pub fn check_same_columns(original: &[Column], patched: &[Column]) -> StepResult<()> {
    if original == patched { Ok(()) } else { Err("the patch would change the name or type of a column".into()) }
}
