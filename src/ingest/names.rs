//! Makes column names usable: trimmed, present and different. Pairs those of different files.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::Fields;
use itertools::Itertools;
use unskew_core::words::quoted;

const NAMED_IN_WARNING: usize = 10;

pub fn numbered(index: usize) -> String {
    format!("column_{}", index + 1)
}

/// The names, and a warning if any had to change by more than padding.
pub fn clean(raw: &[String]) -> (Vec<String>, Option<String>) {
    let trimmed: Vec<&str> = raw
        .iter()
        .map(|name| name.trim_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}'))
        .collect();
    let written: HashSet<&str> = trimmed.iter().copied().collect();
    let (mut names, mut used, mut changes) = (Vec::new(), HashSet::new(), Vec::new());
    // Counting from 1 for each would take quadratic time where all columns have one name.
    let mut last_numbers: HashMap<String, usize> = HashMap::new();
    for (index, &own) in trimmed.iter().enumerate() {
        let wanted = if own.is_empty() { numbered(index) } else { own.to_owned() };
        let (mut name, number) = (wanted.clone(), last_numbers.entry(wanted.clone()).or_insert(1));
        while used.contains(&name) || (name != own && written.contains(name.as_str())) {
            *number += 1;
            name = format!("{wanted}_{number}");
        }
        if name != own {
            let was = if own.is_empty() { "has no name".into() } else { format!("repeats {}", quoted(own)) };
            changes.push(format!("column {} {was} and is now {}", index + 1, quoted(&name)));
        }
        used.insert(name.clone());
        names.push(name);
    }
    let more = if changes.len() > NAMED_IN_WARNING {
        format!("; and {} more", changes.len() - NAMED_IN_WARNING)
    } else {
        String::new()
    };
    changes.truncate(NAMED_IN_WARNING);
    (names, (!changes.is_empty()).then(|| format!("Renamed: {}{more}.", changes.join("; "))))
}

/// For each wanted name, where it is among `own`: as it is, or else in another case. None is taken twice.
pub fn matching<T: AsRef<str> + PartialEq>(wanted: &[T], own: &[T]) -> Vec<Option<usize>> {
    if wanted == own {
        return (0..own.len()).map(Some).collect();
    }
    let (mut found, mut is_taken) = (vec![None; wanted.len()], vec![false; own.len()]);
    for fold in [str::to_owned, str::to_lowercase] {
        let mut free = (0..own.len())
            .rev()
            .filter(|&place| !is_taken[place])
            .into_group_map_by(|&place| fold(own[place].as_ref()));
        for (name, found) in wanted.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
            *found = free.get_mut(&fold(name.as_ref())).and_then(Vec::pop).inspect(|&place| is_taken[place] = true);
        }
    }
    found
}

/// Whether the shorter list's names are all in the longer one.
pub fn one_holds_the_other(first: &[String], second: &[String]) -> bool {
    matching(first, second).iter().flatten().count() == first.len().min(second.len())
}

pub fn matching_fields(wanted: &Fields, own: &Fields) -> Vec<Option<usize>> {
    let [wanted, own] = [wanted, own].map(|fields| fields.iter().map(|field| field.name().as_str()).collect_vec());
    matching(&wanted, &own)
}
