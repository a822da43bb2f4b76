//! What must hold for a rewrite to keep the answer. Each rewrite names its [`Need`]s, and is declined if one is not met.

use itertools::Itertools;
use unskew_core::{skew::Side, words::quoted};

use crate::{
    declined::Declinable,
    text::{
        Cause, Dependence, Detail, Input, KeyText, Names, Span, Stability, Step, can_fail, functions, is_known_to_fail,
    },
};

#[derive(Clone, Copy)]
pub enum Need {
    /// The rewrite evaluates the step's expressions again, or routes rows by their values.
    Determinism,
    /// It moves rows between tasks before the select's own expressions see them.
    FreedomToMoveRows,
    /// It reads this input a second time, for the values of the step's own expressions.
    RepeatableKeys(Side),
    /// It puts its result together from several reads of this input.
    RepeatableRows(Side),
    /// It evaluates the keys below the filters of the selects that read this one.
    KeysThatCannotFail,
    /// It computes the step's input and expressions once more, where the filters of later selects do not reach.
    InputThatCannotFail,
}

/// For each [`Need`], the reason why a step does not meet it.
#[derive(Default)]
pub struct Hazards {
    chance: Option<String>,
    placement: Option<String>,
    unrepeatable_keys: [Option<String>; 2],
    unrepeatable_rows: [Option<String>; 2],
    failing_key: Option<String>,
    failing_input: Option<String>,
}

/// A function, keyword or view with its line, as in "`rand` at line 3".
pub(super) fn located(names: &Names, token: usize) -> String {
    let text = names.text();
    let last = (token..).step_by(2).find(|&part| text.at(part + 1) != ".").unwrap_or(token);
    format!("{} at line {}", quoted(text.slice(Span::new(token, last + 1))), names.script.line(token))
}

impl Hazards {
    pub fn of(names: &Names, stability: &Stability, step: &Step, has_failing_key: bool, is_ansi: bool) -> Self {
        let text = names.text();
        let select = names.select(step.select);
        let calls = |token: usize, is_kind: fn(&str) -> bool| text.at(token + 1) == "(" && is_kind(text.at(token));
        let inputs = ["from", "where"].into_iter().filter_map(|name| select.clause(name));
        let read = inputs.chain(step.expressions()).flat_map(|span| select.reached(text, span)).collect_vec();
        let chance = read
            .iter()
            .copied()
            .find(|&token| calls(token, functions::is_nondeterministic) || text.is(token, "tablesample"));
        let placement = select.span.tokens().find(|&token| calls(token, functions::depends_on_placement));
        let expressions = step.expressions();
        let is_in_step = |token: usize| {
            expressions.iter().any(|&span| span.tokens().contains(&token) && can_fail(text, span, token))
        };
        let failing = read.iter().find(|&&token| is_known_to_fail(text, token) || is_in_step(token));
        let failing = failing.filter(|_| is_ansi && is_filtered_later(names, step));
        let unrepeatable = |cause: Cause| {
            format!(
                "it would read its input twice, and {} depends on the order of rows, so the two reads could disagree. Write that input to a table first",
                located(names, cause.token)
            )
        };
        let mut hazards = Self {
            chance: chance.map(|token| format!("{} may give other values each time that it is evaluated. Write this step's input to a table first", located(names, token))),
            placement: placement.map(|token| format!("{} depends on which task has a row, and the patch would move rows. Compute it in a select before this one", located(names, token))),
            failing_key: (has_failing_key && is_filtered_later(names, step)).then(|| {
                "its key might fail to evaluate on rows that only a later WHERE removes. Use a try_ function in the key, or filter in this select".into()
            }),
            failing_input: failing.map(|&token| format!("it would read its input again, where {} might fail on rows that only a later select removes. Use a try_ function there, or filter before it", located(names, token))),
            ..Self::default()
        };
        for (side, input) in Side::BOTH.into_iter().zip(&step.inputs) {
            let of_keys = unstable_keys(names, stability, step, side, input);
            let columns = input.factors.each().flat_map(|factor| names.columns_of(step.select, factor));
            let of_columns =
                columns.filter(|&column| names.may_name(column)).filter_map(|column| stability.of_column(column));
            let of_rows = of_keys.into_iter().chain(of_columns).find(|cause| cause.dependence > Dependence::Rounding);
            hazards.unrepeatable_keys[side] = of_keys.map(unrepeatable);
            hazards.unrepeatable_rows[side] = of_rows.map(unrepeatable);
        }
        hazards
    }

    /// For a look at a step as it is written, which needs no rewrite to be designed.
    pub fn forbidding_rewrites() -> Self {
        Self { chance: Some("the step is only being screened".into()), ..Self::default() }
    }

    /// Records that Spark has found something nondeterministic where the text shows nothing.
    pub fn add_hidden_chance(&mut self) {
        self.chance.get_or_insert(
            "its input has a nondeterministic function, inside a view or a user-defined function".into(),
        );
    }

    pub fn check(&self, needs: &[Need]) -> Declinable<()> {
        let hazard = |need: &Need| match *need {
            Need::Determinism => self.chance.clone(),
            Need::FreedomToMoveRows => self.placement.clone(),
            Need::RepeatableKeys(side) => self.chance.clone().or(self.unrepeatable_keys[side].clone()),
            Need::RepeatableRows(side) => self.chance.clone().or(self.unrepeatable_rows[side].clone()),
            Need::KeysThatCannotFail => self.failing_key.clone(),
            Need::InputThatCannotFail => self.failing_key.clone().or(self.failing_input.clone()),
        };
        needs.iter().find_map(hazard).map_or(Ok(()), Err)
    }
}

/// Why a second read of one input might give other rows, or other values of the step's expressions.
fn unstable_keys(names: &Names, stability: &Stability, step: &Step, side: Side, input: &Input) -> Option<Cause> {
    if let Detail::Join(join) = &step.detail
        && let Some(subquery) = join.subquery.as_ref().filter(|_| side == Side::Right)
    {
        return stability.of_any_part(step.select, names.bracketed(subquery.bracket));
    }
    let expressions = match step.detail {
        Detail::Join(_) => input.keys.iter().filter_map(KeyText::written).collect_vec(),
        _ => step.expressions(),
    };
    let merged = input
        .keys
        .iter()
        .filter_map(|key| if let KeyText::Merged(column) = key { stability.of_column(*column) } else { None });
    let evaluated =
        expressions.iter().chain(&input.filters).filter_map(|&span| stability.of_expression(step.select, span));
    let mut causes = evaluated.chain(merged).filter(|cause| cause.dependence > Dependence::Rounding);
    let is_window = matches!(step.detail, Detail::Window { .. });
    let of_values = causes.find(|&cause| !(is_window && stability.ignores_ties(cause, &expressions)));
    stability.of_rows(step.select, input.factors).or(of_values)
}

/// Whether a select that reads this step's result has a condition that Spark could push down below the step.
fn is_filtered_later(names: &Names, step: &Step) -> bool {
    names.outline.selects[step.select + 1..].iter().any(|select| {
        let has_condition =
            select.clause("where").is_some() || select.clause("having").is_some() || select.from.len() > 1;
        has_condition
            && select.clause("from").is_some_and(|from| select.reached(names.text(), from).contains(&step.token))
    })
}
