//! Adds salts to a join, for `grid` and `salt_replicate`.
//!
//! One side's salt is a hash of its row. The other side's row is copied for each salt. A copy of a
//! preserved row could wrongly come out unmatched, so such a row is copied only for the salts that
//! the salted side is seen to have:
//!
//! ```sql
//! … FULL JOIN (customers c LEFT JOIN (SELECT DISTINCT o.customer, <salt> FROM orders o WHERE <hot>) … ON …)
//! ```

use itertools::Itertools;
use unskew_core::skew::{Load, Side, join::KnownKey};

use super::{
    Counting, Edit, Editor, Fix, JoinSite, Listing, Need, Proposal,
    hot::HotKeys,
    join::{Work, keywords},
};
use crate::{hash, stats::InputSql, text::Anchor};

/// The salts of one side.
#[derive(Clone)]
pub enum Salts {
    /// Each list of keys with its number of salts. Any other key has one salt.
    Listed(Vec<(HotKeys, usize)>),
    All(usize),
}

#[derive(Clone)]
pub struct Design {
    pub salts: [Option<Salts>; 2],
    /// The salts of a hot key count up from this number.
    pub first_salt: usize,
    pub hashed: Option<Side>,
}

impl Salts {
    /// The lists whose keys can match, and so need copies.
    fn copied(&self, site: &JoinSite) -> Vec<(HotKeys, usize)> {
        let Self::Listed(lists) = self else { return Vec::new() };
        if matches!(site.context.listing, Listing::Computed(_)) {
            return lists.clone();
        }
        let matching = lists.iter().map(|(hot, salts)| (HotKeys { nulls: false, ..hot.clone() }, *salts));
        matching.filter(|(hot, _)| !hot.is_empty()).collect()
    }

    fn copies(&self, site: &JoinSite) -> bool {
        matches!(self, Self::All(_)) || !self.copied(site).is_empty()
    }
}

impl Design {
    /// Whether the side's rows are copied only for the salts that occur on the other side. Preserved rows must be.
    pub fn looks_up(&self, site: &JoinSite, side: Side) -> bool {
        site.join.kind.preserves(side) && self.salts[side.other()].as_ref().is_some_and(|salts| salts.copies(site))
    }
}

/// Where a side's copies are made.
enum Place {
    /// After this many of the first factors.
    After(usize),
    /// In parentheses with the one factor that has its keys.
    Around(usize),
}

fn left_place(site: &JoinSite) -> Option<Place> {
    let editor = site.editor;
    let left = site.factors_of(Side::Left);
    if left.is_prefix() && !site.join.follows_reordering {
        return Some(Place::After(left.leading()));
    }
    let from = &editor.names.select(site.step.select).from;
    let spans = site.step.inputs[Side::Left].keys.iter().filter_map(|key| key.written());
    let keyed = spans.map(|span| editor.names.factors_in(site.step.select, span)).reduce(|all, more| all.and(more))?;
    let is_free = |&factor: &usize| factor >= editor.enclosed && !from[factor..].iter().any(|later| later.is_barrier());
    keyed.only().filter(is_free).map(Place::Around)
}

pub fn can_copy_left(site: &JoinSite) -> bool {
    left_place(site).is_some()
}

/// Whether a side can be salted at all. That is enough for keys that never match, which need no copies.
pub fn can_salt(site: &JoinSite, side: Side) -> Result<(), String> {
    if site.sides[side].deterministic_columns.is_empty() && !site.context.is_forced {
        return Err(format!(
            "the query reads no deterministic column of {} that a salt could be made of",
            site.sides[side].title
        ));
    }
    if side == Side::Right && (site.join.kind.is_existence_join() || left_place(site).is_none()) {
        return Err(format!("the rows of {} cannot be copied here", site.sides[Side::Left].title));
    }
    Ok(())
}

/// Whether the other side can also be copied for each salt.
pub fn can_split(site: &JoinSite, side: Side) -> Result<(), String> {
    can_salt(site, side)?;
    match site.join.kind.preserves(side.other()) {
        true if site.join.has_condition => {
            Err("it would copy rows that the join keeps even without a match, which is unsafe when the ON clause has more than the keys".into())
        }
        true => site.needs(&[Need::RepeatableKeys(side), Need::InputThatCannotFail]),
        false => Ok(()),
    }
}

/// Adds a key's cells to the partitions that Spark's hash sends them to. A side without salts has `None`.
pub fn add_cells(site: &JoinSite, loads: &mut [Load], key: &KnownKey, salts: [Option<usize>; 2], first_salt: usize) {
    let share = |side: Side, salt: usize| {
        let seen = site.stats.sides[side]
            .salt_spread
            .get(&key.position)
            .map_or(0.0, |salt_spread| salt_spread.duplicate_share);
        let duplicate_share = if site.sides[side].deterministic_columns.is_empty() { 1.0 } else { seen };
        (1.0 - duplicate_share) / salts[side].unwrap_or(1) as f64 + if salt == 0 { duplicate_share } else { 0.0 }
    };
    for cell in (0..salts[0].unwrap_or(1)).cartesian_product(0..salts[1].unwrap_or(1)).map(<[usize; 2]>::from) {
        let [left, right] = Side::BOTH.map(|side| share(side, cell[side]));
        let load = if site.is_null(key) {
            let rows_on =
                |side: Side, share: f64| if cell[side.other()] == 0 { key.load.input(side) * share } else { 0.0 };
            let left = rows_on(Side::Left, left);
            let right = rows_on(Side::Right, right);
            Load { left, right, output: key.load.output * (left + right) / (key.load.left + key.load.right).max(1.0) }
        } else {
            Load { left: key.load.left * left, right: key.load.right * right, output: key.load.output * left * right }
        };
        let salted = Side::BOTH.into_iter().filter(|&side| salts[side].is_some());
        let salt = |side: Side| if salts[side] == Some(1) { 0 } else { (first_salt + cell[side]) as i32 };
        let hash = salted.fold(site.stats.hashes[key.position], |hash, side| hash::with_int(hash, salt(side)));
        loads[hash.rem_euclid(loads.len() as i32) as usize] += load;
    }
}

pub fn propose(
    site: &JoinSite,
    salts: [Option<Salts>; 2],
    first_salt: usize,
    tasks: Vec<Load>,
    method: String,
) -> Proposal {
    let mut design = Design { salts, first_salt, hashed: None };
    let is_hintable = |side: Side| site.hint_name(side).is_ok() && !design.looks_up(site, side);
    let hashed = site.hash_side(&tasks, is_hintable).ok();
    let rescanned = Side::BOTH.into_iter().filter(|&side| design.looks_up(site, side.other()));
    // Hashing the rows again and removing duplicates costs as much as scanning them.
    let rescanned_rows = rescanned.map(|side| 2.0 * site.rescan(side)).sum();
    design.hashed = hashed;
    let additions = additions(site, &design, "");
    let probes = Side::BOTH.map(|side| {
        let rows =
            InputSql { from: site.sides[side].from.clone() + &additions.joins[side], ..site.sides[side].clone() };
        let by = rows.keys.iter().chain(additions.salts.iter().map(|pair| &pair[side])).join(", ");
        rows.select(&format!("pmod(hash({by}), {})", site.partitions()), site.drops_nulls(side))
    });
    let has_values =
        |salts: &Salts| matches!(salts, Salts::Listed(lists) if lists.iter().any(|(hot, _)| site.context.lists(hot)));
    let lists_keys = design.salts.iter().flatten().any(has_values);
    let fix =
        Fix { lists_keys, edit: Some(Edit::Salt(design)), counting: Counting::Probes(probes.into()), ..Fix::default() };
    site.propose(&Work { tasks, hashed, rescanned_rows, ..Work::default() }, method, fix)
}

#[derive(Default)]
struct Additions {
    /// What is joined to each side.
    joins: [String; 2],
    /// The values that must be equal.
    salts: Vec<[String; 2]>,
    hints: Vec<String>,
}

fn case(
    site: &JoinSite,
    lists: &[(HotKeys, usize)],
    side: Side,
    value: impl Fn(usize) -> String,
    otherwise: &str,
) -> String {
    match lists {
        [] => otherwise.into(),
        [(hot, salts)] => format!("IF({}, {}, {otherwise})", site.test(hot, side), value(*salts)),
        _ => {
            let branches =
                lists.iter().map(|(hot, salts)| format!("WHEN {} THEN {}", site.test(hot, side), value(*salts)));
            format!("CASE {} ELSE {otherwise} END", branches.format(" "))
        }
    }
}

fn additions(site: &JoinSite, design: &Design, gap: &str) -> Additions {
    let mut all = Additions::default();
    let gap = if gap.is_empty() { " " } else { gap };
    for (side, salts) in Side::BOTH.into_iter().filter_map(|side| Some((side, design.salts[side].as_ref()?))) {
        let rows = &site.sides[side];
        let copied = side.other();
        let [table, column] =
            [["salts", "salt"], ["right_salts", "right_salt"]][side].map(|name| site.helper_name(name));
        let first = design.first_salt;
        let every = |salts: usize| format!("sequence({first}, {})", first + salts - 1);
        let one = |salts: usize| if first == 0 { rows.salt(salts) } else { format!("{first} + {}", rows.salt(salts)) };
        let (salt, copies) = match salts {
            Salts::All(salts) => (one(*salts), every(*salts)),
            Salts::Listed(lists) => {
                (case(site, lists, side, one, "0"), case(site, &salts.copied(site), copied, every, "array(0)"))
            }
        };
        let mut pair = [salt.clone(), salt.clone()];
        if design.looks_up(site, copied) {
            let lists = salts.copied(site);
            let hot = HotKeys { listed: lists.iter().flat_map(|(hot, _)| hot.listed.clone()).collect(), nulls: false };
            let keys = (1..=rows.keys.len()).map(|key| format!("{column}_key{key}")).collect_vec();
            let seen = rows.select(
                &format!("DISTINCT {}, {salt}", rows.keys.join(", ")),
                (!lists.is_empty()).then(|| site.test(&hot, side)),
            );
            let on = site.equalities(copied, &keys);
            all.joins[copied] += &format!("{gap}LEFT JOIN ({seen}) AS {table}({}, {column}) ON {on}", keys.join(", "));
            all.hints.extend((!lists.is_empty()).then(|| format!("BROADCAST({table})")));
            pair[copied] = format!("coalesce({column}, 0)");
        } else if !salts.copies(site) {
            // Only null keys are salted, and they match nothing. The other side's salt is 0, but it must be computed
            // from that side's row, or Spark would take the equality for a filter.
            pair[copied] =
                case(site, &[(HotKeys { nulls: true, ..HotKeys::default() }, 0)], copied, |_| "-1".into(), "0");
        } else {
            all.joins[copied] += &format!("{gap}CROSS JOIN LATERAL explode({copies}) AS {table}({column})");
            pair[copied] = column;
        }
        all.salts.push(pair);
    }
    all
}

pub fn apply(site: &JoinSite, design: &Design, editor: &mut Editor) {
    let from = &editor.names.select(site.step.select).from;
    let gap = editor.line_break(site.step.token, 1);
    let Additions { mut joins, salts, hints } = additions(site, design, &gap);
    let hashed = design.hashed.and_then(|side| Some(format!("SHUFFLE_HASH({})", site.hint_name(side).ok()?)));
    editor.hints.extend(hashed.into_iter().chain(hints).map(|hint| (site.factors(), hint)));
    editor.has_helpers = true;
    editor.is_one_relation = false;
    let equal = salts.iter().map(|[left, right]| format!("{left} = {right}")).join(&format!("{gap}AND "));
    match site.join.anchor {
        Anchor::On(condition) => editor.draft.after(condition.last(), &format!("{gap}AND {equal}")),
        Anchor::Where => editor.conditions.push((site.factors(), equal)),
        Anchor::Using(list) => {
            let names = ["band", "slot"].map(|name| site.helper_name(name));
            for side in Side::BOTH {
                let items = salts.iter().zip(&names).map(|(pair, name)| format!("{} AS {name}", pair[side])).join(", ");
                let alias = site.helper_name(["left", "right"][side]);
                joins[side] += &format!("{gap}CROSS JOIN LATERAL (SELECT {items}) AS {alias}");
            }
            list.into_iter()
                .for_each(|list| editor.draft.after(list.last(), &format!(", {}", names[..salts.len()].join(", "))));
        }
        Anchor::Subquery(test) => {
            let right = &site.sides[Side::Right];
            let on = site.equalities(Side::Left, &site.sides[Side::Right].keys);
            let start = editor.line_break(from[0].span.start, 0);
            let copies = &joins[Side::Right];
            let right = if copies.is_empty() { right.from.clone() } else { format!("({}{copies})", right.from) };
            let join = format!("{start}{} {right} ON {on}{gap}AND {equal}", keywords(site.join.kind));
            editor.move_condition(test);
            return editor.draft.after(editor.prefix(from.len()).last(), &join);
        }
        Anchor::Nowhere(_) => {}
    }
    add_to_sides(site, joins, editor);
}

/// Adds `joins`, such as the one that makes the copies, to each side.
pub fn add_to_sides(site: &JoinSite, joins: [String; 2], editor: &mut Editor) {
    let from = &editor.names.select(site.step.select).from;
    let places = [left_place(site), site.factors_of(Side::Right).only().map(Place::Around)];
    for (place, joined) in places.into_iter().zip(joins).filter(|(_, joined)| !joined.is_empty()) {
        match place {
            Some(Place::After(factors)) => {
                let prefix = editor.prefix(factors);
                let is_in_a_line = !editor.draft.gap(prefix.end).contains('\n');
                let end = if is_in_a_line { editor.line_break(prefix.start, 0) } else { String::new() };
                editor.draft.after(prefix.last(), &(joined + &end));
                if is_in_a_line {
                    editor.draft.close_gap(prefix.end);
                }
            }
            Some(Place::Around(factor)) => {
                editor.draft.before(from[factor].span.start, "(");
                editor.draft.after(from[factor].span.last(), &format!("{joined})"));
            }
            None => {}
        }
    }
}
