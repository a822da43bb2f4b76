//! The code for a DataFrame join: a broadcast, or a salt for its hot keys.

use itertools::Itertools;
use unskew_core::skew::{Side, join::Kind};

use super::{Code, PYTHON_START, SCALA_IMPORTS, key_names, partitions, scala_hot_keys, string, strings};
use crate::verdict::StageFacts;

const NAMES: [&str; 2] = ["left", "right"];
const NOTE: &str = "`left` and `right` are the join's inputs. If its condition has more than these keys, add that.";

struct Join<'a> {
    kind: Kind,
    how: &'static str,
    keys: [&'a [String]; 2],
}

impl<'a> Join<'a> {
    fn of(facts: &'a StageFacts) -> Option<Self> {
        let kind = facts.focus.join?;
        let how = match kind {
            Kind::Inner => "inner",
            Kind::Left => "left",
            Kind::Right => "right",
            Kind::Full => "full",
            Kind::Semi => "left_semi",
            Kind::Anti => "left_anti",
            _ => return None,
        };
        Some(Self { kind, how, keys: [key_names(facts, 0)?, key_names(facts, 1)?] })
    }

    fn is_by_names(&self) -> bool {
        self.keys[0] == self.keys[1]
    }

    fn python_arguments(&self) -> String {
        let equal = |(left, right): (&String, &String)| format!("left[{}] == right[{}]", string(left), string(right));
        let on = match self.is_by_names() {
            true => strings(self.keys[0]),
            false => self.keys[0].iter().zip(self.keys[1]).map(equal).join(", "),
        };
        format!("[{on}], \"{}\"", self.how)
    }

    /// `frames` are the two inputs' names in the code.
    fn scala_arguments(&self, frames: [&str; 2], salt: Option<&str>) -> String {
        let [left, right] = self.keys.map(|keys| keys.iter().map(String::as_str).chain(salt).map(string).collect_vec());
        let equal = |(left, right): (&String, &String)| format!("{}({left}) === {}({right})", frames[0], frames[1]);
        let on = match self.is_by_names() {
            true => format!("Seq({})", left.join(", ")),
            false => left.iter().zip(&right).map(equal).join(" && "),
        };
        format!("{on}, \"{}\"", self.how)
    }

    fn scala_keys(&self, side: Side) -> String {
        self.keys[side].iter().map(|key| format!("col({})", string(key))).join(", ")
    }

    /// Defines `copied`, which is the other side with a row for each salt of a hot key.
    fn scala_copies(&self, hot: Side) -> String {
        let (other, keys) = (NAMES[hot.other()], self.scala_keys(hot.other()));
        if !self.kind.preserves(hot.other()) {
            let salts = format!("when(isHot({keys}), sequence(lit(0), lit(salts - 1))).otherwise(array(lit(0)))");
            return format!("val copied = {other}.withColumn(\"_salt\", explode({salts}))");
        }
        let own = (0..self.keys[hot].len()).map(|position| format!("_key{position}")).collect_vec();
        let equal = self.keys[hot.other()]
            .iter()
            .zip(&own)
            .map(|(key, own)| format!("col({}) === col({})", string(key), string(own)));
        format!(
            r#"// A copy that meets no row would be an extra row, so copies are made only for the salts that occur.
val used = salted.where(isHot({hot_keys})).select({hot_keys}, col("_salt")).toDF({own}, "_used").distinct()
val copied = {other}.join(broadcast(used), {equal}, "left")
  .withColumn("_salt", coalesce(col("_used"), lit(0))).drop({own}, "_used")"#,
            hot_keys = self.scala_keys(hot),
            own = strings(&own),
            equal = equal.format(" && "),
        )
    }

    fn scala_salted(&self, hot: Side, salts: u32) -> String {
        let name = NAMES[hot];
        if hot == Side::Right && matches!(self.kind, Kind::Semi | Kind::Anti) {
            return format!(
                "{SCALA_IMPORTS}\n\n// This join only asks whether a key is on the right, so each key is needed once.\nval keys = right.select({}).distinct()\nval result = left.join(keys, {})",
                self.scala_keys(hot),
                self.scala_arguments(["left", "keys"], None)
            );
        }
        let frames = if hot == Side::Left { ["salted", "copied"] } else { ["copied", "salted"] };
        format!(
            r#"{SCALA_IMPORTS}

// {NOTE}
{hot_keys}
val salts = {salts}
// Hash only columns that keep their values when a task is retried. One unique id is enough.
val salt = pmod(hash({name}.columns.toSeq.map(col): _*), lit(salts))
val salted = {name}.withColumn("_salt", when(isHot({keys}), salt).otherwise(0))
{copies}
val result = {}.join({}, {arguments}).drop("_salt")"#,
            frames[0],
            frames[1],
            hot_keys = scala_hot_keys(name, self.keys[hot]),
            keys = self.scala_keys(hot),
            copies = self.scala_copies(hot),
            arguments = self.scala_arguments(frames, Some("_salt")),
        )
    }
}

/// The side that is not the heavy one is broadcast.
pub fn broadcast(facts: &StageFacts) -> Option<Code> {
    let join = Join::of(facts)?;
    let call = match facts.focus.side() {
        Side::Left => r#"left.join(right.hint("broadcast")"#,
        Side::Right => r#"left.hint("broadcast").join(right"#,
    };
    Some(Code {
        python: format!("# {NOTE}\nresult = {call}, {})", join.python_arguments()),
        scala: format!("// {NOTE}\nval result = {call}, {})", join.scala_arguments(NAMES, None)),
    })
}

pub fn salted(facts: &StageFacts) -> Option<Code> {
    let join = Join::of(facts)?;
    Some(Code {
        python: format!(
            "{PYTHON_START}\n# {NOTE}\nresult = unskew.join(left, right, {}, hot=hot)",
            join.python_arguments()
        ),
        scala: join.scala_salted(facts.focus.side(), partitions(facts).min(1024) * 4),
    })
}
