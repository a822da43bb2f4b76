//! A query for Spark that names the slowest task's heaviest keys.

use itertools::Itertools;

use super::{layout::StageKeyLookup, plan::source::Source, report::Kind};

const KEYS_LISTED: usize = 10;

pub fn key_names(source: &Source) -> Vec<String> {
    match source.labels.len() {
        1 => vec!["key".into()],
        keys => (1..=keys).map(|key| format!("key_{key}")).collect(),
    }
}

/// The side's rows as a subquery: its keys, and `bytes` if `is_weighed`.
pub fn rows(source: &Source, is_weighed: bool) -> Option<String> {
    let branches = source.branches.iter().map(|branch| {
        let keys = branch.keys.iter().zip(key_names(source)).map(|(sql, name)| format!("{sql} AS {name}"));
        let sizes = branch
            .sized
            .iter()
            .map(|column| format!("coalesce(octet_length(CAST({column} AS STRING)), 0) + "))
            .join("");
        let items = keys.chain(is_weighed.then(|| format!("{sizes}8L AS bytes"))).join(", ");
        let filters = branch
            .filters
            .iter()
            .enumerate()
            .map(|(index, sql)| format!("\n  {} {sql}", if index == 0 { "WHERE" } else { "  AND" }));
        format!("  SELECT {items}\n  FROM {}{}", branch.from, filters.format(""))
    });
    (!source.branches.is_empty()).then(|| format!("(\n{}\n)", branches.format("\n  UNION ALL\n")))
}

fn counts(key_lookup: &StageKeyLookup, input: usize, is_weighed: bool) -> Option<String> {
    let source = &key_lookup.inputs[input].source;
    let keys = key_names(source).join(", ");
    let bounds = key_lookup.bounds(input);
    let partition = format!("pmod(hash({keys}), {})", key_lookup.partitions);
    let filter = match (*bounds.start(), *bounds.end()) {
        (0, last) if last + 1 == key_lookup.partitions => String::new(),
        (first, last) if first == last => format!("\nWHERE {partition} = {first}"),
        (first, last) => format!("\nWHERE {partition} BETWEEN {first} AND {last}"),
    };
    let bytes = if is_weighed { ", sum(bytes) AS bytes" } else { "" };
    Some(format!(
        "SELECT {keys}, count(*) AS records{bytes}\nFROM {}{filter}\nGROUP BY {keys}",
        rows(source, is_weighed)?
    ))
}

/// Replaces whatever could end a comment, or that Spark's shell acts on even inside one.
fn inert(text: &str) -> String {
    text.replace(|letter: char| !letter.is_alphanumeric() && !" _`.,()=<>^+-…".contains(letter), "?")
}

pub(super) fn sql(key_lookup: &StageKeyLookup, kind: Kind) -> Option<String> {
    let is_weighed = kind == Kind::Bytes;
    let both = (kind == Kind::Output && key_lookup.inputs.len() == 2)
        .then(|| counts(key_lookup, 0, false).zip(counts(key_lookup, 1, false)))
        .flatten();
    let sources =
        key_lookup.inputs.iter().enumerate().filter(|(index, _)| both.is_some() || *index == key_lookup.heavy);
    let branches = sources.flat_map(|(_, input)| &input.source.branches);
    let views = branches.clone().flat_map(|branch| &branch.views).unique();
    let views = views
        .map(|view| format!("The log does not tell how to read {view}. First make that a view of the job's input."));
    let gaps = branches.flat_map(|branch| &branch.gaps).unique().map(|gap| format!("This leaves out {}.", inert(gap)));
    // A view's name holds nothing but letters and digits.
    let notes = views.chain(gaps).map(|note| format!("-- {note}\n")).join("");
    let query = match both {
        Some((left, right)) => format!(
            "WITH l AS (\n{left}\n), r AS (\n{right}\n)\nSELECT {keys}, l.records * r.records AS joined, l.records AS left_records, r.records AS right_records\nFROM l JOIN r USING ({keys})\nORDER BY joined",
            keys = key_names(&key_lookup.inputs[0].source).join(", ")
        ),
        None => format!(
            "{}\nORDER BY {}",
            counts(key_lookup, key_lookup.heavy, is_weighed)?,
            if is_weighed { "bytes" } else { "records" }
        ),
    };
    Some(format!("{notes}{query} DESC\nLIMIT {KEYS_LISTED}"))
}
