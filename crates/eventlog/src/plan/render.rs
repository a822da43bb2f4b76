//! Writes an expression from a log as SQL. Its names and literals are always quoted.

use itertools::Itertools;
use unskew_spark::types::{self, Type};

use super::expr::{Expr, Form, Function};

#[derive(Clone, Copy)]
pub enum Dialect<'a> {
    /// Tables are called `t0`, `t1`, … if there are several.
    Spark { is_qualified: bool },
    /// Over one table, whose columns are called `c0`, `c1`, … in this order.
    DataFusion { columns: &'a [String] },
}

/// Quotes a name, unless Spark would substitute `${…}` in it or its shell would split at a semicolon. Both happen even
/// in backticks.
pub fn spark_name(name: &str) -> Option<String> {
    let is_safe = !name.contains("${") && !name.contains(|letter: char| letter == ';' || letter.is_control());
    is_safe.then(|| types::quoted(name))
}

fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok() && text.ends_with(|letter: char| letter.is_ascii_digit())
}

impl Dialect<'_> {
    fn is_spark(self) -> bool {
        matches!(self, Self::Spark { .. })
    }

    fn string(self, text: &str) -> String {
        if self.is_spark() { types::string(text) } else { format!("'{}'", text.replace('\'', "''")) }
    }

    /// A value that does not fit becomes null, as it does without ANSI mode. In ANSI mode the job would have failed.
    fn cast(self, value: &str, kind: &str) -> Option<String> {
        let name = match Type::parse(kind)? {
            _ if self.is_spark() => return Some(format!("CAST({value} AS {})", kind.to_uppercase())),
            Type::String => "VARCHAR",
            Type::Binary => return None,
            Type::Timestamp | Type::TimestampNtz => "TIMESTAMP",
            _ => kind,
        };
        Some(format!("TRY_CAST({value} AS {name})"))
    }

    fn literal(self, text: &str, kind: Option<&str>, is_compared: bool) -> Option<String> {
        Some(match kind {
            _ if text == "null" => "NULL".into(),
            Some("string") => self.string(text),
            Some("boolean") if ["true", "false"].contains(&text) => text.into(),
            Some("int" | "bigint") if text.parse::<i64>().is_ok() => text.into(),
            // Before 3.2 these are days or microseconds.
            Some("date" | "timestamp") if is_number(text) => return None,
            Some(kind) => self.cast(&self.string(text), kind)?,
            None if is_number(text) && !is_compared => text.into(),
            None => self.string(text),
        })
    }

    fn column(self, table: usize, path: &[String], kind: Option<&str>) -> Option<String> {
        match self {
            Self::Spark { is_qualified } => {
                let names: Vec<String> = path.iter().map(|name| spark_name(name)).collect::<Option<_>>()?;
                Some(is_qualified.then(|| format!("t{table}")).into_iter().chain(names).join("."))
            }
            Self::DataFusion { columns } => {
                let fields = path[1..].iter().map(|field| format!("[{}]", self.string(field)));
                let value = format!("c{}{}", columns.iter().position(|column| *column == path[0])?, fields.format(""));
                // A file that was exported as text may have come back in other types.
                Some(kind.and_then(|kind| self.cast(&value, kind)).unwrap_or(value))
            }
        }
    }

    /// The call in DataFusion's SQL, or `None` unless that is known to give Spark's value.
    fn call_here(expr: &Expr, name: &str, terms: &[String]) -> Option<String> {
        let is_from_start =
            || matches!(&expr.terms[1].form, Form::Literal(start) if start.parse::<i32>().is_ok_and(|start| start > 0));
        Some(match (name, terms) {
            ("coalesce" | "abs" | "lower" | "upper" | "ltrim" | "rtrim" | "trim" | "length" | "replace", _)
            | ("concat_ws" | "greatest" | "least" | "floor" | "ceil" | "isnan" | "contains" | "lpad" | "rpad", _) => {
                format!("{name}({})", terms.join(", "))
            }
            ("concat", _) => format!("({})", terms.join(" || ")),
            ("substring" | "substr", [_, _, ..]) if is_from_start() => format!("substr({})", terms.join(", ")),
            ("startswith", [text, start]) => format!("starts_with({text}, {start})"),
            ("endswith", [text, end]) => format!("ends_with({text}, {end})"),
            ("pmod", [value, by]) if expr.terms[1].is_literal() => format!("(({value} % {by} + {by}) % {by})"),
            ("year" | "month", [date]) => format!("date_part('{name}', {date})"),
            ("dayofmonth", [date]) => format!("date_part('day', {date})"),
            _ => return None,
        })
    }

    pub fn sql(self, expr: &Expr) -> Option<String> {
        let is_compared = expr.kind.as_deref() == Some("boolean");
        // The text `null` is a string here, since Spark would have folded a real null away.
        let takes_no_null = matches!(expr.form, Form::Infix(_) | Form::Call(Function { name: "coalesce", .. }));
        let term = |term: &Expr| match &term.form {
            Form::Literal(text) if takes_no_null && term.kind.as_deref() == Some("string") => Some(self.string(text)),
            Form::Literal(text) => self.literal(text, term.kind.as_deref(), is_compared),
            _ => self.sql(term),
        };
        let terms: Vec<String> = expr.terms.iter().map(term).collect::<Option<_>>()?;
        let kind = expr.kind.as_deref();
        Some(match &expr.form {
            Form::Column(table, path) => self.column(*table, path, kind)?,
            Form::Literal(text) => self.literal(text, kind, false)?,
            Form::Cast => match (expr.terms[0].kind.as_deref(), self.is_spark()) {
                // Spark counts seconds, and DataFusion does not.
                (Some("timestamp"), false) if kind != Some("date") => return None,
                (Some("string"), false) => self.cast(&format!("trim({})", terms[0]), kind?)?,
                (Some("string"), true) => format!("TRY_{}", self.cast(&terms[0], kind?)?),
                _ => self.cast(&terms[0], kind?)?,
            },
            Form::Not => format!("(NOT {})", terms[0]),
            Form::Infix(" <=> ") if !self.is_spark() => format!("({})", terms.join(" IS NOT DISTINCT FROM ")),
            Form::Infix(operator) => format!("({})", terms.join(operator)),
            Form::In => format!("({} IN ({}))", terms[0], terms[1..].join(", ")),
            Form::Case => {
                let branch = |branch: &[String]| match branch {
                    [condition, value] => format!("WHEN {condition} THEN {value}"),
                    last => format!("ELSE {}", last.concat()),
                };
                format!("CASE {} END", terms.chunks(2).map(branch).format(" "))
            }
            Form::Call(function) => match function.name {
                "isnull" => format!("({} IS NULL)", terms[0]),
                "isnotnull" => format!("({} IS NOT NULL)", terms[0]),
                name if self.is_spark() => format!("{name}({})", terms.join(", ")),
                name => Self::call_here(expr, name, &terms)?,
            },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(text: &str, dialect: Dialect) -> Option<String> {
        let columns = [("s", "string"), ("n", "bigint"), ("a`b (c)", "date")];
        let scope = |name: &str, id: u64| {
            let (column, kind) = columns.get(id as usize).filter(|(column, _)| *column == name)?;
            Some(Some(Expr::column(0, column, Some((*kind).into()))))
        };
        dialect.sql(&Expr::parse(text, &scope)?)
    }

    #[test]
    fn literals_take_the_type_of_what_stands_beside_them() {
        let cases = [
            ("(s#0 = 5)", "(`s` = '5')"),
            ("NOT (s#0 = it's ${x}; ok)", r"(NOT (`s` = 'it\'s \u0024{x}\u003b ok'))"),
            ("coalesce(s#0, )", "coalesce(`s`, '')"),
            ("coalesce(s#0, None)", "coalesce(`s`, 'None')"),
            ("coalesce(s#0, null)", "coalesce(`s`, 'null')"),
            ("NOT (s#0 = null)", "(NOT (`s` = 'null'))"),
            ("if ((n#1L > 0)) null else s#0", "CASE WHEN (`n` > 0) THEN NULL ELSE `s` END"),
            ("concat_ws(, , s#0, s#0)", "concat_ws(', ', `s`, `s`)"),
            ("s#0 IN (new, open,a)", "(`s` IN ('new, open', 'a'))"),
            ("(n#1L % 10)", "(`n` % 10)"),
            ("(n#1L = 1 OR true)", "(`n` = CAST('1 OR true' AS BIGINT))"),
            ("(a`b (c)#2 >= 2024-01-31)", "(`a``b (c)` >= CAST('2024-01-31' AS DATE))"),
            ("s#0 IN (a,b c)", "(`s` IN ('a', 'b c'))"),
            ("trim(lower(s#0), None)", "trim(lower(`s`))"),
            ("cast(s#0 as decimal(10,2))", "TRY_CAST(`s` AS DECIMAL(10,2))"),
            ("if (isnull(s#0)) 0 else s#0", "CASE WHEN (`s` IS NULL) THEN '0' ELSE `s` END"),
            ("CASE WHEN (n#1L > 0) THEN n#1L END", "CASE WHEN (`n` > 0) THEN `n` END"),
        ];
        for (text, sql) in cases {
            assert_eq!(written(text, Dialect::Spark { is_qualified: false }).as_deref(), Some(sql));
        }
    }

    #[test]
    fn what_is_unknown_or_unclear_is_never_written() {
        let columns = ["s".to_owned()];
        for text in
            ["reflect(java.lang.System, exit, n#1L)", "cast(s#0 as int) --)", "(s#0 AND Jerry)", "x#9", "rand(1)"]
        {
            assert_eq!(written(text, Dialect::Spark { is_qualified: false }), None, "{text}");
        }
        assert_eq!(written("substring(s#0, -2, 1)", Dialect::DataFusion { columns: &columns }), None);
    }
}
