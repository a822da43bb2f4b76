//! Plans SQL and runs jobs in child processes, which can be killed.
//!
//! Neither the parser nor the optimizer can be interrupted, and much of what DataFusion's operators allocate is outside
//! its memory pool. So a short query could keep the service busy for hours, or fill its memory. In a process of its
//! own, it can only fail itself: dropping a [`QueryProcess`] kills it, and so does the [watch on memory](memory).
//!
//! The two ends take turns with [`messages`]. A process whose work has succeeded waits for more, which spares the next
//! query its start. It also keeps its key counts, and the plan of a query that was just submitted.

pub mod child;
mod memory;
mod messages;

use std::{
    io,
    process::{ExitStatus, Stdio},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::Instant,
};
use unskew_core::{
    error::{Code, Error, Result},
    words,
};

use self::{
    memory::{Activity, MemoryWatch, Watched},
    messages::{Answer, Request},
};
use super::jobs::{Live, Order};
use crate::{
    allocator,
    native::{
        engine::table::Table,
        query::{Input, needs::Needs},
    },
    spec::JobSpec,
};

pub const SUBCOMMAND: &str = "run-queries";

#[derive(Clone, Copy)]
pub struct Settings {
    pub memory_limit: u64,
    pub workers: usize,
    pub cached_profiles: usize,
    pub planning_timeout: Duration,
}

pub struct QueryProcesses {
    settings: Settings,
    watch: Arc<MemoryWatch>,
    /// The one that was used last is taken first, so that a job gets the process that has planned it.
    idle: Mutex<Vec<QueryProcess>>,
}

/// How a job's process ended its work.
pub enum RunEnd {
    Finished(Result<Option<Box<Table>>>),
    /// It was killed for the memory that it took.
    OutgrewMemory,
}

impl QueryProcesses {
    pub fn new(settings: Settings) -> io::Result<Self> {
        let watch = MemoryWatch::start(settings.memory_limit, settings.workers)?;
        Ok(Self { settings, watch, idle: Mutex::default() })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<QueryProcess>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self, activity: Activity) -> Result<QueryProcess> {
        loop {
            let Some(mut process) = self.idle().pop() else { return QueryProcess::start(self, activity) };
            if process.watched.begin(activity) && matches!(process.child.try_wait(), Ok(None)) {
                return Ok(process);
            }
        }
    }

    fn keep(&self, process: QueryProcess) {
        process.watched.begin(Activity::Idle);
        let mut idle = self.idle();
        idle.push(process);
        let surplus = idle.len().saturating_sub(self.settings.workers);
        idle.drain(..surplus);
    }

    /// Dropping the result stops the planning.
    pub fn begin_planning(&self) -> Result<Planning<'_>> {
        let deadline = Instant::now() + self.settings.planning_timeout;
        Ok(Planning { pool: self, process: self.take(Activity::Planning)?, deadline })
    }

    /// Runs a job, and keeps `live` current meanwhile. Dropping the future stops the job.
    pub async fn run(&self, order: Order, live: &Live) -> Result<RunEnd> {
        let mut process = self.take(Activity::Running)?;
        let mut answer = process.ask(&Request::Run(order.into())).await?;
        loop {
            match answer {
                Some(Answer::Progress(progress)) => live.copy_progress(progress),
                Some(Answer::Findings(findings)) => live.copy_findings(*findings),
                Some(Answer::Ran(outcome)) => {
                    // The tasks of a failed job may still be at work, so its process is not used again.
                    if outcome.is_ok() {
                        self.keep(process);
                    }
                    return Ok(RunEnd::Finished(outcome));
                }
                _ => break,
            }
            answer = process.next_answer().await?;
        }
        match process.cause_of_end().await? {
            End::Memory => Ok(RunEnd::OutgrewMemory),
            End::Other(status) => Err(Code::Crashed.because(format!(
                "The process that ran the job ended before the job did ({status}). Nothing else is affected. If the system killed it for lack of memory, lower --memory-limit. Otherwise this is a bug in unskew."
            ))),
        }
    }
}

/// The check of a submitted query.
pub struct Planning<'a> {
    pool: &'a QueryProcesses,
    process: QueryProcess,
    deadline: Instant,
}

impl Planning<'_> {
    pub async fn needs(&mut self, spec: &JobSpec) -> Result<Needs> {
        match self.ask(&Request::Needs(spec.clone().into())).await? {
            Answer::Needs(needs) => needs,
            _ => Err(out_of_turn()),
        }
    }

    /// Plans the query over these datasets, and gives its warnings.
    pub async fn plan(mut self, spec: &JobSpec, inputs: &[Input]) -> Result<Vec<String>> {
        let Answer::Planned(warnings) = self.ask(&Request::Plan(spec.clone().into(), inputs.into())).await? else {
            return Err(out_of_turn());
        };
        self.pool.keep(self.process);
        warnings
    }

    async fn ask(&mut self, request: &Request) -> Result<Answer> {
        let cause = match tokio::time::timeout_at(self.deadline, self.process.ask(request)).await.ok().transpose()? {
            Some(Some(answer)) => return Ok(answer),
            None => format!(
                "takes more than {} to plan, which is the limit (--planning-timeout)",
                humantime::format_duration(self.pool.settings.planning_timeout)
            ),
            Some(None) => match self.process.cause_of_end().await? {
                End::Memory => format!(
                    "takes more memory to plan than the limit allows, which is at most {} under this --memory-limit",
                    words::size(self.pool.watch.planning_bytes())
                ),
                End::Other(_) => {
                    "is beyond the planner's limits: it nests too deep, or holds a constant that cannot be computed"
                        .into()
                }
            },
        };
        Err(Error::at("/sql", format!("The query {cause}.")))
    }
}

fn out_of_turn() -> Error {
    Code::Internal.because("The process that plans queries answered out of turn. This is a bug in unskew.")
}

enum End {
    Memory,
    Other(ExitStatus),
}

/// The service's end of one process. Dropping it kills the process.
struct QueryProcess {
    // This is dropped first, so that the watch never signals a process id that has been given up.
    watched: Watched,
    child: Child,
    requests: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl QueryProcess {
    fn start(pool: &QueryProcesses, activity: Activity) -> Result<Self> {
        // An upgrade may have put another file at the path that this one was started from.
        let program = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
        // The service's own variables hold tokens that a query has no use for. Those for S3 stay.
        let is_needed = |name: &str| !name.starts_with("UNSKEW_") || name == "UNSKEW_LOG_FORMAT";
        let mut child = Command::new(program)
            .arg0("unskew")
            .args([SUBCOMMAND, &pool.settings.memory_limit.to_string(), &pool.settings.cached_profiles.to_string()])
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| is_needed(&name.to_string_lossy())))
            // Ctrl-C in a terminal is for the service.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()?;
        let parts = child.stdin.take().zip(child.stdout.take().map(BufReader::new)).zip(child.id());
        let ((requests, answers), id) = parts.ok_or_else(|| io::Error::other("the query process has no pipes"))?;
        Ok(Self { watched: pool.watch.add(id, activity), child, requests, answers })
    }

    /// Gives the first answer, or `None` if the process has ended.
    async fn ask(&mut self, request: &Request) -> Result<Option<Answer>> {
        match self.requests.write_all((serde_json::to_string(request)? + "\n").as_bytes()).await {
            Ok(()) => self.next_answer().await,
            Err(_) => Ok(None),
        }
    }

    async fn next_answer(&mut self) -> Result<Option<Answer>> {
        let mut line = Vec::new();
        self.answers.read_until(b'\n', &mut line).await?;
        Ok(line.ends_with(b"\n").then(|| serde_json::from_slice(&line)).transpose()?)
    }

    async fn cause_of_end(&mut self) -> Result<End> {
        let was_killed_for_memory = self.watched.end();
        let status = self.child.wait().await?;
        let was_refused_memory = status.code() == Some(allocator::OUT_OF_MEMORY);
        Ok(if was_killed_for_memory || was_refused_memory { End::Memory } else { End::Other(status) })
    }
}
