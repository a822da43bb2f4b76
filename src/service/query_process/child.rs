//! The query process's own end. It answers on standard output, and exits when the service hangs up.

use std::{
    collections::BTreeMap,
    io::{self, BufRead, Write},
    process,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use tokio::{
    runtime::Handle,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use super::{
    memory::RELEASE_SIGNAL,
    messages::{Answer, Request},
};
use crate::{
    allocator,
    native::{
        profile::Cache,
        query::{self, Input, Query, needs},
    },
    service::{
        isolated,
        jobs::{Host, Live, Order},
    },
    spec::JobSpec,
};

const UPDATE_INTERVAL: Duration = Duration::from_millis(50);
/// A plan holds the value of `now()`, so a job that has waited in the queue is planned again.
const MAX_AGE_OF_PLAN: Duration = Duration::from_secs(1);

/// The query that was submitted last, which is usually the next one to run.
struct Planned {
    identity: String,
    at: Instant,
    query: Query,
}

/// It is equal only for the same SQL over the same files.
fn identity(spec: &JobSpec, inputs: &[Input]) -> String {
    let tables: BTreeMap<_, _> = inputs.iter().map(|input| (&input.name, input.table.identity())).collect();
    format!("{:?}", (&spec.sql, spec.speaks_spark(), &spec.variables, &spec.spark_conf, tables))
}

fn send(answer: &Answer) -> anyhow::Result<()> {
    Ok(io::stdout().write_all((serde_json::to_string(answer)? + "\n").as_bytes())?)
}

pub async fn serve(cached_profiles: usize, work: &Handle) -> anyhow::Result<()> {
    allocator::exit_when_refused_memory();
    // A supervisor such as systemd sends this to all of a service's processes. The service then puts the job back in
    // its queue, whereas it would take this process's death for a crash.
    let _ignored = signal(SignalKind::terminate())?;
    let mut releases = signal(SignalKind::from_raw(RELEASE_SIGNAL))?;
    tokio::spawn(async move {
        while releases.recv().await.is_some() {
            allocator::release();
        }
    });
    let (sender, mut requests) = mpsc::unbounded_channel();
    thread::spawn(move || {
        let _ = io::stdin().lock().lines().map_while(io::Result::ok).try_for_each(|line| sender.send(line));
        process::exit(0)
    });
    let host = Host { stores: Arc::default(), cluster: None, cache: Cache::new(cached_profiles) };
    let mut planned = None;
    while let Some(line) = requests.recv().await {
        // The work runtime's threads have stacks that are deep enough for the planner.
        match serde_json::from_str(&line)? {
            Request::Needs(spec) => send(&Answer::Needs(work.spawn(async move { needs::of(&spec) }).await?))?,
            Request::Plan(spec, inputs) => {
                let identity = identity(&spec, &inputs);
                let compile = async move {
                    let query = query::compile(&spec, &inputs).await;
                    query.map_err(|error| needs::suggesting_sparks_dialect(error, &spec, Some(&inputs)))
                };
                let query = work.spawn(compile).await?;
                send(&Answer::Planned(query.as_ref().map(|query| query.warnings.clone()).map_err(Clone::clone)))?;
                drop_on(work, planned.take());
                planned = query.ok().map(|query| Planned { identity, at: Instant::now(), query });
            }
            Request::Run(order) => {
                let wanted = identity(&order.spec, &order.inputs);
                let own =
                    planned.take_if(|own: &mut Planned| own.identity == wanted && own.at.elapsed() < MAX_AGE_OF_PLAN);
                run(*order, own.map(|own| own.query), host.clone(), work).await?;
            }
        }
    }
    Ok(())
}

/// Dropping a plan goes as deep as the plan does.
fn drop_on(work: &Handle, planned: Option<Planned>) {
    work.spawn(async move { drop(planned) });
}

async fn run(order: Order, query: Option<Query>, host: Host, work: &Handle) -> anyhow::Result<()> {
    let live = Arc::new(Live::new(&order.spec));
    let own_live = live.clone();
    let mut job = std::pin::pin!(isolated(work, async move { order.carry_out(query, &host, &own_live).await }));
    let (mut sent_progress, mut sent_findings) = (live.progress(), live.count_findings());
    loop {
        if let Ok(outcome) = tokio::time::timeout(UPDATE_INTERVAL, &mut job).await {
            send(&Answer::Findings(live.findings(outcome.is_ok())?.into()))?;
            return send(&Answer::Ran(outcome.map(|table| table.map(Box::new))));
        }
        let (progress, findings) = (live.progress(), live.count_findings());
        // The findings go first, so that a client that sees a step run can also read its reports.
        if findings != sent_findings {
            send(&Answer::Findings(live.findings(false)?.into()))?;
        }
        if progress != sent_progress {
            send(&Answer::Progress(progress.clone()))?;
        }
        (sent_progress, sent_findings) = (progress, findings);
    }
}
