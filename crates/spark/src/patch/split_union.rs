//! `split_union`: the hot keys skip the shuffle, and meet a broadcast of their matches.
//!
//! ```sql
//! -- Before
//! SELECT … FROM orders o JOIN customers c ON o.customer = c.id
//! -- After
//! SELECT … FROM (
//!   SELECT … FROM (SELECT * FROM orders o WHERE (o.customer = 42) IS NOT TRUE) AS o
//!     JOIN (SELECT * FROM customers c WHERE (c.id = 42) IS NOT TRUE) AS c ON o.customer = c.id
//!   UNION ALL
//!   SELECT /*+ BROADCAST(c) */ … FROM (SELECT * FROM orders o WHERE o.customer = 42) AS o
//!     JOIN (SELECT * FROM customers c WHERE c.id = 42) AS c ON o.customer = c.id
//! ) -- `enclose` gives the tables their names back
//! ```
//!
//! It is safe when both inputs give the same rows each time that they are read. It needs no salt, so it also spreads
//! rows that are equal in every column. No single task can tell that a broadcast row is unmatched, so an outer join
//! gets one more part that finds those rows. That part cannot test a condition besides the keys.

use itertools::Itertools;
use unskew_core::{
    skew::{
        Load, Side,
        join::{Kind, KnownKey},
    },
    words::{self, counted},
};

use super::{
    Counting, Edit, Editor, Fix, JoinSite, Listing, Need, Offer, Proposal,
    enclose::{Exposed, named},
    hot::{HotKeys, MAX_LISTED},
    join::{Work, keywords},
};
use crate::{
    stats::{InputSql, hinted, where_all},
    text::{Anchor, Span},
};

const SMALLEST_LISTED: f64 = 0.2;
const MAX_BROADCAST_BYTES: f64 = (64 << 20) as f64;

#[derive(Clone)]
struct Part {
    /// The keys of this part, or `None` for all keys.
    hot: Option<HotKeys>,
    small: Side,
    /// Whether the large side's rows are repartitioned first, because few tasks have them.
    is_repartitioned: bool,
}

#[derive(Clone)]
pub struct Design {
    parts: Vec<Part>,
    /// The keys that the plain join leaves out. If this is `None`, there is no plain join.
    all_hot: Option<HotKeys>,
    hashed: Option<Side>,
}

/// How many factors the rewrite takes in.
fn reach(site: &JoinSite) -> usize {
    site.factors().leading()
}

fn check(site: &JoinSite) -> Result<(), String> {
    site.can_rewrite()?;
    // Spark runs the test for hot keys before the filters of later selects, so the key is computed for rows they remove.
    site.needs(&[Need::RepeatableRows(Side::Left), Need::RepeatableRows(Side::Right), Need::InputThatCannotFail])?;
    if !site.is_as_written() {
        return Err("Spark joins these tables in another order than the text has them".into());
    }
    [site.factors_of(Side::Left).leading(), reach(site)]
        .into_iter()
        .try_for_each(|factors| site.editor.can_enclose(factors))
}

/// A semi or anti join needs only the right side's keys, however many rows have them.
fn tests_keys(site: &JoinSite) -> bool {
    site.join.kind.is_existence_join() && !site.join.has_condition
}

fn can_broadcast(site: &JoinSite, side: Side) -> bool {
    !site.join.kind.preserves(side) || !site.join.has_condition
}

pub fn all_keys(site: &JoinSite, small: Side) -> Result<Design, String> {
    check(site)?;
    if !can_broadcast(site, small) {
        return Err(format!(
            "no task sees every match of a row of {}, and the ON clause has more than the keys",
            site.sides[small].title
        ));
    }
    Ok(Design { parts: vec![Part { hot: None, small, is_repartitioned: false }], all_hot: None, hashed: None })
}

/// The side of a key that is broadcast, if either may be.
fn small_side(site: &JoinSite, key: &KnownKey, nulls: Load) -> Option<Side> {
    let load = if site.is_null(key) { nulls } else { key.load };
    let smaller = Side::right_if(load.right <= load.left || site.join.kind.is_existence_join());
    [smaller, smaller.other()].into_iter().find(|&side| site.is_null(key) || can_broadcast(site, side))
}

pub fn offer(site: &JoinSite) -> Offer {
    check(site)?;
    site.context.can_single_out(site.types)?;
    let model = site.model;
    let partitions = site.partitions();
    // If no key is hot, the heaviest is used, so that the strategy still runs when it is forced.
    let hot = &model.keys[..model.heavier_than(SMALLEST_LISTED).len().clamp(1, MAX_LISTED).min(model.keys.len())];
    let nulls = Load::sum(&hot.iter().filter(|key| site.is_null(key)).map(|key| key.load).collect_vec());
    let mut work = Work {
        tasks: model.plain(partitions, hot.len()),
        unshuffled: vec![Load::default(); partitions],
        ..Work::default()
    };
    let mut parts = Vec::new();
    let mut listed = Vec::new();
    let mut broadcast_bytes = 0.0;
    for key in hot.iter().filter(|key| small_side(site, key, nulls).is_none()) {
        work.tasks[site.stats.profile.partition(key.position)] += key.load;
    }
    for small in [Side::Right, Side::Left] {
        let keys = hot.iter().filter(|key| small_side(site, key, nulls) == Some(small)).collect_vec();
        let large = small.other();
        let scans = |key: &KnownKey| site.stats.sides[large].key_scans[key.position].clamp(1, partitions);
        let in_first_task: f64 = keys.iter().map(|key| key.load.total() / scans(key) as f64).sum();
        let is_repartitioned = in_first_task > 2.0 * model.even_share();
        for key in &keys {
            let tasks = if is_repartitioned { partitions } else { scans(key) };
            work.unshuffled[..tasks]
                .iter_mut()
                .for_each(|load| *load += key.load.with_input(small, 0.0) * (1.0 / tasks as f64));
            let rows = if tests_keys(site) || site.is_null(key) { 1.0 } else { key.load.input(small) };
            work.broadcast_rows += rows;
            work.repartitioned_rows += if is_repartitioned { key.load.input(large) } else { 0.0 };
            broadcast_bytes += rows * site.stats.sides[small].row_bytes;
        }
        if !keys.is_empty() {
            let reads = if site.join.kind.preserves(small) { 2.0 } else { 1.0 };
            work.rescanned_rows += reads * (site.rescan(small) + site.rescan(large));
            parts.push(Part { hot: Some(site.hot_keys(keys.iter().copied())), small, is_repartitioned });
            listed.extend(keys);
        }
    }
    if parts.is_empty() {
        return Err("no key has a side that can be broadcast".into());
    }
    let tests_whole_keys =
        matches!(&site.context.listing, Listing::Values(columns) if columns.len() == site.types.len());
    if parts.len() > 1 && !tests_whole_keys {
        return Err("its hot keys are large on different sides, and the patch could not tell them apart".into());
    }
    if broadcast_bytes > MAX_BROADCAST_BYTES {
        return Err(format!(
            "the hot keys' smaller sides are about {}, too much to broadcast",
            words::size(broadcast_bytes as u64)
        ));
    }
    work.hashed = site.hash_side(&work.tasks, |_| true).ok();
    let design = Design { parts, all_hot: Some(site.hot_keys(listed.iter().copied())), hashed: work.hashed };
    let method = format!(
        "joins {} apart from the rest, against a broadcast of {}",
        counted(listed.len() as u64, "hot key"),
        counted(work.broadcast_rows as u64, "row")
    );
    let lists_keys = design.all_hot.iter().any(|hot| site.context.lists(hot));
    let fix = Fix { lists_keys, counting: counting(site, &design), edit: Some(Edit::Split(design)), ..Fix::default() };
    site.shuffling(Proposal { salts: Some(1), ..site.propose(&work, method, fix) })
}

fn counting(site: &JoinSite, design: &Design) -> Counting {
    let probe = |side: Side| {
        let branches = design.parts.iter().filter_map(|part| {
            let place = if part.is_repartitioned {
                "monotonically_increasing_id() + spark_partition_id()"
            } else {
                "spark_partition_id()"
            };
            Some(format!(
                "WHEN {} THEN {}",
                site.test(part.hot.as_ref()?, side),
                if part.small == side { "NULL" } else { place }
            ))
        });
        let place = format!("CASE {} ELSE hash({}) END", branches.format(" "), site.sides[side].keys.join(", "));
        site.sides[side].select(&format!("pmod({place}, {})", site.partitions()), site.drops_nulls(side))
    };
    Counting::Probes(Side::BOTH.map(probe).into())
}

struct Writer<'a> {
    site: &'a JoinSite<'a>,
    exposed: Vec<Exposed>,
    /// The line break and indentation inside a part.
    gap: String,
}

impl Writer<'_> {
    /// One side's rows that pass a test, and its name in a hint.
    fn side(&self, side: Side, test: Option<String>, is_repartitioned: bool) -> (String, String) {
        let site = self.site;
        let hints = is_repartitioned.then(|| format!("REPARTITION({})", site.partitions())).into_iter().collect();
        // The side's filters go first, so that Spark never evaluates a key on a row that they would have removed.
        let rows = &site.sides[side];
        let is_guarded =
            test.is_some() && (rows.has_failing_key || rows.keys.iter().any(|key| key.contains("try_cast(")));
        let guards = site.step.inputs[side]
            .filters
            .iter()
            .filter(|_| is_guarded)
            .map(|&filter| site.editor.draft.render(filter));
        let filters = guards.chain(test.map(|test| rows.guarded(test))).collect();
        let more = InputSql { hints, filters, ..InputSql::default() };
        if side == Side::Right && site.join.subquery.is_some() {
            let alias = site.editor.tested_alias(site.number);
            return (
                format!("(SELECT * FROM {}{}) AS {alias}", site.sides[side].from, where_all(&more.filters)),
                alias,
            );
        }
        site.editor.as_subquery(site.factors_of(side), &more, "", &site.helper_name("left"))
    }

    /// Joins two sides on the user's condition. If `kind` is `None`, it also keeps the user's keywords and comments.
    fn join(&self, [left, right]: [String; 2], kind: Option<Kind>) -> String {
        let site = self.site;
        let draft = &self.site.editor.draft;
        let equal = site.equalities(Side::Left, &site.sides[Side::Right].keys);
        let Some(factor) = site.factors_of(Side::Right).only() else {
            return format!("{left}{}{} {right} ON {equal}", self.gap, keywords(site.join.kind));
        };
        let factor = &site.editor.names.select(site.step.select).from[factor];
        let comment = |token: usize| Some(draft.gap(token)).filter(|gap| kind.is_none() && !gap.trim().is_empty());
        let link = match kind {
            Some(kind) if kind != factor.kind => {
                format!("{}{}", if site.join.anchor == Anchor::Using(None) { "NATURAL " } else { "" }, keywords(kind))
            }
            _ => draft.render(factor.link),
        };
        let constraint = Span::new(factor.span.end, factor.end);
        let is_own = match site.join.anchor {
            Anchor::On(condition) => condition.end == constraint.end,
            other => other != Anchor::Where,
        };
        format!(
            "{left}{}{link}{}{right}{}{}{}",
            comment(factor.link.start).unwrap_or(&self.gap),
            comment(factor.span.start).unwrap_or(" "),
            if constraint.is_empty() { "" } else { comment(constraint.start).unwrap_or(" ") },
            draft.render(constraint),
            if is_own { String::new() } else { format!(" WHERE {equal}") }
        )
    }

    fn select(&self, hint: Option<String>, sql: impl Fn(&Exposed) -> String, from: String, is_first: bool) -> String {
        let items = if is_first { named(&self.exposed, sql) } else { self.exposed.iter().map(sql).join(", ") };
        format!("{} {items}{}FROM {from}", hinted(&Vec::from_iter(hint)), self.gap)
    }

    fn cold(&self, hot: &HotKeys, hashed: Option<Side>) -> String {
        let sides =
            Side::BOTH.map(|side| self.side(side, Some(format!("({}) IS NOT TRUE", self.site.test(hot, side))), false));
        let hint = hashed.map(|side| format!("SHUFFLE_HASH({})", sides[side].1));
        self.select(hint, |one| one.sql.clone(), self.join(sides.map(|(rows, _)| rows), None), true)
    }

    fn test(&self, part: &Part, side: Side) -> Option<String> {
        part.hot.as_ref().map(|hot| self.site.test(hot, side))
    }

    fn pairs(&self, part: &Part, is_first: bool) -> String {
        let sides =
            Side::BOTH.map(|side| self.side(side, self.test(part, side), part.is_repartitioned && side != part.small));
        let hint = Some(format!("BROADCAST({})", sides[part.small].1));
        let kind = self.site.join.kind.without_unmatched(part.small);
        self.select(hint, |one| one.sql.clone(), self.join(sides.map(|(rows, _)| rows), Some(kind)), is_first)
    }

    /// The rows of one side whose keys the other has, or lacks.
    fn tested(&self, part: &Part, side: Side, kind: Kind, is_first: bool) -> String {
        let site = self.site;
        let other = &self.site.sides[side.other()];
        let table = site.helper_name("keys");
        let columns = (1..=other.keys.len()).map(|key| format!("{table}_{key}")).collect_vec();
        let keys = other.select(&format!("DISTINCT {}", other.keys.join(", ")), self.test(part, side.other()));
        let (rows, _) = self.side(side, self.test(part, side), part.is_repartitioned && side != part.small);
        let on = site.equalities(side, &columns);
        let from = format!("{rows}{}{} ({keys}) AS {table}({}) ON {on}", self.gap, keywords(kind), columns.join(", "));
        let right = site.factors_of(Side::Right).only();
        let merged = right.map(|factor| site.editor.names.merged_at(site.step.select, factor)).unwrap_or_default();
        let sql = |one: &Exposed| match merged.iter().find(|pair| pair[Side::Left] == one.column) {
            Some(pair) if side == Side::Right => site.editor.column(pair[Side::Right], 0),
            _ if Side::right_if(Some(one.column.factor) == right) == side => one.sql.clone(),
            _ => "NULL".into(),
        };
        // Without a list, the large side may have too many keys to broadcast.
        self.select(
            (part.hot.is_some() || side != part.small).then(|| format!("BROADCAST({table})")),
            sql,
            from,
            is_first,
        )
    }
}

pub fn apply(site: &JoinSite, design: &Design, editor: &mut Editor) {
    let factors = reach(site);
    let start = site.editor.prefix(1).start;
    let writer = Writer { site, exposed: site.editor.exposed(factors), gap: editor.line_break(start, 2) };
    let mut selects = Vec::from_iter(design.all_hot.as_ref().map(|hot| writer.cold(hot, design.hashed)));
    for part in &design.parts {
        if tests_keys(site) {
            selects.push(writer.tested(part, Side::Left, site.join.kind, selects.is_empty()));
            continue;
        }
        selects.push(writer.pairs(part, selects.is_empty()));
        if site.join.kind.preserves(part.small) {
            selects.push(writer.tested(part, part.small, Kind::Anti, false));
        }
    }
    let [outer, inner] = [0, 1].map(|steps| editor.line_break(start, steps));
    let union = selects.join(&format!("{inner}UNION ALL{inner}"));
    let (restore_names, _) = site.editor.restore_names(&writer.exposed, &site.helper_name("rows"), &inner);
    editor.replace_prefix(factors, format!("({inner}{union}{outer}){restore_names}"));
    editor.has_helpers = true;
    editor.is_one_relation = false;
    if let Anchor::Subquery(test) = site.join.anchor {
        editor.move_condition(test);
    }
}
