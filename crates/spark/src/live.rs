//! A script on a real Spark. This sets the session up, and answers the planner by running probes.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    skew::report::advice::ProbeCost,
    words::quoted,
};

use super::{
    aqe,
    conf::{self, Conf, Settings},
    declined::{Declinable, StepError, StepResult, catch_declined},
    physical,
    probes::{self, Meter, Probes, Purpose, Reader, Reading},
    session::{SqlSession, at_users_line},
    stats::{InputSql, StatsRequest, StatsSource, StepStats, check_same_columns},
    text::{Draft, Script, StoredView, TableInfo, TableQuery},
    types::Column,
};

const PARALLEL_CALLS: usize = 4;

pub struct LiveSpark<'a> {
    pub session: &'a dyn SqlSession,
    pub partitions: usize,
    meter: Meter<'a>,
    reader: Reader,
    conf: Conf,
    /// The job's settings that win over the script's own.
    overrides: Settings,
    /// The statements before the query, as they were last sent.
    sent_setup: Vec<String>,
    /// How many statements had been sent when `conf` was read.
    conf_is_after: Option<usize>,
    /// The columns of each query without patches, by its text.
    original_columns: HashMap<String, Vec<Column>>,
    /// By the query that selects all of a table.
    tables: HashMap<String, TableInfo>,
    /// By step. However the steps before it are patched, a step gets the same rows.
    stats: HashMap<usize, Declinable<Arc<StepStats>>>,
    screened: HashMap<usize, Arc<StepStats>>,
    /// By step: why it needs no count, or `None` if it does.
    harmless: HashMap<usize, Option<String>>,
    is_replanning: bool,
}

/// How the probes draw their samples.
#[derive(Clone, Copy, Default)]
pub struct Sampling {
    pub seed: u64,
    /// The share of a large table's rows to read, if not all.
    pub share: Option<f64>,
}

/// The values that some settings had before they were changed.
pub struct PreviousSettings(Vec<(String, Option<String>)>);

/// Gives an error in a script's query the user's line. Spark sees the query's first line as its second.
pub fn in_query(draft: Option<&Draft>, error: Error) -> Error {
    let is_syntax_error = error.code == Code::QueryFailed && error.detail.contains("PARSE_SYNTAX_ERROR");
    if let Some(message) = draft.filter(|_| is_syntax_error).and_then(|draft| draft.script.likely_syntax_error()) {
        return Code::QueryFailed.because(format!("{message} [PARSE_SYNTAX_ERROR]"));
    }
    // Spark gets the query inside brackets of ours. The user's own all match.
    let detail =
        error.detail.replace(": missing ')'", "").replace("at or near ')'", "at a `)` or at the end of the query");
    at_users_line(Error { detail, ..error }, |line| {
        draft.map(|draft| draft.script.line_below(draft.current.start(), line.saturating_sub(2)))
    })
}

/// Applies a job's `spark_conf`, and returns a warning for each setting that Spark refuses.
pub async fn apply_spark_conf(session: &dyn SqlSession, spark_conf: &Settings) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (name, value) in spark_conf {
        if let Err(reason) = catch_declined(session.set(name, Some(value)).await)? {
            warnings.push(format!("{} in `spark_conf` was not applied. {reason}", quoted(name)));
        }
    }
    Ok(warnings)
}

/// A table or function that Spark cannot find may be one that the script would have made.
fn with_unrun_statements(script: &Script, error: Error) -> Error {
    let is_missing = error.code == Code::QueryFailed
        && ["NOT_FOUND", "UNRESOLVED_ROUTINE"].iter().any(|sign| error.detail.contains(sign));
    match script.unrun_warning().filter(|_| is_missing) {
        Some(warning) => {
            error.code.because(format!("{} {warning} If the query needs one of them, run that first.", error.detail))
        }
        None => error,
    }
}

impl<'a> LiveSpark<'a> {
    /// Sets the session up for the script's first query. `overrides` win over the script's `SET`s. If there is only one
    /// query, this fails if Spark refuses it.
    pub async fn open(
        session: &'a dyn SqlSession,
        script: &Script,
        overrides: &Settings,
        sampling: Sampling,
    ) -> Result<Self> {
        let mut live = Self {
            session,
            partitions: 0,
            meter: Meter::new(session),
            reader: Reader { sample: sampling.share, seed: sampling.seed, largest_table: 0 },
            conf: Conf::default(),
            overrides: overrides.clone(),
            sent_setup: Vec::new(),
            conf_is_after: None,
            original_columns: HashMap::new(),
            tables: HashMap::new(),
            stats: HashMap::new(),
            screened: HashMap::new(),
            harmless: HashMap::new(),
            is_replanning: false,
        };
        let draft = Draft::new(script).at(script.queries[0]);
        live.set_up(&draft).await.map_err(|error| with_unrun_statements(script, error))?;
        if script.queries.len() == 1 {
            live.columns_of(&draft).await.map_err(|error| with_unrun_statements(script, error))?;
        }
        Ok(live)
    }

    /// Sends the statements before the draft's query, and reads the settings that they leave.
    async fn set_up(&mut self, draft: &Draft<'_>) -> Result<()> {
        self.send_setup(draft).await?;
        if self.conf_is_after.replace(self.sent_setup.len()) == Some(self.sent_setup.len()) {
            return Ok(());
        }
        self.tables.clear();
        self.meter.forget_results();
        self.apply_overrides().await?;
        for (name, _) in conf::KNOWN {
            self.conf.0.extend(self.session.setting(name).await?.map(|value| (name.into(), value)));
        }
        if !self.conf.knows(conf::PARALLELISM) {
            let plan = catch_declined(self.session.explain("SELECT * FROM range(1)").await)?.unwrap_or_default();
            self.conf.0.extend(physical::parallelism(&plan).map(|cores| (conf::PARALLELISM.into(), cores.to_string())));
        }
        self.partitions = self.conf.partitions();
        Ok(())
    }

    /// The columns that the draft's query has without patches.
    pub async fn columns_of(&mut self, draft: &Draft<'_>) -> Result<Vec<Column>> {
        let query = Draft::new(draft.script).at(draft.current).query();
        if !self.original_columns.contains_key(&query) {
            let columns = self.session.columns(&query).await.map_err(|error| in_query(Some(draft), error))?;
            self.original_columns.insert(query.clone(), columns);
        }
        Ok(self.original_columns[&query].clone())
    }

    fn probes<'p>(&'p self, request: StatsRequest<'p>, sides: &'p [Reading]) -> Probes<'p> {
        Probes {
            meter: &self.meter,
            sides,
            types: request.types,
            join: request.join,
            can_be_salted: request.step.can_be_salted(),
            standalone: request.standalone,
            partitions: self.partitions,
            seed: self.reader.seed,
        }
    }

    /// Runs the probes. There are no figures if `purpose` is screening, and the step has no large input.
    async fn probe(&mut self, request: StatsRequest<'_>, purpose: Purpose) -> StepResult<Option<Arc<StepStats>>> {
        self.send_setup(request.draft).await.map_err(StepError::Fatal)?;
        let readings = self.reader.readings(&self.meter, request.sides, purpose, request.step).await?;
        let Some(sides) = &readings else { return Ok(None) };
        let mut stats = self.probes(request, sides).gather().await?;
        for (reading, (side, counts)) in sides.iter().zip(stats.sides.iter_mut().zip(&stats.profile.sides)) {
            if reading.hides_tasks {
                side.scans =
                    aqe::tasks_after_even_shuffle(&self.conf, side.shuffled_bytes(counts.survey.rows() as f64));
                side.key_scans = counts.counts.iter().map(|&rows| side.scans.min(rows as usize).max(1)).collect();
            }
        }
        Ok(Some(Arc::new(stats)))
    }

    pub fn check_partitions(&self, limit: usize, next_step: &str) -> Result<()> {
        if self.partitions <= limit {
            return Ok(());
        }
        let name = self.conf.partitions_name();
        Err(Code::LimitExceeded.because(format!("{name} is {}; the limit is {limit}. {next_step}", self.partitions)))
    }

    /// Makes the session ready to run a draft under some settings.
    pub async fn prepare(&mut self, draft: &Draft<'_>, settings: &Settings) -> Result<PreviousSettings> {
        self.send_setup(draft).await?;
        let mut previous = Vec::new();
        for (name, value) in settings {
            previous.push((name.clone(), self.session.setting(name).await?));
            self.session.set(name, Some(value)).await?;
        }
        Ok(PreviousSettings(previous))
    }

    pub async fn restore(&self, previous: PreviousSettings) -> Result<()> {
        for (name, value) in previous.0 {
            self.session.set(&name, value.as_deref()).await?;
        }
        Ok(())
    }

    /// Sends those of the draft's first statements that the session has not had in this form, such as a patched view.
    async fn send_setup(&mut self, draft: &Draft<'_>) -> Result<()> {
        let statements = draft.setup();
        // A later query's statements may have undone those of this one.
        if (1..self.sent_setup.len()).contains(&statements.len()) {
            self.sent_setup.clear();
        }
        let sends_more = statements.len() > self.sent_setup.len();
        self.sent_setup.resize(statements.len().max(self.sent_setup.len()), String::new());
        for (sent, (start, statement)) in self.sent_setup.iter_mut().zip(statements) {
            if *sent != statement {
                let users_line = |line: usize| Some(draft.script.line_below(start, line.saturating_sub(1)));
                self.session.rows(&statement).await.map_err(|error| at_users_line(error, users_line))?;
                *sent = statement;
            }
        }
        if sends_more { self.apply_overrides().await } else { Ok(()) }
    }

    async fn apply_overrides(&self) -> Result<()> {
        for (name, value) in &self.overrides {
            self.session.set(name, Some(value)).await?;
        }
        Ok(())
    }

    pub fn stats_of(&self, step: usize) -> Option<&StepStats> {
        self.stats.get(&step).map_or(self.screened.get(&step).map(Arc::as_ref), |stats| stats.as_deref().ok())
    }

    /// From now on the script is planned again for other strategies, by the figures that are known already.
    pub fn begin_replanning(&mut self) {
        self.is_replanning = true;
    }
}

#[async_trait]
impl StatsSource for LiveSpark<'_> {
    fn conf(&self) -> &Conf {
        &self.conf
    }

    async fn begin_query(&mut self, draft: &Draft<'_>) -> StepResult<Option<usize>> {
        self.set_up(draft).await.map_err(StepError::Fatal)?;
        match self.columns_of(draft).await {
            Err(error) if error.code == Code::QueryFailed => Err(StepError::Declined(error.detail)),
            outcome => Ok(outcome.map(|_| Some(self.partitions))?),
        }
    }

    async fn stored_view(&mut self, name: &str) -> Result<Option<StoredView>> {
        let rows = catch_declined(self.session.rows(&format!("DESCRIBE EXTENDED {name}")).await)?.unwrap_or_default();
        let field = |name: &str| rows.iter().rfind(|row| row.text(0) == name).map(|row| row.text(1).to_owned());
        Ok(field("View Text")
            .zip(field("View Catalog and Namespace"))
            .map(|(text, namespace)| StoredView { text, namespace }))
    }

    fn probe_cost(&self) -> Option<ProbeCost> {
        Some(self.meter.cost())
    }

    async fn describe_tables(&mut self, _: &Draft<'_>, tables: &[TableQuery]) -> Result<Vec<TableInfo>> {
        let session = self.session;
        let describe = |(query, is_stored): (String, bool)| async move {
            let mut table = TableInfo::from(catch_declined(session.columns(&query).await)?.ok());
            if is_stored && table.columns.is_some() {
                // Some connectors refuse to plan a scan without a filter, and those are no views.
                let plan = catch_declined(session.explain(&query).await)?;
                table.hidden = physical::hidden_work(&plan.unwrap_or_default());
            }
            Ok::<_, Error>((query, table))
        };
        let queries = tables.iter().map(|table| (table.query.clone(), table.is_stored)).unique();
        let unknown = queries.filter(|(query, _)| !self.tables.contains_key(query)).collect_vec();
        let described: Vec<_> =
            futures::stream::iter(unknown).map(describe).buffered(PARALLEL_CALLS).try_collect().await?;
        self.tables.extend(described);
        Ok(tables.iter().map(|table| self.tables[&table.query].clone()).collect())
    }

    /// Spark's analyzer refuses a join condition that is not deterministic, and looks into its subqueries for that.
    async fn is_deterministic(&mut self, draft: &Draft<'_>, query: String) -> Result<bool> {
        self.send_setup(draft).await?;
        let join = format!("SELECT 1 FROM range(1) JOIN range(1) ON EXISTS (SELECT 1 FROM ({query}))");
        let refusal = catch_declined(self.session.columns(&join).await)?.err();
        Ok(!refusal.is_some_and(|reason| reason.contains("NON_DETERMINISTIC")))
    }

    async fn columns(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<Column>> {
        self.send_setup(draft).await.map_err(StepError::Fatal)?;
        Ok(self.session.columns(&query).await?)
    }

    async fn needs_no_count(&mut self, request: StatsRequest<'_>, is_forced: bool) -> StepResult<Option<String>> {
        // The first answer stands, so that the runs that a job compares have the same steps.
        if !self.harmless.contains_key(&request.index) {
            let mut reason = None;
            let is_worth_sparing = request.sides.iter().any(|rows| self.reader.is_costly(rows))
                || self.reader.is_sampling() && request.step.is_left_or_right_join();
            if !is_forced && is_worth_sparing {
                self.send_setup(request.draft).await.map_err(StepError::Fatal)?;
                reason =
                    catch_declined(probes::needs_no_count(&self.meter, &self.reader, request).await)?.ok().flatten();
            }
            self.harmless.insert(request.index, reason);
        }
        Ok(self.harmless[&request.index].clone())
    }

    async fn screen(&mut self, request: StatsRequest<'_>) -> StepResult<Option<Arc<StepStats>>> {
        // A shortcut that Spark refuses is no loss, since the step's own input can still be counted.
        if !self.screened.contains_key(&request.index)
            && let Ok(Some(stats)) = catch_declined(self.probe(request, Purpose::Screening).await)?
        {
            self.screened.insert(request.index, stats);
        }
        Ok(self.screened.get(&request.index).cloned())
    }

    async fn confirms(&mut self, request: StatsRequest<'_>, screened: &StepStats) -> Result<bool> {
        let [rows] = request.sides else { return Ok(false) };
        if self.reader.sample.is_none() || rows.over_shortcut().is_none() {
            return Ok(false);
        }
        self.send_setup(request.draft).await?;
        let survive = async {
            let readings = self.reader.readings(&self.meter, request.sides, Purpose::Counting, request.step).await?;
            self.probes(request, &readings.unwrap_or_default()).hot_rows_survive(screened).await
        };
        Ok(catch_declined(survive.await)?.unwrap_or(false))
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>> {
        if !self.stats.contains_key(&request.index) {
            if let Some(screened) = self.screened.get(&request.index).filter(|_| self.is_replanning) {
                return Ok(screened.clone());
            }
            let mut stats = catch_declined(self.probe(request, Purpose::Counting).await)?;
            if stats.is_err()
                && request.sides.iter().any(|rows| rows.shortcut.is_some() || !rows.later_filters.is_empty())
            {
                let as_written =
                    |rows: &InputSql| InputSql { shortcut: None, later_filters: Vec::new(), ..rows.clone() };
                let sides = &request.sides.iter().map(as_written).collect_vec();
                stats = catch_declined(self.probe(StatsRequest { sides, ..request }, Purpose::Counting).await)?;
            }
            self.stats.insert(request.index, stats.and_then(|stats| stats.ok_or_else(|| "it has no probes.".into())));
        }
        Ok(self.stats[&request.index].clone()?)
    }

    async fn numbers(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<f64>> {
        self.send_setup(draft).await.map_err(StepError::Fatal)?;
        Ok(self.meter.run(query, |_| 0).await?.iter().map(|row| row.number(0)).collect())
    }

    async fn check_patch(&mut self, draft: &Draft<'_>) -> StepResult<()> {
        let analyzed = async {
            self.send_setup(draft).await?;
            self.session.columns(&draft.query()).await
        };
        let columns =
            catch_declined(analyzed.await)?.map_err(|reason| format!("Spark refuses the patch ({reason})"))?;
        check_same_columns(&self.columns_of(draft).await?, &columns)
    }
}
