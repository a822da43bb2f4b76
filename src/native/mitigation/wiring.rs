//! Puts the shuffles and meters around a step's operators, and remembers the stages made.

use std::sync::Arc;

use datafusion::{
    arrow::array::{ArrayRef, RecordBatch, UInt32Array},
    physical_plan::{ExecutionPlanProperties, Partitioning, coalesce_partitions::CoalescePartitionsExec},
};
use unskew_core::{
    error::Result,
    skew::{
        Side,
        placement::{Cell, Layout, share_of},
        trace::StageInfo,
    },
};

use crate::{
    data::hash::shuffle_hashes,
    native::engine::{
        Engine, Pace,
        key_set::{KeySet, bucket},
        local::shuffle::Shuffle,
        operators::{
            Operator,
            meter::Meter,
            pick::{Pick, Rule},
            route::{Draw, Others, Route, Spread},
            sketch::Partitioner,
        },
        plan::{self, Plan},
    },
};

/// The salt that takes a row where another partitioner than the engine's wants it.
const PLACE: &str = "place";

pub struct Wiring<'a> {
    pub engine: &'a Engine,
    pub partitions: usize,
    pub seed: u64,
    /// The id of this step's first stage.
    pub first_stage: usize,
    pub stages: Vec<StageInfo>,
}

/// How the rows of some keys are to be salted.
pub struct Salting {
    pub listed: KeySet,
    pub spreads: Vec<Spread>,
    pub others: Others,
    pub flag: Option<String>,
}

impl Salting {
    /// Sends one side of each listed key to its layout's partitions, and other keys where they hash.
    pub fn placed(listed: KeySet, layouts: &[Layout], side: Side, partitions: usize) -> Result<Self> {
        let landing = landing_salts(partitions)?;
        let spread = |layout: &Layout| Spread {
            draws: draws(layout, side, |target| landing[target]),
            run_rows: 1,
            flagged: false,
        };
        Ok(Self { listed, spreads: layouts.iter().map(spread).collect(), others: Others::Hashed(landing), flag: None })
    }
}

impl Wiring<'_> {
    pub fn stage(&mut self, name: &str, partitions: usize) -> usize {
        let id = self.next_stage();
        self.stages.push(StageInfo {
            id,
            name: name.into(),
            partitions,
            rereads: false,
            added_copies: 0,
            broadcasts: false,
        });
        id
    }

    pub fn mark_reread(&mut self, stage: usize) {
        self.stages[stage - self.first_stage].rereads = true;
    }

    pub fn add_copies(&mut self, stage: usize, rows: usize) {
        self.stages[stage - self.first_stage].added_copies += rows as u64;
    }

    pub fn next_stage(&self) -> usize {
        self.first_stage + self.stages.len()
    }

    fn partitions_of(&self, stage: usize) -> usize {
        self.stages[stage - self.first_stage].partitions
    }

    /// Shuffles into a stage by the columns `by`.
    pub fn shuffle(&self, stage: usize, input: Plan, by: &[String]) -> Result<Plan> {
        if self.engine.partitioner == Partitioner::Engine {
            return self.enter(stage, self.hash(stage, input, by, None)?, by, None);
        }
        let schema = input.schema();
        let places: Vec<usize> = by.iter().map(|key| schema.index_of(key)).collect::<Result<_, _>>()?;
        let none = KeySet::new(RecordBatch::new_empty(schema.project(&places)?.into()));
        let salting = Salting::placed(none, &[], Side::Left, self.partitions_of(stage))?;
        self.shuffle_placed(stage, self.salt(stage, input, by, PLACE, salting)?, PLACE, by)
    }

    /// Shuffles into a stage by `salt` alone, which must bring together the rows that are to meet
    /// on `keys`. The salt is dropped.
    pub fn shuffle_placed(&self, stage: usize, input: Plan, salt: &str, keys: &[String]) -> Result<Plan> {
        self.enter(stage, self.hash(stage, input, &[salt.into()], Some(salt))?, keys, Some(salt.into()))
    }

    fn hash(&self, stage: usize, input: Plan, by: &[String], spent: Option<&str>) -> Result<Plan> {
        let partitions = self.partitions_of(stage);
        if self.engine.resources.is_local() {
            return Ok(Shuffle::of(self.engine.pace(input, Pace::OneByOne), by, spent, partitions, self.engine)?);
        }
        let by = plan::physical_columns(by, &input.schema())?;
        plan::repartition(input, Partitioning::Hash(by, partitions))
    }

    /// Starts a stage on rows that are already where they belong.
    pub fn enter(&self, stage: usize, input: Plan, together: &[String], spent: Option<String>) -> Result<Plan> {
        Ok(Operator::Meter(Meter::Input { stage, together: together.to_vec(), spent }).over(input)?)
    }

    pub fn leave(&self, stage: usize, output: Plan) -> Result<Plan> {
        Ok(Operator::Meter(Meter::Output { stage }).over(output)?)
    }

    /// Starts a stage without a shuffle: the scan is dealt out in runs of consecutive rows. On a
    /// cluster, the scan's own splits are the partitions.
    pub fn deal(&self, stage: usize, input: Plan, run_rows: usize) -> Result<Plan> {
        let dealt = match self.engine.resources.cluster {
            Some(_) => input,
            None => plan::repartition(
                Operator::Slice(run_rows).over(input)?,
                Partitioning::RoundRobinBatch(self.partitions_of(stage)),
            )?,
        };
        self.enter(stage, dealt, &[], None)
    }

    pub fn mark_broadcast(&mut self, stage: usize) {
        self.stages[stage - self.first_stage].broadcasts = true;
    }

    /// Gives all of `input` to every task of a stage.
    pub fn broadcast(&mut self, stage: usize, input: Plan, bytes: u64) -> Result<Plan> {
        self.mark_broadcast(stage);
        let metered =
            Operator::Meter(Meter::Broadcast { stage, bytes }).over(self.engine.pace(input, Pace::OneByOne))?;
        Ok(match metered.output_partitioning().partition_count() {
            1 => metered,
            _ => Arc::new(CoalescePartitionsExec::new(metered)),
        })
    }

    /// Adds the salt column `column`, copying rows as `salting` says.
    pub fn salt(&self, stage: usize, input: Plan, keys: &[String], column: &str, salting: Salting) -> Result<Plan> {
        let Salting { listed, spreads, others, flag } = salting;
        // Each side steps through its salts from its own start.
        let seed = column.bytes().fold(self.seed, |seed, byte| seed.rotate_left(8) ^ u64::from(byte));
        let (keys, partitioner) = (keys.to_vec(), self.engine.partitioner.clone());
        let route = Route { stage, seed, keys, listed, spreads, others, partitioner, column: column.into(), flag };
        Ok(Operator::Route(Arc::new(route)).over(input)?)
    }
}

/// The rows whose key is in `set`, or with `inside` false, the others.
pub fn pick(input: Plan, keys: &[String], set: &KeySet, inside: bool) -> Result<Plan> {
    let rule = if inside { Rule::Only(set.clone()) } else { Rule::Except { listed: set.clone(), nulls: false } };
    Ok(Operator::Pick(Arc::new(Pick { keys: keys.to_vec(), rule })).over(input)?)
}

/// For each partition, a salt that the engine's shuffle sends there. The hash is fixed, so this
/// places rows exactly with a stock hash shuffle, the only kind that Ballista has.
pub fn landing_salts(partitions: usize) -> Result<Vec<u32>> {
    let mut salts = vec![None; partitions];
    let tries = partitions as u32 * 4;
    let mut first = 0;
    while salts.contains(&None) {
        let tried: ArrayRef = Arc::new(UInt32Array::from_iter_values(first..first + tries));
        for (hash, salt) in shuffle_hashes(&[tried])?.into_iter().zip(first..) {
            salts[bucket(hash, partitions)].get_or_insert(salt);
        }
        first += tries;
    }
    Ok(salts.into_iter().flatten().collect())
}

/// The draws that route one side's rows, given the salt of each target.
pub fn draws(layout: &Layout, side: Side, salt: impl Fn(usize) -> u32) -> Vec<Draw> {
    let one_cell_of = |cells: &mut dyn Iterator<Item = &Cell>| {
        Draw::weighted(cells.map(|cell| (cell.share, vec![salt(cell.target)])))
    };
    if layout.scattered {
        vec![one_cell_of(&mut layout.bands.iter().flatten())]
    } else if side == Side::Left {
        vec![Draw::weighted(
            layout.bands.iter().map(|band| (share_of(band), band.iter().map(|cell| salt(cell.target)).collect())),
        )]
    } else {
        layout.bands.iter().map(|band| one_cell_of(&mut band.iter())).collect()
    }
}
