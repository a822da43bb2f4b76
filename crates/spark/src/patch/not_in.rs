//! `not_exists`: for `NOT IN` over a large list. Spark can run that only by giving the whole list to every task.
//!
//! ```sql
//! -- Before
//! WHERE x NOT IN (SELECT y FROM t)
//! -- After
//! WHERE NOT EXISTS (SELECT 1 FROM t WHERE y = x)
//!   AND (/* t is empty, or neither x nor any y is null */)
//! ```
//!
//! It is safe when one value is tested, `=` compares it as `IN` does, and the list is the same each time that it is
//! read.

use unskew_core::{
    skew::{Side, Situation},
    words,
};

use super::{Edit, Fix, JoinSite, Need, Offer, join::Work, plain, site::TextEdit};

/// The default of `spark.driver.maxResultSize`, above which Spark fails to collect a list.
const MAX_COLLECTED_BYTES: u64 = 1 << 30;

/// The patch's tasks take longer than those of `NOT IN`, so it is advised only for a list that the driver cannot take.
pub fn describe(site: &JoinSite, situation: &mut Situation) {
    let rows = site.model.total.right;
    let bytes = (rows * site.stats.sides[Side::Right].row_bytes) as u64;
    let clause = format!(
        "NOT IN makes Spark collect all {} of {} ({}) and give them to every task",
        words::counted(rows as u64, "value"),
        site.sides[Side::Right].title,
        words::size(bytes)
    );
    if bytes > MAX_COLLECTED_BYTES {
        situation.waste = Some(clause);
    } else if bytes > site.context.limits.broadcast_limit.max(1 << 20) {
        situation.leave_alone = Some(format!(
            "{clause}. NOT EXISTS would spare the driver but be slower. If the driver runs short of memory, set `strategy` to not_exists"
        ));
    }
}

pub fn offer(site: &JoinSite) -> Offer {
    let subquery = site.join.subquery.as_ref().ok_or("it has no subquery")?;
    let right = &site.sides[Side::Right];
    let ([tested], [listed]) = (&site.sides[Side::Left].keys[..], &right.keys[..]) else {
        return Err("it tests several values".into());
    };
    site.needs(&[Need::RepeatableKeys(Side::Right), Need::FreedomToMoveRows])?;
    site.compares_as_in_does()?;
    // A value that does not cast would become null here, and so change the answer for every row.
    if listed.starts_with("try_cast(") || site.sides[Side::Left].has_cast_key && tested.starts_with("try_cast(") {
        return Err("it compares values of two types, by other rules than a join's".into());
    }
    let gap = site.editor.line_break(subquery.test.start, 1);
    let list = &right.from;
    let test = format!(
        "NOT EXISTS (SELECT 1 FROM {list} WHERE {listed} = {tested}){gap}AND (SELECT coalesce(max(IF({listed} IS NULL, 2, 1)), 0) FROM {list}) < IF({tested} IS NULL, 1, 2)"
    );
    let (tasks, counting) = plain::tasks(site, site.context.conf, site.partitions());
    let edit = Some(Edit::Text(TextEdit { replaced: vec![(subquery.test, test)], ..TextEdit::default() }));
    let work = Work { tasks, rescanned_rows: site.rescan(Side::Right), ..Work::default() };
    Ok(site.propose(
        &work,
        "looks for nulls apart, which leaves an anti join that Spark can shuffle".into(),
        Fix { edit, counting, ..Fix::default() },
    ))
}
