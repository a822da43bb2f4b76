//! Picks among the proposals for a step, and says why.

use super::{
    Forecast, Side,
    drop_keys::DropKeys,
    report::{
        Strategy,
        plan::{Candidate, Decision},
    },
};
use crate::{
    error::{Code, Result},
    words::{self, times},
};

/// An excess of this many rows over an even share costs less time than any fix would.
pub(super) const NEGLIGIBLE_ROWS: f64 = 200.0;
/// Small inputs are uneven by chance. If no key is to blame, an excess of this many rows is ignored.
pub(super) const RANDOM_NOISE_ROWS: f64 = 4096.0;

/// Predictions are not exact, so of the fixes that cost at most this many times the best, the shortest is taken.
const NEARLY_AS_GOOD: f64 = 1.15;

/// What the job and the service allow one step.
#[derive(Clone, Debug)]
pub struct StepLimits {
    pub partitions: usize,
    pub max_partitions: usize,
    pub salts: Option<usize>,
    pub broadcast_limit: u64,
    pub memory: u64,
}

/// What a strategy would do. `Build` is an engine's way to carry it out.
#[derive(Clone)]
pub struct Proposal<Build> {
    pub forecast: Forecast,
    /// The busiest worker's work in rows, with what the strategy adds around it.
    pub cost: f64,
    /// What the strategy does, worded to follow its name, as in "salts 2 keys".
    pub method: String,
    pub salts: Option<usize>,
    pub copied_input: Option<Side>,
    pub build: Build,
}

/// A proposal, or why the strategy cannot run.
pub type Offer<Build> = std::result::Result<Proposal<Build>, String>;

impl<Build> Proposal<Build> {
    /// `row_cost` is one of the weights in [`super::cost`].
    pub fn new(forecast: Forecast, limits: &StepLimits, row_cost: f64, method: String, build: Build) -> Self {
        let cost = forecast.longest(limits.partitions) * row_cost;
        Self { forecast, cost, method, salts: None, copied_input: None, build }
    }
}

pub struct Chosen<Build> {
    pub decision: Decision,
    /// The step needs no fix.
    pub is_even: bool,
    pub build: Build,
}

/// How an engine runs a step without a fix, which every fix is measured against.
#[derive(Clone, Copy)]
pub struct Baseline {
    /// What messages call it, such as "a plain shuffle".
    pub name: &'static str,
    /// Up to this imbalance, data is even.
    pub even: f64,
    /// Whether a broadcast may be chosen for a step that needs no fix.
    pub may_broadcast: bool,
}

impl Default for Baseline {
    fn default() -> Self {
        Self::NATIVE
    }
}

impl Baseline {
    pub const NATIVE: Self = Self { name: "a plain shuffle", even: 1.08, may_broadcast: true };
    /// On Spark a fix is a change to the user's code, and real tasks differ by 1.5 times anyway.
    pub const SPARK: Self = Self { name: "Spark as configured", even: 1.5, may_broadcast: false };
}

/// What the user asked of one kind of step.
#[derive(Clone, Debug, Default)]
pub struct StrategyRequest {
    pub strategy: Strategy,
    pub salts: Option<usize>,
    pub drop_keys: Option<DropKeys>,
}

/// What the chooser needs to know of a step, besides the offers. The clauses go into its reason.
#[derive(Clone, Default)]
pub struct Situation {
    /// The heaviest key's work, and a clause that names it.
    pub heaviest: Option<(f64, String)>,
    /// A clause that names the key with the most bytes.
    pub heaviest_in_bytes: Option<String>,
    /// A clause on what the plain plan wastes, however level it is.
    pub waste: Option<String>,
    /// A clause on why no mitigation can help, whatever the loads.
    pub leave_alone: Option<String>,
    /// The strategy that was taken without waiting for the profile.
    pub preselected: Option<Strategy>,
    pub baseline: Baseline,
    /// On Spark: how many bytes each strategy adds to the user's text.
    pub patch_bytes: Vec<(Strategy, usize)>,
}

impl Situation {
    /// Whether the plain shuffle's rows are even, or too few to matter. This does not look at bytes.
    pub fn is_even(&self, plain: &Forecast, workers: usize) -> bool {
        let share = plain.mean_work(workers);
        let longest = plain.longest(workers);
        let has_culprit = self.heaviest.as_ref().is_some_and(|(work, _)| *work > share / 20.0);
        longest <= share * self.baseline.even
            || longest - share < if has_culprit { NEGLIGIBLE_ROWS } else { RANDOM_NOISE_ROWS }
    }
}

/// Raises a proposal's cost where bytes are skewed, since the partition with the most of them may be the slowest.
fn with_bytes<Build>(mut proposal: Proposal<Build>, plain: &Forecast, workers: usize) -> Proposal<Build> {
    let forecast = &mut proposal.forecast;
    forecast.bytes = forecast.bytes.take().or_else(|| plain.bytes.clone());
    if let Some(imbalance) = forecast.bytes_imbalance(workers).filter(|_| plain.is_skewed_by_bytes(workers)) {
        proposal.cost *= (plain.mean_work(workers) * imbalance / forecast.longest(workers).max(1.0)).max(1.0);
    }
    proposal
}

/// Picks the `wanted` strategy, or the cheapest if that is `auto`. The first offer must be the proposal of `none`.
pub fn choose<Build>(
    wanted: Strategy,
    offers: Vec<(Strategy, Offer<Build>)>,
    situation: &Situation,
    limits: &StepLimits,
) -> Result<Chosen<Build>> {
    let workers = limits.partitions;
    let baseline = situation.baseline;
    let missing = || Code::Internal.because(format!("{wanted} was not offered for this step."));
    let plain = offers.first().and_then(|(_, offer)| offer.as_ref().ok()).ok_or_else(missing)?.forecast.clone();
    let offers: Vec<(Strategy, Offer<Build>)> = offers
        .into_iter()
        .map(|(strategy, offer)| {
            (strategy, offer.and_then(|proposal| within_memory(with_bytes(proposal, &plain, workers), limits)))
        })
        .collect();
    let candidates = offers.iter().map(|(strategy, offer)| candidate(*strategy, offer, workers)).collect();

    let share = plain.mean_work(workers);
    let longest = plain.longest(workers);
    let culprit = situation.heaviest.as_ref().filter(|(work, _)| *work > share / 20.0);
    let are_rows_even = situation.is_even(&plain, workers);
    let are_bytes_even = !plain.is_skewed_by_bytes(workers);
    let even = are_rows_even && are_bytes_even && situation.waste.is_none();
    // Settings that level a step beat any change to the user's text.
    let is_setting_enough = offers.iter().any(|(strategy, offer)| {
        *strategy == Strategy::Adaptive
            && offer.as_ref().is_ok_and(|proposal| proposal.forecast.imbalance(workers) <= baseline.even)
    });
    let eligible = |strategy: Strategy| match strategy {
        _ if let Some(taken) = situation.preselected => strategy == taken,
        Strategy::None => true,
        _ if situation.waste.is_some() => true,
        Strategy::Broadcast if baseline.may_broadcast => true,
        // These two compare fewer pairs, which pays even if the pairs are spread evenly.
        Strategy::Ranges | Strategy::OrUnion if plain.pairs.is_some() => true,
        _ => !even && situation.leave_alone.is_none() && (strategy == Strategy::Adaptive || !is_setting_enough),
    };
    let costs = offers
        .iter()
        .filter(|(strategy, _)| eligible(*strategy))
        .filter_map(|(strategy, offer)| Some((*strategy, offer.as_ref().ok()?.cost)));
    let best = shortest_of_the_best(costs.collect(), &situation.patch_bytes).ok_or_else(missing)?;

    let strategy = if wanted == Strategy::Auto { best } else { wanted };
    let (_, offer) = offers.into_iter().find(|(offered, _)| *offered == strategy).ok_or_else(missing)?;
    let proposal = offer.map_err(|cause| {
        Code::StrategyRefused.because(format!("{strategy} cannot run: {cause}. Use {best} instead, or auto."))
    })?;

    let is_about_bytes = are_rows_even && !are_bytes_even;
    let in_work = |forecast: &Forecast| {
        let other = if is_about_bytes { forecast.bytes_imbalance(workers) } else { forecast.state_imbalance(workers) };
        times(other.unwrap_or(forecast.imbalance(workers)))
    };
    let unit = match plain.state {
        _ if is_about_bytes => " of the bytes",
        Some(_) => " of the groups' values",
        None => "",
    };
    let plainly = format!("{} would give the busiest partition {} an even share{unit}", baseline.name, in_work(&plain));
    let problem = match (situation.waste.as_ref().or(situation.leave_alone.as_ref()), culprit) {
        (Some(why), _) => why.clone(),
        _ if is_about_bytes => {
            format!("{}, and {plainly}", situation.heaviest_in_bytes.as_deref().unwrap_or("Some rows are very large"))
        }
        _ if longest <= share * baseline.even => format!("The keys are even: {plainly}"),
        _ if even => format!(
            "The input is too small for skew to matter: the busiest partition is only {} above an even share",
            words::counted((longest - share).ceil() as u64, "row")
        ),
        (None, Some((_, culprit))) => format!("{culprit}, and {plainly}"),
        (None, None) => format!("No single key is hot, yet {plainly}"),
    };
    let asked = if wanted == Strategy::Auto { "" } else { ", as asked" };
    let subject = match strategy {
        Strategy::None if wanted == Strategy::Auto => "So unskew".into(),
        Strategy::None => "As asked, unskew".into(),
        _ => format!("The fix (`{strategy}`{asked})"),
    };
    let outcome = if strategy == Strategy::None {
        String::new()
    } else {
        format!(". The busiest partition is then predicted to get {} an even share", in_work(&proposal.forecast))
    };
    let better = if strategy == best { String::new() } else { format!(" `auto` would pick {best}.") };
    let rounded = |rows: &[f64]| rows.iter().map(|rows| rows.round() as u64).collect();
    let decision = Decision {
        strategy,
        reason: format!("{problem}. {subject} {}{outcome}.{better}", proposal.method),
        predicted_imbalance: proposal.forecast.imbalance(workers),
        partitions: proposal.forecast.rows.len(),
        salts: proposal.salts,
        copied_input: proposal.copied_input.map(|side| side as usize),
        candidates,
        is_skewed: !even,
        cause: culprit.map(|(_, clause)| clause.clone()),
        bytes_cause: situation.heaviest_in_bytes.clone(),
        better: Some(best).filter(|&best| best != strategy),
        obstacle: situation.leave_alone.clone(),
        predicted_unmitigated_rows: rounded(&plain.rows),
        predicted_values: plain
            .state
            .as_ref()
            .zip(proposal.forecast.state.as_ref())
            .map(|(before, after)| vec![rounded(before), rounded(after)]),
        predicted_rows: rounded(&proposal.forecast.rows),
    };
    Ok(Chosen { decision, is_even: even, build: proposal.build })
}

fn shortest_of_the_best(mut costs: Vec<(Strategy, f64)>, patch_bytes: &[(Strategy, usize)]) -> Option<Strategy> {
    costs.sort_by(|a, b| a.1.total_cmp(&b.1));
    let &(cheapest, least) = costs.first()?;
    let better_than_nothing = costs.iter().take_while(|(strategy, _)| *strategy != Strategy::None);
    let bytes = |strategy: &Strategy| patch_bytes.iter().find(|(own, _)| own == strategy).map(|(_, bytes)| *bytes);
    let near = better_than_nothing.filter(|(_, cost)| *cost <= least * NEARLY_AS_GOOD).map(|(strategy, _)| *strategy);
    Some(near.min_by_key(bytes).unwrap_or(cheapest))
}

fn within_memory<Build>(proposal: Proposal<Build>, limits: &StepLimits) -> Offer<Build> {
    let forecast = &proposal.forecast;
    if forecast.copied_bytes <= limits.memory {
        return Ok(proposal);
    }
    let rows = words::count(forecast.copied_rows as u64);
    let bytes = words::size(forecast.copied_bytes);
    let memory = words::size(limits.memory);
    Err(format!("its {rows} copied rows take {bytes}, and the job has {memory} of memory"))
}

fn candidate<Build>(strategy: Strategy, offer: &Offer<Build>, workers: usize) -> Candidate {
    match offer {
        Err(cause) => Candidate { strategy, rejected: Some(cause.clone()), ..Candidate::default() },
        Ok(Proposal { forecast, cost, method, .. }) => Candidate {
            strategy,
            rejected: None,
            method: Some(method.clone()),
            predicted_imbalance: Some(forecast.imbalance(workers)),
            predicted_state_imbalance: forecast.state_imbalance(workers),
            predicted_bytes_imbalance: forecast.bytes_imbalance(workers),
            busiest_partition_rows: Some(forecast.rows.iter().copied().fold(0.0, f64::max).round() as u64),
            busiest_task_rows: forecast.busiest_task_rows.map(|rows| rows.round() as u64),
            copied_rows: Some(forecast.copied_rows.round() as u64),
            memory_bytes: Some(forecast.memory_bytes),
            cost: Some(cost.round() as u64),
        },
    }
}
