//! Follows the rows of a plan's node back to their tables, through projections, filters, joins and unions.

use std::rc::Rc;

use itertools::Itertools;
use unskew_core::{skew::join::Kind, words::quoted};

use super::{
    Node, Plan,
    expr::Expr,
    scan::Table,
    text::{self, attribute, conjuncts, is_ellipsis, list, split, without_secrets},
};

const MAX_BRANCHES: usize = 16;
/// Following one side stops after this many nodes, or this many bytes of their text.
const MAX_NODES: usize = 600;
const MAX_TEXT_BYTES: usize = 512 << 10;
/// The limit on one branch's filters and join conditions, with the definitions of their columns written out.
const MAX_CONDITION_BYTES: usize = 256 << 10;
pub const MAX_GAPS: usize = 8;
/// These operators keep every row, whatever columns they add.
const ROW_KEEPERS: [&str; 7] =
    ["ArrowEvalPython", "BatchEvalPython", "BroadcastExchange", "Coalesce", "Exchange", "InMemoryTableScan", "Window"];

pub enum From {
    Table(usize),
    /// `on` is `None` if the join cannot be done again.
    Join {
        sides: [Rc<From>; 2],
        kind: Kind,
        on: Option<Vec<Expr>>,
    },
}

#[derive(Clone)]
struct Attribute {
    name: String,
    id: u64,
    definition: Option<Expr>,
}

/// The rows of a node, or of one branch of the unions below it.
#[derive(Clone)]
pub struct Rows {
    pub from: Rc<From>,
    pub filters: Vec<Expr>,
    /// What the job did to the rows that a probe cannot repeat, in words.
    pub gaps: Vec<String>,
    condition_bytes: usize,
    attributes: Vec<Attribute>,
    /// Tables whose unlisted attributes can still be told by name.
    open: Vec<(usize, Rc<Table>)>,
    /// Whether these are the tables' rows one for one, so that joining them again gives what the job's join gave.
    is_joinable: bool,
}

/// A join node's text: its keys on each side, its type, and any other condition.
pub struct JoinText<'a> {
    pub keys: [Vec<&'a str>; 2],
    pub kind: Option<Kind>,
    condition: Option<&'a str>,
}

impl<'a> JoinText<'a> {
    pub fn of(node: &'a Node) -> Self {
        let parts = split(node.arguments(), ", ");
        let keys = |side: usize| {
            parts.get(side).filter(|part| part.starts_with('[')).map_or(Vec::new(), |part| list(part, ", "))
        };
        let kind = parts.iter().find_map(|part| match *part {
            "Inner" | "Cross" => Some(Kind::Inner),
            "LeftOuter" => Some(Kind::Left),
            "RightOuter" => Some(Kind::Right),
            "FullOuter" => Some(Kind::Full),
            "LeftSemi" => Some(Kind::Semi),
            "LeftAnti" => Some(Kind::Anti),
            _ => None,
        });
        let condition = parts.iter().copied().find(|part| !part.starts_with('[') && part.contains('#'));
        Self { keys: [keys(0), keys(1)], kind, condition }
    }
}

impl Rows {
    pub fn parse(&self, text: &str) -> Option<Expr> {
        if text::holds_a_secret(text) {
            return None;
        }
        Expr::parse(text, &|name, id| {
            let listed = self
                .attributes
                .iter()
                .find(|attribute| attribute.id == id && attribute.name.eq_ignore_ascii_case(name));
            listed.map(|attribute| attribute.definition.clone()).or_else(|| {
                let unlisted = self
                    .open
                    .iter()
                    .filter_map(|(number, table)| Some(Expr::column(*number, name, table.type_of(name)?)));
                unlisted.exactly_one().ok().map(Some)
            })
        })
    }

    fn filter(&mut self, condition: &str) {
        for part in conjuncts(condition) {
            match self.parse(part).filter(|filter| !filter.is_literal()) {
                Some(filter) => {
                    self.condition_bytes += filter.size;
                    self.filters.push(filter)
                }
                None if self.gaps.len() >= MAX_GAPS => {}
                None if part.contains("dynamicpruning") || part.starts_with("might_contain") => {
                    self.gaps.push("a filter that Spark made as it ran".into())
                }
                None => self.gaps.push(format!("the filter {}", quoted(&without_secrets(part)))),
            }
        }
    }

    fn project(&mut self, items: &[&str]) {
        let define = |&item: &&str| {
            let (definition, named) = text::split(item, " AS ").into_iter().collect_tuple().unwrap_or((item, item));
            let (name, id) = attribute(named)?;
            Some(Attribute { name: name.into(), id, definition: self.parse(definition) })
        };
        let defined = items.iter().filter_map(define).collect_vec();
        if !items.iter().any(|item| is_ellipsis(item)) {
            self.attributes.clear();
        }
        self.attributes.splice(..0, defined);
    }

    /// The same columns under other ids: by position if all are listed, and else by name.
    fn rename(&mut self, named: &[(&str, u64)], by_position: bool) {
        let renamed = named.iter().enumerate().filter_map(|(position, &(name, id))| {
            let source = match by_position && named.len() == self.attributes.len() {
                true => &self.attributes[position],
                false => self.attributes.iter().filter(|attribute| attribute.name == name).exactly_one().ok()?,
            };
            Some(Attribute { name: name.into(), id, definition: source.definition.clone() })
        });
        self.attributes = renamed.collect();
    }

    fn join(left: &Self, right: &Self, join: &JoinText) -> Self {
        let mut rows = Self {
            from: left.from.clone(),
            filters: Vec::new(),
            gaps: [&left.gaps[..], &right.gaps].concat(),
            condition_bytes: left.condition_bytes + right.condition_bytes,
            attributes: [&left.attributes[..], &right.attributes].concat(),
            open: [&left.open[..], &right.open].concat(),
            is_joinable: left.is_joinable && right.is_joinable,
        };
        let equal = |(first, second): (&&str, &&str)| left.parse(first)?.equal(right.parse(second)?);
        let mut on: Option<Vec<Expr>> = join.keys[0].iter().zip(&join.keys[1]).map(equal).collect();
        rows.condition_bytes += on.iter().flatten().map(|equality| equality.size).sum::<usize>();
        join.condition.into_iter().for_each(|condition| rows.filter(condition));
        let kind = join.kind.unwrap_or(Kind::Left);
        let mut conditions = std::mem::take(&mut rows.filters);
        // A filter below a side that the join may pad with nulls must not act above it.
        for (side, is_padded) in [(left, kind == Kind::Right), (right, !matches!(kind, Kind::Inner | Kind::Right))] {
            if is_padded { &mut conditions } else { &mut rows.filters }.extend(side.filters.iter().cloned());
        }
        on.iter_mut().for_each(|on| on.append(&mut conditions));
        let is_filtered = !left.filters.is_empty() || !right.filters.is_empty();
        let is_sound =
            rows.is_joinable && join.kind.is_some() && !join.keys[0].is_empty() && !(kind == Kind::Full && is_filtered);
        rows.from =
            Rc::new(From::Join { sides: [left.from.clone(), right.from.clone()], kind, on: on.filter(|_| is_sound) });
        if matches!(kind, Kind::Semi | Kind::Anti) {
            rows.attributes.truncate(left.attributes.len());
        }
        rows
    }
}

pub struct Lineage<'a> {
    plan: &'a Plan,
    pub tables: Vec<Rc<Table>>,
    nodes: usize,
    text_bytes: usize,
}

impl<'a> Lineage<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        Self { plan, tables: Vec::new(), nodes: 0, text_bytes: 0 }
    }

    fn scan(&mut self, node: &Node) -> Rows {
        let number = self.tables.len();
        let (table, attributes) = Table::of(node);
        let table = Rc::new(table);
        self.tables.push(table.clone());
        let attribute = |(name, id, kind): (&str, u64, _)| Attribute {
            name: name.into(),
            id,
            definition: Some(Expr::column(number, name, kind)),
        };
        let mut rows = Rows {
            from: Rc::new(From::Table(number)),
            filters: Vec::new(),
            gaps: Vec::new(),
            condition_bytes: 0,
            attributes: attributes.into_iter().map(attribute).collect(),
            is_joinable: table.address.is_some(),
            open: table.is_open.then_some((number, table)).into_iter().collect(),
        };
        list(&node.metadata.partition_filters, ", ").into_iter().for_each(|condition| rows.filter(condition));
        rows
    }

    /// The rows of a node, for each branch of the unions below it. It is empty if there is too much to follow.
    pub fn rows(&mut self, index: usize) -> Vec<Rows> {
        let node = &self.plan.nodes[index];
        let inputs = self.plan.inputs(index);
        self.nodes += 1;
        self.text_bytes += node.text.len() + node.metadata.read_schema.len() + node.metadata.partition_filters.len();
        if self.nodes > MAX_NODES || self.text_bytes > MAX_TEXT_BYTES {
            return Vec::new();
        }
        let mut below = inputs.iter().map(|&input| self.rows(input)).collect_vec();
        // Each column in the node's text is looked up among those of each branch, and a join copies the conditions.
        let work = |rows: &Rows| {
            node.text.len() * (1 + rows.attributes.len() / 256) + rows.attributes.len() + rows.condition_bytes / 16
        };
        self.plan
            .budget
            .spend(node.text.len() + node.metadata.read_schema.len() + below.iter().flatten().map(work).sum::<usize>());
        if below.iter().any(Vec::is_empty) || self.plan.budget.is_used_up() {
            return Vec::new();
        }
        let branches = match (node.operator(), below.as_slice()) {
            (_, []) => vec![self.scan(node)],
            ("Union", [first, ..]) => {
                let named =
                    first[0].attributes.iter().map(|attribute| (attribute.name.clone(), attribute.id)).collect_vec();
                let named = named.iter().map(|(name, id)| (name.as_str(), *id)).collect_vec();
                below.iter_mut().flatten().for_each(|rows| rows.rename(&named, true));
                below.concat()
            }
            (_, [left, right]) if node.is_join() && left.len() * right.len() <= MAX_BRANCHES => {
                let join = JoinText::of(node);
                left.iter().cartesian_product(right).map(|(left, right)| Rows::join(left, right, &join)).collect()
            }
            (_, [_]) => below.into_iter().flatten().update(|rows| pass(node, rows)).collect(),
            _ => Vec::new(),
        };
        let is_small = branches.iter().all(|rows| rows.condition_bytes <= MAX_CONDITION_BYTES);
        if is_small && branches.len() <= MAX_BRANCHES { branches } else { Vec::new() }
    }
}

/// Takes rows through a node that has one input.
fn pass(node: &Node, rows: &mut Rows) {
    let listed = || list(&node.text, ", ");
    match node.operator() {
        "Filter" => rows.filter(node.arguments()),
        "Project" => rows.project(&listed()),
        operator @ ("ReusedExchange" | "InMemoryTableScan") => {
            rows.rename(&listed().into_iter().filter_map(attribute).collect_vec(), operator == "ReusedExchange")
        }
        operator if node.is_wrapper() || ROW_KEEPERS.contains(&operator) => {}
        operator => {
            rows.gaps.push(format!("the operator {operator}"));
            rows.is_joinable = false;
            // An unknown operator may give a new column the name of an old one.
            if !node.text.contains("partial_") {
                rows.open.clear();
            }
        }
    }
}
