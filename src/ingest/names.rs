//! Makes column names usable: trimmed, present and different.

use std::collections::{HashMap, HashSet};

use crate::words::quoted;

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
