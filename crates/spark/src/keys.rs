//! Gives the keys of a step's sides the types in which Spark compares them.

use crate::{declined::Declinable, stats::InputSql, types::Type};

/// Casts each key that needs it, and returns the common types. `written_types` has a list for each side.
pub fn cast_to_common_types(
    sides: &mut [InputSql],
    written_types: &[Vec<Type>],
    is_in: bool,
    is_ansi: bool,
) -> Declinable<Vec<Type>> {
    let mut types = Vec::new();
    for (key, (left, right)) in written_types[0].iter().zip(&written_types[written_types.len() - 1]).enumerate() {
        let common = match (left, right) {
            // `=` pads the shorter of two CHAR columns, and `IN` with a subquery does not.
            (Type::Char(_), Type::Char(_)) if is_in => Type::String,
            (Type::Char(left), Type::Char(right)) => Type::Char(*left.max(right)),
            _ => left.common(right, is_ansi).ok_or("it is not known how Spark compares the types of its keys.")?,
        };
        for (rows, written) in sides.iter_mut().zip(written_types).filter(|(_, written)| written[key] != common) {
            rows.has_cast_key |= !matches!(written[key], Type::Char(_));
            let in_table = rows.shortcut.as_mut().and_then(|shortcut| shortcut.for_patches.as_mut());
            for sql in in_table.map(|(keys, _)| &mut keys[key]).into_iter().chain([&mut rows.keys[key]]) {
                *sql = match (&written[key], &common) {
                    (_, Type::Char(length)) => format!("rpad({sql}, {length})"),
                    // A patch may test a row that the user's filter would have kept from a cast that fails.
                    (Type::String, _) if is_ansi => format!("try_cast({sql} AS {})", common.sql()),
                    _ => format!("CAST({sql} AS {})", common.sql()),
                };
            }
        }
        types.push(common);
    }
    sides.iter_mut().for_each(|rows| rows.key_types = types.iter().cloned().map(Some).collect());
    Ok(types)
}
