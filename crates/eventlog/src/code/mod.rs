//! A stage's fix as code, for a job that is written with DataFrames or RDDs.
//!
//! The Python calls the package's helpers. The Scala needs nothing but Spark, since a jar would have to be built for
//! each of its versions. Only plain column names get into the code, and keys only as escaped constants.

mod join;
mod rdd;
mod window;

use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use unskew_core::skew::report::keys::Key;
use unskew_spark::conf::Settings;
use utoipa::ToSchema;

pub use self::{join::broadcast, rdd::for_rdd};
use super::verdict::StageFacts;

/// The lines that get the hot key once it is known begin so.
const PYTHON_KEYS: &str = "hot = ";
const SCALA_KEYS: &str = "val hot: Seq[Seq[Any]] = ";
const PYTHON_START: &str = "import unskew\n\nhot = None  # The hot keys are found in each run.";
const SCALA_IMPORTS: &str = "import org.apache.spark.sql.Column\nimport org.apache.spark.sql.functions._";
const DEFAULT_PARTITIONS: u32 = 200;

/// Each defines `result` from the step's inputs, which are called `left` and `right`, `df`, or `rdd`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = StageCode)]
pub struct Code {
    pub python: String,
    pub scala: String,
}

/// JSON's strings are also Python's and Scala's.
fn string(text: &str) -> String {
    Value::from(text).to_string()
}

fn strings(texts: &[String]) -> String {
    texts.iter().map(|text| string(text)).join(", ")
}

fn is_plain(name: &str) -> bool {
    // Spark gives names such as `_w0` to the expressions that it computes ahead.
    !name.is_empty() && !name.starts_with("_w") && name.chars().all(|letter| letter.is_alphanumeric() || letter == '_')
}

/// The names of one input's keys, if all are plain columns.
fn key_names<'a>(facts: &'a StageFacts, input: usize) -> Option<&'a [String]> {
    let labels = &facts.focus.inputs.get(input)?.source.labels;
    (!labels.is_empty() && labels.iter().all(|label| is_plain(label))).then_some(labels)
}

fn partitions(facts: &StageFacts) -> u32 {
    facts.focus.partitions.unwrap_or(DEFAULT_PARTITIONS)
}

/// Defines `hot` and `isHot` for the keys of `frame`.
fn scala_hot_keys(frame: &str, keys: &[String]) -> String {
    format!(
        r#"{SCALA_KEYS}{frame}.sample(0.01).groupBy({}).count().orderBy(desc("count")).take(10).toSeq.map(_.toSeq.init)
def isHot(keys: Column*): Column =
  hot.map(key => keys.zip(key).map {{ case (column, value) => column <=> lit(value) }}.reduce(_ && _)).fold(lit(false))(_ || _)"#,
        strings(keys)
    )
}

impl Code {
    /// The same code with the key in place of the sample that would find it.
    pub fn with_key(self, key: &Key) -> Self {
        let written = |part: &Value, [null, long]: [&str; 2]| match part {
            Value::Null => null.to_owned(),
            Value::Bool(flag) if null == "None" => if *flag { "True" } else { "False" }.into(),
            Value::Number(number) if number.is_i64() => format!("{number}{long}"),
            Value::Array(_) | Value::Object(_) => string(&part.to_string()),
            _ => part.to_string(),
        };
        let parts = |spelling| key.0.iter().map(|part| written(part, spelling)).join(", ");
        let python = if key.0.len() == 1 { parts(["None", ""]) } else { format!("({})", parts(["None", ""])) };
        let replaced = |code: &str, start: &str, rest: String| {
            code.lines()
                .map(|line| if line.starts_with(start) { format!("{start}{rest}") } else { line.into() })
                .join("\n")
        };
        Self {
            python: replaced(
                &self.python,
                PYTHON_KEYS,
                format!("[{python}]  # With None, the hot keys are found in each run."),
            ),
            scala: replaced(&self.scala, SCALA_KEYS, format!("Seq(Seq({}))", parts(["null", "L"]))),
        }
    }
}

pub fn settings(settings: &Settings) -> Code {
    let lines = settings.iter().map(|(name, value)| format!("spark.conf.set({}, {})", string(name), string(value)));
    let code = lines.format("\n").to_string();
    Code { python: code.clone(), scala: code }
}

pub fn rebalance(facts: &StageFacts) -> Option<Code> {
    let keys = key_names(facts, facts.focus.heavy)?;
    let columns = keys.iter().map(|key| format!("col({})", string(key))).join(", ");
    let note = "This takes the place of the repartition before the write.";
    Some(Code {
        python: format!("# {note}\nresult = df.hint(\"rebalance\", {})", strings(keys)),
        scala: format!(
            "import org.apache.spark.sql.functions.col\n\n// {note}\nval result = df.hint(\"rebalance\", {columns})"
        ),
    })
}

/// For a join or a window that no setting or hint can level.
pub fn levelled(facts: &StageFacts) -> Option<Code> {
    match &facts.focus.window_text {
        Some(text) => Some(window::code(text, partitions(facts))),
        None => join::salted(facts),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_known_key_stays_a_constant_in_both_languages() {
        let code = Code { python: PYTHON_START.into(), scala: scala_hot_keys("df", &["k".into()]) };
        let key = Key(vec![json!("a\"\nhot = 1"), json!(7), json!(null), json!(true)]);
        let code = code.with_key(&Key(vec![json!(1)])).with_key(&key);
        assert!(code.python.contains("\nhot = [(\"a\\\"\\nhot = 1\", 7, None, True)]  #"), "{}", code.python);
        assert!(code.scala.starts_with("val hot: Seq[Seq[Any]] = Seq(Seq(\"a\\\"\\nhot = 1\", 7L, null, true))\ndef"));
    }
}
