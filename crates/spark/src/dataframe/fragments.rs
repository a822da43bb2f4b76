//! Reads the SQL that a PySpark job has in strings: a join's condition, a window, or a statement for `spark.sql`.

use itertools::Itertools;
use serde::Serialize;

use crate::text::{Query, Setup, Span, Text, conjuncts, equality, window_call};

/// Statements that only read, or change nothing but the session.
const HARMLESS: &str = "add archive,add file,add jar,cache,clear cache,create or replace temp,create or replace temporary,\
    create or replace global temp,create or replace global temporary,create global temp,create global temporary,\
    create temp,create temporary,declare,desc,describe,drop temporary,explain,list,refresh table,refresh function,\
    reset,show,uncache";

#[derive(Debug, PartialEq, Serialize)]
pub struct Equality {
    pub operands: [String; 2],
    pub nulls_match: bool,
}

fn whole(text: &Text) -> Span {
    Span::new(0, text.tokens.len())
}

/// For each of the terms that a condition joins with `AND`: its operands, if it is an equality.
pub fn equalities(condition: &str) -> Vec<Option<Equality>> {
    let text = Text::new(condition.into());
    let read = |term: Span| {
        let (operands, nulls_match) = equality(&text, term)?;
        Some(Equality { operands: operands.map(|operand| text.slice(operand).into()), nulls_match })
    };
    conjuncts(&text, whole(&text)).into_iter().map(read).collect()
}

#[derive(Debug, PartialEq, Serialize)]
pub struct OrderKey {
    pub value: String,
    pub is_descending: bool,
    pub nulls_first: bool,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct WindowCall {
    /// The text between the call before and this one.
    pub text_before: String,
    pub function: String,
    pub arguments: Vec<String>,
    pub ignores_nulls: bool,
    pub partition: Vec<String>,
    pub order: Vec<OrderKey>,
    /// The words of its frame, in lower case.
    pub frame: Vec<String>,
}

/// An expression's window calls, and the text after the last. It is `None` if one of them cannot be read.
pub fn window_calls(expression: &str) -> Option<(Vec<WindowCall>, String)> {
    let text = Text::new(expression.into());
    let texts = |spans: &[Span]| spans.iter().map(|&span| text.slice(span).to_owned()).collect_vec();
    let mut calls = Vec::new();
    let mut end = 0;
    for over in whole(&text).tokens().filter(|&token| token > 0 && text.is(token, "over") && text.at(token + 1) == "(")
    {
        let window = text.inside(over + 1)?;
        let call = window_call(&text, over, window).filter(|call| call.span.start >= end)?;
        let keys_end = call.order.first().map_or(call.frame_text.start, |key| key.value.start - 2);
        let partition = match keys_end > window.start {
            true if text.reads(window.start, "partition by") => text.list(Span::new(window.start + 2, keys_end)),
            true => return None,
            false => Vec::new(),
        };
        let order = call.order.iter().map(|key| OrderKey {
            value: text.slice(key.value).into(),
            is_descending: key.is_descending,
            nulls_first: key.has_least_nulls != key.is_descending,
        });
        calls.push(WindowCall {
            text_before: text.slice(Span::new(end, call.span.start)).into(),
            function: call.function.clone(),
            arguments: texts(&call.arguments),
            ignores_nulls: call.ignores_nulls,
            partition: texts(&partition),
            order: order.collect(),
            frame: call.frame_text.tokens().map(|token| text.at(token).to_lowercase()).collect(),
        });
        end = call.span.end;
    }
    Some((calls, text.slice(whole(&text).from(end)).into()))
}

/// What a statement would do.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Statement {
    /// Whether it may change stored data or the catalog. Any statement that is not known to be harmless may.
    pub writes: bool,
    /// The table that it names first, if it writes.
    pub target: Option<String>,
    /// The name of the temporary view that it makes.
    pub view: Option<String>,
    /// The query that gives its rows, without the write around it.
    pub query: Option<String>,
}

fn target(text: &Text, statement: Span) -> Option<String> {
    let leads = ["into", "overwrite", "table", "view", "exists", "update", "from", "directory"];
    let is_name = |&token: &usize| {
        token > statement.start && text.is_any(token - 1, &leads) && !text.is_any(token, &["table", "if", "directory"])
    };
    let start = text.top(statement).find(is_name)?;
    let last = (start..).step_by(2).find(|&part| text.at(part + 1) != ".")?;
    Some(text.slice(Span::new(start, (last + 1).min(statement.end))).replace(['`', '\'', '"'], ""))
}

pub fn statement(sql: &str) -> Statement {
    let text = Text::new(sql.into());
    let statements = text.split(whole(&text), |token| text.at(token) == ";");
    let [span] = statements[..] else { return Statement { writes: !statements.is_empty(), ..Statement::default() } };
    if let Some(query) = Query::read(&text, span) {
        let writes = !query.write().is_empty();
        let rows = if query.merge.is_some() { "SELECT * FROM " } else { "" };
        return Statement {
            writes,
            target: target(&text, query.write()),
            view: None,
            query: Some(format!("{}\n{rows}{}", text.slice(query.prefix), text.slice(query.body)).trim().into()),
        };
    }
    let setup = Setup::read(&text, span);
    let writes = setup.is_none() && !HARMLESS.split(',').any(|phrase| text.reads(span.start, phrase));
    let view = setup.as_ref().and_then(Setup::view);
    Statement {
        writes,
        target: target(&text, span).filter(|_| writes),
        view: view.map(|view| view.name.clone()),
        query: view.and_then(|view| view.query).map(|query| text.slice(query).into()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_term_that_must_hold_gives_keys() {
        let equal = |left: &str, right: &str, nulls_match| {
            Some(Equality { operands: [left.into(), right.into()], nulls_match })
        };
        let found = equalities("a.k = lower(b.k) and t between 1 and 2 AND (x <=> y)");
        assert_eq!(found, [equal("a.k", "lower(b.k)", false), None, equal("x", "y", true)]);
        assert_eq!(equalities("a = b and c = d or e"), [None]);
    }

    #[test]
    fn a_window_is_read_with_the_text_around_it() {
        let (calls, rest) =
            window_calls("x - lag(x, 2) OVER (PARTITION BY k, f(j, 1) ORDER BY t DESC ROWS 2 PRECEDING) + 1").unwrap();
        let expected = json!([{
            "text_before": "x -", "function": "lag", "arguments": ["x", "2"], "ignores_nulls": false,
            "partition": ["k", "f(j, 1)"], "order": [{"value": "t", "is_descending": true, "nulls_first": false}],
            "frame": ["rows", "2", "preceding"],
        }]);
        assert_eq!((json!(calls), &*rest), (expected, "+ 1"));
        assert_eq!(window_calls("count(distinct x) over (partition by k)"), None);
        assert_eq!(window_calls("sum(x) over (cluster by k)"), None);
    }

    #[test]
    fn whatever_is_not_known_to_be_harmless_is_a_write() {
        for (sql, target) in [
            ("insert overwrite table `shop`.t partition (d) select 1", Some("shop.t")),
            ("with c as (select 1) insert into t select * from c;", Some("t")),
            ("/* select */ CREATE TABLE IF NOT EXISTS t AS SELECT 1", Some("t")),
            ("create or replace view v as select 1", Some("v")),
            ("merge into t using s on t.k = s.k when matched then delete", Some("t")),
            ("from s insert into t select *", Some("s")),
            ("with c as (select 1) delete from t", Some("t")),
            ("drop table if exists t", Some("t")),
            ("update t set a = 1", Some("t")),
            ("execute immediate 'drop table t'", None),
            ("begin select 1; drop table t; end", None),
            ("${command} t", None),
            ("refresh materialized view v", Some("v")),
            ("set tag on table t k = v", Some("t")),
        ] {
            let found = statement(sql);
            assert_eq!((found.writes, found.target.as_deref()), (true, target), "{sql}");
        }
        for sql in ["select 'insert into'", "SET a.b=1", "use shop", "cache table t", "show tables", "from t select a"]
        {
            assert!(!statement(sql).writes, "{sql}");
        }
        let view = statement("create or replace temp view V as select 1");
        assert_eq!((view.writes, view.view.as_deref(), view.query.as_deref()), (false, Some("v"), Some("select 1")));
    }
}
