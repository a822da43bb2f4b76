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
//! has a smaller bin, and equal values hash alike. Preserved rows cannot be copied, so such joins are declined.

use itertools::Itertools;
use unskew_core::{
    skew::{Load, Side, join::Kind, report::Strategy},
    words::counted,
};

use super::{Edit, Fix, JoinSite, Offer, Prober, join::Work, salting, site::as_number};
use crate::{
    declined::StepResult,
    stats::InputSql,
    text::{Anchor, Pairing, Span},
    types::Type,
};

/// No row is copied more often than this, however long tomorrow's spans are.
const MAX_BINS: f64 = 100_000.0;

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
    /// An `OR` that needs parentheses before more is added.
    loose: Option<Span>,
    method: String,
}

impl Pairs {
    pub async fn design(
        prober: &mut Prober<'_, '_>,
        pairing: &Pairing,
        sides: &[InputSql],
        number: usize,
    ) -> StepResult<Self> {
        let editor = prober.editor;
        let name = |what: &str| ["left_", "right_"].map(|side| editor.names.unused(&format!("_{side}{what}{number}")));
        match pairing {
            Pairing::Spans(spans) => {
                Self::of_spans(
                    prober,
                    spans.map(|ends| ends.map(|end| editor.draft.render(end))),
                    sides,
                    [name("bins"), name("bin")],
                )
                .await
            }
            Pairing::Either(options) => {
                Self::of_options(prober, options, sides, [name("options"), name("option"), name("value")]).await
            }
        }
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
            loose: None,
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
        [tables, numbers, hashes]: [[String; 2]; 3],
    ) -> StepResult<Self> {
        let draft = &prober.editor.draft;
        let values = Side::BOTH.map(|side| options.iter().map(|(_, pair)| draft.render(pair[side])).collect_vec());
        let mut types = Vec::new();
        let mut distinct = Vec::new();
        for side in Side::BOTH {
            types.push(prober.types(&sides[side], &values[side]).await?);
            let list = format!(
                "array({})",
                values[side].iter().map(|value| format!("approx_count_distinct({value})")).format(", ")
            );
            distinct.push(prober.numbers(&sides[side], None, &list, options.len()).await?);
        }
        let is_exact = |kind: &Type| matches!(kind, Type::Integer(_) | Type::Decimal(..));
        let common = |(left, right): (&Type, &Type)| {
            left.common(right, true).filter(|kind| {
                kind.is_listable() && *kind != Type::Char && (left == right || is_exact(left) && is_exact(right))
            })
        };
        let common: Vec<Type> = types[0]
            .iter()
            .zip(&types[1])
            .map(common)
            .collect::<Option<_>>()
            .ok_or("an equality is between values of two types")?;
        let table = |side: Side| {
            let hashed = |((value, kind), common): ((&String, &Type), &Type)| {
                let typed = if kind == common { value.clone() } else { format!("CAST({value} AS {})", common.sql()) };
                format!("nvl2({value}, xxhash64({typed}), NULL)")
            };
            let list = values[side].iter().zip(&types[side]).zip(&common).map(hashed).join(", ");
            Some(format!("posexplode(array({list})) AS {}({}, {})", tables[side], numbers[side], hashes[side]))
        };
        let first = options
            .iter()
            .enumerate()
            .map(|(number, (option, _))| format!("WHEN {} THEN {number}", draft.render(*option)))
            .join(" ");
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
            tables: Side::BOTH.map(table),
            condition: format!(
                "{} AND {} AND {} = CASE {first} END",
                numbers.join(" = "),
                hashes.join(" = "),
                numbers[0]
            ),
            loose: options.first().zip(options.last()).map(|((first, _), (last, _))| Span::new(first.start, last.end)),
            method: format!(
                "copies each row for each of {}, and joins the copies by their values",
                counted(options.len() as u64, "option")
            ),
        })
    }

    fn offer(&self, site: &JoinSite) -> Offer {
        site.can_rewrite()?;
        if !matches!(site.join.anchor, Anchor::On(_) | Anchor::Where)
            || self.tables[Side::Left].is_some() && !salting::can_copy_left(site)
        {
            return Err("its rows cannot be copied here".into());
        }
        if Side::BOTH.into_iter().any(|side| self.tables[side].is_some() && site.join.kind.preserves(side))
            || site.join.kind == Kind::Mark
        {
            return Err("it would copy rows that the join preserves".into());
        }
        let total = site.model.total;
        let gap = site.editor.line_break(site.step.token, 1);
        let load = Load {
            left: total.left * self.copies[0],
            right: total.right * self.copies[1],
            output: total.output * self.compared,
        } * (1.0 / site.partitions() as f64);
        let joins = self
            .tables
            .each_ref()
            .map(|table| table.as_ref().map(|table| format!("{gap}CROSS JOIN LATERAL {table}")).unwrap_or_default());
        let fix = Fix { edit: Some(Edit::Pairs(joins, self.condition.clone(), self.loose)), ..Fix::default() };
        let mut proposal =
            site.propose(&Work { tasks: vec![load; site.partitions()], ..Work::default() }, self.method.clone(), fix);
        proposal.forecast.rows.fill(load.left + load.right + site.model.output_rows() / site.partitions() as f64);
        Ok(proposal)
    }
}

/// The strategy for a join with a range or an `OR`, and its offer. Other joins have none.
pub fn offer(site: &JoinSite) -> Option<(Strategy, Offer)> {
    let strategy =
        if matches!(site.join.pairing.as_ref()?, Pairing::Spans(_)) { Strategy::Ranges } else { Strategy::OrUnion };
    Some((strategy, site.pairs?.as_ref().map_err(Clone::clone).and_then(|pairs| pairs.offer(site))))
}
