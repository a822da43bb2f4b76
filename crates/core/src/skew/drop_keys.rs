//! `drop_keys`: removes the rows of named keys from a step's inputs. It changes the answer, so it
//! runs only when asked, and says what it removed.

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Side, profile::Profile, report::keys::Key};
use crate::words;

pub const MAX_HOTTEST: usize = 100;

/// Keys whose rows are removed from the step's inputs. This changes the answer.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct DropKeys {
    /// Drops keys with a null in any column.
    #[serde(default)]
    pub nulls: bool,
    /// Keys to drop, each a list with one value for each key column.
    #[serde(default)]
    pub values: Vec<Vec<Value>>,
    /// Also drops this many of the most frequent keys that remain.
    #[serde(default)]
    #[schema(maximum = 100)]
    pub hottest: usize,
}

impl DropKeys {
    /// The hottest known keys of those that `nulls` and `values` leave.
    pub fn hottest(&self, profile: &Profile, is_named: impl Fn(usize) -> bool) -> Vec<usize> {
        let remaining = (0..profile.keys.len()).filter(|&key| !(is_named(key) || self.nulls && profile.has_null(key)));
        let rows = |key: &usize| profile.sides.iter().map(|side| side.counts[*key]).sum::<u64>();
        remaining.sorted_by_key(|key| std::cmp::Reverse(rows(key))).take(self.hottest).collect()
    }

    pub fn warning(&self, listed: &[Key], inputs: &[&str], before: &Profile, after: &Profile) -> String {
        const NAMED: usize = 20;
        let mut keys: Vec<String> = self.nulls.then(|| "nulls".to_owned()).into_iter().collect();
        keys.extend(listed.iter().take(NAMED).map(Key::to_string));
        if listed.len() > NAMED {
            keys.push(format!("{} more", listed.len() - NAMED));
        }
        let rows = |profile: &Profile, side: Side| profile.sides[side].survey.rows();
        let dropped = Side::BOTH.into_iter().zip(inputs).map(|(side, name)| {
            format!("{} of {}", words::counted(rows(before, side) - rows(after, side), "row"), name)
        });
        let keys = if keys.is_empty() { "no keys".into() } else { keys.join(", ") };
        format!("drop_keys changed the answer: it dropped {} ({keys}).", dropped.format(" and "))
    }
}
