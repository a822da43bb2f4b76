//! Limits the work of following a log's plans, which can grow as stages × nodes × columns.
//!
//! It counts steps and bytes of text, not time, so that a busy machine gives the same diagnosis as an idle one.

use std::{cell::Cell, rc::Rc};

/// One unit is about the work of reading one byte of a node's text.
const TO_BEGIN_WITH: u64 = 200_000_000;
const FOR_EACH_BYTE: u64 = 10;

/// Its clones share one count.
#[derive(Clone, Default)]
pub struct WorkBudget(Rc<Counts>);

#[derive(Default)]
struct Counts {
    earned: Cell<u64>,
    spent: Cell<u64>,
    was_exceeded: Cell<bool>,
}

impl WorkBudget {
    pub fn earn(&self, plan_bytes: usize) {
        self.0.earned.update(|earned| earned + FOR_EACH_BYTE * plan_bytes as u64);
    }

    pub fn spend(&self, units: usize) {
        self.0.spent.update(|spent| spent.saturating_add(units as u64));
        self.0.was_exceeded.update(|was_exceeded| was_exceeded || self.is_used_up());
    }

    pub fn is_used_up(&self) -> bool {
        self.0.spent.get() > TO_BEGIN_WITH + self.0.earned.get()
    }

    pub fn was_exceeded(&self) -> bool {
        self.0.was_exceeded.get()
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::{Plan, source::Source};

    #[test]
    fn plans_are_followed_until_the_work_is_spent() {
        let budget = super::WorkBudget::default();
        let plan =
            Plan::parse(r#"{"nodeName": "Range", "simpleString": "Range (0, 9, step=1, splits=1)"}"#, &budget).unwrap();
        let is_followed = || !Source::of(&plan, 0, &["id#1L"]).branches.is_empty();
        assert!(is_followed() && !budget.was_exceeded());
        budget.spend(super::TO_BEGIN_WITH as usize);
        assert!(!is_followed() && budget.was_exceeded());
    }
}
