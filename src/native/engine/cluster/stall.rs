//! Tells a plan that the scheduler has stopped working on from one that is slow or waits its turn.

use std::time::{Duration, Instant};

/// Far longer than the scheduler takes to cut a plan into stages, or to hand out a task.
pub const PATIENCE: Duration = Duration::from_secs(20);

/// A plan's tasks as the scheduler lists them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tasks {
    pub running: usize,
    pub done: usize,
    /// The mean over the stages of the share of their tasks that are done.
    pub share_done: f64,
}

pub struct Watch {
    done: usize,
    last_activity: Instant,
}

impl Watch {
    pub fn new(now: Instant) -> Self {
        Self { done: 0, last_activity: now }
    }

    /// Whether no task has run or ended for too long.
    pub fn is_idle(&mut self, tasks: Tasks, now: Instant) -> bool {
        if tasks.running > 0 || tasks.done != self.done {
            *self = Self { done: tasks.done, last_activity: now };
        }
        now - self.last_activity > PATIENCE
    }

    /// The plan has had a reason to wait.
    pub fn excuse(&mut self, now: Instant) {
        self.last_activity = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plan_with_no_task_running_or_ending_is_idle() {
        let start = Instant::now();
        let (mut watch, after) =
            (Watch::new(start), |periods: u32| start + (PATIENCE + Duration::from_secs(1)) * periods);
        let tasks = |running, done| Tasks { running, done, share_done: 0.0 };
        assert!(!watch.is_idle(tasks(0, 0), start + PATIENCE));
        assert!(!watch.is_idle(tasks(1, 0), after(10)));
        assert!(!watch.is_idle(tasks(0, 1), after(11)));
        assert!(watch.is_idle(tasks(0, 1), after(12)));
        watch.excuse(after(12));
        assert!(!watch.is_idle(tasks(0, 1), after(12) + PATIENCE));
        assert!(watch.is_idle(tasks(0, 1), after(13)));
    }
}
