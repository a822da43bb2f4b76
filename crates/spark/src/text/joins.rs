//! Finds a select's joins, in the order that Spark runs them and with the filters that it pushes down.

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind};

use super::{
    Anchor, Constraint, Detail, Factors, Input, Join, KeyText, Names, Span, Step, Subquery,
    conditions::{self, Membership, conjuncts, equality},
    outline::SetOperation,
    pairing,
    relations::{Factor, Source},
};

#[derive(Clone, Copy)]
struct Conjunct {
    span: Span,
    factors: Factors,
    /// The factor whose `ON` has it; otherwise it is in `WHERE`.
    on: Option<usize>,
}

struct Finder<'a> {
    names: &'a Names<'a>,
    select: usize,
    from: &'a [Factor],
    /// The conditions of `ON` and `WHERE`, without subquery tests and those that name outer columns.
    conjuncts: Vec<Conjunct>,
    /// The factors whose padded rows `WHERE` removes.
    never_null: Factors,
    is_reordered: bool,
    steps: &'a mut Vec<Step>,
    unchecked: &'a mut Vec<(usize, &'static str)>,
}

pub fn find(names: &Names, select: usize, steps: &mut Vec<Step>, unchecked: &mut Vec<(usize, &'static str)>) {
    let text = names.text();
    let current = names.select(select);
    let ons = current.from.iter().enumerate().filter_map(|(index, factor)| match factor.constraint {
        Constraint::On(span) => Some((Some(index), span)),
        _ => None,
    });
    let all = ons.chain(current.clause("where").map(|span| (None, span))).flat_map(|(on, span)| {
        conjuncts(text, span).into_iter().map(move |span| Conjunct {
            span,
            factors: names.factors_in(select, span),
            on,
        })
    });
    let (tests, plain): (Vec<_>, Vec<_>) =
        all.partition(|conjunct| conjunct.on.is_none() && conditions::membership(text, conjunct.span).is_some());
    let rejected = plain.iter().filter(|conjunct| conjunct.on.is_none());
    let never_null = rejected.map(|conjunct| conditions::rejects_nulls_of(names, select, conjunct.span));
    let never_null = never_null.fold(Factors::default(), Factors::and);
    let conjuncts =
        plain.into_iter().filter(|conjunct| conjunct.on.is_some() || !names.is_correlated(select, conjunct.span));
    let mut finder = Finder {
        names,
        select,
        from: &current.from,
        conjuncts: conjuncts.collect(),
        never_null,
        is_reordered: false,
        steps,
        unchecked,
    };

    let mut joined = 1;
    while joined < current.from.len() {
        let run = current.from[joined..].iter().take_while(|factor| !factor.is_barrier()).count();
        if run == 0 {
            finder.as_written(joined)
        } else {
            finder.in_sparks_order(joined, joined + run)
        }
        joined += run.max(1);
    }
    let mut brackets = Vec::new();
    let under_or = finder.conjuncts.iter().filter(|conjunct| conjunct.on.is_none()).flat_map(|conjunct| {
        let options =
            conditions::options(text, conjunct.span).into_iter().flat_map(|option| conditions::conjuncts(text, option));
        options.map(|span| Conjunct { span, factors: names.factors_in(select, span), on: None })
    });
    let under_or = under_or.map(|test| (test, true)).collect_vec();
    for (test, is_under_or) in tests.into_iter().map(|test| (test, false)).chain(under_or) {
        let Some(membership) = conditions::membership(text, test.span) else { continue };
        brackets.push(membership.bracket);
        if finder.subquery(test, &membership, is_under_or).is_none() {
            finder.unchecked.push((membership.bracket, "a subquery that is not tied to its query by an equality"));
        }
    }
    for bracket in names.own_tokens(select).filter(|&token| text.opens_query(token) && !brackets.contains(&token)) {
        if text.is_any(bracket - 1, &["in", "exists"]) {
            finder.unchecked.push((bracket, "IN or EXISTS inside an expression, or outside WHERE"));
        } else if text.inside(bracket).is_some_and(|inside| !names.factors_in(select, inside).is_empty()) {
            finder.unchecked.push((bracket, "the join that a correlated subquery becomes"));
        }
    }
}

impl Finder<'_> {
    /// The kind of join that Spark runs for a factor. A `WHERE` that removes padded rows makes an outer join an inner
    /// one.
    fn kind(&self, factor: usize) -> Kind {
        let mut kind = self.from[factor].kind;
        if !self.from[factor + 1..].iter().any(Factor::pads_those_before) {
            for (side, other) in [(Side::Left, Factors::one(factor)), (Side::Right, Factors::first(factor))] {
                if self.never_null.meets(other) && kind.preserves(side) {
                    kind = kind.without_unmatched(side);
                }
            }
        }
        kind
    }

    /// Whether Spark can apply a condition as early as the join of `factor`.
    fn holds_at(&self, conjunct: &Conjunct, factor: usize) -> bool {
        let end = conjunct.on.unwrap_or(self.from.len());
        conjunct.on.is_none_or(|on| !self.from[on].is_barrier())
            && (factor + 1..end).all(|later| !self.kind(later).preserves(Side::Right))
    }

    /// The conditions on some factors, which are about to be joined at `factor`.
    fn filters(&self, factors: Factors, factor: usize) -> Vec<Span> {
        let applies = |conjunct: &&Conjunct| {
            let is_in_the_text = conjunct.on.is_some_and(|on| on < factors.leading());
            let is_passed = conjunct.on.is_some_and(|on| self.from[on..factor.max(on)].iter().any(Factor::is_barrier));
            conjunct.factors.within(factors)
                && !is_in_the_text
                && !is_passed
                && self.holds_at(conjunct, factor)
                && !self.names.is_correlated(self.select, conjunct.span)
        };
        self.conjuncts.iter().filter(applies).map(|conjunct| conjunct.span).collect()
    }

    /// An equality's operands, in the order of `sides`.
    fn key(&self, conjunct: &Conjunct, sides: [Factors; 2]) -> Option<([KeyText; 2], bool)> {
        let text = self.names.text();
        let span = conjunct.span;
        let ([first, second], nulls_match) = equality(text, span)?;
        let fits = |operand: Span, side: Factors| {
            let factors = self.names.factors_in(self.select, operand);
            !factors.is_empty() && factors.within(side)
        };
        let is_plain =
            !span.tokens().any(|token| text.opens_query(token)) && !self.names.is_correlated(self.select, span);
        let orders = [[first, second], [second, first]];
        let operands =
            orders.into_iter().find(|&[left, right]| is_plain && fits(left, sides[0]) && fits(right, sides[1]))?;
        Some((operands.map(KeyText::Written), nulls_match))
    }

    fn add(
        &mut self,
        token: usize,
        mut inputs: [Input; 2],
        keys: Vec<([KeyText; 2], bool)>,
        conditions: &[Span],
        join: Join,
    ) {
        let pairing = pairing::find(self.names, self.select, inputs.each_ref().map(|input| input.factors), conditions);
        if keys.is_empty() && pairing.is_none() {
            return self.unchecked.push((token, "a join without an equality, a range or an OR of equalities"));
        }
        Side::BOTH.into_iter().for_each(|side| inputs[side].keys = keys.iter().map(|(pair, _)| pair[side]).collect());
        let detail = Detail::Join(Join {
            nulls_match: keys.iter().map(|key| key.1).collect(),
            follows_reordering: self.is_reordered,
            has_condition: join.has_condition || !conditions.is_empty(),
            conditions: conditions.to_vec(),
            pairing,
            ..join
        });
        self.steps.push(Step {
            select: self.select,
            token,
            inputs: inputs.into(),
            detail,
            is_reused: false,
            is_reused_ungrouped: false,
        });
    }

    fn as_written(&mut self, factor: usize) {
        let relation = &self.from[factor];
        let kind = self.kind(factor);
        if matches!(relation.source, Source::LateralView(_)) {
            return;
        }
        let sides = [Factors::first(factor), Factors::one(factor)];
        let mut inputs = Side::BOTH.map(|side| {
            let is_padded = kind.preserves(side.other()) && !(kind.is_existence_join() && side == Side::Left);
            let filters = if is_padded { Vec::new() } else { self.filters(sides[side], factor) };
            Input { factors: sides[side], filters, keys: Vec::new() }
        });
        let merged = self.names.merged_at(self.select, factor);
        let mut keys = merged.iter().map(|pair| (pair.map(KeyText::Merged), false)).collect_vec();
        let mut conditions = Vec::new();
        for conjunct in self.conjuncts.iter().filter(|conjunct| conjunct.on == Some(factor)) {
            let can_filter = |&side: &Side| {
                conjunct.factors.within(sides[side])
                    && !relation.kind.preserves(side)
                    && !self.names.is_correlated(self.select, conjunct.span)
            };
            match (self.key(conjunct, sides), Side::BOTH.into_iter().find(can_filter)) {
                (Some(key), _) => keys.push(key),
                (None, Some(side)) => inputs[side].filters.push(conjunct.span),
                (None, None) => conditions.push(conjunct.span),
            }
        }
        let anchor = match relation.constraint {
            Constraint::On(span) => Anchor::On(span),
            Constraint::Using(list) => Anchor::Using(list),
            Constraint::None => Anchor::Nowhere("the join has no condition"),
        };
        self.add(relation.span.start, inputs, keys, &conditions, plain_join(kind, anchor));
    }

    /// Finds a run of inner joins. Spark takes next the first table that some condition ties to those it has joined.
    fn in_sparks_order(&mut self, start: usize, end: usize) {
        let mut left = Factors::first(start);
        let mut waiting = (start..end).collect_vec();
        while !waiting.is_empty() {
            let links = |factor: usize| {
                let right = Factors::one(factor);
                let ties = move |conjunct: &&Conjunct| {
                    conjunct.factors.meets(left)
                        && conjunct.factors.meets(right)
                        && conjunct.factors.within(left.and(right))
                };
                self.conjuncts
                    .iter()
                    .filter(ties)
                    .filter(|conjunct| self.holds_at(conjunct, end - 1))
                    .copied()
                    .collect_vec()
            };
            let position = waiting.iter().position(|&factor| !links(factor).is_empty()).unwrap_or(0);
            let factor = waiting[position];
            let links = links(waiting[position]);
            waiting.remove(position);
            let sides = [left, Factors::one(factor)];
            left = left.and(sides[1]);
            let keyed =
                links.iter().filter_map(|conjunct| Some((conjunct.on, self.key(conjunct, sides)?))).collect_vec();
            let last = keyed.last().map_or_else(|| links.last().and_then(|link| link.on), |(on, _)| *on);
            let anchor = match last.map(|on| (on, &self.from[on].constraint)) {
                None => Anchor::Where,
                Some((on, Constraint::On(span))) if on < end && left.within(Factors::first(on + 1)) => {
                    Anchor::On(*span)
                }
                Some(_) => Anchor::Nowhere("its keys are in the ON of another join"),
            };
            // A later outer join would turn the salts of padded rows into nulls before `WHERE` compares them.
            let is_padded_later = self.from[end..].iter().any(Factor::pads_those_before);
            let anchor = if anchor == Anchor::Where && is_padded_later {
                Anchor::Nowhere("a later outer join adds nulls to its rows")
            } else {
                anchor
            };
            let inputs =
                sides.map(|factors| Input { factors, filters: self.filters(factors, end - 1), keys: Vec::new() });
            let conditions =
                links.iter().filter(|link| self.key(link, sides).is_none()).map(|link| link.span).collect_vec();
            let keys = keyed.into_iter().map(|(_, key)| key).collect();
            self.add(self.from[factor].span.start, inputs, keys, &conditions, plain_join(Kind::Inner, anchor));
            self.is_reordered |= position > 0;
        }
    }

    fn subquery(&mut self, test: Conjunct, membership: &Membership, is_under_or: bool) -> Option<()> {
        let names = self.names;
        let text = self.names.text();
        let inside = self.names.text().inside(membership.bracket)?;
        let last = self.from.len() - 1;
        let mut keys = Vec::new();
        let mut inner = None;
        let mut has_condition = false;
        let mut ties = Vec::new();
        if let Some(tested) = membership.tested {
            let is_closed = names.named_in(inside).all(|column| column.select < self.select);
            let tested = text.list(text.bare(tested));
            keys.extend(tested.into_iter().filter(|_| is_closed).map(|value| ([KeyText::Written(value); 2], false)));
        } else {
            let index = names.outline.selects.iter().position(|select| select.span == inside)?;
            let select = names.select(index);
            let is_simple =
                ["group by", "having", "limit", "offset", "qualify"].iter().all(|name| select.clause(name).is_none())
                    && !select.items.iter().any(|&item| text.top(item).any(|token| text.at(token) == "("))
                    && !names.is_correlated(index, select.clause("from")?)
                    && !names.columns[index].is_empty();
            inner = is_simple.then_some(Some(index))?;
            let names_only = |span: Span, owner: usize| {
                names.named_in(span).next().is_some() && names.named_in(span).all(|column| column.select == owner)
            };
            for span in conjuncts(text, select.clause("where")?) {
                let key = equality(text, span).and_then(|([first, second], nulls_match)| {
                    let mut orders = [[first, second], [second, first]].into_iter();
                    let pair =
                        orders.find(|&[outer, inner]| names_only(outer, self.select) && names_only(inner, index))?;
                    Some((pair.map(KeyText::Written), nulls_match))
                });
                if names.is_correlated(index, span) {
                    ties.push(span);
                    has_condition |= key.is_none();
                    keys.extend(key);
                }
            }
        }
        if keys.is_empty() || test.factors.is_empty() || names.is_correlated(self.select, test.span) {
            return None;
        }
        // Spark tests a table's rows before it joins them to others.
        let is_pushed = !is_under_or && test.factors.only().is_some() && !self.from.iter().any(Factor::is_barrier);
        let factors = if is_pushed { test.factors } else { Factors::first(self.from.len()) };
        let is_not_in = membership.is_negated && membership.tested.is_some();
        if is_not_in && is_under_or {
            return None;
        }
        let kind = match membership.is_negated {
            _ if is_under_or => Kind::Mark,
            true => Kind::Anti,
            false => Kind::Semi,
        };
        let anchor = match () {
            () if is_under_or => Anchor::Nowhere(
                "its subquery is under OR. LEFT JOIN the subquery's DISTINCT values instead, and test whether they are null",
            ),
            () if is_not_in => Anchor::Nowhere("one null among the values of NOT IN decides every row"),
            () if has_condition => Anchor::Nowhere("the subquery is tied to its query by more than equalities"),
            () if self.is_reordered => Anchor::Nowhere("Spark would no longer join the tables in an order of its own"),
            () if matches!(self.from[last].source, Source::LateralView(_)) => {
                Anchor::Nowhere("no join can follow LATERAL VIEW")
            }
            () => Anchor::Subquery(test.span),
        };
        let join = Join {
            has_condition,
            subquery: Some(Subquery { bracket: membership.bracket, test: test.span, select: inner, ties }),
            is_not_in,
            ..plain_join(kind, anchor)
        };
        let mut filters = self.filters(factors, last + 1);
        filters.retain(|filter| !filter.tokens().contains(&membership.bracket));
        let left = Input { factors, filters, keys: Vec::new() };
        self.add(membership.bracket, [left, Input::default()], keys, &[], join);
        Some(())
    }
}

/// Spark runs it as an anti or semi join in which nulls match, and then removes duplicates on the same partitions.
pub fn of_set_operation(names: &Names, operation: &SetOperation) -> Step {
    let kind = if names.text().is(operation.token, "intersect") { Kind::Semi } else { Kind::Anti };
    let columns = names.outputs(operation.select).len();
    let join = Join {
        nulls_match: vec![true; columns],
        set_sides: Some(operation.sides),
        ..plain_join(
            kind,
            Anchor::Nowhere(
                "it is a set operation. Put SELECT DISTINCT on its left side, which removes the repeats before the shuffle",
            ),
        )
    };
    let inputs = vec![Input::default(), Input::default()];
    Step {
        select: operation.select,
        token: operation.token,
        inputs,
        detail: Detail::Join(join),
        is_reused: false,
        is_reused_ungrouped: false,
    }
}

fn plain_join(kind: Kind, anchor: Anchor) -> Join {
    Join {
        kind,
        nulls_match: Vec::new(),
        has_condition: false,
        conditions: Vec::new(),
        set_sides: None,
        pairing: None,
        anchor,
        subquery: None,
        is_not_in: false,
        follows_reordering: false,
    }
}
