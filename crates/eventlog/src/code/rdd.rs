//! The advice and the code for a shuffle of pair RDDs. A log tells the call that made it, but nothing of its keys.

use super::Code;
use crate::verdict::StageFacts;

const FOR_JOINS: &str = "Take the hot keys out of the shuffle, and join their rows to a broadcast of their matches, as the code for this stage does.";
const FOR_GROUPS: &str = "groupByKey sends all of a key's values to one task. Combine them before the shuffle, as the code for this stage does with reduceByKey.";
const FOR_OTHERS: &str = "Spark never splits a partition of an RDD. Add a salt to the hot keys for this step, and take it off in a second, smaller step.";

fn join(method: &str, how: &str) -> Code {
    let is_kept = |side: &str| how == side || how == "full";
    let matches = match is_kept("left") {
        true => "matches.value.get(key).map(_.map(Option(_))).getOrElse(Seq(None))",
        false => "matches.value.getOrElse(key, Nil)",
    };
    let value = if is_kept("right") { "Option(value)" } else { "value" };
    Code {
        python: format!("import unskew\n\nresult = unskew.rdd.join(left, right, \"{how}\")"),
        scala: format!(
            "// The hot keys are taken to be in `left`, and to have few rows in `right`.
val hot = left.keys.sample(false, 0.01).map((_, 1L)).reduceByKey(_ + _).top(10)(Ordering.by(_._2)).map(_._1).toSet
val matches = left.sparkContext.broadcast(right.filter(pair => hot(pair._1)).groupByKey().collect().toMap)
val ofHotKeys = left.filter(pair => hot(pair._1)).flatMap {{ case (key, value) =>
  {matches}.map(other => (key, ({value}, other)))
}}
val result = left.filter(pair => !hot(pair._1)).{method}(right.filter(pair => !hot(pair._1))).union(ofHotKeys)"
        ),
    }
}

pub fn for_rdd(facts: &StageFacts) -> (&'static str, Option<Code>) {
    let method = facts.run.shuffling_call().unwrap_or_default();
    let note = "This takes the place of groupByKey and the code that goes through each group, here for a sum.";
    match method {
        "join" => (FOR_JOINS, Some(join(method, "inner"))),
        "leftOuterJoin" => (FOR_JOINS, Some(join(method, "left"))),
        "rightOuterJoin" => (FOR_JOINS, Some(join(method, "right"))),
        "fullOuterJoin" => (FOR_JOINS, Some(join(method, "full"))),
        "groupByKey" => {
            let python = format!("# {note}\nresult = rdd.reduceByKey(lambda first, second: first + second)");
            (FOR_GROUPS, Some(Code { python, scala: format!("// {note}\nval result = rdd.reduceByKey(_ + _)") }))
        }
        _ => (FOR_OTHERS, None),
    }
}
