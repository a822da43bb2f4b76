//! Advice as text for a terminal.

use itertools::Itertools;
use unskew_core::{
    skew::report::{
        advice::{Action, Advice},
        verdict::Verdict,
    },
    words,
};

/// Everything but the diff.
pub fn report(advice: &Advice) -> String {
    // Nothing is fixed until the diff is applied.
    let in_words = |verdict: Verdict| match verdict {
        Verdict::Fixed => "Skew found, with a fix",
        Verdict::PartlyFixed => "Skew found, with a partial fix",
        other => other.in_words(),
    };
    let verdict = advice.verdict.map(|verdict| format!("{}. ", in_words(verdict))).unwrap_or_default();
    let mut blocks = vec![format!("{verdict}{}", advice.diagnosis)];
    let steps = advice.steps_by_time_lost();
    if !steps.is_empty() {
        let row = |line: &str, lost: &str, action: &str, step: &str| {
            format!("{line:>5}  {lost:>9}  {action:<9}  {}", step.replace('\n', " "))
        };
        let rows = steps.iter().map(|step| {
            let line = step.line.map(|line| line.to_string()).unwrap_or_default();
            let label =
                step.view.as_ref().map_or(step.label.clone(), |view| format!("in the view {view}: {}", step.label));
            row(&line, &step.time_lost.map(words::percent).unwrap_or_default(), &step.action.to_string(), &label)
        });
        blocks.push(std::iter::once(row("line", "time lost", "action", "step")).chain(rows).join("\n"));
    }
    let unexplained =
        steps.iter().filter(|step| step.action != Action::None && !advice.diagnosis.contains(&step.reason));
    blocks.extend(unexplained.map(|step| format!("Line {}: {}", step.place(), step.reason)));
    for view in &advice.views {
        let hunks = view.diff.lines().skip(2).join("\n").replace('\t', "    ");
        blocks.push(format!(
            "Change the query of the view {} like this, where that view is defined:\n{hunks}",
            view.name
        ));
    }
    if advice.has_fix() && !advice.settings.is_empty() {
        let settings = advice.settings.iter().map(|(name, value)| format!("\n  {name}={value}"));
        blocks.push(format!(
            "The fix needs these settings, which suit data of this size. The diff has a SET for each. If your job gives the whole file to `spark.sql`, which takes one statement, set them on the session instead:{}",
            settings.format("")
        ));
    }
    blocks.extend(advice.probes.filter(|probes| probes.queries > 0).map(|probes| {
        let queries = format!("{} {}", probes.queries, if probes.queries == 1 { "query" } else { "queries" });
        let sampled = if probes.sampled { " They read a sample, so the figures are estimates." } else { "" };
        format!("Counting the keys took {queries} over {}.{sampled}", words::counted(probes.rows_scanned, "row"))
    }));
    blocks.extend(advice.warnings.iter().map(|warning| format!("Warning: {warning}")));
    words::for_terminal(&blocks.join("\n\n"))
}

/// A message with each job field that it names replaced by the flag that gives it on the command line.
pub fn with_flag_names(message: &str) -> String {
    [
        ("in `variables`", "with --var NAME=VALUE"),
        ("in `spark_conf`", "from --conf"),
        ("Tables are datasets by name, never paths or URLs.", "Give each table with --data NAME=PATH."),
        ("`engine: \"spark\"`", "--spark"),
        ("does not apply here; use one of auto, none.", "can be forced only with --spark."),
        ("`keys=listed`", "--keys listed"),
        ("`keys`", "--keys"),
        ("`sample`", "--sample"),
        ("`event_log`", "--event-log"),
        ("`partitions`", "--partitions"),
        ("`strategy`", "--strategy"),
        ("`broadcast_limit`", "--broadcast-limit"),
    ]
    .into_iter()
    .fold(message.to_owned(), |message, (field, flag)| message.replace(field, flag))
}
