//! A log's diagnosis as text for a terminal.

use comfy_table::{CellAlignment, Table, presets};
use itertools::Itertools;
use unskew_core::words::{self, one_line};

use super::{
    headline,
    report::{Kind, Overview, Stage, to_explain},
};

const MAX_IN_THE_TABLE: usize = 20;
const MAX_EXPLAINED: usize = 3;

fn table(stages: &[&Stage]) -> Table {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_header(["stage", "kind", "lost", "slowest", "median", "it read", "median", "where", "hot key"]);
    for stage in stages.iter().take(MAX_IN_THE_TABLE) {
        let slowest = stage.slowest.clone().unwrap_or_default();
        let [read, usually_read] = stage.amounts();
        table.add_row([
            stage.title(),
            stage.kind.to_string(),
            stage.lost(),
            words::duration(slowest.ms.into()),
            words::duration(stage.median.ms),
            read,
            usually_read,
            one_line(&words::shorten(&stage.place(), 50)),
            stage.hot_key.as_ref().map(|hot| one_line(&hot.key.to_string())).unwrap_or_default(),
        ]);
    }
    table.column_iter_mut().skip(2).take(5).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table
}

/// `stages` come worst first. `name_the_key` is the sentence that leads to a stage's `probe_sql`.
pub fn terminal_report(title: &str, overview: &Overview, stages: &[Stage], name_the_key: &str) -> String {
    let version = overview.spark_version.as_ref().map(|version| format!(", Spark {version}")).unwrap_or_default();
    let time = words::duration(overview.seconds * 1000.0);
    let stage_count = words::counted(overview.stage_count as u64, "stage");
    let opening = [format!("{title}{version}: {time}, {stage_count}"), headline(overview.seconds, stages)];
    let warnings = overview.warnings.iter().map(|warning| format!("Warning: {warning}"));
    let mut blocks = opening.into_iter().chain(warnings).map(|block| one_line(&block)).collect_vec();
    let uneven = stages.iter().filter(|stage| stage.kind != Kind::None).collect_vec();
    blocks.extend((!uneven.is_empty()).then(|| table(&uneven).trim_fmt()));
    for stage in to_explain(stages).unique_by(|stage| (stage.place(), &stage.advice, &stage.site)).take(MAX_EXPLAINED) {
        let facts = [&stage.diagnosis]
            .into_iter()
            .chain(&stage.evidence)
            .chain(&stage.aqe)
            .chain(&stage.suspicion)
            .chain(&stage.advice)
            .map(|fact| one_line(fact));
        blocks.push(format!("Stage {} ({})\n  {}", stage.title(), one_line(&stage.origin()), facts.format("\n  ")));
        let lead = "In PySpark, the fix is this. With --json, the stage's `code` also has it in Scala.";
        blocks.extend(stage.code.as_ref().map(|code| format!("{lead}\n\n{}", code.python)));
        let probe = stage.probe_sql.as_ref().filter(|_| stage.hot_key.is_none());
        blocks.extend(probe.map(|sql| format!("{name_the_key}\n\n{sql};")));
    }
    words::for_terminal(&blocks.join("\n\n"))
}
