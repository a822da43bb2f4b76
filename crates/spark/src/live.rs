//! A script on a real Spark. This sets the session up, and answers the planner by running probes.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use unskew_core::{
    error::{Code, Error, Result},
    words::quoted,
};

use super::{
    conf::{self, Conf, Settings},
    declined::{Declinable, StepError, StepResult, catch_declined},
    physical,
    probes::Probes,
    session::{SqlSession, at_users_line},
    stats::{StatsRequest, StatsSource, StepStats, check_same_columns},
    text::{Draft, Script, TableInfo, TableQuery},
    types::{Column, Type},
};

const PARALLEL_CALLS: usize = 4;

pub struct LiveSpark<'a> {
    pub session: &'a dyn SqlSession,
    pub partitions: usize,
    /// The columns of the script's query.
    pub columns: Vec<Column>,
    conf: Conf,
    seed: u64,
    /// The statements before the query, as they were last sent.
    sent_setup: Vec<String>,
    /// By the query that selects all of a table.
    tables: HashMap<String, TableInfo>,
    /// By step. However the steps before it are patched, a step gets the same rows.
    stats: HashMap<usize, Declinable<Arc<StepStats>>>,
}

/// The values that some settings had before they were changed.
pub struct PreviousSettings(Vec<(String, Option<String>)>);

/// Gives an error in a script's query the user's line. Spark sees the query's first line as its second.
pub fn in_query(script: Option<&Script>, error: Error) -> Error {
    at_users_line(error, |line| script.map(|script| script.line_below(script.query_start(), line.saturating_sub(2))))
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

impl<'a> LiveSpark<'a> {
    /// Runs the statements before the query, and has Spark analyze the query. `overrides` win over the script's `SET`s.
    pub async fn open(session: &'a dyn SqlSession, script: &Script, overrides: &Settings, seed: u64) -> Result<Self> {
        let mut live = Self {
            session,
            partitions: 0,
            columns: Vec::new(),
            conf: Conf::default(),
            seed,
            sent_setup: Vec::new(),
            tables: HashMap::new(),
            stats: HashMap::new(),
        };
        let draft = Draft::new(script);
        live.prepare(&draft, overrides).await?;
        for (name, _) in conf::KNOWN {
            live.conf.0.extend(session.setting(name).await?.map(|value| (name.into(), value)));
        }
        if !live.conf.knows(conf::PARALLELISM) {
            let plan = catch_declined(session.explain("SELECT * FROM range(1)").await)?.unwrap_or_default();
            live.conf.0.extend(physical::parallelism(&plan).map(|cores| (conf::PARALLELISM.into(), cores.to_string())));
        }
        live.partitions = live.conf.partitions();
        live.columns = session.columns(&draft.query()).await.map_err(|error| in_query(Some(script), error))?;
        Ok(live)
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
        self.sent_setup.resize(statements.len(), String::new());
        for (sent, (start, statement)) in self.sent_setup.iter_mut().zip(statements) {
            if *sent != statement {
                let users_line = |line: usize| Some(draft.script.line_below(start, line.saturating_sub(1)));
                self.session.rows(&statement).await.map_err(|error| at_users_line(error, users_line))?;
                *sent = statement;
            }
        }
        Ok(())
    }

    pub fn stats_of(&self, step: usize) -> Option<&StepStats> {
        self.stats.get(&step)?.as_deref().ok()
    }
}

#[async_trait]
impl StatsSource for LiveSpark<'_> {
    fn conf(&self) -> &Conf {
        &self.conf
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

    async fn types(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<Type>> {
        self.send_setup(draft).await.map_err(StepError::Fatal)?;
        Ok(self.session.columns(&query).await?.into_iter().map(|column| column.kind).collect())
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> StepResult<Arc<StepStats>> {
        if let Some(known) = self.stats.get(&request.index) {
            return Ok(known.clone()?);
        }
        self.send_setup(request.draft).await.map_err(StepError::Fatal)?;
        let probes = Probes {
            session: self.session,
            sides: request.sides,
            types: request.types,
            join: request.join,
            can_be_salted: request.step.can_be_salted(),
            standalone: request.standalone,
            partitions: self.partitions,
            seed: self.seed,
        };
        let stats = catch_declined(probes.gather().await.map(Arc::new))?;
        self.stats.insert(request.index, stats.clone());
        Ok(stats?)
    }

    async fn numbers(&mut self, draft: &Draft<'_>, query: String) -> StepResult<Vec<f64>> {
        self.send_setup(draft).await.map_err(StepError::Fatal)?;
        Ok(self.session.rows(&query).await?.iter().map(|row| row.number(0)).collect())
    }

    async fn check_patch(&mut self, draft: &Draft<'_>) -> StepResult<()> {
        let analyzed = async {
            self.send_setup(draft).await?;
            self.session.columns(&draft.query()).await
        };
        let columns =
            catch_declined(analyzed.await)?.map_err(|reason| format!("Spark refuses the patch ({reason})"))?;
        check_same_columns(&self.columns, &columns)
    }
}
