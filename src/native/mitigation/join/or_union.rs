//! `or_union`: an inner join on one equality or another.
//!
//! ```text
//! L join R on a = x or b = y   ⇒   L join R on a = x
//!                                  union all
//!                                  L join R on b = y and (a = x) is not true
//! ```
//!
//! Each of those joins is profiled, and gets the strategy that suits it.

use datafusion::logical_expr::{
    BinaryExpr, Expr, Operator,
    utils::{split_binary, split_conjunction},
};
use itertools::Itertools;
use unskew_core::{
    error::Result,
    skew::{Forecast, Side, StepLimits, choose, cost::native as cost, join::Kind, report::Strategy},
    words::counted,
};

use super::{Join, Model};
use crate::native::{
    engine::{functions::STOPPABLE, plan},
    mitigation::{Offer, Proposal, after, wiring::Wiring},
};

const MAX_BRANCHES: usize = 8;

/// The two sides' values in one of the equalities that `condition` needs.
fn equality<'a>(join: &Join, condition: &'a Expr) -> Option<[&'a Expr; 2]> {
    split_conjunction(condition).into_iter().find_map(|part| {
        let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = part else { return None };
        match (join.side_of(left)?, join.side_of(right)?) {
            (Side::Left, Side::Right) => Some([&**left, &**right]),
            (Side::Right, Side::Left) => Some([&**right, &**left]),
            _ => None,
        }
    })
}

/// None unless the join is of this kind.
pub fn branches(join: &Join) -> Result<Vec<Join>> {
    let conditions = join.conditions();
    let is_fit = !join.has_keys() && join.kind == Kind::Inner && !conditions.iter().any(|own| own.is_volatile());
    let found = conditions.iter().enumerate().filter(|_| is_fit).find_map(|(index, condition)| {
        let options = split_binary(condition, Operator::Or);
        let keys: Vec<[&Expr; 2]> = options.iter().map(|option| equality(join, option)).collect::<Option<_>>()?;
        (2..=MAX_BRANCHES).contains(&options.len()).then_some((index, options, keys))
    });
    let Some((index, options, keys)) = found else { return Ok(Vec::new()) };
    let others =
        conditions.iter().enumerate().filter(|(own, _)| *own != index).map(|(_, &condition)| condition.clone());
    let branch = |(number, [left, right]): (usize, [&Expr; 2])| {
        let own = Some(options[number].clone()).filter(|own| split_conjunction(own).len() > 1);
        let earlier = options[..number].iter().map(|&option| option.clone().is_not_true());
        let filter =
            others.clone().chain(own).chain(earlier).reduce(Expr::and).map(|filter| STOPPABLE.call(vec![filter]));
        let sides = [
            join.sides[Side::Left].keyed_as(left.clone(), "l_either".into())?,
            join.sides[Side::Right].keyed_as(right.clone(), "r_either".into())?,
        ];
        Ok(Join { sides, filter, selectivity: 1.0, nulls_match: false, ..join.clone() })
    };
    keys.into_iter().enumerate().map(branch).collect()
}

pub fn offer<'a>(branches: &'a [Join], models: &'a [Model], terms: &StepLimits) -> Offer<'a> {
    let chosen = branches
        .iter()
        .zip(models)
        .map(|(join, model)| choose(Strategy::Auto, join.offers(model, terms), &model.situation(), terms));
    let chosen: Vec<_> = chosen.try_collect().map_err(|error| error.detail)?;
    let mut forecast = Forecast { rows: vec![0.0; terms.partitions], ..Forecast::default() };
    for (number, (decision, model)) in chosen.iter().map(|own| &own.decision).zip(models).enumerate() {
        decision
            .predicted_rows
            .iter()
            .enumerate()
            .for_each(|(partition, &rows)| forecast.rows[partition % terms.partitions] += rows as f64);
        let own = decision.candidate(decision.strategy);
        let unshuffled = decision
            .copied_input
            .filter(|_| decision.strategy == Strategy::Broadcast)
            .map_or(0.0, |side| model.total.input(Side::right_if(side == 1)));
        forecast.copied_rows += own.and_then(|own| own.copied_rows).unwrap_or(0) as f64
            + if number > 0 { model.total.left + model.total.right - unshuffled } else { 0.0 };
        forecast.memory_bytes = forecast.memory_bytes.max(own.and_then(|own| own.memory_bytes).unwrap_or(0));
    }
    let method = format!(
        "runs {}, one for each equality ({}), and puts their rows together",
        counted(chosen.len() as u64, "join"),
        chosen.iter().map(|own| own.decision.strategy).format(", ")
    );
    let build = after(move |engine| async move {
        let assemblies = futures::future::try_join_all(chosen.into_iter().map(|own| (own.build)(engine))).await?;
        Ok(move |wiring: &mut Wiring| {
            let mut parts = Vec::new();
            for (assemble, number) in assemblies.into_iter().zip(1..) {
                let first = wiring.stages.len();
                parts.push(assemble(wiring)?);
                for stage in &mut wiring.stages[first..] {
                    (stage.name, stage.rereads) =
                        (format!("equality {number}, {}", stage.name), stage.rereads || number > 1);
                }
            }
            plan::union(parts)
        })
    });
    Ok(Proposal::new(forecast, terms, cost::SPLIT_UNION, method, build))
}
