//! Ties a stage to the nodes of its plan, by the ids of their metrics.

use std::collections::HashSet;

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind};

use super::{
    plan::{
        Node, OUTPUT_ROWS, Plan, RECORDS_READ, RECORDS_WRITTEN,
        lineage::JoinText,
        scan::Table,
        source::Source,
        text::{inside, is_ellipsis, split, without_secrets},
    },
    run::{StageRun, Written},
};

const MAX_SHUFFLES: usize = 32;
/// A stage's tables are looked for among this many nodes.
const MAX_NODES_BELOW: usize = 500;
const WRITERS: [&str; 7] = ["Write", "Insert", "Append", "Overwrite", "AsSelect", "SaveInto", "ReplaceData"];

/// A shuffle that the stage reads.
pub struct Shuffle {
    node: usize,
    /// How often the stage reads it. A self-join reads one shuffle twice.
    pub reads: u64,
    pub written: Option<Written>,
    /// The rows that each task read from it, counting one read.
    pub records: Vec<u64>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Partitioning {
    Hash,
    Range,
    Single,
    /// Round robin, by the map task, or no shuffle at all.
    #[default]
    Unkeyed,
}

pub struct Input {
    pub source: Source,
    /// Its position among the stage's shuffles, if it reads one.
    pub shuffle: Option<usize>,
}

/// What made a shuffle.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Origin {
    /// The operator above it needs it.
    #[default]
    Required,
    Repartition,
    /// A repartition that names its number of partitions, which no setting changes.
    RepartitionInto,
    Rebalance,
}

impl Origin {
    fn of(exchange: &str) -> Self {
        let signs = [
            (", REPARTITION_BY_NUM", Self::RepartitionInto),
            (", REPARTITION_WITH_NUM", Self::RepartitionInto),
            (", REPARTITION", Self::Repartition),
            (", REBALANCE_PARTITIONS", Self::Rebalance),
        ];
        signs.into_iter().find(|(sign, _)| exchange.contains(sign)).map_or(Self::Required, |(_, origin)| origin)
    }
}

/// The operator in which the slow task lost its time.
#[derive(Default)]
pub struct Focus {
    pub operator: Option<String>,
    pub join: Option<Kind>,
    pub inputs: Vec<Input>,
    /// The position of the input that has too much data.
    pub heavy: usize,
    pub spread: Partitioning,
    pub partitions: Option<u32>,
    pub origin: Origin,
    /// The heavy input fills a cache, or is read from one in the partitions that it had then.
    pub is_cached: bool,
    pub is_merged: bool,
    pub is_split: bool,
    pub is_write: bool,
    /// The operator after a join that relies on its partitioning.
    pub reused_by: Option<String>,
    /// The keys as the plan has them, with their ids.
    pub key_text: String,
    /// For a window, the plan's text of its functions, its keys and its order.
    pub window_text: Option<String>,
}

impl Focus {
    pub fn input(&self) -> Option<&Input> {
        self.inputs.get(self.heavy)
    }

    pub fn side(&self) -> Side {
        Side::right_if(self.heavy == 1)
    }
}

pub struct PlanLink<'a> {
    plan: &'a Plan,
    pub shuffles: Vec<Shuffle>,
    /// The join that gave some task the most rows, and the id of its metric for them.
    pub join: Option<(usize, u64)>,
    /// The scan that gave some task the most rows.
    scan: Option<usize>,
    /// The scan of a cache that gave some task the most rows, and the id of its metric for them.
    pub cached_scan: Option<(usize, u64)>,
}

/// Reads an exchange's kind of partitioning, its keys, and its number of partitions.
fn partitioning(text: &str) -> (Partitioning, Vec<&str>, Option<u32>) {
    let first = split(text, ", ").into_iter().next().unwrap_or_default();
    let (name, arguments) = first.split_at(first.find('(').unwrap_or(first.len()));
    let mut keys = inside(arguments).map_or(Vec::new(), |arguments| split(arguments, ", "));
    let partitions = keys.pop().and_then(|count| count.parse().ok()).filter(|&count| count > 0);
    keys.truncate(if keys.iter().any(|key| is_ellipsis(key)) { 0 } else { 32 });
    let unordered = |key: &&'_ str| [" ASC ", " DESC "].iter().find_map(|order| key.rfind(order)).unwrap_or(key.len());
    match name {
        "hashpartitioning" => (Partitioning::Hash, keys, partitions),
        "rangepartitioning" => {
            (Partitioning::Range, keys.iter().map(|key| &key[..unordered(key)]).collect(), partitions)
        }
        "SinglePartition" => (Partitioning::Single, Vec::new(), Some(1)),
        // Newer kinds spread by their keys too, but not by the plain hash.
        _ if !keys.is_empty() => (Partitioning::Range, keys, partitions),
        _ => (Partitioning::Unkeyed, keys, partitions),
    }
}

impl<'a> PlanLink<'a> {
    /// How many of the stage's metrics the plan knows.
    pub fn fit(plan: &Plan, run: &StageRun) -> usize {
        let written = run.inputs.iter().flatten().filter_map(|input| input.metric);
        run.metrics.keys().copied().chain(written).filter(|&id| !plan.with_metric(id).is_empty()).count()
    }

    pub fn new(plan: &'a Plan, run: &StageRun) -> Self {
        let written = run.inputs.iter().flatten();
        let ids = run.metrics.keys().copied().sorted().chain(written.clone().filter_map(|input| input.metric));
        let nodes = ids.filter_map(|id| plan.with_metric(id).first().copied()).unique().collect_vec();
        let in_stage: HashSet<usize> = nodes.iter().copied().collect();
        let shuffle = |&node: &usize| {
            let read = plan.nodes[node].metric(RECORDS_READ)?;
            let wrote = plan.nodes[node].metric(RECORDS_WRITTEN);
            let written = written.clone().find(|input| input.metric.is_some() && input.metric == wrote).copied();
            // A reused exchange stands in several places, of which this stage holds those below its other metrics.
            let copies = plan.with_metric(read).iter().copied().take(MAX_SHUFFLES);
            let is_near = |&copy: &usize| {
                plan.above(copy)
                    .take_while(|&node| !plan.nodes[node].ends_a_stage())
                    .any(|node| in_stage.contains(&node))
            };
            let node = copies.clone().find(is_near).unwrap_or(node);
            let top = |copy: usize| plan.above(copy).find(|&node| plan.nodes[node].ends_a_stage());
            let reads = copies.filter(|&copy| top(copy) == top(node)).count().max(1) as u64;
            let records = run.metric(read).into_iter().map(|records| records / reads).collect();
            Some(Shuffle { node, reads, written, records })
        };
        let counting = |is_wanted: &dyn Fn(usize) -> bool| {
            let counted = nodes
                .iter()
                .filter(|&&node| is_wanted(node))
                .filter_map(|&node| Some((node, plan.nodes[node].metric(OUTPUT_ROWS)?)));
            counted.max_by_key(|(_, id)| run.metrics.get(id).into_iter().flatten().map(|(_, rows)| *rows).max())
        };
        let is_run_here = |node: usize| {
            let counters = [RECORDS_READ, OUTPUT_ROWS].map(|name| plan.nodes[node].metric(name));
            counters.iter().flatten().any(|id| run.metrics.contains_key(id))
        };
        Self {
            plan,
            shuffles: nodes
                .iter()
                .filter(|&&node| plan.nodes[node].is_shuffle())
                .filter_map(shuffle)
                .take(MAX_SHUFFLES)
                .collect(),
            join: counting(&|node| plan.nodes[node].is_join()),
            scan: counting(&|node| plan.inputs(node).is_empty()).map(|(node, _)| node),
            // A stage that fills the cache has the metrics of the nodes below it, and has counted those rows already.
            cached_scan: counting(&|node| {
                plan.nodes[node].is_cached_scan() && !plan.chain(node).skip(1).any(is_run_here)
            }),
        }
    }

    /// The keys of each shuffle that the stage reads, and the tables below it or else below the stage's scan.
    pub fn keys_and_tables(&self) -> (Vec<String>, Vec<String>) {
        let keys =
            |shuffle: &Shuffle| without_secrets(&partitioning(self.plan.nodes[shuffle.node].arguments()).1.join(", "));
        let cached_scan = self.cached_scan.map(|(node, _)| node);
        let mut pending =
            self.shuffles.iter().map(|shuffle| shuffle.node).chain(self.scan).chain(cached_scan).collect_vec();
        let mut tables = Vec::new();
        for _ in 0..MAX_NODES_BELOW {
            let Some(index) = pending.pop() else { break };
            let node = &self.plan.nodes[index];
            let inputs = self.plan.inputs(index);
            if inputs.is_empty() {
                self.plan.budget.spend(node.text.len() + node.metadata.read_schema.len());
                tables.push(Table::of(node).0.name);
            }
            pending.extend(inputs);
        }
        (self.shuffles.iter().map(keys).collect(), tables)
    }

    /// What adaptive execution says of its read of an exchange.
    fn adaptive_read(&self, exchange: usize) -> &str {
        let mut wrappers =
            self.plan.above(exchange).map(|node| &self.plan.nodes[node]).take_while(|node| node.is_wrapper());
        wrappers.find(|node| node.operator().contains("ShuffleRead")).map_or("", |node| node.arguments())
    }

    pub fn is_split(&self) -> bool {
        self.shuffles.iter().any(|shuffle| self.adaptive_read(shuffle.node).contains("skewed"))
    }

    /// The first node above that does more than pass rows on or narrow them, and its child on the way there.
    fn consumer(&self, node: usize) -> Option<(usize, usize)> {
        let passes = ["Project", "Filter", "WindowGroupLimit", "DeserializeToObject"];
        let steps = std::iter::once(node).chain(self.plan.above(node)).tuple_windows();
        steps.map(|(child, parent)| (parent, child)).find(|&(parent, _)| {
            let parent = &self.plan.nodes[parent];
            !parent.is_wrapper() && !passes.contains(&parent.operator())
        })
    }

    fn input(&self, exchange: usize) -> Input {
        let metric = |node: usize| self.plan.nodes[node].metric(RECORDS_READ);
        Input {
            source: Source::of(self.plan, exchange, &partitioning(self.plan.nodes[exchange].arguments()).1),
            shuffle: self.shuffles.iter().position(|shuffle| metric(shuffle.node) == metric(exchange)),
        }
    }

    fn spread_by(&self, exchange: usize, focus: Focus) -> Focus {
        let (spread, _, partitions) = partitioning(self.plan.nodes[exchange].arguments());
        let read = self.adaptive_read(exchange);
        let spread = if read.contains("local") { Partitioning::Unkeyed } else { spread };
        let origin = Origin::of(self.plan.nodes[exchange].arguments());
        Focus { spread, partitions, origin, is_merged: read.contains("coalesced"), is_split: self.is_split(), ..focus }
    }

    /// `heavy` chooses between the sides, given the shuffle that each reads.
    pub fn on_join(&self, join: usize, heavy: impl Fn([Option<usize>; 2]) -> usize) -> Focus {
        let node = &self.plan.nodes[join];
        let plan = self.plan;
        let Some(children) = plan.inputs(join).into_iter().collect_array::<2>() else { return Focus::default() };
        let passes =
            |node: usize| plan.nodes[node].is_wrapper() || ["Project", "Filter"].contains(&plan.nodes[node].operator());
        let exchanges = children
            .map(|child| plan.chain(child).find(|&node| !passes(node)).filter(|&node| plan.nodes[node].is_shuffle()));
        // Under a broadcast, a side's shuffle is by other keys, or is not read by key.
        let exchanges = exchanges.map(|exchange| exchange.filter(|_| !node.operator().starts_with("Broadcast")));
        let text = JoinText::of(node);
        let inputs = [0, 1].map(|side| match exchanges[side] {
            Some(exchange) => self.input(exchange),
            None => Input { source: Source::of(plan, children[side], &text.keys[side]), shuffle: None },
        });
        let next = self.consumer(join).map(|(next, _)| &plan.nodes[next]);
        let relies = |name: &str, text: &str| match name {
            "Window" | "SortMergeJoin" | "ShuffledHashJoin" => true,
            _ => name.ends_with("Aggregate") && !text.contains("partial_"),
        };
        // A partial aggregate may stand between the join and the final one, unless Spark 4.3 has merged the two.
        let second = self.consumer(join).and_then(|(next, _)| self.consumer(next)).map(|(next, _)| &plan.nodes[next]);
        let is_partial = |first: &Node, second: &Node| {
            let has_final_phase = second.is_shuffle() || second.operator().ends_with("Aggregate");
            first.text.contains("partial_") || first.text.contains("functions=[]") && has_final_phase
        };
        let after_partial = second.filter(|second| next.is_some_and(|next| is_partial(next, second)));
        let reused_by = after_partial.or(next).filter(|next| relies(next.operator(), &next.text));
        let focus = Focus {
            operator: Some(node.operator().into()),
            join: text.kind.or(Some(Kind::Mark)),
            heavy: heavy(inputs.each_ref().map(|input| input.shuffle)),
            inputs: inputs.into(),
            key_text: text.keys.concat().join(", "),
            reused_by: reused_by.map(|next| next.operator().into()),
            ..Focus::default()
        };
        match exchanges[focus.heavy] {
            Some(exchange) => self.spread_by(exchange, focus),
            None => focus,
        }
    }

    pub fn on_shuffle(&self, shuffle: usize, run: &StageRun) -> Focus {
        let exchange = self.shuffles[shuffle].node;
        let consumer = self.consumer(exchange);
        let name = consumer.map_or("Exchange", |(node, _)| self.plan.nodes[node].operator());
        if let Some((join, child)) =
            consumer.filter(|&(node, _)| self.plan.nodes[node].is_join() && !name.starts_with("Broadcast"))
        {
            return self.on_join(join, |_| usize::from(self.plan.inputs(join).first() != Some(&child)));
        }
        let gathers = name.contains("Aggregate") || name.contains("Window") || name.contains("Group");
        let is_write = WRITERS.iter().any(|writer| name.contains(writer)) || run.writes_files && !gathers;
        let focus = Focus {
            operator: Some(name.into()),
            inputs: vec![self.input(exchange)],
            is_write,
            is_cached: consumer.is_some_and(|(node, _)| self.plan.nodes[node].is_cached_scan()),
            key_text: partitioning(self.plan.nodes[exchange].arguments()).1.join(", "),
            window_text: consumer
                .filter(|_| name == "Window")
                .map(|(node, _)| self.plan.nodes[node].arguments().into()),
            ..Focus::default()
        };
        let focus = self.spread_by(exchange, focus);
        match self.plan.nodes[exchange].arguments().starts_with("range") && !gathers {
            true => Focus { operator: Some("Sort".into()), is_write: false, ..focus },
            false => focus,
        }
    }

    pub fn on_cached_scan(&self, scan: usize) -> Focus {
        let nodes = &self.plan.nodes;
        let keeps_partitions = |node: usize| !nodes[node].is_shuffle() && !nodes[node].is_join();
        let exchange =
            self.plan.chain(scan).find(|&node| !keeps_partitions(node)).filter(|&node| nodes[node].is_shuffle());
        let consumer = self.consumer(scan);
        let focus = match (consumer.filter(|&(node, _)| nodes[node].is_join()), exchange) {
            (Some((join, child)), _) if !nodes[join].operator().starts_with("Broadcast") => {
                self.on_join(join, |_| usize::from(self.plan.inputs(join).first() != Some(&child)))
            }
            _ => {
                let unkeyed = || Input { source: Source::of(self.plan, scan, &[]), shuffle: None };
                let input = exchange.map_or_else(unkeyed, |exchange| Input { shuffle: None, ..self.input(exchange) });
                Focus { operator: Some("InMemoryTableScan".into()), inputs: vec![input], ..Focus::default() }
            }
        };
        match exchange {
            Some(exchange) => Focus { is_cached: true, ..self.spread_by(exchange, focus) },
            None => Focus { is_cached: true, ..focus },
        }
    }

    pub fn on_scan(&self) -> Focus {
        let Some(scan) = self.scan else { return Focus::default() };
        let input = Input { source: Source::of(self.plan, scan, &[]), shuffle: None };
        Focus { operator: Some(self.plan.nodes[scan].operator().into()), inputs: vec![input], ..Focus::default() }
    }
}
