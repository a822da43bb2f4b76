//! `ranges` and `or_union`: give a join that would compare all pairs an equality to shuffle by.
//!
//! ```sql
//! -- Before
//! e JOIN r ON e.t BETWEEN r.a AND r.b
//! e JOIN r ON e.a = r.a OR e.b = r.b
//! -- After
//! e JOIN (r CROSS JOIN LATERAL explode(sequence(<bin of a>, <bin of b>))) ON … AND <bin of t> = _bin
//! <e and r, with a copy of each row for each option of the OR>
//!   ON (…) AND <same option> AND <same value> AND <it is the first option that holds>
//! ```
//!
//! The user's condition stays, so no wrong pair can match. Every right pair meets exactly once if a larger value never
//! has a smaller bin, and equal values hash alike. Preserved rows cannot be copied: see `options`.

use itertools::Itertools;
use unskew_core::{
    skew::{Load, Side, join::Kind, report::Strategy},
    words::{counted, quoted},
};

use super::{
    Edit, Editor, Fix, JoinSite, Offer, Prober, Proposal, join::Work, options::Options, salting, site::as_number,
};
use crate::{
    declined::{Declinable, StepResult, catch_declined},
    stats::InputSql,
    text::{Anchor, Join, Pairing, Span},
    types::Type,
};

/// No row is copied more often than this, however long tomorrow's spans are.
const MAX_BINS: f64 = 100_000.0;

const PAIRS_SAMPLED: f64 = 1e6;
const MIN_ROWS_SAMPLED: f64 = 300.0;

/// The rows of each side of a join, and its pairs with equal keys.
#[derive(Clone, Copy)]
pub struct PairCount {
    pub rows: [f64; 2],
    pub pairs: f64,
}

/// The patch evaluates these values for every row, where the user's condition may have skipped some.
pub(super) fn evaluated_early(editor: &Editor, value: Span) -> Declinable<String> {
    let fault = || {
        format!(
            "{} might fail on rows that the condition now skips. Use a try_ function there",
            quoted(&editor.names.label(value))
        )
    };
    editor.without_failures(value).ok_or_else(fault)
}

pub struct Pairs {
    /// Of the pairs with equal keys, `selectivity` is the share that match, and `compared` the share that is still
    /// compared.
    pub selectivity: f64,
    compared: f64,
    /// How many rows each row of a side becomes.
    copies: [f64; 2],
    /// The table that each side is joined to, if any.
    tables: [Option<String>; 2],
    condition: String,
    /// The values that each side is compared by, and the test for a pair that the patched join would still compare.
    values: [Vec<String>; 2],
    still_compared: String,
    /// For an `OR`.
    options: Option<Options>,
    method: String,
}

impl Pairs {
    /// `all_pairs` is the number of pairs with equal keys.
    pub async fn design(
        prober: &mut Prober<'_, '_>,
        (join, pairing): (&Join, &Pairing),
        sides: &[InputSql],
        all_pairs: PairCount,
        number: usize,
    ) -> StepResult<Self> {
        let editor = prober.editor;
        let name = |what: &str| ["left_", "right_"].map(|side| editor.names.unused(&format!("_{side}{what}{number}")));
        let mut pairs = match pairing {
            Pairing::Spans([[a, b], [c, d]]) => {
                let ends = [
                    [evaluated_early(editor, *a)?, evaluated_early(editor, *b)?],
                    [evaluated_early(editor, *c)?, evaluated_early(editor, *d)?],
                ];
                Self::of_spans(prober, ends, sides, [name("bins"), name("bin")]).await?
            }
            Pairing::Either(options) => Self::of_options(prober, options, sides, number).await?,
        };
        if let Ok([matching, compared]) = catch_declined(pairs.measure(prober, join, sides, all_pairs).await)? {
            pairs.selectivity = matching.min(0.99);
            pairs.compared = compared.max(matching);
        }
        Ok(pairs)
    }

    /// The shares of the pairs that match and that would still be compared, in a sample of one side's rows. Estimates
    /// from each side's spread alone are far off where the condition goes with the keys, or has a second range.
    async fn measure(
        &self,
        prober: &mut Prober<'_, '_>,
        join: &Join,
        sides: &[InputSql],
        all: PairCount,
    ) -> StepResult<[f64; 2]> {
        let [left, right] = [&sides[Side::Left], &sides[Side::Right]];
        let larger = Side::right_if(all.rows[Side::Right] > all.rows[Side::Left]);
        let stride = (all.pairs / PAIRS_SAMPLED).min(all.rows[larger] / MIN_ROWS_SAMPLED).max(1.0).ceil();
        let sampled_by = sides[larger].deterministic_columns.iter().chain(&self.values[larger]).join(", ");
        let sample = format!("pmod(xxhash64({sampled_by}), {stride}) = 0");
        let keys = left.keys.iter().zip(&right.keys).zip(&join.nulls_match);
        let keys = keys
            .map(|((left, right), nulls_match)| format!("{left} {} {right}", if *nulls_match { "<=>" } else { "=" }));
        let pairs = InputSql {
            from: format!("{} CROSS JOIN {}", left.from, right.from),
            filters: left.filters.iter().chain(&right.filters).cloned().chain(keys).collect(),
            ..InputSql::default()
        };
        let conditions =
            join.conditions.iter().map(|&span| format!("({})", prober.editor.draft.render(span))).join(" AND ");
        let list = format!("array(count(*), count_if({conditions}), count_if({}))", self.still_compared);
        let counts = prober.numbers(&pairs, Some(sample), &list, 3).await?;
        if counts[0] < MIN_ROWS_SAMPLED {
            return Err("the sample has too few pairs".into());
        }
        Ok([counts[1], counts[2]].map(|count| count.max(0.5) / counts[0]))
    }

    async fn of_spans(
        prober: &mut Prober<'_, '_>,
        ends: [[String; 2]; 2],
        sides: &[InputSql],
        [tables, bins]: [[String; 2]; 2],
    ) -> StepResult<Self> {
        let mut types = Vec::new();
        for side in Side::BOTH {
            types.extend(prober.types(&sides[side], &ends[side]).await?);
        }
        let is_number = |kind: &Type| matches!(kind, Type::Integer(_) | Type::Decimal(..) | Type::Double);
        if !types.iter().all(is_number) && !types.iter().all_equal() {
            return Err("its bounds are of different types".into());
        }
        // NaN is larger than any number, and would have no bin.
        let number = |(end, kind): (&String, &Type)| {
            as_number(end, kind)
                .map(|number| if kind.is_floating() { format!("nanvl({number}, double('inf'))") } else { number })
        };
        let numbers: Vec<String> = ends.iter().flatten().zip(&types).map(number).collect::<Result<_, _>>()?;
        let numbers = [&numbers[..2], &numbers[2..]];
        let is_point = ends.each_ref().map(|[low, high]| low == high);
        let dense = Side::right_if(is_point[Side::Right] && !is_point[Side::Left]);
        let list = format!("percentile_approx({}, array(0.001, 0.25, 0.75, 0.999))", numbers[dense][0]);
        let quantiles = prober.numbers(&sides[dense], None, &list, 4).await?;
        let first = quantiles[0];
        let spread = quantiles[3] - quantiles[0];
        let middle = 2.0 * (quantiles[2] - quantiles[1]);
        if !spread.is_normal() || !middle.is_normal() {
            return Err("most of its values are equal, or infinite".into());
        }
        let mut lengths = [0.0; 2];
        for side in Side::BOTH.into_iter().filter(|&side| !is_point[side]) {
            let list = format!(
                "array(coalesce(avg(least(greatest({} - {}, 0), {spread:e}D)), 0))",
                numbers[side][1], numbers[side][0]
            );
            lengths[side] = prober.numbers(&sides[side], None, &list, 1).await?[0];
        }
        let count = (spread / lengths[0].max(lengths[1])).clamp(1.0, MAX_BINS).ceil();
        let width = spread / count;
        let length = lengths[0] + lengths[1];
        let bin = |number: &String| format!("width_bucket({number}, {first:?}D, {:?}D, {count})", quantiles[3]);
        let of_side = Side::BOTH.map(|side| if is_point[side] { bin(&numbers[side][0]) } else { bins[side].clone() });
        let mut condition = of_side.join(" = ");
        if is_point == [false; 2] {
            // Two spans can share many bins, and meet only in the first.
            condition += &format!(" AND {} = greatest({}, {})", bins[0], bin(&numbers[0][0]), bin(&numbers[1][0]));
        }
        let table = |side: Side| {
            format!(
                "explode(sequence({}, {})) AS {}({})",
                bin(&numbers[side][0]),
                bin(&numbers[side][1]),
                tables[side],
                bins[side]
            )
        };
        Ok(Self {
            selectivity: (length.max(width / 2.0) / middle).min(0.99),
            compared: ((length + width) / middle).min(1.0),
            copies: lengths.map(|length| 1.0 + length / width),
            tables: Side::BOTH.map(|side| (!is_point[side]).then(|| table(side))),
            condition,
            still_compared: format!(
                "{} <= {} AND {} <= {}",
                bin(&numbers[0][0]),
                bin(&numbers[1][1]),
                bin(&numbers[1][0]),
                bin(&numbers[0][1])
            ),
            values: ends.map(Vec::from),
            options: None,
            method: format!(
                "compares only the rows that share one of {} of the condition's values",
                counted(count as u64, "bin")
            ),
        })
    }

    async fn of_options(
        prober: &mut Prober<'_, '_>,
        options: &[(Span, [Span; 2])],
        sides: &[InputSql],
        number: usize,
    ) -> StepResult<Self> {
        let values = Options::values(prober.editor, options)?;
        let mut types = Vec::new();
        let mut distinct = Vec::new();
        for side in Side::BOTH {
            types.push(prober.types(&sides[side], &values[side]).await?);
            let counts = values[side].iter().map(|value| format!("approx_count_distinct({value})"));
            let list = format!("array({})", counts.format(", "));
            distinct.push(prober.numbers(&sides[side], None, &list, options.len()).await?);
        }
        let written = Options::new(options, types, number)?;
        let (tables, condition) = written.sql(prober.editor)?;
        let selectivity = distinct[0]
            .iter()
            .zip(&distinct[1])
            .map(|(left, right)| 1.0 / left.max(*right).max(1.0))
            .sum::<f64>()
            .min(0.99);
        Ok(Self {
            selectivity,
            compared: selectivity,
            copies: [options.len() as f64; 2],
            tables: tables.map(Some),
            condition,
            still_compared: values[0]
                .iter()
                .zip(&values[1])
                .map(|(left, right)| format!("({left}) = ({right})"))
                .join(" OR "),
            values,
            options: Some(written),
            method: format!(
                "copies each row for each of {}, and joins the copies by their values",
                counted(options.len() as u64, "option")
            ),
        })
    }

    fn offer(&self, site: &JoinSite) -> Offer {
        site.can_rewrite()?;
        let keeps_left = matches!(site.join.kind, Kind::Left | Kind::Semi | Kind::Anti);
        if let Some(options) = self.options.as_ref().filter(|_| keeps_left) {
            let fix = Fix { edit: Some(Edit::Text(options.through_distinct_values(site)?)), ..Fix::default() };
            // The left side is read again, and both are shuffled once more.
            let repartitioned_rows = 2.0 * site.model.total.left + site.model.output_rows();
            return Ok(self.propose(
                site,
                fix,
                Work { rescanned_rows: site.rescan(Side::Left), repartitioned_rows, ..Work::default() },
            ));
        }
        if !matches!(site.join.anchor, Anchor::On(_) | Anchor::Where)
            || self.tables[Side::Left].is_some() && !salting::can_copy_left(site)
        {
            return Err("its rows cannot be copied here".into());
        }
        if Side::BOTH.into_iter().any(|side| self.tables[side].is_some() && site.join.kind.preserves(side))
            || site.join.kind == Kind::Mark
        {
            return Err(
                "it would copy rows that the join keeps even without a match, and so give them several times".into()
            );
        }
        let gap = site.editor.line_break(site.step.token, 1);
        let joins = self
            .tables
            .each_ref()
            .map(|table| table.as_ref().map(|table| format!("{gap}CROSS JOIN LATERAL {table}")).unwrap_or_default());
        let text = site.editor.names.text();
        let loose = self.options.as_ref().map(Options::span).filter(|&span| text.inside(span.start - 1) != Some(span));
        let fix = Fix { edit: Some(Edit::Pairs(joins, self.condition.clone(), loose)), ..Fix::default() };
        Ok(self.propose(site, fix, Work::default()))
    }

    /// `extra` is the work besides the join of the copies.
    fn propose(&self, site: &JoinSite, fix: Fix, extra: Work) -> Proposal {
        let total = site.model.total;
        let load = Load {
            left: total.left * self.copies[0],
            right: total.right * self.copies[1],
            output: total.output * self.compared,
        } * (1.0 / site.partitions() as f64);
        let mut proposal =
            site.propose(&Work { tasks: vec![load; site.partitions()], ..extra }, self.method.clone(), fix);
        proposal.forecast.rows.fill(load.left + load.right + site.model.output_rows() / site.partitions() as f64);
        proposal
    }
}

/// The strategy for a join with a range or an `OR`, and its offer. Other joins have none.
pub fn offer(site: &JoinSite) -> Option<(Strategy, Offer)> {
    let strategy =
        if matches!(site.join.pairing.as_ref()?, Pairing::Spans(_)) { Strategy::Ranges } else { Strategy::OrUnion };
    Some((strategy, site.pairs?.as_ref().map_err(Clone::clone).and_then(|pairs| pairs.offer(site))))
}
