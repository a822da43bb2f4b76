//! Says in words what kind of skew a key has.

use hashbrown::{HashMap, hash_map::Entry};
use itertools::Itertools;
use serde_json::Value;

use super::Profile;
use crate::{
    skew::{
        Side,
        report::keys::{Key, KeyDistribution},
    },
    words::{self, counted, percent, times},
};

const FEW_HOT_KEYS: usize = 10;
/// Keys are compared for case and spaces among this many of the most frequent.
const SPELLINGS_CHECKED: usize = 2000;
const PLACEHOLDERS: &[&str] = &[
    "",
    "0",
    "0.0",
    "-1",
    "-1.0",
    "-",
    "?",
    "unknown",
    "n/a",
    "na",
    "none",
    "null",
    "nan",
    "undefined",
    "default",
    "1970-01-01",
    "1970-01-01t00:00:00",
    "1970-01-01t00:00:00z",
    "1900-01-01",
    "9999-12-31",
    "00000000-0000-0000-0000-000000000000",
];

struct Frequent {
    key: Key,
    rows: u64,
    partition: usize,
}

pub fn about(profile: &Profile, side: Side, input: &KeyDistribution) -> Vec<String> {
    if input.rows == 0 {
        return vec!["There are no rows.".into()];
    }
    let counts = &profile.sides[side].counts;
    let ranked =
        profile.ranked(side).into_iter().filter(|&key| !profile.has_null(key)).take(SPELLINGS_CHECKED).collect_vec();
    // A key matters when it takes a good part of a partition and is well above the typical key.
    let typical = (input.rows - input.null_rows) as f64 / input.distinct.max(1) as f64;
    let is_hot = |&&key: &&usize| {
        counts[key] > 1 && counts[key] as f64 > (input.even_share / 4.0).max((2.0 * typical).min(input.even_share))
    };
    let frequent =
        |&key: &usize| Frequent { key: profile.key(key), rows: counts[key], partition: profile.partition(key) };
    let hot: Vec<Frequent> = ranked.iter().take_while(is_hot).map(frequent).collect();

    let findings = [
        nulls(input),
        placeholder(&hot, typical, input),
        hot_keys(&hot, input),
        too_few_keys(input),
        shared_partition(&hot, input),
        spellings(ranked.iter().map(|&key| profile.key(key)), hot.len().max(FEW_HOT_KEYS)),
    ];
    let findings: Vec<String> = findings.into_iter().flatten().collect();
    if !findings.is_empty() {
        return findings;
    }
    let busiest = input.partition_rows.iter().max().copied().unwrap_or(0);
    vec![format!(
        "No key stands out: the busiest partition gets {} an even share.",
        times(busiest as f64 / input.even_share)
    )]
}

fn share(rows: u64, input: &KeyDistribution) -> String {
    percent(rows as f64 / input.rows as f64)
}

fn nulls(input: &KeyDistribution) -> Option<String> {
    (input.null_rows as f64 > input.even_share / 4.0).then(|| {
let rows = counted(input.null_rows, "row");
let share = share(input.null_rows, input);
        format!("The key is null in {rows} ({share}). Nulls match nothing in a join, yet a shuffle piles them up like any other key.")
    })
}

fn folded(part: &Value) -> String {
    part.as_str().map_or_else(|| part.to_string(), |text| text.trim().to_lowercase())
}

fn placeholder(hot: &[Frequent], typical: f64, input: &KeyDistribution) -> Option<String> {
    let stands_for_missing = |key: &Key| key.0.iter().all(|part| PLACEHOLDERS.contains(&folded(part).as_str()));
    let found = hot.iter().find(|hot| hot.rows as f64 > 1.5 * typical && stands_for_missing(&hot.key))?;
    Some(format!(
        "Key {} holds {} of the rows and looks like a placeholder for a missing value. If so, `drop_keys` removes it.",
        found.key,
        share(found.rows, input)
    ))
}

fn hot_keys(hot: &[Frequent], input: &KeyDistribution) -> Option<String> {
    let first = hot.first()?;
    let heaviest = format!("{} with {} an even share", first.key, times(first.rows as f64 / input.even_share));
    let share = share(hot.iter().map(|key| key.rows).sum(), input);
    Some(match hot.len() {
        1 => format!("One hot key holds {share} of the rows: {heaviest}."),
        count @ ..=FEW_HOT_KEYS => format!("A few hot keys ({count}) hold {share} of the rows, led by {heaviest}."),
        count => format!("Many hot keys ({count}) hold {share} of the rows, led by {heaviest}."),
    })
}

fn too_few_keys(input: &KeyDistribution) -> Option<String> {
    let partitions = input.partition_rows.len();
    let idle = input.partition_rows.iter().filter(|&&rows| rows == 0).count();
    (input.distinct < partitions as u64 && idle > 0).then(|| {
        format!(
            "Too few keys: {} for {partitions} partitions, so {idle} of them get no rows.",
            words::count(input.distinct)
        )
    })
}

fn shared_partition(hot: &[Frequent], input: &KeyDistribution) -> Option<String> {
    let by_partition = hot.iter().into_group_map_by(|key| key.partition);
    let shared = by_partition.into_iter().filter(|(_, keys)| keys.len() > 1 && input.partition_rows.len() > 1);
    let (partition, keys) = shared.max_by_key(|(partition, _)| (input.partition_rows[*partition], *partition))?;
    let names = keys.iter().take(3).map(|key| &key.key).join(", ");
    Some(format!("{} hot keys share partition {partition} ({names}). More partitions may separate them.", keys.len()))
}

/// Finds keys that differ only in case or spaces from one of the `leading` most frequent.
fn spellings(frequent: impl Iterator<Item = Key>, leading: usize) -> Option<String> {
    let mut alike: Vec<Vec<Key>> = Vec::new();
    let mut places: HashMap<Vec<String>, usize> = HashMap::new();
    for (rank, key) in frequent.enumerate() {
        if key.0.iter().all(Value::is_number) {
            break;
        }
        match places.entry(key.0.iter().map(folded).collect()) {
            Entry::Occupied(place) => alike[*place.get()].push(key),
            Entry::Vacant(place) if rank < leading => {
                place.insert(alike.len());
                alike.push(vec![key]);
            }
            Entry::Vacant(_) => {}
        }
    }
    let names = alike.iter().find(|keys| keys.len() > 1)?.iter().take(4).join(", ");
    Some(format!("Keys {names} differ only by case or spaces. They count and join as different keys."))
}
