//! Runs probes, and adds up what they cost. A probe with a small result runs only once.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use unskew_core::{error::Result, skew::report::advice::ProbeCost};

use crate::session::{Row, SqlSession};

const MAX_ROWS_REMEMBERED: usize = 3000;

pub struct Meter<'a> {
    pub session: &'a dyn SqlSession,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    cost: ProbeCost,
    results: HashMap<String, Vec<Row>>,
}

impl<'a> Meter<'a> {
    pub fn new(session: &'a dyn SqlSession) -> Self {
        Self { session, state: Mutex::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `rows_scanned` tells from the result how many rows the probe went through.
    pub async fn run(&self, sql: String, rows_scanned: impl Fn(&[Row]) -> u64) -> Result<Vec<Row>> {
        if let Some(rows) = self.state().results.get(&sql) {
            return Ok(rows.clone());
        }
        self.state().cost.queries += 1;
        let rows = self.session.rows(&sql).await?;
        let mut state = self.state();
        state.cost.rows_scanned += rows_scanned(&rows);
        if rows.len() <= MAX_ROWS_REMEMBERED {
            state.results.insert(sql, rows.clone());
        }
        Ok(rows)
    }

    /// For when the session changes, so that the same text may mean something else.
    pub fn forget_results(&self) {
        self.state().results.clear();
    }

    pub fn note_sampling(&self) {
        self.state().cost.sampled = true;
    }

    pub fn cost(&self) -> ProbeCost {
        self.state().cost
    }
}
