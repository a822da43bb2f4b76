//! Finds the line of the user's source that made a stage's shuffle.

use std::collections::HashMap;

use itertools::Itertools;
use serde::Deserialize;
use unskew_core::words;

use super::{link::Focus, plan::text::attributes, read::events::StageInfo, verdict::StageFacts};

const MAX_SITE_LENGTH: usize = 200;

/// A call that the Python package has recorded. Each column is `name#id`, or just a name on Spark Connect.
#[derive(Deserialize)]
struct Recorded {
    site: String,
    kind: String,
    columns: Vec<String>,
}

/// Spark's text for the call that shuffled an RDD. PySpark has it only in the name of the stage that wrote the shuffle.
pub fn of_rdd_shuffle(stage: &StageInfo, writers: &HashMap<u64, String>) -> Option<String> {
    let shuffled = stage.rdds.iter().find(|rdd| rdd.is_shuffled())?;
    let written_by = shuffled.parents.iter().filter_map(|parent| writers.get(parent));
    let is_users = |text: &&String| text.contains(".py:") || !text.ends_with(":0") && text.contains(" at ");
    std::iter::once(&shuffled.call_site).chain(written_by).find(is_users).map(|text| words::shorten(text, 300))
}

/// The kinds of call that make this operator.
fn kinds(focus: &Focus) -> &'static [&'static str] {
    match focus.operator.as_deref().unwrap_or_default() {
        _ if focus.join.is_some() => &["join"],
        name if name.contains("Window") => &["window"],
        name if name.contains("Aggregate") => &["aggregate", "deduplicate"],
        name if name.contains("Group") => &["apply_in_pandas"],
        "Sort" => &["sort"],
        _ => &["repartition"],
    }
}

fn of_recorded(sites: &str, focus: &Focus) -> Option<String> {
    let keys = attributes(&focus.key_text).collect_vec();
    let recorded: Vec<Recorded> = serde_json::from_str(sites).ok()?;
    let likeness = |call: &Recorded| {
        let has_id = |(name, id): &&(&str, u64)| call.columns.contains(&format!("{name}#{id}"));
        let has_name = |name: &str| call.columns.iter().any(|column| column.split('#').next() == Some(name));
        keys.iter().all(|(name, _)| has_name(name)).then(|| keys.iter().filter(has_id).count())
    };
    let calls = recorded.iter().filter(|call| kinds(focus).contains(&&*call.kind) && !keys.is_empty());
    let best = calls.filter_map(|call| Some((likeness(call)?, call))).max_set_by_key(|(ids, _)| *ids);
    // Windows on the very same columns share one shuffle, so the first of them stands for all.
    let share_it = best.first().is_some_and(|(ids, call)| call.kind == "window" && *ids == keys.len());
    let (_, call) = best.first().filter(|_| share_it || best.iter().map(|(_, call)| &call.site).all_equal())?;
    Some(call.site.clone())
}

/// It is `None` where the log fits several lines, or none.
pub fn of(facts: &StageFacts) -> Option<String> {
    let site = match facts.query.id {
        Some(_) => of_recorded(facts.query.sites.as_deref()?, &facts.focus)?,
        None => facts.run.call_site.as_deref()?.split_once(" at ")?.1.rsplit(['/', '\\']).next()?.into(),
    };
    Some(words::shorten(&site, MAX_SITE_LENGTH).replace(char::is_control, " "))
}
