//! Where a side's keys come from, as SQL that counts them on Spark or in a dataset. This is stored.

use std::{collections::BTreeSet, rc::Rc};

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use unskew_core::words;
use unskew_spark::patch::keywords;

use super::{
    Plan,
    expr::{Expr, Form},
    lineage::{From, Lineage, MAX_GAPS, Rows},
    render::Dialect,
    scan::Table,
    text::without_secrets,
};

/// The limit on the SQL of one branch's keys together.
const MAX_KEY_BYTES: usize = 64 << 10;

/// One side of a step.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Source {
    /// The keys as the plan writes them.
    pub labels: Vec<String>,
    /// The tables that the keys come from, or else all that the side reads.
    pub tables: Vec<String>,
    /// One for each branch of a union. It is empty if the keys cannot be followed to their tables.
    pub branches: Vec<Branch>,
    /// The keys' types by Spark's names, where the plan tells them.
    pub types: Vec<Option<String>>,
    /// Whether the keys here are sure to hash as they did in the job.
    pub hashes_alike: bool,
    pub may_be_null: bool,
}

/// One branch of a side, in Spark SQL.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Branch {
    pub keys: Vec<String>,
    pub from: String,
    pub filters: Vec<String>,
    /// The columns whose size varies.
    pub sized: Vec<String>,
    /// Views that the user must make first, since the log does not tell how to read their tables.
    pub views: Vec<String>,
    /// What the job did to the rows that this SQL does not, in words.
    pub gaps: Vec<String>,
    pub local: Option<Local>,
}

/// In DataFusion's SQL, over the one table that holds the keys, with its columns called `c0`, `c1`, ….
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Local {
    pub table: String,
    /// The columns that are read. Those of the keys come first.
    pub columns: Vec<String>,
    pub key_columns: usize,
    pub keys: Vec<String>,
    /// Each filter, with the columns that it reads.
    pub filters: Vec<(String, Vec<String>)>,
    pub gaps: Vec<String>,
}

type Tables = BTreeSet<usize>;

fn tables_of<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Tables {
    exprs.into_iter().flat_map(Expr::columns).map(|(table, _)| table).collect()
}

fn short(gaps: impl IntoIterator<Item = String>) -> Vec<String> {
    gaps.into_iter().unique().take(MAX_GAPS).collect()
}

impl From {
    fn tables(&self) -> Tables {
        match self {
            Self::Table(number) => [*number].into(),
            Self::Join { sides: [left, right], .. } => &left.tables() | &right.tables(),
        }
    }

    /// Removes each join that a probe cannot repeat, together with its side that holds no key.
    fn pruned(self: &Rc<Self>, needed: &Tables) -> Option<Rc<Self>> {
        let Self::Join { sides, kind, on } = &**self else { return Some(self.clone()) };
        let [left, right] = sides.each_ref().map(|side| side.pruned(needed));
        if let (Some(left), Some(right), Some(on)) = (&left, &right, on)
            && tables_of(on).is_subset(&(&left.tables() | &right.tables()))
        {
            return Some(Rc::new(Self::Join {
                sides: [left.clone(), right.clone()],
                kind: *kind,
                on: Some(on.clone()),
            }));
        }
        match sides.each_ref().map(|side| side.tables().is_disjoint(needed)) {
            [_, true] => left,
            [true, false] => right,
            [false, false] => None,
        }
    }

    fn sql(&self, tables: &[Rc<Table>], dialect: Dialect, is_alone: bool) -> Option<String> {
        match self {
            Self::Table(number) => {
                let address = tables[*number].address.clone().unwrap_or_else(|| tables[*number].view());
                Some(if is_alone { address } else { format!("{address} t{number}") })
            }
            Self::Join { sides: [left, right], kind, on } => {
                let on: Vec<String> = on.iter().flatten().map(|expr| dialect.sql(expr)).collect::<Option<_>>()?;
                let first = left.sql(tables, dialect, false)?;
                let second = right.sql(tables, dialect, false)?;
                let second = if matches!(**right, Self::Table(_)) { second } else { format!("({second})") };
                Some(format!("{first}\n  {} {second} ON {}", keywords(*kind), on.join(" AND ")))
            }
        }
    }
}

fn joins_left_out(all: &Tables, kept: &Tables, tables: &[Rc<Table>]) -> impl Iterator<Item = String> + use<> {
    all.difference(kept)
        .map(|&number| format!("the join to {}", words::quoted(&tables[number].name)))
        .collect_vec()
        .into_iter()
}

fn local(rows: &Rows, keys: &[Expr], tables: &[Rc<Table>]) -> Option<Local> {
    let key_tables = tables_of(keys);
    let table = &tables[*key_tables.iter().exactly_one().ok()?];
    let names = |expr: &Expr| expr.columns().map(|(_, name)| name.to_owned()).unique().collect_vec();
    let filters = rows.filters.iter().filter(|filter| tables_of([*filter]) == key_tables).collect_vec();
    let columns = keys.iter().chain(filters.iter().copied()).flat_map(names).unique().collect_vec();
    let dialect = Dialect::DataFusion { columns: &columns };
    let (filters, unwritten): (Vec<_>, Vec<_>) = filters
        .into_iter()
        .map(|filter| dialect.sql(filter).map(|sql| (sql, names(filter))).ok_or_else(|| names(filter)))
        .partition_result();
    let unwritten = unwritten.into_iter().map(|names| format!("a filter on {}", words::quoted(&names.join(", "))));
    let is_zoned = |expr: &Expr| {
        let has_time = |term: &Expr| term.kind.as_deref() == Some("timestamp");
        matches!(expr.form, Form::Cast) && has_time(expr) != has_time(&expr.terms[0])
            || expr.is_literal() && has_time(expr)
    };
    let zone = keys
        .iter()
        .chain(&rows.filters)
        .flat_map(Expr::walk)
        .any(is_zoned)
        .then(|| "its time zone, as this is in UTC".into());
    Some(Local {
        table: table.name.clone(),
        key_columns: keys.iter().flat_map(names).unique().count(),
        keys: keys.iter().map(|key| dialect.sql(key)).collect::<Option<_>>()?,
        filters,
        gaps: short(
            joins_left_out(&rows.from.tables(), &key_tables, tables)
                .chain(zone)
                .chain(unwritten)
                .chain(rows.gaps.clone()),
        ),
        columns,
    })
}

fn branch(rows: &Rows, keys: &[Expr], tables: &[Rc<Table>]) -> Option<Branch> {
    let needed = tables_of(keys);
    let from = rows.from.pruned(&needed)?;
    let kept = from.tables();
    let dialect = Dialect::Spark { is_qualified: kept.len() > 1 };
    let filters = rows.filters.iter().filter(|filter| tables_of([*filter]).is_subset(&kept));
    let filters = filters.map(|filter| dialect.sql(filter)).collect_vec();
    let unwritten = filters.contains(&None).then(|| "a filter".to_owned());
    let varies =
        |kind: &str| ["string", "binary", "array", "map", "struct"].iter().any(|prefix| kind.starts_with(prefix));
    let sized = needed.iter().flat_map(|&number| {
        let columns = tables[number].types.iter().filter(|(_, kind)| kind.as_deref().is_some_and(varies));
        columns.filter_map(move |(name, _)| dialect.sql(&Expr::column(number, name, None)))
    });
    Some(Branch {
        keys: keys.iter().map(|key| dialect.sql(key)).collect::<Option<_>>()?,
        from: from.sql(tables, dialect, kept.len() == 1)?,
        filters: filters.into_iter().flatten().unique().collect(),
        sized: sized.collect(),
        views: kept
            .iter()
            .map(|&number| &tables[number])
            .filter(|table| table.address.is_none())
            .map(|table| table.view())
            .collect(),
        gaps: short(joins_left_out(&rows.from.tables(), &kept, tables).chain(unwritten).chain(rows.gaps.clone())),
        local: local(rows, keys, tables),
    })
}

fn is_filtered_for_nulls(rows: &Rows, key: &Expr) -> bool {
    let is_test = |filter: &&Expr| matches!(filter.form, Form::Call(function) if function.name == "isnotnull");
    let tested = rows.filters.iter().filter(is_test).flat_map(Expr::columns).collect_vec();
    let never_null = ["coalesce", "concat_ws", "isnull", "isnotnull"];
    matches!(key.form, Form::Call(function) if never_null.contains(&function.name))
        || key.columns().all(|column| tested.contains(&column))
}

impl Source {
    /// The rows that `node` gives, by keys in the plan's own text.
    pub fn of(plan: &Plan, node: usize, keys: &[&str]) -> Self {
        let mut lineage = Lineage::new(plan);
        let all = lineage.rows(node);
        let parsed = |rows: &Rows| {
            let parsed: Vec<Expr> = keys.iter().map(|key| rows.parse(key)).collect::<Option<_>>()?;
            (parsed.iter().map(|key| key.size).sum::<usize>() <= MAX_KEY_BYTES).then_some(parsed)
        };
        let parsed: Vec<Vec<Expr>> = all.iter().map(parsed).collect::<Option<_>>().unwrap_or_default();
        let branches = all.iter().zip(&parsed).map(|(rows, keys)| branch(rows, keys, &lineage.tables));
        let of_keys = tables_of(parsed.iter().flatten());
        let named =
            lineage.tables.iter().enumerate().filter(|(number, _)| of_keys.is_empty() || of_keys.contains(number));
        // Spark's own names for computed keys, such as `_w0`, would mean nothing.
        let label = |key: usize| {
            let definition = parsed
                .first()
                .filter(|_| keys[key].starts_with('_'))
                .and_then(|keys| Dialect::Spark { is_qualified: false }.sql(&keys[key]));
            words::shorten(&definition.map_or_else(|| without_secrets(keys[key]), |sql| sql.replace('`', "")), 300)
        };
        Self {
            labels: (0..keys.len()).map(label).collect(),
            tables: named
                .map(|(_, table)| table.name.clone())
                .filter(|name| name != "input")
                .unique()
                .take(MAX_GAPS)
                .collect(),
            branches: branches.collect::<Option<_>>().filter(|_| !keys.is_empty()).unwrap_or_default(),
            types: (0..keys.len())
                .map(|key| {
                    parsed
                        .iter()
                        .find_map(|keys| keys[key].kind.as_deref())
                        .or(keys[key].ends_with('L').then_some("bigint"))
                })
                .map(|kind| kind.map(Into::into))
                .collect(),
            hashes_alike: !parsed.iter().flatten().any(Expr::has_doubtful_type),
            may_be_null: parsed.is_empty()
                || all.iter().zip(&parsed).any(|(rows, keys)| !keys.iter().any(|key| is_filtered_for_nulls(rows, key))),
        }
    }
}
