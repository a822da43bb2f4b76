//! Plans submitted SQL in a process of its own, which can be killed.
//!
//! Neither the parser nor the optimizer can be interrupted, and a short query can keep either busy
//! for hours or fill the memory. One that has passed here is safe to plan again in the service.
//!
//! The two processes take turns, with a line of JSON each:
//!
//! ```text
//! the spec  →  the tables that it names  →  those datasets  →  the warnings
//! ```
//!
//! A process that has planned a query and stayed small is kept for the next, which spares its start.

use std::{
    io::{self, BufRead, Write},
    process::{self, Stdio},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
};
use unskew_core::{
    error::{Error, Result},
    words,
};
use unskew_spark::{conf::Conf, text::Script};

use super::{Input, spark, sql};
use crate::{allocator, spec::JobSpec};

pub const SUBCOMMAND: &str = "plan-sql";
const OUT_OF_MEMORY: i32 = 3;
const MAX_IDLE_BYTES: u64 = 128 << 20;
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub struct Limits {
    pub time: Duration,
    pub memory: u64,
}

/// What a query needs before it can be planned.
#[derive(Serialize, Deserialize)]
pub struct Needs {
    /// Each with whether a CTE has its name too.
    pub tables: Vec<(String, bool)>,
    pub partitions: Option<usize>,
}

/// The service's end. Dropping it kills the process.
pub struct Trial {
    child: Child,
    questions: ChildStdin,
    answers: BufReader<ChildStdout>,
    limits: Limits,
    deadline: tokio::time::Instant,
}

/// Processes that wait for a query.
#[derive(Default)]
pub struct Idle(Mutex<Vec<Trial>>);

impl Idle {
    fn trials(&self) -> MutexGuard<'_, Vec<Trial>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(&self, limits: Limits) -> Result<Trial> {
        let alive =
            self.trials().pop().and_then(|mut trial| matches!(trial.child.try_wait(), Ok(None)).then_some(trial));
        let deadline = tokio::time::Instant::now() + limits.time;
        alive.map_or_else(|| Trial::start(limits), |trial| Ok(Trial { deadline, ..trial }))
    }
}

impl Trial {
    fn start(limits: Limits) -> Result<Self> {
        // An upgrade may have put another file at the path that this one was started from.
        let program = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
        let mut child = Command::new(program)
            .arg0("unskew")
            .args([SUBCOMMAND, &limits.memory.to_string()])
            .env_clear()
            // Ctrl-C in a terminal is for the service.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take().map(BufReader::new));
        let (questions, answers) = pipes.ok_or_else(|| io::Error::other("the planner has no pipes"))?;
        Ok(Self { child, questions, answers, limits, deadline: tokio::time::Instant::now() + limits.time })
    }

    pub async fn needs(&mut self, spec: &JobSpec) -> Result<Needs> {
        self.ask(spec).await
    }

    /// Plans the query over these datasets, and gives its warnings.
    pub async fn plan(mut self, inputs: &[Input], idle: &Idle) -> Result<Vec<String>> {
        let (warnings, is_small): (_, bool) = self.ask(&inputs).await?;
        idle.trials().extend(is_small.then_some(self));
        Ok(warnings)
    }

    async fn ask<Answer: DeserializeOwned>(&mut self, question: &impl Serialize) -> Result<Answer> {
        let (question, mut answer) = (serde_json::to_string(question)? + "\n", String::new());
        let exchange = async {
            self.questions.write_all(question.as_bytes()).await?;
            self.answers.read_line(&mut answer).await
        };
        let cause = match tokio::time::timeout_at(self.deadline, exchange).await {
            Ok(_) if answer.ends_with('\n') => return serde_json::from_str(&answer)?,
            Err(_) => format!(
                "takes more than {} to plan, which is the limit (--planning-timeout)",
                humantime::format_duration(self.limits.time)
            ),
            Ok(_) if self.child.wait().await?.code() == Some(OUT_OF_MEMORY) => {
                format!(
                    "takes more than {} to plan, which is the limit under this --memory-limit",
                    words::size(self.limits.memory)
                )
            }
            Ok(_) => {
                "is beyond the planner's limits: it nests too deep, or holds a constant that cannot be computed".into()
            }
        };
        Err(Error::at("/sql", format!("The query {cause}.")))
    }
}

/// The other end. It runs on a thread with a deep stack, and ends when the service hangs up.
pub fn answer(memory: u64) -> anyhow::Result<()> {
    let (sender, questions) = mpsc::channel();
    thread::spawn(move || {
        let _ = io::stdin().lock().lines().map_while(io::Result::ok).try_for_each(|line| sender.send(line));
        process::exit(0)
    });
    static IS_PLANNING: AtomicBool = AtomicBool::new(false);
    let watch = thread::spawn(move || {
        let mut system = sysinfo::System::new();
        while allocator::resident_bytes(&mut system) <= memory {
            if IS_PLANNING.load(Ordering::SeqCst) { thread::sleep(MEMORY_CHECK_INTERVAL) } else { thread::park() }
        }
        process::exit(OUT_OF_MEMORY)
    });
    let mut system = sysinfo::System::new();
    loop {
        let question = questions.recv()?;
        IS_PLANNING.store(true, Ordering::SeqCst);
        watch.thread().unpark();
        let spec: JobSpec = serde_json::from_str(&question)?;
        writeln!(io::stdout(), "{}", serde_json::json!(needs(&spec)))?;
        let inputs: Vec<Input> = serde_json::from_str(&questions.recv()?)?;
        let query = futures::executor::block_on(super::compile(&spec, &inputs));
        let warnings = query.map(|query| query.warnings).map_err(|error| with_dialect(error, &spec, Some(&inputs)));
        let is_small = allocator::resident_bytes(&mut system) <= MAX_IDLE_BYTES;
        writeln!(io::stdout(), "{}", serde_json::json!(warnings.map(|warnings| (warnings, is_small))))?;
        IS_PLANNING.store(false, Ordering::SeqCst);
    }
}

fn needs(spec: &JobSpec) -> Result<Needs> {
    let sql = spec.sql.as_deref().unwrap_or_default();
    if !spec.speaks_spark() {
        let names = sql::table_names(sql).map_err(|error| with_dialect(error, spec, None))?;
        return Ok(Needs { tables: names.into_iter().map(|name| (name, false)).collect(), partitions: None });
    }
    let script = Script::parse(sql, &spec.variables)?;
    let text = spark::Text::new(&script, &spec.spark_conf)?;
    Ok(Needs { tables: text.tables().to_vec(), partitions: Some(Conf(text.settings().clone()).partitions()) })
}

/// Names Spark's dialect where that would take the query, as far as can be told without `inputs`.
fn with_dialect(error: Error, spec: &JobSpec, inputs: Option<&[Input]>) -> Error {
    let sql = spec.sql.as_deref().unwrap_or_default();
    let as_spark = |script: Script| {
        let text = spark::Text::new(&script, &spec.spark_conf)?;
        inputs.map_or(Ok(()), |inputs| text.columns(inputs).map(drop))
    };
    let is_about_size = error.detail.contains("the limit");
    if spec.speaks_spark() || is_about_size || error.detail.contains(sql::CURE) {
        return error;
    }
    match sql.contains("${") || Script::parse(sql, &spec.variables).and_then(as_spark).is_ok() {
        true => Error::at("/sql", format!("{} {}", error.detail, sql::CURE)),
        false => error,
    }
}
