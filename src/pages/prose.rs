//! Shows a message on a page: in the page's own terms, and with its `quoted` names as code.

use askama::filters::{Html, Safe, escape};

/// What a message says for callers of the API, and what a page says in its place. The pages' scripts use this too.
pub const PAGE_TERMS: [(&str, &str); 14] = [
    ("Use `engine: \"spark\"`.", "Choose to run it on your Spark."),
    ("use `engine: \"spark\"`", "choose to run it on your Spark"),
    ("with `engine: \"spark\"`", "that runs on your Spark"),
    ("set `dialect: \"spark\"`", "choose the dialect Spark SQL"),
    ("in `variables`", "under Variables"),
    (
        "Give `replace=true` to replace it, or delete it first, or choose another `name`.",
        "Replace it, or give the new one another name.",
    ),
    ("GET /v1/jobs lists them.", "It may have been deleted."),
    ("GET /v1/event-logs lists them.", "It may have been deleted."),
    ("GET /v1/applications lists them.", "The home page lists them."),
    ("GET /v1/jobs/{id} with `Prefer: wait=60` answers when it ends.", "Try again when it has ended."),
    ("Send the query itself to POST /v1/jobs.", "Run the query itself from the home page."),
    ("Use `engine=spark`, or run the stage's `probe_sql`.", "Run the stage's query that names the key."),
    // Logs that an earlier release stored have these two.
    (
        "Send this stage's `job` to POST /v1/jobs, and its /advice is your SQL with the patch.",
        "The query needs a patch.",
    ),
    (
        "Put the query into the `sql` of this stage's `job`, as the log does not have it, and send that to POST /v1/jobs. Its /advice is your SQL with the patch.",
        "The query needs a patch, and the log does not have its text.",
    ),
];

pub fn page_terms_json() -> String {
    serde_json::json!(PAGE_TERMS).to_string()
}

/// All of `message` is escaped. Only the tags around code are added.
pub fn prose(message: impl AsRef<str>) -> Safe<String> {
    let message = PAGE_TERMS.iter().fold(message.as_ref().to_owned(), |text, (api, page)| text.replace(api, page));
    let Ok(escaped) = escape(message, Html);
    let escaped = escaped.to_string();
    let (mut html, mut rest) = (String::new(), escaped.as_str());
    while let Some((before, (code, after))) =
        rest.split_once('`').and_then(|(before, on)| Some((before, on.split_once('`')?)))
    {
        html += &format!("{before}<code>{code}</code>");
        rest = after;
    }
    Safe(html + rest)
}

/// A message's first sentence, and the rest.
pub fn first_sentence(message: &str) -> (&str, &str) {
    message.find(". ").map_or((message, ""), |end| (&message[..=end], &message[end + 2..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_become_code_and_stay_text() {
        assert_eq!(
            prose("No `<b>` in `t`, but a ` <i>").0,
            "No <code>&#60;b&#62;</code> in <code>t</code>, but a ` &#60;i&#62;"
        );
    }
}
