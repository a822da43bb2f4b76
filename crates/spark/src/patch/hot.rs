//! The test for some hot keys, as SQL.

use itertools::Itertools;
use unskew_core::skew::report::keys::Key;

use super::{Listing, StepContext};
use crate::{
    conf::{self, Conf},
    declined::Declinable,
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

impl StepContext<'_> {
    /// Whether a patch can tell the hot keys from the others.
    pub(super) fn can_list(&self, types: &[Type]) -> Declinable<()> {
        if !types.iter().all(Type::is_listable) {
            return Err("a key of this type cannot be written into SQL".into());
        }
        if let Listing::Computed(Err(reason)) = &self.listing { Err(reason.clone()) } else { Ok(()) }
    }

    /// The same for a rewrite that treats the other keys differently, and so needs some.
    pub(super) fn can_single_out(&self, types: &[Type]) -> Declinable<()> {
        self.can_list(types)?;
        match self.listing {
            Listing::AllKeys => Err("the query fixes its key columns to one value, such as a date, so a patch that names that value would not last".into()),
            _ => Ok(()),
        }
    }

    /// Whether a patch for these keys has their values in it.
    pub(super) fn lists(&self, hot: &HotKeys) -> bool {
        matches!(self.listing, Listing::Values(_)) && !hot.listed.is_empty()
    }

    /// The test for hot keys that goes into a patch. It is `None` if all keys count as hot.
    pub(super) fn test(&self, hot: &HotKeys, keys: &[String], types: &[Type]) -> Option<String> {
        match &self.listing {
            Listing::AllKeys | Listing::Computed(Err(_)) => None,
            Listing::Computed(Ok(cte)) => Some(cte.test(keys)),
            Listing::Values(columns) => {
                let listed = hot.listed.iter().map(|key| Key(picked(&key.0, columns))).unique_by(|key| key.0.clone());
                let hot = HotKeys { listed: listed.collect(), nulls: hot.nulls };
                Some(hot.test(&picked(keys, columns), &picked(types, columns), self.conf))
            }
        }
    }
}

fn picked<T: Clone>(all: &[T], positions: &[usize]) -> Vec<T> {
    positions.iter().map(|&position| all[position].clone()).collect()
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
    pub(super) fn test(&self, keys: &[String], types: &[Type], conf: &Conf) -> String {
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
