//! One attempt at a job on the user's Spark, in a session of its own.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use unskew_core::{
    error::{Error, Result},
    skew::{
        report::{Strategy, partitions::Run},
        trace::{Phase, TasksDone, Trace},
    },
    words,
};
use unskew_eventlog::report::{MAX_STAGES_LISTED, slow_stages};
use unskew_spark::{
    AdviceRequest, Planned, advise, conf,
    fingerprint::{self, Fingerprint},
    live::{LiveSpark, Sampling, apply_spark_conf, in_query},
    partitions,
    session::{BorrowedSession, SqlSession},
    slow_stages::SlowStage,
    text::Script,
};
use uuid::Uuid;

use super::{
    board::Live,
    spark_spec::{self, Written},
};
use crate::service::{advice, store::files};
use crate::{
    native::engine::{Engine, batches::Width, table::Table},
    service::{Service, store::JobRecord},
    spark_client::connect::{Server, Session, plain_rows},
    spec::JobSpec,
};

/// It follows from the job's record, so a service that has crashed finds the session again.
fn session_id(job: &JobRecord) -> Uuid {
    let id = Uuid::try_parse(job.id.rsplit('_').next().unwrap_or_default()).unwrap_or_default();
    Uuid::from_u128(id.as_u128() ^ u128::from(job.attempts) << 32)
}

pub async fn end_spark_session(server: Option<&Server>, job: &JobRecord) {
    if let Some(server) = server.filter(|_| job.spec.is_on_spark()) {
        server.session(session_id(job)).end().await;
    }
}

struct Attempt<'a> {
    service: &'a Service,
    job: &'a JobRecord,
    live: &'a Live,
    script: &'a Script,
    session: &'a Session,
    spark: LiveSpark<'a>,
}

/// One strategy's way through the steps.
struct Way<'a> {
    planned: Planned<'a>,
    trace: Arc<Trace>,
    progress: Arc<TasksDone>,
    profiling: Duration,
}

impl Service {
    fn spark_server(&self) -> Result<&Server> {
        let cure = "This service has no Spark. Start it with --spark sc://HOST:PORT.";
        self.spark.as_ref().ok_or_else(|| Error::at("/engine", cure))
    }

    /// The stages that lost time in the job's `event_log`, if it names one.
    async fn slow_stages(&self, spec: &JobSpec) -> Result<Option<Vec<SlowStage>>> {
        let Some(id) = &spec.event_log else { return Ok(None) };
        let log = self.store.event_log(id).await?.ok_or_else(|| {
            Error::at("/event_log", format!("There is no event log {}. Upload it first.", words::quoted(id)))
        })?;
        Ok(Some(slow_stages(&self.store.worst_stages(&log.id, MAX_STAGES_LISTED).await?)))
    }

    /// The checks that need no Spark.
    pub(super) async fn check_for_spark(&self, spec: &JobSpec) -> Result<()> {
        self.spark_server()?;
        self.slow_stages(spec).await?;
        spec.sql.iter().try_for_each(|sql| Script::parse(sql, &spec.variables).map(drop))
    }

    pub fn advice_request(&self, spec: &JobSpec, partitions: usize, compared: Option<Strategy>) -> AdviceRequest {
        advice::advice_request(spec, partitions, self.config.limits.max_partitions, compared)
    }

    pub(super) async fn run_on_spark(&self, job: &JobRecord, live: &Live) -> Result<Option<Table>> {
        let session = &self.spark_server()?.open_session(session_id(job));
        if !session.will_be_reused() {
            return self.run_in_session(job, live, session, session).await;
        }
        let borrowed = BorrowedSession::new(session);
        let outcome = self.run_in_session(job, live, session, &borrowed).await;
        if borrowed.restore().await.is_ok() {
            session.mark_unchanged();
        }
        outcome
    }

    /// `changing` is the same session, for the statements that change its settings or views.
    async fn run_in_session(
        &self,
        job: &JobRecord,
        live: &Live,
        session: &Session,
        changing: &dyn SqlSession,
    ) -> Result<Option<Table>> {
        let spec = &job.spec;
        let mut warnings = apply_spark_conf(changing, &spec.spark_conf).await?;
        let overrides = conf::partitions_setting(spec.partitions);
        let written = match &spec.sql {
            Some(sql) => Written { sql: sql.clone(), ..Written::default() },
            None => spark_spec::write(self, spec, session, changing, &overrides).await?,
        };
        warnings.extend(written.warnings);
        let script = &Script::parse(&written.sql, &spec.variables)?;
        let sampling = Sampling { seed: spec.seed.unwrap_or_default(), share: spec.sample };
        let spark = LiveSpark::open(changing, script, &overrides, sampling).await?;
        spark.check_partitions(self.config.limits.max_partitions, "Raise it with --max-partitions.")?;

        let mut attempt = Attempt { service: self, job, live, script, session, spark };
        let mut main = attempt.plan(None, warnings).await?;
        for before in written.before_dropping {
            let mut state = main.trace.state();
            state
                .steps
                .iter_mut()
                .filter(|step| step.keys.name.number == before.name.number)
                .for_each(|step| step.keys.inputs = before.inputs.clone());
        }
        main.planned.add_base_settings(overrides);
        live.state().advice = Some(main.planned.advice(main.trace.warnings()));
        if spec.dry_run { Ok(None) } else { attempt.run_all(main).await }
    }
}

impl<'a> Attempt<'a> {
    async fn plan(&mut self, compared: Option<Strategy>, warnings: Vec<String>) -> Result<Way<'a>> {
        let (start, progress, spec) = (Instant::now(), Arc::new(TasksDone::default()), &self.job.spec);
        let trace = Arc::new(Trace::new(0, progress.clone()));
        warnings.into_iter().for_each(|warning| trace.warn(warning));
        self.live.state().traces.push(trace.clone());
        // A compared run finds its keys counted already.
        trace.expect_probing(if spec.dry_run {
            1.0
        } else if compared.is_none() {
            0.5
        } else {
            0.0
        });
        let request = AdviceRequest {
            slow_stages: self.service.slow_stages(spec).await?,
            ..self.service.advice_request(spec, self.spark.partitions, compared)
        };
        let planned = advise(self.script, &mut self.spark, &request, &trace).await?;
        Ok(Way { planned, trace, progress, profiling: start.elapsed() })
    }

    async fn run_all(&mut self, main: Way<'a>) -> Result<Option<Table>> {
        let spec = &self.job.spec;
        // Fetching rows takes time of its own, so runs that are compared all give only a fingerprint.
        let fetches_at_once = spec.keeps_result() && spec.compare.is_empty();
        let (run, outcome) = self.run(&main, "main".into(), fetches_at_once).await?;
        self.live.state().measured.push(run);
        let expected = match outcome {
            Outcome::Rows(table) => return Ok(Some(table)),
            Outcome::Fingerprint(expected) => expected,
        };
        self.spark.begin_replanning();
        let mut unpatched = None;
        for &strategy in &spec.compare {
            let compared = async {
                let way = self.plan(Some(strategy), Vec::new()).await?;
                let (run, outcome) = self.run(&way, strategy.to_string(), false).await?;
                let same_result = matches!(outcome, Outcome::Fingerprint(own) if own.matches(&expected));
                if strategy == Strategy::None && !same_result {
                    unpatched = Some(way);
                }
                Ok(Run { same_result, ..run })
            };
            let compared = compared.await;
            self.live.add_compared(strategy, compared);
        }
        self.live.add_proof_to_advice(&self.script.written);
        if !spec.keeps_result() {
            return Ok(None);
        }
        // If the fix gave other rows, the result is that of the user's own text.
        let trusted = unpatched.as_ref().unwrap_or(&main);
        let Outcome::Rows(table) = self.execute(trusted, "unskew-result", true).await? else { return Ok(None) };
        Ok(Some(table))
    }

    async fn run(&mut self, way: &Way<'a>, name: String, fetches: bool) -> Result<(Run, Outcome)> {
        way.trace.set_phase(Phase::Executing);
        way.trace
            .set_activity(format!("Running the query {}", if name == "none" { "as written" } else { "as advised" }));
        let (tag, start) = (format!("unskew-{}-{}-{name}", self.job.id, self.job.attempts), Instant::now());
        let outcome = self.execute(way, &tag, fetches).await?;
        let mut run = Run { rows: Some(outcome.rows()), ..Run::new(name, start.elapsed(), way.profiling) };
        let mut stages = None;
        if let Some(ui) = &self.service.spark_ui {
            let warn = |why: &String| {
                way.trace.warn(format!("Spark's UI (--spark-ui) gave no tasks, so partitions are counted: {why}."))
            };
            stages = ui.stages(&tag).await.inspect_err(warn).ok();
        }
        partitions::fill(&mut run, self.session, &way.planned.steps, stages, self.spark.partitions).await?;
        Ok((run, outcome))
    }

    /// Fetches the rows of the script's last query, or else takes the fingerprints of all its queries.
    async fn execute(&mut self, way: &Way<'a>, tag: &str, fetches: bool) -> Result<Outcome> {
        let drafts = if fetches { vec![way.planned.draft.clone()] } else { way.planned.drafts() };
        let progress = |share: f64| way.progress.set(share);
        let mut fingerprint = Fingerprint::default();
        let mut table = None;
        for draft in &drafts {
            let previous = self.spark.prepare(draft, &way.planned.settings).await?;
            let outcome = if fetches {
                self.fetch(&draft.query(), tag, &progress).await.map(|rows| table = Some(rows))
            } else {
                let query = fingerprint::query(draft, &self.spark.columns_of(draft).await?);
                self.session.execute(&query, tag).all(&progress).await.map(|batch| fingerprint.add(plain_rows(&batch)))
            };
            self.spark.restore(previous).await?;
            outcome.map_err(|error| in_query((!way.planned.is_patched()).then_some(draft), error))?;
        }
        Ok(table.map_or(Outcome::Fingerprint(fingerprint), Outcome::Rows))
    }

    async fn fetch(&self, query: &str, tag: &str, progress: &(dyn Fn(f64) + Sync)) -> Result<Table> {
        let mut rows = self.session.execute(query, tag);
        let (files, scratch) = (&self.service.files, self.service.files.scratch()?);
        let engine = Engine::new(self.service.job_resources(&scratch), 1, Width::default())?;
        let mut writer = engine.foreign_writer(files.result(&self.job.id));
        while let Some(batch) = rows.next(progress).await? {
            writer.write(batch).await?;
        }
        let table = writer.finish().await?;
        files::sync_table(&table).await.map(|()| table)
    }
}

enum Outcome {
    Rows(Table),
    Fingerprint(Fingerprint),
}

impl Outcome {
    fn rows(&self) -> u64 {
        match self {
            Self::Rows(table) => table.rows,
            Self::Fingerprint(fingerprint) => fingerprint.row_count(),
        }
    }
}
