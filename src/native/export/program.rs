//! A chain of named tables, which renders as CTEs or as DataFrames. Expressions are Spark SQL in
//! both. Comments never hold users' text.

use itertools::Itertools;

use crate::words::unused_name;

const LINE_WIDTH: usize = 96;
/// Names that the PySpark script uses itself.
const RESERVED: [&str; 3] = ["spark", "result", "F"];

/// A dataset's view, or an earlier step.
#[derive(Clone, Debug)]
pub enum Table {
    View(String),
    Step(String),
}

/// The joined tables are called `l` and `r`.
pub struct Join {
    /// In Spark's words: `inner`, `left`, `left_anti` and so on.
    pub kind: &'static str,
    pub right: Table,
    pub on: Vec<String>,
    /// The side to broadcast: 0 for the left.
    pub broadcast: Option<usize>,
}

#[derive(Default)]
pub struct Select {
    pub join: Option<Join>,
    pub filter: Option<String>,
    /// With `group_by`, the aggregates that follow the keys.
    pub columns: Vec<String>,
    pub group_by: Option<Vec<String>>,
    pub repartition: Option<(usize, Vec<String>)>,
    /// `ORDER BY` and `LIMIT`, which only SQL jobs have.
    pub tail: Vec<String>,
}

enum Body {
    Values { columns: Vec<String>, rows: Vec<Vec<String>> },
    Select(Table, Box<Select>),
    Union(Vec<Table>),
}

struct Step {
    name: String,
    comment: &'static str,
    body: Body,
}

/// The last step is the result.
#[derive(Default)]
pub struct Program {
    pub notes: Vec<String>,
    views: Vec<String>,
    steps: Vec<Step>,
}

pub fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// JSON's string syntax is also Python's.
fn python_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Items on one line if they fit, and otherwise one to a line.
fn listed(items: &[String], separator: &str, indent: &str) -> String {
    let line = items.join(&format!("{separator} "));
    if line.len() + indent.len() <= LINE_WIDTH { line } else { items.join(&format!("{separator}\n{indent}")) }
}

fn commented(text: &str, mark: &str) -> String {
    text.lines().map(|line| format!("{mark} {line}\n")).collect()
}

impl Program {
    pub fn over(views: Vec<String>) -> Self {
        Self { views, ..Self::default() }
    }

    fn add(&mut self, name: &str, comment: &'static str, body: Body) -> Table {
        let taken = self
            .views
            .iter()
            .chain(self.steps.iter().map(|step| &step.name))
            .map(String::as_str)
            .chain(RESERVED)
            .collect_vec();
        let name = unused_name(name, |name| taken.iter().any(|taken| taken.eq_ignore_ascii_case(name)));
        self.steps.push(Step { name: name.clone(), comment, body });
        Table::Step(name)
    }

    pub fn values(&mut self, name: &str, comment: &'static str, columns: Vec<String>, rows: Vec<Vec<String>>) -> Table {
        self.add(name, comment, Body::Values { columns, rows })
    }

    pub fn select(&mut self, name: &str, comment: &'static str, from: &Table, select: Select) -> Table {
        self.add(name, comment, Body::Select(from.clone(), Box::new(select)))
    }

    pub fn union(&mut self, name: &str, mut parts: Vec<Table>) -> Table {
        if parts.len() == 1 { parts.remove(0) } else { self.add(name, "", Body::Union(parts)) }
    }

    pub fn sql(&self) -> String {
        let Some((last, earlier)) = self.steps.split_last() else { return String::new() };
        let ctes = earlier
            .iter()
            .map(|step| format!("{}{} AS (\n{}\n)", commented(step.comment, "--"), step.name, step.body.sql("  ")));
        let with = if earlier.is_empty() { String::new() } else { format!("WITH\n{}\n", ctes.format(",\n")) };
        format!(
            "{}{with}{}{}\n",
            commented(&self.notes.join("\n"), "--"),
            commented(last.comment, "--"),
            last.body.sql("")
        )
    }

    fn script(&self, imports: &str, body: &str) -> String {
        let notes = commented(&self.notes.join("\n"), "#");
        format!(
            "{notes}from pyspark.sql import SparkSession\n{imports}\nspark = SparkSession.builder.getOrCreate()\n\n{body}"
        )
    }

    pub fn pyspark(&self) -> String {
        let steps = self.steps.iter().enumerate().map(|(index, step)| {
            let name = if index + 1 == self.steps.len() { "result" } else { &step.name };
            format!("{}{name} = {}\n", commented(step.comment, "#"), step.body.python())
        });
        self.script("from pyspark.sql import functions as F\n", &steps.format("\n").to_string())
    }

    pub fn sql_in_pyspark(&self) -> String {
        let sql = self.sql();
        self.script("", &format!("result = {}\n", spark_sql(sql.split_inclusive('\n').skip(self.notes.len()))))
    }
}

fn spark_sql<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    format!("spark.sql(\n{}\n)", lines.map(|line| format!("    {}", python_string(line))).format("\n"))
}

impl Table {
    pub fn sql(&self) -> String {
        match self {
            Self::View(name) => identifier(name),
            Self::Step(name) => name.clone(),
        }
    }

    fn python(&self) -> String {
        match self {
            Self::View(_) => format!("spark.table({})", python_string(&self.sql())),
            Self::Step(name) => name.clone(),
        }
    }
}

impl Body {
    fn sql(&self, indent: &str) -> String {
        let deeper = format!("{indent}  ");
        let lines = match self {
            Self::Values { columns, rows } => {
                let rows = rows.iter().map(|row| format!("({})", row.join(", "))).collect_vec();
                let per_line = (LINE_WIDTH / (rows.iter().map(String::len).max().unwrap_or(0) + 2)).max(1);
                let rows = rows.chunks(per_line).map(|rows| rows.join(", ")).join(&format!(",\n{deeper}"));
                vec![format!("SELECT * FROM VALUES\n{deeper}{rows}"), format!("AS listed({})", columns.join(", "))]
            }
            Self::Union(parts) => vec![
                parts.iter().map(|part| format!("SELECT * FROM {}", part.sql())).join(&format!("\n{indent}UNION ALL ")),
            ],
            Self::Select(from, select) => {
                let broadcast = select
                    .join
                    .as_ref()
                    .and_then(|join| join.broadcast)
                    .map(|side| format!("BROADCAST({})", ["l", "r"][side]));
                let repartition =
                    select.repartition.as_ref().map(|(count, by)| format!("REPARTITION({count}, {})", by.join(", ")));
                let hints = broadcast.into_iter().chain(repartition).join(", ");
                let hints = if hints.is_empty() { " ".into() } else { format!(" /*+ {hints} */\n{deeper}") };
                let columns = select.group_by.iter().flatten().chain(&select.columns).cloned().collect_vec();
                let mut lines = vec![format!("SELECT{hints}{}", listed(&columns, ",", &deeper))];
                lines.push(match &select.join {
                    None => format!("FROM {}", from.sql()),
                    Some(join) => {
                        let (kind, on) =
                            (join.kind.replace('_', " ").to_uppercase(), listed(&join.on, " AND", &deeper));
                        format!("FROM {} l\n{indent}{kind} JOIN {} r ON {on}", from.sql(), join.right.sql())
                    }
                });
                lines.extend(select.filter.iter().map(|filter| format!("WHERE {filter}")));
                lines.extend(
                    select
                        .group_by
                        .iter()
                        .filter(|keys| !keys.is_empty())
                        .map(|keys| format!("GROUP BY {}", keys.join(", "))),
                );
                lines.extend(select.tail.clone());
                lines
            }
        };
        lines.iter().map(|line| format!("{indent}{line}")).join("\n")
    }

    fn python(&self) -> String {
        let (from, select) = match self {
            Self::Values { .. } => return spark_sql(self.sql("").split_inclusive('\n')),
            Self::Union(parts) => {
                return parts[1..]
                    .iter()
                    .fold(parts[0].python(), |all, part| format!("{all}.union({})", part.python()));
            }
            Self::Select(from, select) => (from, select),
        };
        let column = |sql: &String| format!("F.expr({})", python_string(sql));
        let call = |method: &str, arguments: Vec<String>| match listed(&arguments, ",", &" ".repeat(8 + method.len()))
            .contains('\n')
        {
            true => format!(
                ".{method}(\n{}    )",
                arguments.iter().map(|argument| format!("        {argument},\n")).join("")
            ),
            false => format!(".{method}({})", arguments.join(", ")),
        };
        let mut lines = vec![from.python()];
        if let Some(join) = &select.join {
            let [left, right] = [(0, from, "l"), (1, &join.right, "r")].map(|(side, table, alias)| {
                match join.broadcast == Some(side) {
                    true => format!("F.broadcast({}).alias(\"{alias}\")", table.python()),
                    false => format!("{}.alias(\"{alias}\")", table.python()),
                }
            });
            lines = vec![left, call("join", vec![right, column(&join.on.join(" AND ")), python_string(join.kind)])];
        }
        lines.extend(select.filter.iter().map(|filter| call("where", vec![python_string(filter)])));
        let strings = |items: &[String]| items.iter().map(|item| python_string(item)).collect_vec();
        match &select.group_by {
            Some(keys) if select.columns.is_empty() => {
                lines.extend([call("selectExpr", strings(keys)), ".distinct()".into()])
            }
            Some(keys) => lines.extend([
                call("groupBy", keys.iter().map(column).collect()),
                call("agg", select.columns.iter().map(column).collect()),
            ]),
            None if select.columns == ["*"] => {}
            None => lines.push(call("selectExpr", strings(&select.columns))),
        }
        lines.extend(select.repartition.iter().map(|(count, by)| {
            call("repartition", [count.to_string()].into_iter().chain(by.iter().map(column)).collect())
        }));
        format!("(\n{}\n)", lines.iter().map(|line| format!("    {line}")).format("\n"))
    }
}
