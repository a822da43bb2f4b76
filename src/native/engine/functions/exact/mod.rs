//! Statistics of floats that do not depend on the order of the rows.
//!
//! DataFusion rounds after every addition, so each strategy gets another sum, and a NaN that has
//! left a window's frame stays in its sum. Its percentiles keep six digits of their position.

mod accumulator;
mod bracketed;
mod moments;
mod number;
mod values;

use std::{fmt::Debug, sync::Arc};

use datafusion::{
    arrow::datatypes::{DataType, Field, FieldRef},
    common::Result,
    logical_expr::{
        Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, ReversedUDAF, Signature, Volatility,
        function::{AccumulatorArgs, StateFieldsArgs},
        utils::AggregateOrderSensitivity,
    },
    physical_expr::{PhysicalExprRef, expressions::Literal},
};

use self::{
    accumulator::Summaries,
    moments::Moments,
    values::{All, Distinct},
};
pub use self::{bracketed::BRACKETED, values::Fraction};

const PREFIX: &str = "exact_";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Statistic {
    Total,
    /// A sum that is not yet rounded. `exact_sum` takes these as well as floats.
    TotalState,
    Avg,
    Var,
    VarPop,
    Stddev,
    StddevPop,
    Percentile(Fraction),
    CovarSamp,
    CovarPop,
    Corr,
    RegrAvgx,
    RegrAvgy,
    RegrIntercept,
    RegrR2,
    RegrSlope,
    RegrSxx,
    RegrSxy,
    RegrSyy,
}

impl Statistic {
    /// By the name of the function that it replaces.
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "sum" => Self::Total,
            "sum_state" => Self::TotalState,
            "avg" => Self::Avg,
            "var" => Self::Var,
            "var_pop" => Self::VarPop,
            "stddev" => Self::Stddev,
            "stddev_pop" => Self::StddevPop,
            "median" | "percentile_cont" => Self::Percentile(Fraction::HALF),
            "covar_samp" => Self::CovarSamp,
            "covar_pop" => Self::CovarPop,
            "corr" => Self::Corr,
            "regr_avgx" => Self::RegrAvgx,
            "regr_avgy" => Self::RegrAvgy,
            "regr_intercept" => Self::RegrIntercept,
            "regr_r2" => Self::RegrR2,
            "regr_slope" => Self::RegrSlope,
            "regr_sxx" => Self::RegrSxx,
            "regr_sxy" => Self::RegrSxy,
            "regr_syy" => Self::RegrSyy,
            _ => return None,
        })
    }

    fn is_of_pairs(self) -> bool {
        use Statistic::*;
        !matches!(self, Total | TotalState | Avg | Var | VarPop | Stddev | StddevPop | Percentile(_))
    }
}

/// What a group keeps of its rows. `y` is 0 unless the statistic is of pairs.
trait Summary: Default + Debug + Send + Sync + 'static {
    fn add(&mut self, x: f64, y: f64);
    fn remove(&mut self, x: f64, y: f64);
    fn write(&self, out: &mut Vec<u8>);
    /// `None` if `bytes` is not what `write` wrote.
    fn merge(&mut self, bytes: &[u8]) -> Option<()>;
    fn heap_bytes(&self) -> usize;
    fn finish(&mut self, statistic: Statistic) -> Option<f64>;

    /// Any number that is loaded from it, to bring it into the cache.
    fn touch(&self) -> usize {
        self.heap_bytes()
    }

    fn into_value(mut self, statistic: Statistic) -> Option<f64> {
        self.finish(statistic)
    }
}

/// The exact form of one of DataFusion's aggregates over `float64`.
///
/// A percentile's second argument is its fraction, and a third that is true counts from the top.
pub fn replacing(name: &str) -> Option<Arc<AggregateUDF>> {
    let signature = Signature::variadic_any(Volatility::Immutable);
    Some(Arc::new(
        ExactAggregate { name: format!("{PREFIX}{name}"), statistic: Statistic::named(name)?, signature }.into(),
    ))
}

/// The name of the aggregate that this one replaces, or else its own.
pub fn stock_name(name: &str) -> &str {
    name.strip_prefix(PREFIX).unwrap_or(name)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactAggregate {
    name: String,
    statistic: Statistic,
    signature: Signature,
}

/// Both kinds of accumulator, so that one choice of summary serves either.
trait Both: Accumulator + GroupsAccumulator {}

impl<S: Summary> Both for Summaries<S> {}

fn fraction_in(arguments: &[PhysicalExprRef]) -> Result<Fraction> {
    let constants: Vec<_> =
        arguments.iter().map(|argument| argument.downcast_ref::<Literal>().map(Literal::value)).collect();
    Fraction::of_arguments(&constants)
}

impl ExactAggregate {
    fn summaries(&self, call: &AccumulatorArgs, groups: usize) -> Result<Box<dyn Both>> {
        let statistic = match self.statistic {
            Statistic::Percentile(_) => Statistic::Percentile(fraction_in(&call.exprs[1..])?),
            other => other,
        };
        Ok(match statistic {
            _ if call.is_distinct => Box::new(Summaries::<Distinct>::new(statistic, groups)),
            _ if statistic.is_of_pairs() => Box::new(Summaries::<Moments<5>>::new(statistic, groups)),
            Statistic::Percentile(_) => Box::new(Summaries::<All>::new(statistic, groups)),
            Statistic::Total | Statistic::TotalState | Statistic::Avg => {
                Box::new(Summaries::<Moments<1>>::new(statistic, groups))
            }
            _ => Box::new(Summaries::<Moments<2>>::new(statistic, groups)),
        })
    }
}

impl AggregateUDFImpl for ExactAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.statistic == Statistic::TotalState { DataType::LargeBinary } else { DataType::Float64 })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[state]", call.name), DataType::LargeBinary, true))])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.summaries(&call, 1)?)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.summaries(&call, 0)?)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}
