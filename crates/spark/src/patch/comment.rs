//! The comment that goes with a patch: the key, its share, what the change does, and when to renew it.

use itertools::Itertools;
use unskew_core::{
    skew::report::{StepKind, Strategy},
    words,
};

use super::{Edit, Editor, Fix, Listing, listing::heaviest_key};
use crate::{
    stats::{InputSql, StepStats},
    text::{Detail, Step},
};

const MAX_NAME_CHARS: usize = 28;

/// Users' text that nothing can take for more than a comment: not Spark, its shell, Jinja or a terminal.
fn inert(text: &str) -> String {
    let plain = words::for_terminal(&words::shorten(text, MAX_NAME_CHARS));
    plain.replace(
        |letter: char| "\n\\;${}'\"\u{2028}\u{2029}".contains(letter) || ('\u{fdd0}'..='\u{fdef}').contains(&letter),
        "?",
    )
}

fn cause(sides: &[InputSql], stats: &StepStats, listing: &Listing) -> String {
    let Some((side, key)) = heaviest_key(stats).filter(|_| stats.profile.has_keys()) else {
        return format!("All rows of {} would meet in few tasks.", inert(&sides[0].title));
    };
    let (rows, counts) = (&sides[side], &stats.profile.sides[side]);
    let name = match listing {
        Listing::Values(columns) => {
            let values = stats.profile.key(key).0;
            let pair = |&column: &usize| {
                let value = values[column].as_str().map_or_else(|| values[column].to_string(), Into::into);
                format!("{} = {}", inert(&rows.labels[column]), inert(&value))
            };
            words::shorten(&columns.iter().map(pair).join(", "), 2 * MAX_NAME_CHARS)
        }
        _ => format!("One value of {}", inert(&rows.labels.join(", "))),
    };
    let share = words::percent(counts.counts[key] as f64 / counts.survey.rows().max(1) as f64);
    format!("{name} holds {share} of {}.", inert(&rows.title))
}

fn effect(kind: StepKind, strategy: Strategy) -> &'static str {
    match (strategy, kind) {
        (Strategy::Broadcast, _) => "Broadcasting the small side avoids the shuffle.",
        (Strategy::ShuffleHash, _) => "A hash join spares the sort.",
        (Strategy::Rebalance, _) => "The hint splits large partitions and merges small ones.",
        (Strategy::SplitUnion, _) => "Hot keys are joined apart, by a broadcast.",
        (Strategy::SaltReplicate, _) => "Each row gets a salt, and the other side is copied for each salt.",
        (Strategy::Grid, StepKind::Join) => "Hot keys get a salt, and their matches are copied for each salt.",
        (Strategy::Grid, _) => "A salt lets several tasks write it.",
        (Strategy::TwoPhase, _) => "Many tasks reduce its values before one merges them.",
        (Strategy::Ranges, StepKind::Window) => {
            "The window runs over ranges of its order, which are then put together."
        }
        (Strategy::Ranges, StepKind::Sort) => "The hash lets Spark cut between rows that tie.",
        (Strategy::Ranges, _) => "Only rows that share a bin of the range are compared.",
        (Strategy::OrUnion, _) => "Each option of the OR becomes an equality to join on.",
        (Strategy::NotExists, _) => "NOT EXISTS can be shuffled, and the second test keeps NOT IN's rule on nulls.",
        (Strategy::Auto | Strategy::None | Strategy::Adaptive | Strategy::Repartition, _) => "",
    }
}

impl Editor<'_> {
    /// Adds the comment for a fix that has been applied. It stands in front of the clause that changes most.
    pub fn explain(
        &mut self,
        step: &Step,
        (strategy, fix): (Strategy, &Fix),
        sides: &[InputSql],
        stats: &StepStats,
        listing: &Listing,
    ) {
        let select = self.names.select(self.select);
        let from = select.clause("from").map_or(select.span.start, |from| from.start - 1);
        let token = match (&fix.edit, &step.detail) {
            (None, _) => return,
            (Some(Edit::Hint(_)), _) => select.span.start,
            (Some(Edit::Text(edit)), _) if edit.is_hint => select.span.start,
            (_, Detail::Sort | Detail::Write(_)) => step.token,
            _ => from,
        };
        let renewal = if fix.lists_keys { " Run unskew again when another key is hot." } else { "" };
        let effect = match &fix.edit {
            Some(Edit::Salt(design)) if design.first_salt > 0 => format!(
                "Hot keys get a salt, and their matches are copied for each. Salts from {} hash evenly.",
                design.first_salt
            ),
            _ => effect(step.kind(), strategy).into(),
        };
        let lines = [format!("unskew: {}{renewal}", cause(sides, stats, listing)), effect];
        let fits = |line: &String| line.chars().count() + self.line_break(token, 0).len() < 116;
        let lines =
            if fits(&lines[0]) { lines } else { [lines[0].replace(renewal, ""), format!("{}{renewal}", lines[1])] };
        self.add_comment(token, &lines);
    }
}
