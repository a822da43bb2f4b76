//! Reads the hot keys' rows a second time, for a small table of what each range takes from the others.
//!
//! ```sql
//! SELECT sum(x) OVER (PARTITION BY k, _range ORDER BY t) + _carried AS s FROM e
//!   CROSS JOIN LATERAL (SELECT IF(k = 42, rint(t / 3600), 0) AS _range)
//!   LEFT JOIN (<for each range of key 42, the sum of those before it>) ON …
//! ```
//!
//! It is safe when the input gives the same rows each time that it is read.

use itertools::Itertools;

use super::{
    carried::{Carried, Carry},
    cut::Cut,
};
use crate::{patch::site::TextEdit, text::Frame};

fn carry_sql(carried: &Carried, cut: &Cut, carry: &Carry) -> String {
    let (.., keys) = carried.site.renamed_keys();
    let partition = if keys.is_empty() { String::new() } else { format!("PARTITION BY {} ", keys.join(", ")) };
    let order = format!("{}{}", carried.site.helper_name("at"), cut.direction(false));
    let over = |frame: &str| format!("OVER ({partition}ORDER BY {order} ROWS BETWEEN {frame})");
    match carry {
        Carry::Merged { function, part, frame } => {
            let frame = match frame {
                Frame::Running => "UNBOUNDED PRECEDING AND 1 PRECEDING",
                Frame::Remaining => "1 FOLLOWING AND UNBOUNDED FOLLOWING",
                _ => "UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
            };
            format!("{function}(_part{part}) {}", over(frame))
        }
        Carry::Own(part) => format!("_part{part}"),
        Carry::Neighbours { part, count, is_before, ascends } => {
            let frame = match is_before {
                true => format!("{count} PRECEDING AND 1 PRECEDING"),
                false => format!("1 FOLLOWING AND {count} FOLLOWING"),
            };
            format!("slice(sort_array(flatten(collect_list(_part{part}) {}), {ascends}), 1, {count})", over(&frame))
        }
    }
}

/// `range_of_row` is the range of any row, and `test` tells the hot ones.
pub fn edit(carried: &Carried, cut: &Cut, range_of_row: &str, test: Option<String>) -> TextEdit {
    let site = carried.site;
    let (items, mut on, keys) = site.renamed_keys();
    let [range, at, lateral, table] = ["range", "at", "cut", "ranges"].map(|name| site.helper_name(name));
    let [outer, inner] = [1, 2].map(|steps| site.editor.line_break(site.editor.prefix(1).start, steps));
    let parts = carried.parts.iter().enumerate().map(|(index, part)| format!("{part} AS _part{index}"));
    let parts =
        site.rows.select(&items.into_iter().chain([format!("{} AS {at}", cut.range)]).chain(parts).join(", "), test);
    let names = (0..carried.carries.len()).map(|index| carried.name("carried", index)).collect_vec();
    let carries = carried
        .carries
        .iter()
        .zip(&names)
        .map(|(carry, name)| format!(",{inner}{} AS {name}", carry_sql(carried, cut, carry)));
    let groups = keys.iter().chain([&at]).join(", ");
    on.push(format!("{range} <=> {at}"));
    let joined = format!(
        "{outer}CROSS JOIN LATERAL (SELECT {range_of_row} AS {range}) AS {lateral}{outer}LEFT JOIN (SELECT {groups}{}{inner}FROM ({parts} GROUP BY {groups}){outer}) AS {table} ON {}",
        carries.format(""),
        on.join(" AND ")
    );
    TextEdit {
        joined: Some(joined),
        hint: Some(format!("BROADCAST({table})")),
        helper_columns: [vec![range], names].concat(),
        ..TextEdit::default()
    }
}
