//! Limits the time spent following a log's plans, which can grow as stages × nodes × columns.

use std::time::{Duration, Instant};

const TO_BEGIN_WITH: Duration = Duration::from_secs(10);
const FOR_EACH_BYTE: Duration = Duration::from_nanos(200);

pub struct TimeBudget {
    left: Duration,
    pub was_exceeded: bool,
}

impl Default for TimeBudget {
    fn default() -> Self {
        Self { left: TO_BEGIN_WITH, was_exceeded: false }
    }
}

impl TimeBudget {
    pub fn earn(&mut self, plan_bytes: usize) {
        self.left += FOR_EACH_BYTE * plan_bytes as u32;
    }

    /// Runs `work`, which is given its deadline, and takes the time that it took off the budget.
    pub fn spend<T>(&mut self, work: impl FnOnce(Instant) -> T) -> T {
        let deadline = Instant::now() + self.left;
        let outcome = work(deadline);
        self.left = deadline.saturating_duration_since(Instant::now());
        self.was_exceeded |= self.left.is_zero();
        outcome
    }
}
