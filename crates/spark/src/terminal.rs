//! Advice as text for a terminal.

use itertools::Itertools;
use unskew_core::{
    skew::report::advice::{Action, Advice},
    words,
};

/// Everything but the diff.
pub fn report(advice: &Advice) -> String {
    let verdict = advice.verdict.map(|verdict| format!("{}. ", verdict.in_words())).unwrap_or_default();
    let mut blocks = vec![format!("{verdict}{}", advice.diagnosis)];
    let line_of = |line: Option<usize>| line.map(|line| line.to_string()).unwrap_or_default();
    if !advice.steps.is_empty() {
        let row = |line: &str, action: &str, step: &str| format!("{line:>5}  {action:<9}  {}", step.replace('\n', " "));
        let rows = advice.steps.iter().map(|step| row(&line_of(step.line), &step.action.to_string(), &step.label));
        blocks.push(std::iter::once(row("line", "action", "step")).chain(rows).join("\n"));
    }
    let unexplained =
        advice.steps.iter().filter(|step| step.action != Action::None && !advice.diagnosis.contains(&step.reason));
    blocks.extend(unexplained.map(|step| format!("Line {}: {}", line_of(step.line), step.reason)));
    if advice.has_fix() && !advice.settings.is_empty() {
        let settings = advice.settings.iter().map(|(name, value)| format!("\n  {name}={value}"));
        blocks.push(format!("The fix needs these settings, which are in the diff:{}", settings.format("")));
    }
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
        ("`partitions`", "--partitions"),
        ("`strategy`", "--strategy"),
        ("`broadcast_limit`", "--broadcast-limit"),
    ]
    .into_iter()
    .fold(message.to_owned(), |message, (field, flag)| message.replace(field, flag))
}
