//! The aggregate's model, with its keys by value.

use std::ops::Deref;

use unskew_core::skew::aggregate::{self, Shape};

use super::{Aggregate, State};
use crate::native::profile::Profiled;

pub struct Model<'a> {
    loads: aggregate::Model<'a>,
    pub profile: &'a Profiled,
}

impl<'a> Deref for Model<'a> {
    type Target = aggregate::Model<'a>;

    fn deref(&self) -> &Self::Target {
        &self.loads
    }
}

impl<'a> Model<'a> {
    /// `distinct_values` bounds the distinct values of the distinct measures' arguments.
    pub fn new(aggregate: &Aggregate, profile: &'a Profiled, distinct_values: Option<u64>) -> Self {
        let values = aggregate.measures.iter().filter_map(|measure| match measure.state() {
            State::Percentile => Some(f64::INFINITY),
            State::Distinct(_) => {
                Some(distinct_values.map_or(f64::INFINITY, |values| values as f64 * aggregate.source.scans() as f64))
            }
            State::Fixed | State::List => None,
        });
        let spreads_by_value = aggregate.lone_distinct().is_some() && !aggregate.is_of_sets;
        let most_values = values.reduce(f64::max).filter(|_| aggregate.combine && !spreads_by_value);
        let shape = Shape {
            name: aggregate.source.name.clone(),
            scans: aggregate.states.as_ref().map_or(aggregate.source.scans(), |states| states.per_group),
            combine: aggregate.combine,
            spreads_by_value,
            has_list: aggregate.measures.iter().any(|measure| measure.state() == State::List),
            most_values,
        };
        Self { loads: aggregate::Model::new(shape, profile), profile }
    }
}
