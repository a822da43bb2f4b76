//! Keeps the query processes, all together, under a ceiling a little above `--memory-limit`.
//!
//! A thread adds up their memory every few milliseconds. Above the limit, it asks them to give back what they have
//! freed. Above the ceiling, it kills the one that is furthest over its share. So a job may use more than its share
//! while there is room, and a job that keeps to its share is not killed for another's sake.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak},
    thread,
    time::{Duration, Instant},
};

use crate::allocator;

/// A process ignores this signal until it has asked for it.
pub const RELEASE_SIGNAL: libc::c_int = libc::SIGURG;
/// A core can fill about 10 MiB in a millisecond, so the checks come more often above the limit.
const CHECK_INTERVAL: Duration = Duration::from_millis(4);
const CHECK_INTERVAL_ABOVE_LIMIT: Duration = Duration::from_micros(500);
const RELEASE_INTERVAL: Duration = Duration::from_millis(50);
/// How often an idle watch looks whether its service is gone.
const IDLE_INTERVAL: Duration = Duration::from_secs(10);
/// The least room above the limit, for what the memory pool does not count, such as Parquet's buffers.
const MIN_ALLOWANCE: u64 = 64 << 20;
/// A query over 10,000 columns takes nearly this much to plan, under any limit.
const MIN_PLANNING_BYTES: u64 = 320 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activity {
    Idle,
    Planning,
    Running,
}

#[derive(Clone, Copy)]
struct Entry {
    activity: Activity,
    bytes_at_start: u64,
    is_killed: bool,
}

#[derive(Clone, Copy)]
struct Limits {
    limit: u64,
    workers: usize,
}

impl Limits {
    fn ceiling(self) -> u64 {
        self.limit.saturating_add((self.limit / 8).max(MIN_ALLOWANCE)).max(MIN_PLANNING_BYTES)
    }

    fn planning(self) -> u64 {
        (self.limit / 8).max(MIN_PLANNING_BYTES)
    }

    /// The process to kill, if one must go. Each is given with the bytes that it holds.
    fn victim(self, processes: &[(u32, Entry, u64)]) -> Option<u32> {
        let plans_too_much = |(_, entry, bytes): &&(u32, Entry, u64)| {
            entry.activity == Activity::Planning && bytes.saturating_sub(entry.bytes_at_start) > self.planning()
        };
        let excess = |(_, entry, bytes): &&(u32, Entry, u64)| match entry.activity {
            Activity::Idle => u64::MAX,
            Activity::Planning => *bytes,
            Activity::Running => bytes.saturating_sub(self.limit / self.workers as u64),
        };
        let is_over = processes.iter().map(|(.., bytes)| bytes).sum::<u64>() > self.ceiling();
        let victim = processes.iter().find(plans_too_much).or(processes.iter().max_by_key(excess).filter(|_| is_over));
        victim.map(|(id, ..)| *id)
    }
}

pub struct MemoryWatch {
    limits: Limits,
    processes: Mutex<HashMap<u32, Entry>>,
    work_began: Condvar,
}

fn send_signal(process: u32, signal: libc::c_int) {
    // SAFETY: no memory is passed. The id is that of a child that has not been waited for, so it is no other process's.
    unsafe { libc::kill(process as libc::pid_t, signal) };
}

impl MemoryWatch {
    pub fn start(limit: u64, workers: usize) -> io::Result<Arc<Self>> {
        let limits = Limits { limit, workers };
        let watch = Arc::new(Self { limits, processes: Mutex::default(), work_began: Condvar::new() });
        let own = Arc::downgrade(&watch);
        thread::Builder::new().name("watch memory".into()).spawn(move || Self::run(&own))?;
        Ok(watch)
    }

    /// The most that planning one query may take.
    pub fn planning_bytes(&self) -> u64 {
        self.limits.planning()
    }

    fn processes(&self) -> MutexGuard<'_, HashMap<u32, Entry>> {
        self.processes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn add(self: &Arc<Self>, process: u32, activity: Activity) -> Watched {
        self.processes().insert(process, Entry { activity, bytes_at_start: 0, is_killed: false });
        self.work_began.notify_one();
        Watched { watch: self.clone(), process }
    }

    fn run(watch: &Weak<Self>) {
        let mut released_at = Instant::now();
        while let Some(watch) = watch.upgrade() {
            let mut processes = watch.processes();
            if processes.values().all(|entry| entry.activity == Activity::Idle) {
                drop(watch.work_began.wait_timeout(processes, IDLE_INTERVAL));
                continue;
            }
            let alive = processes.iter().filter(|(_, entry)| !entry.is_killed);
            let sizes: Vec<_> = alive.map(|(&id, &entry)| (id, entry, allocator::private_bytes(id))).collect();
            if let Some(victim) = watch.limits.victim(&sizes) {
                send_signal(victim, libc::SIGKILL);
                processes.entry(victim).and_modify(|entry| entry.is_killed = true);
                continue;
            }
            let total: u64 = sizes.iter().map(|(.., bytes)| bytes).sum();
            if total > watch.limits.limit && released_at.elapsed() >= RELEASE_INTERVAL {
                sizes.iter().for_each(|(id, ..)| send_signal(*id, RELEASE_SIGNAL));
                released_at = Instant::now();
            }
            drop(processes);
            thread::sleep(if total > watch.limits.limit { CHECK_INTERVAL_ABOVE_LIMIT } else { CHECK_INTERVAL });
        }
    }
}

/// A process's place in the watch, for as long as this lives.
pub struct Watched {
    watch: Arc<MemoryWatch>,
    process: u32,
}

impl Watched {
    /// Gives `false` if the process has been killed.
    pub fn begin(&self, activity: Activity) -> bool {
        let mut processes = self.watch.processes();
        let Some(entry) = processes.get_mut(&self.process).filter(|entry| !entry.is_killed) else { return false };
        (entry.activity, entry.bytes_at_start) = (activity, allocator::private_bytes(self.process));
        self.watch.work_began.notify_one();
        true
    }

    /// Stops watching the process, and says whether the watch had killed it.
    pub fn end(&self) -> bool {
        self.watch.processes().remove(&self.process).is_some_and(|entry| entry.is_killed)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        self.end();
    }
}

#[cfg(test)]
mod tests {
    use super::{Activity::*, *};

    /// The position of the victim, under a limit of 1,024 MiB for two workers. The ceiling is then 1,152 MiB.
    fn victim(processes: &[(Activity, u64)]) -> Option<u32> {
        let entry = |activity| Entry { activity, bytes_at_start: 0, is_killed: false };
        let sizes = (0..).zip(processes).map(|(id, &(activity, mib))| (id, entry(activity), mib << 20));
        Limits { limit: 1 << 30, workers: 2 }.victim(&sizes.collect::<Vec<_>>())
    }

    #[test]
    fn the_process_that_is_furthest_over_its_share_is_killed() {
        assert_eq!(victim(&[(Running, 1100), (Running, 50)]), None);
        assert_eq!(victim(&[(Running, 500), (Running, 700)]), Some(1));
        assert_eq!(victim(&[(Running, 1100), (Idle, 60)]), Some(1));
        assert_eq!(victim(&[(Running, 500), (Running, 500), (Planning, 200)]), Some(2));
        assert_eq!(victim(&[(Running, 10), (Planning, 330)]), Some(1));
    }
}
