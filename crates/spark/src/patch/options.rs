//! Writes the options of a join's `OR` as equalities, for `or_union`.
//!
//! The left rows of an outer, semi or anti join cannot be copied for each option. So their distinct values are, and the
//! rows then find their matches by those values:
//!
//! ```sql
//! a LEFT JOIN (
//!   (SELECT DISTINCT a.id AS _value1, a.phone AS _value2 FROM a) <with its copies> JOIN (b <with its copies>) ON …
//! ) ON a.id <=> _value1 AND a.phone <=> _value2
//! ```
//!
//! That is safe when the left side gives the same rows each time that it is read, and no condition can tell apart two
//! values that `DISTINCT` takes for one.

use itertools::{Itertools, izip};
use unskew_core::skew::Side;

use super::{Editor, JoinSite, Need, pairs::evaluated_early, site::TextEdit};
use crate::{
    declined::Declinable,
    text::{Anchor, Span},
    types::Type,
};

pub struct Options {
    /// Each option, with the two sides' values in an equality that it requires.
    options: Vec<(Span, [Span; 2])>,
    /// The types of those values on each side, and the types in which they are compared.
    types: Vec<Vec<Type>>,
    common: Vec<Type>,
    number: usize,
}

impl Options {
    /// The SQL of each side's values.
    pub fn values(editor: &Editor, options: &[(Span, [Span; 2])]) -> Declinable<[Vec<String>; 2]> {
        let of_side = |side: Side| options.iter().map(|(_, pair)| evaluated_early(editor, pair[side])).try_collect();
        Ok([of_side(Side::Left)?, of_side(Side::Right)?])
    }

    pub fn new(options: &[(Span, [Span; 2])], types: Vec<Vec<Type>>, number: usize) -> Declinable<Self> {
        let common = |(left, right): (&Type, &Type)| {
            let hashes_alike = left == right || left.is_exact_number() && right.is_exact_number();
            left.common(right, true).filter(|kind| kind.is_listable() && hashes_alike)
        };
        let common = types[0].iter().zip(&types[1]).map(common).collect::<Option<_>>();
        Ok(Self {
            options: options.into(),
            common: common.ok_or("an equality is between values of two types")?,
            types,
            number,
        })
    }

    /// The whole `OR`.
    pub fn span(&self) -> Span {
        Span::new(self.options[0].0.start, self.options[self.options.len() - 1].0.end)
    }

    /// The generator that copies each side's rows, and the condition that the join gains.
    pub fn sql(&self, editor: &Editor) -> Declinable<([String; 2], String)> {
        let values = Self::values(editor, &self.options)?;
        let name =
            |what: &str| ["left_", "right_"].map(|side| editor.names.unused(&format!("_{side}{what}{}", self.number)));
        let [tables, numbers, hashes] = ["options", "option", "value"].map(name);
        let table = |side: Side| {
            let hashed = |(value, kind, common): (&String, &Type, &Type)| {
                let typed = if kind == common { value.clone() } else { format!("CAST({value} AS {})", common.sql()) };
                format!("nvl2({value}, xxhash64({typed}), NULL)")
            };
            let list = izip!(&values[side], &self.types[side], &self.common).map(hashed).join(", ");
            format!("posexplode(array({list})) AS {}({}, {})", tables[side], numbers[side], hashes[side])
        };
        let branch =
            |(number, (option, _)): (usize, &(Span, _))| format!("WHEN {} THEN {number}", editor.draft.render(*option));
        let first_that_holds = self.options.iter().enumerate().map(branch).join(" ");
        let condition = format!(
            "{} AND {} AND {} = CASE {first_that_holds} END",
            numbers.join(" = "),
            hashes.join(" = "),
            numbers[0]
        );
        Ok((Side::BOTH.map(table), condition))
    }

    /// The edit for a join that preserves its left side.
    pub fn through_distinct_values(&self, site: &JoinSite) -> Declinable<TextEdit> {
        let (names, text) = (site.editor.names, site.editor.names.text());
        let right = site.factors_of(Side::Right).only().filter(|_| site.is_as_written());
        let (Anchor::On(on), Some(right)) = (site.join.anchor, right) else {
            return Err(
                "it would copy rows that the join keeps even without a match, and so give them several times".into()
            );
        };
        site.needs(&[Need::RepeatableRows(Side::Left), Need::InputThatCannotFail])?;
        if on.tokens().any(|token| text.opens_query(token)) || names.is_correlated(site.step.select, on) {
            return Err("its condition has a subquery, or names an outer query".into());
        }
        let uses = on.tokens().filter_map(|token| Some((token, names.named_at(token)?)));
        let uses = uses.filter(|(_, (column, _))| column.factor != right).collect_vec();
        let columns = uses.iter().map(|(_, (column, _))| *column).unique().collect_vec();
        let is_exact = |kind: &Type| kind.is_listable() && !kind.is_floating() && !matches!(kind, Type::Char(_));
        if !columns.iter().all(|&column| is_exact(&names.column(column).kind) && !names.is_merged(column, right)) {
            return Err(
                "it would copy rows that the join keeps even without a match, or compare their floats, CHARs, collated text or nested values".into()
            );
        }
        let value_of = |column| {
            let position = columns.iter().position(|own| *own == column).unwrap_or_default();
            site.helper_name(&format!("value{}_", position + 1))
        };
        let mut renamed = site.editor.clone();
        for &(token, (column, end)) in &uses {
            renamed.draft.replace(Span::new(token, end), value_of(column));
        }
        let (tables, added) = self.sql(&renamed)?;
        let pairs = |link: &str| {
            columns
                .iter()
                .map(|&column| format!("{} {link} {}", site.editor.column(column, 0), value_of(column)))
                .collect_vec()
        };
        let distinct = site.sides[Side::Left].select(&format!("DISTINCT {}", pairs("AS").join(", ")), None);
        let table = names.select(site.step.select).from[right].span;
        let [outer, middle, inner] = [0, 1, 2].map(|steps| site.editor.line_break(table.start, steps));
        let matches = format!(
            "({middle}({distinct}) AS {}{middle}CROSS JOIN LATERAL {}{middle}JOIN ({}{inner}CROSS JOIN LATERAL {}){inner}ON ({}){inner}AND {added}{outer})",
            site.helper_name("values"),
            tables[Side::Left],
            site.editor.draft.render(table),
            tables[Side::Right],
            renamed.draft.render(on),
        );
        let replaced = vec![(table, matches), (on, pairs("<=>").join(" AND "))];
        Ok(TextEdit { replaced, adds_columns: true, ..TextEdit::default() })
    }
}
