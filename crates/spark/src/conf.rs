//! The settings of the Spark that advice is for.

use std::collections::BTreeMap;

pub type Settings = BTreeMap<String, String>;

pub const PARTITIONS: &str = "spark.sql.shuffle.partitions";
pub const ANSI: &str = "spark.sql.ansi.enabled";
pub const TIME_ZONE: &str = "spark.sql.session.timeZone";
pub const CASE_SENSITIVE: &str = "spark.sql.caseSensitive";
pub const ESCAPED_LITERALS: &str = "spark.sql.parser.escapedStringLiterals";
pub const PARALLELISM: &str = "spark.default.parallelism";
pub const BROADCAST: &str = "spark.sql.autoBroadcastJoinThreshold";
pub const ADAPTIVE_BROADCAST: &str = "spark.sql.adaptive.autoBroadcastJoinThreshold";
pub const ADAPTIVE: &str = "spark.sql.adaptive.enabled";
pub const SKEW_JOIN: &str = "spark.sql.adaptive.skewJoin.enabled";
pub const SKEW_BYTES: &str = "spark.sql.adaptive.skewJoin.skewedPartitionThresholdInBytes";
pub const SKEW_FACTOR: &str = "spark.sql.adaptive.skewJoin.skewedPartitionFactor";
pub const FORCE_SKEW_JOIN: &str = "spark.sql.adaptive.forceOptimizeSkewedJoin";
pub const ADVISORY_BYTES: &str = "spark.sql.adaptive.advisoryPartitionSizeInBytes";
pub const COALESCE: &str = "spark.sql.adaptive.coalescePartitions.enabled";
pub const MIN_PARTITION_BYTES: &str = "spark.sql.adaptive.coalescePartitions.minPartitionSize";
pub const INITIAL_PARTITIONS: &str = "spark.sql.adaptive.coalescePartitions.initialPartitionNum";
pub const PARALLELISM_FIRST: &str = "spark.sql.adaptive.coalescePartitions.parallelismFirst";
pub const NON_EMPTY_RATIO: &str = "spark.sql.adaptive.nonEmptyPartitionRatioForBroadcastJoin";
pub const MAX_ACCURATE_PARTITIONS: &str = "spark.shuffle.minNumPartitionsToHighlyCompress";
pub const ACCURATE_BLOCK_BYTES: &str = "spark.shuffle.accurateBlockThreshold";
pub const ACCURATE_BLOCK_FACTOR: &str = "spark.shuffle.accurateBlockSkewedFactor";
pub const SPREAD_NULLS: &str = "spark.sql.shuffle.spreadNullJoinKeys.enabled";
pub const COMBINE_ADJACENT: &str = "spark.sql.execution.combineAdjacentAggregation";
pub const TOP_RANKS: &str = "spark.sql.optimizer.windowGroupLimitThreshold";
pub const SCAN_BYTES: &str = "spark.sql.files.maxPartitionBytes";

/// The settings that the advice depends on, with Spark's defaults. Those without a default are unset, or missing from
/// some version since 3.5.
pub const KNOWN: [(&str, Option<&str>); 25] = [
    (PARTITIONS, Some("200")),
    (ANSI, Some("true")),
    (BROADCAST, Some("10m")),
    (ADAPTIVE_BROADCAST, None),
    (ADAPTIVE, Some("true")),
    (SKEW_JOIN, Some("true")),
    (SKEW_BYTES, Some("256m")),
    (SKEW_FACTOR, Some("5")),
    (FORCE_SKEW_JOIN, Some("false")),
    (ADVISORY_BYTES, Some("64m")),
    (COALESCE, Some("true")),
    (MIN_PARTITION_BYTES, Some("1m")),
    (INITIAL_PARTITIONS, None),
    (PARALLELISM_FIRST, Some("true")),
    (PARALLELISM, None),
    (NON_EMPTY_RATIO, Some("0.2")),
    (MAX_ACCURATE_PARTITIONS, Some("2000")),
    (ACCURATE_BLOCK_BYTES, Some("100m")),
    (ACCURATE_BLOCK_FACTOR, Some("-1")),
    (CASE_SENSITIVE, Some("false")),
    (ESCAPED_LITERALS, Some("false")),
    (SPREAD_NULLS, None),
    (COMBINE_ADJACENT, None),
    (TOP_RANKS, Some("1000")),
    (SCAN_BYTES, Some("128m")),
];

/// The settings under `spark.sql.` that change how a query runs or is written, and never its rows.
const HARMLESS: [&str; 20] = [
    "adaptive.",
    "autoBroadcastJoinThreshold",
    "broadcastTimeout",
    "cbo.",
    "codegen.",
    "exchange.",
    "execution.",
    "files.max",
    "files.min",
    "files.open",
    "hive.",
    "inMemoryColumnarStorage.",
    "join.",
    "optimizer.",
    "orc.compression",
    "parquet.compression",
    "shuffle.",
    "sources.",
    "statistics.",
    "warehouse.",
];

#[derive(Clone, Debug, Default)]
pub struct Conf(pub Settings);

/// A number, or a size such as `10MB` or `64m`.
pub fn amount(text: &str) -> Option<f64> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(|letter: char| letter.is_ascii_alphabetic()).unwrap_or(text.len()));
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|prefix| *prefix == unit.trim_end_matches(['b', 'i']))?;
    Some(number.trim().parse::<f64>().ok().filter(|number| number.is_finite())? * 1024_f64.powi(power as i32))
}

/// The power of two at or below a size, as a setting's value.
pub fn size_below(bytes: f64) -> String {
    match 1_u64 << ((bytes / 1024.0).max(1.0) as u64).ilog2() {
        kilobytes @ ..1024 => format!("{kilobytes}k"),
        kilobytes => format!("{}m", kilobytes >> 10),
    }
}

/// The settings that `SET name = …` can change. Spark takes some names as aliases of others.
pub fn changed_by_set(name: &str) -> Vec<&str> {
    match name {
        "mapred.reduce.tasks" | "mapreduce.job.reduces" => vec![PARTITIONS],
        _ => std::iter::once(name).chain(name.strip_prefix("hivevar:")).collect(),
    }
}

/// Whether a setting is known to leave the rows of every query as they are.
pub fn keeps_rows(name: &str) -> bool {
    name.strip_prefix("spark.sql.").is_none_or(|own| HARMLESS.iter().any(|prefix| own.starts_with(prefix)))
}

/// A job's `partitions` as a setting, if it gives one.
pub fn partitions_setting(partitions: Option<usize>) -> Settings {
    Settings::from_iter(partitions.map(|count| (PARTITIONS.into(), count.to_string())))
}

fn default_of(name: &str) -> Option<&'static str> {
    KNOWN.iter().find(|(known, _)| *known == name)?.1
}

impl Conf {
    pub fn with(&self, settings: &Settings) -> Self {
        Self(self.0.clone().into_iter().chain(settings.clone()).collect())
    }

    pub fn knows(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.0
            .get(name)
            .map(String::as_str)
            .or(default_of(name))
            .is_some_and(|value| value.trim().eq_ignore_ascii_case("true"))
    }

    /// A setting as a number. Some platforms accept words such as `auto`, for which the default is used.
    pub fn amount(&self, name: &str) -> f64 {
        self.0.get(name).and_then(|value| amount(value)).or_else(|| amount(default_of(name)?)).unwrap_or(0.0)
    }

    /// The setting that decides how many partitions a shuffle has.
    pub fn partitions_name(&self) -> &'static str {
        if self.coalesces() && self.amount(INITIAL_PARTITIONS) >= 1.0 { INITIAL_PARTITIONS } else { PARTITIONS }
    }

    /// Whether adaptive execution merges small partitions.
    pub fn coalesces(&self) -> bool {
        self.is_on(ADAPTIVE) && self.is_on(COALESCE)
    }

    pub fn partitions(&self) -> usize {
        (self.amount(self.partitions_name()) as usize).max(1)
    }
}

/// Adds one step's settings to those of the steps before it, so that all get what they need.
pub fn merge(all: &mut Settings, more: &Settings) {
    for (name, value) in more {
        let is_enough =
            all.get(name).and_then(|current| amount(current).zip(amount(value))).is_some_and(|(current, wanted)| {
                if [PARTITIONS, INITIAL_PARTITIONS].contains(&&**name) { current >= wanted } else { current <= wanted }
            });
        if !is_enough {
            all.insert(name.clone(), value.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_spark_writes_them() {
        let sizes = ["10485760b", "64MB", " 512k", "-1", "5.0", "auto"].map(amount);
        assert_eq!(sizes, [Some(10_485_760.0), Some(67_108_864.0), Some(524_288.0), Some(-1.0), Some(5.0), None]);
    }
}
