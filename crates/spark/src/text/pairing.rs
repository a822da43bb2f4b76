//! Finds, in a join's conditions beside its keys, a way to meet fewer than all pairs.

use itertools::Itertools;
use unskew_core::skew::Side;

use super::{
    Factors, Names, Span,
    conditions::{self, conjuncts, equality},
};

const MAX_OPTIONS: usize = 8;

#[derive(Clone, Debug)]
pub enum Pairing {
    /// The low and high end of each side's span. Only rows whose spans overlap can match.
    Spans([[Span; 2]; 2]),
    /// Each option of an `OR`, with the two sides' values in an equality that the option requires.
    Either(Vec<(Span, [Span; 2])>),
}

pub fn find(names: &Names, select: usize, sides: [Factors; 2], all: &[Span]) -> Option<Pairing> {
    let text = names.text();
    let side_of = |value: Span| {
        let factors = names.factors_in(select, value);
        let is_plain = !value.tokens().any(|token| text.opens_query(token));
        Side::BOTH.into_iter().find(|&side| {
            is_plain && !factors.is_empty() && factors.within(sides[side]) && !names.is_correlated(select, value)
        })
    };
    let across = |[first, second]: [Span; 2]| side_of(first).filter(|side| side_of(second) == Some(side.other()));
    let bounds = all
        .iter()
        .flat_map(|&condition| conditions::at_most(text, condition))
        .filter_map(|pair| Some((across(pair)?, pair)))
        .collect_vec();
    let of = |wanted: Side| bounds.iter().filter(move |(side, _)| *side == wanted).map(|(_, pair)| *pair);
    let spans = of(Side::Left)
        .cartesian_product(of(Side::Right))
        .map(|(left, right)| [[left[0], right[1]], [right[0], left[1]]]);
    let points =
        |spans: &[[Span; 2]; 2]| spans.iter().filter(|[low, high]| text.slice(*low) == text.slice(*high)).count();
    let either = |&condition: &Span| {
        let key = |option: Span| {
            let mut equal = conjuncts(text, option)
                .into_iter()
                .filter_map(|part| equality(text, part))
                .filter(|(_, nulls_match)| !nulls_match);
            equal.find_map(|([first, second], _)| {
                Some((option, if across([first, second])? == Side::Left { [first, second] } else { [second, first] }))
            })
        };
        let options: Vec<_> = conditions::options(text, condition).into_iter().map(key).collect::<Option<_>>()?;
        // Spark itself factors out an equality that all options share.
        let differ = !options.iter().map(|(_, pair)| pair.map(|value| text.slice(value).to_lowercase())).all_equal();
        (differ && options.len() <= MAX_OPTIONS).then_some(Pairing::Either(options))
    };
    spans.max_by_key(points).map(Pairing::Spans).or_else(|| all.iter().find_map(either))
}
