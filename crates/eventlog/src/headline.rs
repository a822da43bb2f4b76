//! The few sentences that a log's report opens with.

use itertools::Itertools;
use unskew_core::words::{duration, percent};

use super::{
    report::{Kind, Stage},
    task::Status,
};

/// What lost less than this share of the run is listed, but is never the headline.
pub const MIN_SHARE_OF_RUN: f64 = 0.01;

/// Stages with the same trouble in the same kind of place, such as the writes of a loop. The worst comes first.
struct Trouble<'a>(Vec<&'a Stage>);

impl Trouble<'_> {
    fn worst(&self) -> &Stage {
        self.0[0]
    }

    fn seconds_lost(&self) -> f64 {
        self.0.iter().map(|stage| stage.seconds_lost).sum()
    }

    /// The log cannot tell all that such a stage cost.
    fn is_unfinished(&self) -> bool {
        let stage = self.worst();
        stage.status != Status::Succeeded && (stage.kind.is_in_the_data() || stage.kind == Kind::Failures)
    }

    fn text(&self) -> String {
        let stage = self.worst();
        let trouble = match stage.kind {
            Kind::Keys => "is skewed by its key",
            Kind::Bytes => "is skewed by bytes",
            Kind::Output => "has a join that explodes",
            Kind::Write => "is a skewed write",
            Kind::Input => "has uneven input",
            Kind::SingleTask => "runs as one task",
            Kind::Failures => "has many failing tasks",
            Kind::Straggler | Kind::None => "has a straggler",
        };
        let lost = duration(self.seconds_lost() * 1000.0);
        let cost = match (stage.status, self.0.len()) {
            (Status::Running, _) => ", and has not finished".into(),
            (Status::Failed | Status::Killed, _) => ", and failed".into(),
            (Status::Succeeded, 1) => format!(", which cost {lost}"),
            (Status::Succeeded, count) => format!(", like {} more, and those {count} cost {lost} together", count - 1),
        };
        let key = stage
            .hot_key
            .as_ref()
            .map(|hot| format!(" Key {} holds {} of that task's rows.", hot.key, percent(hot.share)));
        format!("Stage {} {trouble}{cost}. {}{}", stage.stage, stage.diagnosis, key.unwrap_or_default())
    }
}

/// In the order in which they matter.
fn troubles(stages: &[Stage]) -> Vec<Trouble<'_>> {
    let likeness = |stage: &&Stage| {
        let tables = if stage.kind == Kind::SingleTask { Vec::new() } else { stage.tables.clone() };
        // Stragglers have no cause in common. The advice for a lone task tells what made it one, and other stages are
        // alike if one statement ran them.
        let cause = match stage.kind {
            Kind::Straggler => Some(stage.title()),
            Kind::SingleTask => stage.advice.clone(),
            _ => stage.description.clone(),
        };
        (stage.kind, stage.status == Status::Succeeded, stage.place(), tables, cause)
    };
    let groups = stages.iter().filter(|stage| stage.kind != Kind::None).into_group_map_by(likeness);
    let by_importance = |first: &Trouble, second: &Trouble| {
        (second.is_unfinished().cmp(&first.is_unfinished()))
            .then(second.seconds_lost().total_cmp(&first.seconds_lost()))
            .then(first.worst().stage.cmp(&second.worst().stage))
    };
    groups.into_values().map(Trouble).sorted_by(by_importance).collect()
}

/// `stages` come worst first, and are those of a run that took `run_seconds`.
pub fn headline(run_seconds: f64, stages: &[Stage]) -> String {
    let all = troubles(stages);
    let matters =
        |trouble: &&Trouble| trouble.is_unfinished() || trouble.seconds_lost() >= MIN_SHARE_OF_RUN * run_seconds;
    let notable = all.iter().filter(matters).collect_vec();
    let Some(first) = notable.first() else {
        return match stages {
            [] => "No stage had begun.",
            _ if stages.iter().any(|stage| stage.status != Status::Succeeded) => {
                "No skew shows in the tasks that finished."
            }
            _ if all.is_empty() => "No stage lost time to skew.",
            _ => "No stage lost as much as 1% of the run to skew.",
        }
        .into();
    };
    match notable.iter().find(|trouble| trouble.worst().kind.has_a_key()) {
        _ if first.worst().kind.has_a_key() => first.text(),
        Some(second) => format!("{} {}", first.text(), second.text()),
        None if all.iter().any(|trouble| trouble.worst().kind.has_a_key()) => first.text(),
        None => format!("No stage shows key skew. {}", first.text()),
    }
}
