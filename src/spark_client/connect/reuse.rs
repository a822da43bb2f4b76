//! Reuses sessions on a server that cannot release them.
//!
//! Spark 3.5 keeps its last 100 sessions. A new one for each job would soon evict those of other users.

use std::{
    collections::HashMap,
    fs,
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError},
};

use itertools::Itertools;
use uuid::Uuid;

pub struct Reuse {
    /// Lists the sessions whose id does not follow from their owner's, so that they can be stopped after a crash.
    record: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_needed: bool,
    idle: Vec<Uuid>,
    /// By their owner.
    loans: HashMap<Uuid, Loan>,
}

struct Loan {
    session: Uuid,
    is_unchanged: bool,
}

impl Reuse {
    pub fn new(record: PathBuf) -> Self {
        Self { record, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write_record(&self, state: &State) {
        let reused = state.loans.iter().filter(|(owner, loan)| **owner != loan.session).map(|(_, loan)| loan.session);
        if state.is_needed
            && let Err(error) = fs::write(&self.record, reused.format("\n").to_string())
        {
            tracing::warn!(%error, "cannot record the Spark sessions in use, so a crash would leave their queries running");
        }
    }

    pub fn take_record(&self) -> Vec<Uuid> {
        let listed = fs::read_to_string(&self.record).unwrap_or_default();
        // If it stays, the same sessions are only stopped once more.
        let _ = fs::remove_file(&self.record);
        listed.lines().filter_map(|line| line.parse().ok()).collect()
    }

    pub fn is_needed(&self) -> bool {
        self.state().is_needed
    }

    pub fn lend(&self, owner: Uuid) {
        let mut state = self.state();
        let session = state.idle.pop().unwrap_or(owner);
        state.loans.insert(owner, Loan { session, is_unchanged: false });
        self.write_record(&state);
    }

    pub fn session_of(&self, owner: Uuid) -> Uuid {
        self.state().loans.get(&owner).map_or(owner, |loan| loan.session)
    }

    pub fn mark_unchanged(&self, owner: Uuid) {
        self.state().loans.entry(owner).and_modify(|loan| loan.is_unchanged = true);
    }

    /// `is_kept` tells whether the session's queries have been stopped, and the server could not release it.
    pub fn take_back(&self, owner: Uuid, is_kept: bool) {
        let mut state = self.state();
        state.is_needed |= is_kept;
        let reusable = state.loans.remove(&owner).filter(|loan| is_kept && loan.is_unchanged);
        state.idle.extend(reusable.map(|loan| loan.session));
        self.write_record(&state);
    }
}
