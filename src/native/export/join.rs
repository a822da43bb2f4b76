//! Each join strategy as Spark code.

use datafusion::{
    common::{JoinType, NullEquality},
    logical_expr::{self as logical, Expr},
};
use itertools::Itertools;
use serde_json::Value;

use super::{
    program::{self, Program, Select, Table},
    salting::HotKeys,
    unsayable,
    walk::{Relation, Step, Walk, aliased, literals, names_for, typed_keys},
};
use crate::{
    error::Result,
    native::pipeline::join_kind,
    skew::{Load, join::Kind, placement::Freedom, report::Strategy},
};

const ALIASES: [&str; 2] = ["l.", "r."];
const SIDES: [&str; 2] = ["left", "right"];
const SMALLEST_LISTED: f64 = 0.1;
const SALT_COMMENT: &str = "A salt is a hash of the row and never rand(), so a retried task routes each row as before.\nRows that are equal in every column share a salt.";

/// One side of a join. `keys` are columns, as SQL.
#[derive(Clone)]
struct Side {
    rows: Relation,
    keys: Vec<String>,
}

struct Joiner<'a> {
    program: &'a mut Program,
    sides: [Side; 2],
    kind: Kind,
    equals: &'static str,
    /// Over `l.` and `r.`.
    filter: Option<String>,
    /// The output's names: the left columns, then the right.
    names: Vec<String>,
    partitions: usize,
}

impl Walk<'_> {
    pub(super) fn join(&mut self, node: &logical::Join, inputs: [Relation; 2], step: Option<Step>) -> Result<Relation> {
        let (kind, swapped) = join_kind(node.join_type);
        if matches!(node.join_type, JoinType::LeftMark | JoinType::RightMark) {
            return Err(unsayable("a subquery under OR"));
        }
        let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = node.on.iter().cloned().unzip();
        let [left, right] = inputs;
        let mut inputs = [(left, node.left.schema(), left_keys), (right, node.right.schema(), right_keys)];
        if swapped {
            inputs.reverse();
        }
        let both = inputs[0].1.join(inputs[1].1)?;
        let writer = self.writer(&both, [inputs[0].0.sql("l."), inputs[1].0.sql("r.")].concat());
        let filter = node.filter.as_ref().map(|filter| writer.operand(filter)).transpose()?;

        let own = self.spec.join.as_ref();
        let dropped = step.as_ref().map_or(&[][..], |step| &step.heavy.dropped);
        let [left, right] = inputs.each_ref().map(|(rows, schema, keys)| {
            self.keyed(rows.clone(), schema, keys, own.and_then(|join| join.drop_keys.as_ref()), dropped)
        });
        let mut joiner = Joiner {
            program: &mut self.program,
            sides: [left?, right?].map(|(rows, keys)| Side { rows, keys }),
            kind,
            equals: if node.null_equality == NullEquality::NullEqualsNull { "<=>" } else { "=" },
            filter,
            names: names_for(&node.schema),
            partitions: step.as_ref().map_or(self.spec.partitions, |step| step.decision.partitions),
        };
        let table = match &step {
            _ if node.null_aware => joiner.not_in(),
            None => joiner.plain(),
            Some(step) => match (step.decision.strategy, step.decision.copied_input) {
                (Strategy::Repartition, _) => joiner.repartitioned(),
                (Strategy::Broadcast, Some(small)) => joiner.broadcast(small),
                (Strategy::SaltReplicate, Some(copied)) => {
                    joiner.salt_replicate(copied, step.decision.salts.unwrap_or(1))
                }
                (strategy @ (Strategy::Grid | Strategy::SplitUnion), _) => {
                    let share =
                        step.decision.predicted_unmitigated_rows.iter().sum::<u64>() as f64 / joiner.partitions as f64;
                    let (keys, loads): (Vec<_>, Vec<_>) =
                        joiner.hot_keys(step, share, strategy == Strategy::SplitUnion).into_iter().unzip();
                    let hot = HotKeys { values: typed_keys(keys, inputs[0].1, &inputs[0].2)?, loads };
                    joiner.salted(&hot, share, own.and_then(|join| join.salts), strategy == Strategy::SplitUnion)?
                }
                _ => joiner.plain(),
            },
        };
        Ok(Relation::new(table, joiner.names, &node.schema))
    }
}

fn spark_kind(kind: Kind) -> &'static str {
    match kind {
        Kind::Inner => "inner",
        Kind::Left => "left",
        Kind::Right => "right",
        Kind::Full => "full",
        Kind::Semi | Kind::Mark => "left_semi",
        Kind::Anti => "left_anti",
    }
}

fn pairs(left: &[String], equals: &str, right: &[String]) -> Vec<String> {
    left.iter().zip(right).map(|(left, right)| format!("l.{left} {equals} r.{right}")).collect()
}

fn star(alias: &str) -> Vec<String> {
    vec![format!("{alias}*")]
}

impl Joiner<'_> {
    fn tables(&self) -> [Table; 2] {
        self.sides.each_ref().map(|side| side.rows.table.clone())
    }

    fn named(&self, columns: impl Iterator<Item = String>) -> Vec<String> {
        let columns = columns.zip(&self.names).map(|(sql, name)| aliased(sql, name)).collect_vec();
        if columns.is_empty() { vec!["1 AS one".into()] } else { columns }
    }

    /// The join itself, over `tables` that have the sides' columns and these `salts`.
    fn select(&self, right: &Table, kind: Kind, salts: &[String], broadcast: Option<usize>) -> Select {
        let on = [
            pairs(&self.sides[0].keys, self.equals, &self.sides[1].keys),
            pairs(salts, "=", salts),
            self.filter.iter().cloned().collect(),
        ]
        .concat();
        let join = program::Join {
            kind: spark_kind(kind),
            right: right.clone(),
            on: if on.is_empty() { vec!["true".into()] } else { on },
            broadcast,
        };
        Select {
            join: Some(join),
            columns: self.named((0..2).flat_map(|side| self.sides[side].rows.sql(ALIASES[side]))),
            ..Select::default()
        }
    }

    fn joined(
        &mut self,
        name: &str,
        comment: &'static str,
        [left, right]: &[Table; 2],
        kind: Kind,
        salts: &[String],
        broadcast: Option<usize>,
    ) -> Table {
        let select = self.select(right, kind, salts, broadcast);
        self.program.select(name, comment, left, select)
    }

    fn plain(&mut self) -> Table {
        self.joined("joined", "", &self.tables(), self.kind, &[], None)
    }

    fn not_in(&mut self) -> Table {
        let [left, right] = self.tables();
        let mut select = self.select(&right, self.kind, &[], None);
        select.join.iter_mut().for_each(|join| join.on[0] = format!("({0} OR isnull({0}))", join.on[0]));
        self.program.select("joined", "NOT IN, as Spark itself runs it.", &left, select)
    }

    fn repartitioned(&mut self) -> Table {
        let tables = [0, 1].map(|side| {
            let select = Select {
                columns: star(""),
                repartition: Some((self.partitions, self.sides[side].keys.clone())),
                ..Select::default()
            };
            self.program.select(&format!("{}_spread", SIDES[side]), "", &self.sides[side].rows.table, select)
        });
        self.joined(
            "joined",
            "More partitions part keys that shared one. They cannot split a key.",
            &tables,
            self.kind,
            &[],
            None,
        )
    }

    /// The rows of `side` that are, or are not, among `others`, which has the other side's keys.
    fn test(&self, side: usize, kind: Kind, others: &Table, broadcast: bool) -> Select {
        let on = pairs(&self.sides[side].keys, self.equals, &self.sides[1 - side].keys);
        Select {
            join: Some(program::Join {
                kind: spark_kind(kind),
                right: others.clone(),
                on,
                broadcast: broadcast.then_some(1),
            }),
            ..Select::default()
        }
    }

    /// The output rows that a preserved `side` gives by itself, given the other side's `keys`.
    fn tested(&mut self, side: usize, keys: &Table, broadcast: bool) -> Table {
        let kind = if self.kind.tests_left() { self.kind } else { Kind::Anti };
        let of_side = |own: usize| {
            self.sides[own].rows.sql("l.").into_iter().map(move |sql| if own == side { sql } else { "NULL".into() })
        };
        let select = Select { columns: self.named((0..2).flat_map(of_side)), ..self.test(side, kind, keys, broadcast) };
        self.program.select(
            "tested",
            "No one task can tell whether a copied row has a match, so that is tested apart.",
            &self.sides[side].rows.table,
            select,
        )
    }

    fn distinct_keys(&mut self, side: usize, from: &Table) -> Table {
        let select = Select { group_by: Some(self.sides[side].keys.clone()), ..Select::default() };
        self.program.select(&format!("{}_keys", SIDES[side]), "", from, select)
    }

    /// A semi or anti join needs each right key once, and Spark removes repeats before it shuffles.
    fn thin_right(&mut self) {
        if self.kind.tests_left() && self.filter.is_none() {
            let rows = self.sides[1].rows.table.clone();
            self.sides[1].rows.table = self.distinct_keys(1, &rows);
        }
    }

    fn broadcast(&mut self, small: usize) -> Table {
        let (tables, mut parts) = (self.tables(), Vec::new());
        if !(self.kind.tests_left() && small == 0) {
            parts.push(self.joined(
                "joined",
                "The small side goes to every task, and nothing is shuffled by key.",
                &tables,
                self.kind.without_unmatched(crate::skew::Side::BOTH[small]),
                &[],
                Some(small),
            ));
        }
        if self.kind.preserves(crate::skew::Side::BOTH[small]) {
            let select = Select { columns: star("l."), ..self.test(1 - small, Kind::Semi, &tables[small], true) };
            let matching = self.program.select("matching", "", &tables[1 - small], select);
            let keys = self.distinct_keys(1 - small, &matching);
            parts.push(self.tested(small, &keys, true));
        }
        self.program.union("all_rows", parts)
    }

    /// A name that neither side has.
    fn free_name(&self, wanted: &str) -> String {
        let mut both = self.sides[0].rows.clone();
        both.stored.extend(self.sides[1].rows.stored.clone());
        both.free_name(wanted)
    }

    fn by_key_and(&self, side: usize, salts: &[String]) -> Option<(usize, Vec<String>)> {
        Some((self.partitions, [self.sides[side].keys.as_slice(), salts].concat()))
    }

    fn salt_replicate(&mut self, copied: usize, count: usize) -> Table {
        self.thin_right();
        let salts = [self.free_name("_salt")];
        let tables = [0, 1].map(|side| {
            let rows = &self.sides[side].rows;
            let (name, comment, salt) = match side == copied {
                true => ("copied", "One copy for each salt.", format!("explode(sequence(0, {}))", count - 1)),
                false => ("salted", SALT_COMMENT, format!("CAST(pmod({}, {count}) AS INT)", rows.row_hash(""))),
            };
            let select = Select {
                columns: vec!["*".into(), format!("{salt} AS {}", salts[0])],
                repartition: self.by_key_and(side, &salts),
                ..Select::default()
            };
            self.program.select(name, comment, &rows.table, select)
        });
        let mut parts = vec![self.joined(
            "joined",
            "",
            &tables,
            self.kind.without_unmatched(crate::skew::Side::BOTH[copied]),
            &salts,
            None,
        )];
        if self.kind.preserves(crate::skew::Side::BOTH[copied]) {
            let keys = self.distinct_keys(1 - copied, &self.tables()[1 - copied]);
            parts.push(self.tested(copied, &keys, false));
        }
        self.program.union("all_rows", parts)
    }

    /// The keys to list, and how each may be cut whatever tomorrow's rows are.
    fn hot_keys<'s>(
        &self,
        step: &Step<'s>,
        share: f64,
        one_sided: bool,
    ) -> Vec<(&'s crate::skew::report::keys::Key, (Load, Freedom))> {
        let keys = step.heavy.keys.iter().map(|key| {
            let right =
                if self.kind.tests_left() && self.filter.is_none() { key.right_rows.min(1) } else { key.right_rows };
            let load = Load { left: key.left_rows as f64, right: right as f64, output: key.output_rows as f64 };
            let freedom = match (self.kind, self.filter.is_some()) {
                _ if self.equals == "=" && key.key.0.iter().any(Value::is_null) => Freedom::Scatter,
                (Kind::Full, true) => Freedom::Whole,
                (Kind::Right, true) => Freedom::Split(crate::skew::Side::BOTH[1]),
                (Kind::Left, true) | (Kind::Semi | Kind::Anti, _) => Freedom::Split(crate::skew::Side::BOTH[0]),
                _ if one_sided || load.left.min(load.right) == 0.0 => {
                    Freedom::Split(crate::skew::Side::BOTH[usize::from(load.right > load.left)])
                }
                _ => Freedom::Both,
            };
            (&key.key, (load, freedom))
        });
        keys.enumerate()
            .filter(|(rank, (_, (load, _)))| *rank == 0 || load.total() >= share * SMALLEST_LISTED)
            .map(|(_, key)| key)
            .collect()
    }

    /// `grid`, or with `apart`, `split_union`.
    fn salted(&mut self, hot: &HotKeys, share: f64, salts: Option<usize>, apart: bool) -> Result<Table> {
        if hot.loads.is_empty() {
            return Ok(self.plain());
        }
        self.thin_right();
        let pieces = hot.pieces(share, self.partitions, salts)?;
        let hot_columns = (1..=self.sides[0].keys.len()).map(|number| format!("key{number}")).collect_vec();
        let copies = |&(_, freedom): &(Load, Freedom)| freedom != Freedom::Scatter;
        let rows =
            literals(&hot.values)?.into_iter().zip(pieces.iter().zip(&hot.loads)).map(|(key, (pieces, load))| {
                [key, vec![pieces[0].to_string(), pieces[1].to_string(), copies(load).to_string()]].concat()
            });
        let comment = "Each hot key, and how many pieces its left rows and its right rows are split into. A piece is\ncopied to meet every piece of the other side, unless the key is null and cannot match.";
        let columns =
            [hot_columns.clone(), ["left_pieces", "right_pieces", "can_match"].map(Into::into).to_vec()].concat();
        let mut listed = self.program.values("hot_keys", comment, columns, rows.collect());
        let copies_kept_rows = pieces.iter().zip(&hot.loads).any(|(pieces, load)| {
            copies(load)
                && (0..2).any(|side| self.kind.preserves(crate::skew::Side::BOTH[side]) && pieces[1 - side] > 1)
        });
        if copies_kept_rows {
            listed = self.with_matches_checked(&listed, &hot_columns);
        }

        let (salts, flag) =
            (["_left_salt", "_right_salt"].map(|name| self.free_name(name)), self.free_name("_matches"));
        let with_hot = |side: &Side, kind| {
            Some(program::Join {
                kind,
                right: listed.clone(),
                on: pairs(&side.keys, "<=>", &hot_columns),
                broadcast: Some(1),
            })
        };
        let tables = [0, 1].map(|side| {
            let own = match self.kind.tests_left() && side == 1 {
                true => "0".into(),
                false => format!(
                    "CAST(pmod({}, coalesce(r.{}_pieces, 1)) AS INT)",
                    self.sides[side].rows.row_hash("l."),
                    SIDES[side]
                ),
            };
            let other = format!("explode(sequence(0, if(r.can_match, r.{}_pieces, 1) - 1))", SIDES[1 - side]);
            let mut columns =
                vec!["l.*".into(), format!("{own} AS {}", salts[side]), format!("{other} AS {}", salts[1 - side])];
            columns.extend(copies_kept_rows.then(|| format!("r.can_match AS {flag}")));
            let select = Select {
                join: with_hot(&self.sides[side], if apart { "inner" } else { "left" }),
                columns,
                repartition: self.by_key_and(side, &salts),
                ..Select::default()
            };
            self.program.select(
                &format!("{}_salted", SIDES[side]),
                if side == 0 { SALT_COMMENT } else { "" },
                &self.sides[side].rows.table,
                select,
            )
        });
        let mut select = self.select(&tables[1], self.kind, &salts, None);
        select.filter = copies_kept_rows.then(|| format!("(l.{flag} IS TRUE) = (r.{flag} IS TRUE)"));
        let comment = if copies_kept_rows {
            "A padded row of a key that matches only met an empty piece, and is dropped."
        } else {
            ""
        };
        let mut parts =
            vec![self.program.select(if apart { "hot_joined" } else { "joined" }, comment, &tables[0], select)];
        if apart {
            let cold = [0, 1].map(|side| {
                let select =
                    Select { join: with_hot(&self.sides[side], "left_anti"), columns: star("l."), ..Select::default() };
                self.program.select(&format!("{}_cold", SIDES[side]), "", &self.sides[side].rows.table, select)
            });
            parts.push(self.joined("cold_joined", "All other keys join plainly.", &cold, self.kind, &[], None));
        }
        Ok(self.program.union("all_rows", parts))
    }

    /// Sets `can_match` from the data as it is when the code runs.
    fn with_matches_checked(&mut self, listed: &Table, hot_columns: &[String]) -> Table {
        let [left, right] = [0, 1].map(|side| {
            let keys = &self.sides[side].keys;
            let join = program::Join { kind: "left_semi", right: listed.clone(), on: pairs(keys, self.equals, hot_columns), broadcast: Some(1) };
            let select = Select { join: Some(join), group_by: Some(keys.iter().map(|key| format!("l.{key}")).collect()), ..Select::default() };
            let comment = if side == 0 { "Each copy of a row without a match would come out padded, so only keys that\nboth sides have right now are copied." } else { "" };
            self.program.select(&format!("hot_on_{}", SIDES[side]), comment, &self.sides[side].rows.table, select)
        });
        let (keys, found) = (self.sides[0].keys.clone(), self.free_name("_found"));
        let columns = vec!["l.*".into(), format!("true AS {found}")];
        let select = Select { columns, ..self.test(0, Kind::Semi, &right, true) };
        let both = self.program.select("hot_on_both", "", &left, select);
        let join =
            program::Join { kind: "left", right: both, on: pairs(hot_columns, "<=>", &keys), broadcast: Some(1) };
        let kept = hot_columns
            .iter()
            .map(String::as_str)
            .chain(["left_pieces", "right_pieces"])
            .map(|name| format!("l.{name}"));
        let columns = kept.chain([format!("r.{found} IS NOT NULL AS can_match")]).collect();
        self.program.select("hot_checked", "", listed, Select { join: Some(join), columns, ..Select::default() })
    }
}
