//! The user's SQL, where a log has it: as a job's description, or in a Spark Connect request.

use std::collections::BTreeMap;

use unskew_core::words;
use unskew_spark::text::Script;

use super::private::is_private;

/// The text, if it is a query or a write that can be kept.
pub fn sql(text: &str) -> Option<String> {
    let is_whole = !text.contains("[truncated") && !text.trim_end().ends_with("...");
    // Descriptions such as "select at Job.scala:12" and "from kafka" start as queries do.
    let is_sql =
        ["select", "from"].iter().all(|word| text.to_lowercase().split_whitespace().any(|token| token.ends_with(word)));
    (is_whole && is_sql && !is_private(text) && Script::parse(text, &BTreeMap::new()).is_ok()).then(|| text.into())
}

pub fn description(text: &str) -> Option<String> {
    let line = itertools::join(text.split_whitespace().take(100), " ");
    (!line.is_empty() && !is_private(text) && !text.starts_with("Spark Connect")).then(|| words::shorten(&line, 120))
}

/// The messages of Spark Connect that run, show or write their input, and add no step to it.
const ADD_NO_STEP: [&str; 10] = [
    "plan",
    "root",
    "command",
    "sql_command",
    "sql",
    "input",
    "write_operation",
    "write_operation_v2",
    "show_string",
    "html_string",
];

/// The names of the messages that are open at the end of this text, outermost first.
fn open_messages(start: &str) -> Vec<&str> {
    let mut open = Vec::new();
    for line in start.lines().map(str::trim) {
        match line.strip_suffix(" {") {
            Some(name) => open.push(name),
            None if line == "}" => drop(open.pop()),
            None => {}
        }
    }
    open
}

/// The SQL of a request that runs nothing else. The request is in protobuf's text format.
pub fn in_connect_request(request: &str) -> Option<String> {
    let (start, rest) = request.split_once("query: \"").filter(|(_, rest)| !rest.contains(" query: \""))?;
    if !open_messages(start).iter().all(|name| ADD_NO_STEP.contains(name)) {
        return None;
    }
    let mut bytes = rest.bytes();
    let mut text = Vec::new();
    loop {
        text.push(match bytes.next()? {
            b'"' => return sql(&String::from_utf8(text).ok()?),
            b'\\' => match bytes.next()? {
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                first @ b'0'..=b'3' => {
                    u8::from_str_radix(str::from_utf8(&[first, bytes.next()?, bytes.next()?]).ok()?, 8).ok()?
                }
                other => other,
            },
            other => other,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_query_without_secrets_is_kept() {
        let request = "sql {\n  query: \"select \\'\\303\\251\\'\\nfrom t\"\n}";
        assert_eq!(in_connect_request(request).as_deref(), Some("select 'é'\nfrom t"));
        let under = |message: &str| format!("plan {{\n root {{\n common {{\n }}\n {message} {{\n input {{\n{request}");
        assert!(in_connect_request(&under("show_string")).is_some());
        assert_eq!(in_connect_request(&under("with_columns")), None);
        let others = [
            "select at Job.scala:12",
            "select a from t...",
            "create table t using jdbc options (x 'y') as select 1 from u",
        ];
        assert_eq!(others.map(sql), [None, None, None]);
    }
}
