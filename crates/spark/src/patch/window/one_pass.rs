//! Tells each range about the others without a second read, at the price of a second shuffle.
//!
//! The first window runs within each range, and also gives each row its range's total. Then the ranges are dealt into
//! buckets, and one row of each range is copied into every bucket. A second window adds up the totals of the copies
//! that come before a row, and the copies are dropped.
//!
//! ```sql
//! SELECT _local + _carried AS s FROM (
//!   SELECT *, sum(IF(_copy > 0, _part, NULL)) OVER (PARTITION BY k, _bucket ORDER BY _range, _copy) AS _carried
//!   FROM (
//!     SELECT *, sum(x) OVER (PARTITION BY k, _range ORDER BY t) AS _local, sum(x) OVER (PARTITION BY k, _range) AS _part
//!     FROM e CROSS JOIN LATERAL (SELECT IF(k = 42, rint(t / 3600), 0) AS _range)
//!   ) LATERAL VIEW posexplode(<the row's own bucket, and all buckets if it is the first of its range>) AS _copy, _bucket
//! ) WHERE _copy = 0
//! ```
//!
//! It is safe even where a second read would give other rows, as after a dedup by `row_number()` with ties.

use itertools::Itertools;

use super::{
    carried::{Carried, Carry},
    cut::Cut,
};
use crate::{
    declined::Declinable,
    patch::{Need, Site, enclose::named, site::TextEdit},
    stats::{hinted, where_all},
    text::{ColumnRef, Frame},
    types,
};

/// The copies may be up to this share of the rows.
const MAX_COPIES: f64 = 0.05;

pub fn check(site: &Site) -> Declinable<()> {
    site.context.hazards.check(&[Need::Determinism, Need::FreedomToMoveRows, Need::KeysThatCannotFail])?;
    site.keeps_join_order()?;
    if site.editor.is_one_relation {
        site.editor.can_add_columns()
    } else {
        site.editor.can_enclose(site.editor.factors())
    }
}

/// There is a bucket for each range, if the copies allow it.
fn buckets(site: &Site, ranges: f64) -> usize {
    let affordable = MAX_COPIES * site.all_rows() / ranges;
    ranges.min(affordable).max(site.partitions() as f64).min(ranges.max(2.0)) as usize
}

/// `range_of_row` is the range of any row, `test` tells the hot ones, and `ranges` is how many those have.
pub fn edit(carried: &Carried, cut: &Cut, (range_of_row, test): (&str, Option<String>), ranges: f64) -> TextEdit {
    let (site, editor, rows) = (carried.site, carried.site.editor, carried.site.rows);
    let [range, is_first, copy, copies, bucket] =
        ["range", "is_first", "copy", "copies", "bucket"].map(|name| site.helper_name(name));
    let names = |what: &'static str, count: usize| (0..count).map(move |index| carried.name(what, index));
    let locals = names("local", carried.locals.len()).collect_vec();
    let carries = names("carried", carried.carries.len()).collect_vec();

    let exposed = (!editor.is_one_relation).then(|| editor.exposed(editor.factors()));
    // A key that is a column stays that column, so that Spark can still push a later filter on it down.
    let own_name = |column: ColumnRef| match &exposed {
        Some(exposed) => exposed.iter().find(|one| one.column == column).map(|one| one.inner_name.clone()),
        None => Some(types::bare_name(&editor.names.column(column).name)),
    };
    let own_names = site.plain_keys().into_iter().map(|column| own_name(column?)).collect_vec();
    let (key_items, _, renamed) = site.renamed_keys();
    let keys = own_names.iter().zip(renamed).map(|(own, renamed)| own.clone().unwrap_or(renamed)).collect_vec();
    let mut items = match &exposed {
        Some(exposed) => {
            [vec![named(exposed, |one| one.sql.clone()), range.clone()], editor.helper_columns.clone()].concat()
        }
        None => vec!["*".into()],
    };
    items.extend(key_items.into_iter().zip(&own_names).filter(|(_, own)| own.is_none()).map(|(item, _)| item));
    items.extend(carried.locals.iter().zip(&locals).map(|(call, name)| format!("{call} AS {name}")));
    items.extend(carried.parts.iter().zip(names("part", carried.parts.len())).map(|(aggregate, name)| {
        let window = format!("{aggregate} {}", carried.over(false, false, ""));
        if aggregate.starts_with("collect_set(") {
            format!("size({window}) AS {name}")
        } else {
            format!("{window} AS {name}")
        }
    }));
    let test = test.map(|test| if test.contains(" OR ") { format!("({test}) AND ") } else { format!("{test} AND ") });
    items.push(format!("{}{} = 1 AS {is_first}", test.unwrap_or_default(), carried.row_number()));

    let merged = |function: &str, part: usize, frame: Frame| {
        let order = match frame {
            Frame::Running | Frame::Remaining => {
                format!(" ORDER BY {range}{}, {copy}", cut.direction(frame == Frame::Remaining))
            }
            _ => String::new(),
        };
        let partition = keys.iter().chain([&bucket]).join(", ");
        format!(
            "{function}(IF({copy} > 0, {}, NULL)) OVER (PARTITION BY {partition}{order})",
            carried.name("part", part)
        )
    };
    let carry_items = carried.carries.iter().zip(&carries).map(|(carry, name)| match carry {
        Carry::Merged { function, part, frame } => format!("{} AS {name}", merged(function, *part, *frame)),
        Carry::Own(part) => format!("{} AS {name}", carried.name("part", *part)),
        Carry::Neighbours { part, is_before, ascends, .. } => {
            let frame = if *is_before { Frame::Running } else { Frame::Remaining };
            format!("array_compact(array({})) AS {name}", merged(if *ascends { "min" } else { "max" }, *part, frame))
        }
    });

    let [l0, l1, l2, l3, l4] = [0, 1, 2, 3, 4].map(|steps| editor.line_break(editor.prefix(1).start, steps));
    let from = rows.from.replace(l0.as_str(), &l3);
    let from = if rows.from.contains(['\'', '"', '`', '\u{fdd0}']) { &rows.from } else { &from };
    let with_range = match editor.ends_with_lateral_view() {
        true => format!("LATERAL VIEW explode(array({range_of_row})) {} AS {range}", site.helper_name("cut")),
        false => format!("CROSS JOIN LATERAL (SELECT {range_of_row} AS {range})"),
    };
    let filters = where_all(&rows.filters).replacen(' ', &l3, 1);
    let count = buckets(site, ranges);
    let query = format!(
        "({l1}SELECT * FROM ({l2}SELECT *,{l3}{}{l2}FROM ({l3}{} {}{l3}FROM {from}{l3}{with_range}{filters}{l2}){l2}LATERAL VIEW posexplode(concat({l3}array(pmod(hash({range}), {count})), IF({is_first}, sequence(0, {}), array()){l2})) {copies} AS {copy}, {bucket}{l1}){l1}WHERE {copy} = 0{l0})",
        carry_items.format(&format!(",{l3}")),
        hinted(&rows.hints),
        items.join(&format!(",{l4}")),
        count - 1,
    );
    let alias = match &exposed {
        Some(exposed) => editor.restore_names(exposed, &site.helper_name("rows"), &l1).0,
        None => format!(" AS {}", editor.aliases[0]),
    };
    TextEdit { enclosure: Some(query + &alias), helper_columns: [locals, carries].concat(), ..TextEdit::default() }
}
