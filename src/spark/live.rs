//! A script on a real Spark: sets its session up, and answers the planner.

use std::{collections::HashMap, sync::Arc};

use async_trait::async_trait;
use datafusion::arrow::{
    array::AsArray,
    compute::cast,
    datatypes::{DataType, Float64Type},
};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;

use super::{
    conf::{self, Conf, Settings},
    connect::{Session, at_users_line, unless_refused},
    probes::Probes,
    stats::{StatsRequest, StatsSource, StepStats},
    text::{Draft, Names, Outline, Script},
    types::{Column, Type},
};
use crate::error::{Error, Result};

const PARALLEL_CALLS: usize = 4;

pub struct LiveSpark {
    pub session: Arc<Session>,
    pub conf: Conf,
    pub partitions: usize,
    /// Of the script's query.
    pub columns: Vec<Column>,
    seed: u64,
    /// The statements before the query, as the session last got them.
    setup: Vec<String>,
    /// By step. Other patches of the steps before it give it the same rows.
    stats: HashMap<usize, Result<Arc<StepStats>, String>>,
}

/// For an error in a script's query, whose first line Spark sees as its second.
pub fn in_query(script: Option<&Script>, error: Error) -> Error {
    at_users_line(error, |line| script.map(|script| script.line_below(script.query_start(), line.saturating_sub(2))))
}

impl LiveSpark {
    /// Runs the statements before the query, and has Spark check the query. `overrides` go over theirs.
    pub async fn open(session: Arc<Session>, script: &Script, overrides: &Settings, seed: u64) -> Result<Self> {
        let mut live = Self {
            session,
            conf: Conf::default(),
            partitions: 0,
            columns: Vec::new(),
            seed,
            setup: Vec::new(),
            stats: HashMap::new(),
        };
        let draft = Draft::new(script);
        live.set_up(&draft).await?;
        live.apply(overrides).await?;
        for (name, _) in conf::KNOWN {
            live.conf.0.extend(live.session.setting(name).await?.map(|value| (name.into(), value)));
        }
        live.partitions = live.conf.partitions();
        live.columns = live.session.columns(&draft.query()).await.map_err(|error| in_query(Some(script), error))?;
        Ok(live)
    }

    /// Brings the session's views up to date with a draft.
    pub async fn set_up(&mut self, draft: &Draft<'_>) -> Result<()> {
        let statements = draft.setup();
        self.setup.resize(statements.len(), String::new());
        for (sent, (start, statement)) in self.setup.iter_mut().zip(statements).filter(|(sent, (_, own))| *sent != own)
        {
            let outcome = self.session.rows(&statement).await;
            outcome.map_err(|error| {
                at_users_line(error, |line| Some(draft.script.line_below(start, line.saturating_sub(1))))
            })?;
            *sent = statement;
        }
        Ok(())
    }

    /// Changes the session's settings, and gives what they were.
    pub async fn apply(&self, settings: &Settings) -> Result<Vec<(String, Option<String>)>> {
        let mut before = Vec::new();
        for (name, value) in settings {
            before.push((name.clone(), self.session.setting(name).await?));
            self.session.set(name, Some(value.clone())).await?;
        }
        Ok(before)
    }

    pub async fn names<'a>(&self, script: &'a Script, outline: &'a Outline) -> Result<Names<'a>> {
        let wanted = Names::table_queries(script, outline);
        let ask = |query: String| {
            let session = self.session.clone();
            async move { unless_refused(session.columns(&query).await).map(|columns| (query, columns.ok())) }
        };
        let queries = wanted.iter().map(|table| table.query.clone()).unique().collect_vec();
        let table_columns: HashMap<_, _> =
            futures::stream::iter(queries).map(ask).buffered(PARALLEL_CALLS).try_collect().await?;
        Ok(Names::new(script, outline, wanted.iter().map(|table| table_columns[&table.query].clone()).collect()))
    }

    pub fn evidence_of(&self, step: usize) -> Option<&StepStats> {
        self.stats.get(&step)?.as_deref().ok()
    }
}

#[async_trait]
impl StatsSource for LiveSpark {
    async fn types(&mut self, draft: &Draft<'_>, query: String) -> Result<Result<Vec<Type>, String>> {
        self.set_up(draft).await?;
        unless_refused(
            self.session.columns(&query).await.map(|columns| columns.into_iter().map(|column| column.kind).collect()),
        )
    }

    async fn stats(&mut self, request: StatsRequest<'_>) -> Result<Result<Arc<StepStats>, String>> {
        if let Some(known) = self.stats.get(&request.index) {
            return Ok(known.clone());
        }
        self.set_up(request.draft).await?;
        let StatsRequest { sides, types, join, standalone, step, .. } = request;
        let session = &self.session;
        let can_be_salted = step.can_be_salted();
        let partitions = self.partitions;
        let seed = self.seed;
        let probes = Probes { session, sides, types, join, can_be_salted, standalone, partitions, seed };
        let stats = unless_refused(probes.gather().await.map(Arc::new))?;
        self.stats.insert(request.index, stats.clone());
        Ok(stats)
    }

    async fn numbers(&mut self, draft: &Draft<'_>, query: String) -> Result<Result<Vec<f64>, String>> {
        self.set_up(draft).await?;
        let numbers = async {
            let column = cast(self.session.rows(&query).await?.column(0), &DataType::Float64)?;
            Ok(column.as_primitive::<Float64Type>().iter().map(|number| number.unwrap_or(f64::NAN)).collect())
        };
        unless_refused(numbers.await)
    }

    async fn accepts(&mut self, draft: &Draft<'_>) -> Result<Result<(), String>> {
        let analyzed = async {
            self.set_up(draft).await?;
            self.session.columns(&draft.query()).await
        };
        Ok(match unless_refused(analyzed.await)? {
            Ok(columns) if columns == self.columns => Ok(()),
            Ok(_) => Err("the patch would change the name or type of a column".into()),
            Err(why) => Err(format!("Spark refuses the patch ({why})")),
        })
    }
}
