//! One attempt at a job on the user's Spark, in a session of its own.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use datafusion::arrow::{
    array::{AsArray, RecordBatch},
    datatypes::Int64Type,
};
use uuid::Uuid;

use super::{
    board::Live,
    spark_spec::{self, Written},
};
use crate::{
    error::{Code, Error, Result},
    native::engine::{Engine, batches::Width, table::Table},
    service::{Service, store::JobRecord},
    skew::{
        StepLimits,
        report::{Strategy, partitions::Run},
        trace::{Phase, ProgressSource, Trace},
    },
    spark::{
        conf::{self, Settings},
        connect::{Server, unless_refused},
        fingerprint,
        live::{LiveSpark, in_query},
        partitions,
        planner::{Planned, Planner},
        text::{Names, Outline, Script, Step, find_steps},
    },
    spec::JobSpec,
    words::quoted,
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

#[derive(Default)]
pub struct TasksDone(AtomicU64);

impl ProgressSource for TasksDone {
    fn rows_through(&self, _: usize) -> u64 {
        0
    }

    fn tasks_done(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }
}

struct Attempt<'a> {
    service: &'a Service,
    job: &'a JobRecord,
    live: &'a Live,
    names: &'a Names<'a>,
    steps: &'a [Step],
    spark: LiveSpark,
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

    /// The checks that need no Spark.
    pub(super) fn check_for_spark(&self, spec: &JobSpec) -> Result<()> {
        self.spark_server()?;
        spec.sql.iter().try_for_each(|sql| Script::parse(sql, &spec.variables).map(drop))
    }

    pub fn terms_on_spark(&self, spec: &JobSpec, partitions: usize) -> StepLimits {
        let (max_partitions, broadcast_limit) = (self.config.limits.max_partitions, spec.broadcast_limit);
        StepLimits { partitions, max_partitions, salts: None, broadcast_limit, memory: u64::MAX }
    }

    pub(super) async fn run_on_spark(&self, job: &JobRecord, live: &Live) -> Result<Option<Table>> {
        let (spec, session) = (&job.spec, self.spark_server()?.session(session_id(job)));
        let mut warnings = Vec::new();
        for (name, value) in &spec.spark_conf {
            if let Err(why) = unless_refused(session.set(name, Some(value.clone())).await)? {
                warnings.push(format!("{} in `spark_conf` was not applied. {why}", quoted(name)));
            }
        }
        let overrides = Settings::from_iter(spec.partitions.map(|count| (conf::PARTITIONS.into(), count.to_string())));
        let written = match &spec.sql {
            Some(sql) => Written { sql: sql.clone(), ..Written::default() },
            None => spark_spec::write(self, spec, &session, &overrides).await?,
        };
        let script = Script::parse(&written.sql, &spec.variables)?;
        let spark = LiveSpark::open(session, &script, &overrides, spec.seed.unwrap_or_default()).await?;
        if spark.partitions > self.config.limits.max_partitions {
            let (name, limit) = (conf::PARTITIONS, self.config.limits.max_partitions);
            return Err(Code::LimitExceeded
                .because(format!("{name} is {}; the limit is {limit} (--max-partitions).", spark.partitions)));
        }
        let outline = Outline::of(&script);
        let names = spark.names(&script, &outline).await?;
        let (steps, unchecked) = find_steps(&names);
        warnings.extend(
            unchecked.into_iter().map(|(token, what)| format!("Not checked, at line {}: {what}.", script.line(token))),
        );
        warnings.extend(written.warnings);

        let mut attempt = Attempt { service: self, job, live, names: &names, steps: &steps, spark };
        let mut main = attempt.plan(None, warnings).await?;
        for before in written.before_dropping {
            let mut state = main.trace.state();
            state
                .steps
                .iter_mut()
                .filter(|step| step.keys.name.number == before.name.number)
                .for_each(|step| step.keys.inputs = before.inputs.clone());
        }
        main.planned.settings = overrides.into_iter().chain(main.planned.settings).collect();
        live.state().advice = Some(main.planned.advice(main.trace.warnings()));
        if spec.dry_run { Ok(None) } else { attempt.run_all(main).await }
    }
}

impl<'a> Attempt<'a> {
    async fn plan(&mut self, compared: Option<Strategy>, warnings: Vec<String>) -> Result<Way<'a>> {
        let (start, progress, spec) = (Instant::now(), Arc::new(TasksDone::default()), &self.job.spec);
        let trace = Arc::new(Trace::new(self.steps.len(), progress.clone()));
        warnings.into_iter().for_each(|warning| trace.warn(warning));
        self.live.state().traces.push(trace.clone());
        let ([join, aggregate], terms) =
            (spec.strategy_requests(compared), self.service.terms_on_spark(spec, self.spark.partitions));
        let (names, steps, conf) = (self.names, self.steps, self.spark.conf.clone());
        let planner =
            Planner { names, steps, conf, terms, join, aggregate, combine: spec.combines(), trace: trace.clone() };
        let planned = planner.plan(&mut self.spark).await?;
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
        for &strategy in &spec.compare {
            let compared = async {
                let way = self.plan(Some(strategy), Vec::new()).await?;
                let (run, outcome) = self.run(&way, strategy.to_string(), false).await?;
                Ok(Run { same_result: matches!(outcome, Outcome::Fingerprint(own) if own == expected), ..run })
            };
            let compared = compared.await;
            self.live.add_compared(strategy, compared);
        }
        if !spec.keeps_result() {
            return Ok(None);
        }
        let Outcome::Rows(table) = self.execute(&main, "unskew-result", true).await? else { return Ok(None) };
        Ok(Some(table))
    }

    async fn run(&mut self, way: &Way<'a>, name: String, fetches: bool) -> Result<(Run, Outcome)> {
        way.trace.set_phase(Phase::Executing);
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
        partitions::fill(&mut run, &self.spark.session, &way.planned.steps, stages, self.spark.partitions).await?;
        Ok((run, outcome))
    }

    async fn execute(&mut self, way: &Way<'a>, tag: &str, fetches: bool) -> Result<Outcome> {
        let draft = &way.planned.draft;
        self.spark.set_up(draft).await?;
        let before = self.spark.apply(&way.planned.settings).await?;
        let progress = |share: f64| way.progress.0.store(share.to_bits(), Relaxed);
        let outcome = if fetches {
            let mut rows = self.spark.session.execute(&draft.query(), tag);
            let (files, scratch) = (&self.service.files, self.service.files.scratch()?);
            let engine = Engine::new(self.service.job_resources(&scratch), 1, Width::default())?;
            let mut writer = engine.foreign_writer(files.result(&self.job.id));
            async {
                while let Some(batch) = rows.next(&progress).await? {
                    writer.write(batch).await?;
                }
                let table = writer.finish().await?;
                files.sync(&table).await.map(|()| Outcome::Rows(table))
            }
            .await
        } else {
            let execution = self.spark.session.execute(&fingerprint::query(draft, &self.spark.columns), tag);
            execution.all(&progress).await.map(Outcome::Fingerprint)
        };
        // A patch moves the lines below it.
        let is_patched = way.planned.steps.iter().any(|step| step.fix.edits());
        let outcome = outcome.map_err(|error| in_query((!is_patched).then_some(draft.script), error));
        for (name, value) in before {
            self.spark.session.set(&name, value).await?;
        }
        outcome
    }
}

enum Outcome {
    Rows(Table),
    Fingerprint(RecordBatch),
}

impl Outcome {
    fn rows(&self) -> u64 {
        match self {
            Self::Rows(table) => table.rows,
            Self::Fingerprint(sums) => sums.column(0).as_primitive::<Int64Type>().values().iter().sum::<i64>() as u64,
        }
    }
}
