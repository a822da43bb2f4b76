//! A query's physical plan, as a log describes it: names, one line of text for each node, and metrics.

pub mod expr;
pub mod lineage;
mod render;
pub mod scan;
pub mod source;
pub mod text;
pub mod work_budget;

use std::{collections::HashMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error as _, IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use self::work_budget::WorkBudget;

pub const MAX_DEPTH: usize = 1000;
pub const MAX_NODES: usize = 100_000;
/// serde_json follows 128 levels, and a node takes two. Deeper nodes are put off for a parser of their own.
const NODES_PER_PARSER: usize = 50;

pub const RECORDS_READ: &str = "records read";
pub const RECORDS_WRITTEN: &str = "shuffle records written";
pub const OUTPUT_ROWS: &str = "number of output rows";
pub const DATA_SIZE: &str = "data size";

/// These operators pass each row on unchanged, in the same task.
const WRAPPERS: [&str; 10] = [
    "AdaptiveSparkPlan",
    "AQEShuffleRead",
    "ColumnarToRow",
    "CustomShuffleReader",
    "InputAdapter",
    "ReusedExchange",
    "RowToColumnar",
    "Sort",
    "WholeStageCodegen",
    "CollectMetrics",
];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Metadata {
    pub format: String,
    pub location: String,
    pub read_schema: String,
    pub partition_filters: String,
}

#[derive(Deserialize)]
struct Metric {
    name: String,
    #[serde(rename = "accumulatorId")]
    id: u64,
}

#[derive(Default)]
pub struct Node {
    name: String,
    pub text: String,
    pub metadata: Metadata,
    pub parent: Option<usize>,
    children: Vec<usize>,
    metrics: Vec<Metric>,
}

impl Node {
    /// The first word of the node's name. Only a command's name can hold the user's text.
    pub fn operator(&self) -> &str {
        let name = self.name.strip_prefix("Execute ").unwrap_or(&self.name);
        name.split(|letter: char| !letter.is_ascii_alphanumeric()).next().unwrap_or_default()
    }

    /// Its text after its operator.
    pub fn arguments(&self) -> &str {
        self.text.split_once(' ').map_or("", |(_, rest)| rest)
    }

    pub fn metric(&self, name: &str) -> Option<u64> {
        self.metrics.iter().find(|metric| metric.name == name).map(|metric| metric.id)
    }

    pub fn is_wrapper(&self) -> bool {
        WRAPPERS.contains(&self.operator()) || self.operator().ends_with("QueryStage")
    }

    pub fn is_join(&self) -> bool {
        self.operator().ends_with("Join") || self.operator() == "CartesianProduct"
    }

    pub fn ends_a_stage(&self) -> bool {
        self.is_shuffle() || self.operator() == "BroadcastExchange" || self.operator().contains("Subquery")
    }

    /// Its child is the plan that filled the cache.
    pub fn is_cached_scan(&self) -> bool {
        self.operator() == "InMemoryTableScan" || self.name.starts_with("Scan In-memory table")
    }

    pub fn is_shuffle(&self) -> bool {
        self.operator() == "Exchange"
    }
}

pub struct Plan {
    pub nodes: Vec<Node>,
    /// The nodes that have each metric. A reused exchange is in the plan twice.
    by_metric: HashMap<u64, Vec<usize>>,
    pub budget: WorkBudget,
}

/// Why a stage cannot be tied to an operator.
#[derive(Clone, Copy, PartialEq)]
pub enum Unlinked {
    NoPlan,
    UnreadablePlan,
    OverBudget,
    Photon,
    /// The plan has none of the stage's metrics.
    NotInPlan,
}

impl Plan {
    /// `None` if it is malformed, or over a limit.
    pub fn parse(json: &str, budget: &WorkBudget) -> Option<Self> {
        budget.spend(json.len() / 4);
        let mut tree = Tree { nodes: vec![Node::default()], put_off: vec![(0, 0, json)] };
        while let Some((node, depth, json)) = tree.put_off.pop() {
            serde_json::Deserializer::from_str(json).deserialize_map(Place { tree: &mut tree, node, depth }).ok()?;
        }
        let mut by_metric: HashMap<u64, Vec<usize>> = HashMap::new();
        for (index, node) in tree.nodes.iter().enumerate() {
            node.metrics.iter().for_each(|metric| by_metric.entry(metric.id).or_default().push(index));
        }
        Some(Self { nodes: tree.nodes, by_metric, budget: budget.clone() })
    }

    pub fn with_metric(&self, id: u64) -> &[usize] {
        self.by_metric.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The node's children, without its subqueries.
    pub fn inputs(&self, node: usize) -> Vec<usize> {
        let is_input = |&child: &usize| !self.nodes[child].operator().contains("Subquery");
        self.nodes[node].children.iter().copied().filter(is_input).inspect(|_| self.budget.spend(1)).collect()
    }

    pub fn above(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(self.nodes[node].parent, |&node| self.nodes[node].parent)
            .inspect(|_| self.budget.spend(1))
    }

    /// The node and its descendants, for as long as each has one input.
    pub fn chain(&self, node: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(node), |&node| Some(self.inputs(node)).filter(|inputs| inputs.len() == 1)?.pop())
    }
}

struct Tree<'a> {
    nodes: Vec<Node>,
    put_off: Vec<(usize, usize, &'a str)>,
}

/// Reads an object into a node, or a list into its children.
struct Place<'t, 'a> {
    tree: &'t mut Tree<'a>,
    node: usize,
    depth: usize,
}

impl<'a> DeserializeSeed<'a> for Place<'_, 'a> {
    type Value = ();

    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Place<'_, 'a> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a plan")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        let Self { tree, node, depth } = self;
        while let Some(field) = map.next_key::<&str>()? {
            match field {
                "nodeName" => tree.nodes[node].name = map.next_value()?,
                "simpleString" => tree.nodes[node].text = map.next_value()?,
                "metadata" => tree.nodes[node].metadata = map.next_value::<Option<_>>()?.unwrap_or_default(),
                "metrics" => tree.nodes[node].metrics = map.next_value()?,
                "children" => map.next_value_seed(Place { tree, node, depth })?,
                _ => drop(map.next_value::<IgnoredAny>()?),
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { tree, node: parent, depth } = self;
        loop {
            let node = tree.nodes.len();
            let depth = depth + 1;
            if node > MAX_NODES || depth > MAX_DEPTH {
                return Err(A::Error::custom("the plan is too large"));
            }
            tree.nodes.push(Node { parent: Some(parent), ..Node::default() });
            let found = match depth % NODES_PER_PARSER {
                0 => items.next_element::<&RawValue>()?.map(|json| tree.put_off.push((node, depth, json.get()))),
                _ => items.next_element_seed(Place { tree, node, depth })?,
            };
            if found.is_none() {
                tree.nodes.pop();
                return Ok(());
            }
            tree.nodes[parent].children.push(node);
        }
    }
}
