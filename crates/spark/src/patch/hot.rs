//! The test for some hot keys, as SQL.

use itertools::Itertools;
use unskew_core::skew::report::keys::Key;

use crate::{
    conf::{self, Conf},
    types::Type,
};

/// More keys than this would not make a short patch.
pub const MAX_LISTED: usize = 200;

#[derive(Clone, Debug, Default)]
pub struct HotKeys {
    pub listed: Vec<Key>,
    /// Whether every key with a null in it counts as hot.
    pub nulls: bool,
}

pub fn check_listable(types: &[Type]) -> Result<(), String> {
    if types.iter().all(Type::is_listable) {
        Ok(())
    } else {
        Err("a key of this type cannot be written into SQL".into())
    }
}

fn one_of(key: &str, kind: &Type, values: &[&serde_json::Value], conf: &Conf) -> String {
    let literals = values.iter().map(|value| kind.literal(value, !conf.is_on(conf::ESCAPED_LITERALS)));
    match kind {
        // Spark's longer `IN` lists tell -0.0 from 0.0, which its joins do not, so floats are compared one by one.
        _ if kind.is_floating() => literals.map(|literal| format!("{key} = {literal}")).join(" OR "),
        // One literal is the instant in UTC, and the other is that local time in the session's zone.
        Type::EitherTimestamp => format!("CAST({key} AS TIMESTAMP) IN ({})", literals.format(", ")),
        _ if values.len() == 1 => format!("{key} = {}", literals.format("")),
        _ => format!("{key} IN ({})", literals.format(", ")),
    }
}

impl HotKeys {
    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && !self.nulls
    }

    /// The SQL that is true for a hot key. For other keys it is false or null.
    pub fn test(&self, keys: &[String], types: &[Type], conf: &Conf) -> String {
        let mut tests = keys.iter().filter(|_| self.nulls).map(|key| format!("{key} IS NULL")).collect_vec();
        let is_value = |key: &&Key| matches!(&key.0[..], [value] if !value.is_null());
        let (single, others): (Vec<&Key>, Vec<&Key>) = self.listed.iter().partition(is_value);
        if !single.is_empty() {
            tests.push(one_of(&keys[0], &types[0], &single.iter().map(|key| &key.0[0]).collect_vec(), conf));
        }
        for key in others {
            let parts = keys.iter().zip(types).zip(&key.0).map(|((key, kind), value)| match value.is_null() {
                true => format!("{key} IS NULL"),
                false => one_of(key, kind, &[value], conf),
            });
            tests.push(parts.format(" AND ").to_string());
        }
        if tests.is_empty() { "false".into() } else { tests.join(" OR ") }
    }
}
