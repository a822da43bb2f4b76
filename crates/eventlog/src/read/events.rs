//! The parts of Spark's events that the diagnosis uses. All else is skipped unread.

use std::{borrow::Cow, collections::HashMap, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{IgnoredAny, MapAccess, SeqAccess, Visitor},
};
use serde_json::value::RawValue;
use unskew_core::words;
use unskew_spark::conf::{self, Settings};

pub const EXECUTION_ID: &str = "spark.sql.execution.id";
/// The Python package's `record_sites` keeps the lines of a job's calls in this setting.
const SITES: &str = "spark.unskew.sites";
const MAX_SITES_BYTES: usize = 64 << 10;
const LONGEST_SETTING: usize = 40;

/// The event's name without its package. Spark writes it first.
pub fn name_of(line: &[u8]) -> Option<Cow<'_, str>> {
    #[derive(Deserialize)]
    struct Named {
        #[serde(rename = "Event")]
        name: String,
    }
    let last = |name: &'_ str| name.rfind('.').map_or(0, |dot| dot + 1);
    match line.strip_prefix(br#"{"Event":""#) {
        Some(rest) => {
            let name = str::from_utf8(&rest[..memchr::memchr(b'"', rest)?]).ok()?;
            Some(name[last(name)..].into())
        }
        None => serde_json::from_slice(line).ok().map(|Named { mut name }| name.split_off(last(&name)).into()),
    }
}

/// Properties hold secrets and people's names, so only those that the diagnosis uses get past here.
#[derive(Default)]
pub struct Properties {
    pub settings: Settings,
    pub sites: Option<String>,
}

impl Properties {
    fn keep(&mut self, name: &str, value: &RawValue) {
        let is_plain =
            |value: &String| value.chars().all(|letter| letter.is_ascii_alphanumeric() || ".- ".contains(letter));
        if name == EXECUTION_ID || conf::KNOWN.iter().any(|(known, _)| *known == name) {
            let value = serde_json::from_str(value.get()).ok().filter(is_plain);
            self.settings.extend(value.map(|value| (name.into(), words::shorten(&value, LONGEST_SETTING))));
        } else if name == SITES && value.get().len() <= MAX_SITES_BYTES {
            self.sites = serde_json::from_str(value.get()).ok();
        }
    }
}

impl<'a> Visitor<'a> for Properties {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("properties")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        #[derive(Deserialize)]
        struct Name<'a>(#[serde(borrow)] Cow<'a, str>);
        while let Some((Name(name), value)) = map.next_entry::<Name, &RawValue>()? {
            self.keep(&name, value);
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<Self, A::Error> {
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }
}

impl<'a> Deserialize<'a> for Properties {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

/// Declares an event's fields by the names that Spark gives them. Each may be missing.
macro_rules! events {
    ($($event:ident $(<$life:lifetime>)? { $($(#[$more:meta])* $field:ident: $kind:ty = $name:literal,)* })*) => {$(
        #[derive(Default, Deserialize)]
        #[serde(default)]
        pub struct $event $(<$life>)? { $($(#[$more])* #[serde(rename = $name)] pub $field: $kind,)* }
    )*};
}

events! {
    LogStart {
        version: Option<String> = "Spark Version",
    }
    Environment {
        properties: Properties = "Spark Properties",
    }
    ApplicationStart {
        name: String = "App Name",
        id: Option<String> = "App ID",
        time: i64 = "Timestamp",
    }
    ApplicationEnd {
        time: i64 = "Timestamp",
    }
    ExecutorChange {
        id: String = "Executor ID",
        info: ExecutorInfo = "Executor Info",
        time: i64 = "Timestamp",
    }
    ExecutorInfo {
        cores: u32 = "Total Cores",
    }
    JobStart {
        id: u64 = "Job ID",
        stages: Vec<u32> = "Stage IDs",
        properties: Properties = "Properties",
    }
    JobEnd {
        id: u64 = "Job ID",
    }
    Execution<'a> {
        id: u64 = "executionId",
        description: String = "description",
        #[serde(borrow)]
        plan: Option<&'a RawValue> = "sparkPlanInfo",
        settings: Properties = "modifiedConfigs",
        tags: Vec<String> = "jobTags",
    }
    ConnectOperation {
        tag: String = "jobTag",
        statement: String = "statementText",
    }
    StageChange {
        info: StageInfo = "Stage Info",
        properties: Properties = "Properties",
    }
    StageInfo {
        stage: u32 = "Stage ID",
        attempt: u32 = "Stage Attempt ID",
        name: String = "Stage Name",
        tasks: u32 = "Number of Tasks",
        rdds: Vec<Rdd> = "RDD Info",
        submitted: Option<i64> = "Submission Time",
        completed: Option<i64> = "Completion Time",
        failure: Option<IgnoredAny> = "Failure Reason",
    }
    Rdd {
        id: u64 = "RDD ID",
        name: String = "Name",
        scope: Option<String> = "Scope",
        call_site: String = "Callsite",
        parents: Vec<u64> = "Parent IDs",
        partitions: u32 = "Number of Partitions",
    }
    TaskChange<'a> {
        stage: u32 = "Stage ID",
        attempt: u32 = "Stage Attempt ID",
        reason: EndReason = "Task End Reason",
        #[serde(borrow)]
        info: TaskInfo<'a> = "Task Info",
        metrics: Option<TaskMetrics> = "Task Metrics",
    }
    EndReason {
        reason: String = "Reason",
        class: Option<String> = "Class Name",
    }
    TaskInfo<'a> {
        id: u64 = "Task ID",
        index: u32 = "Index",
        attempt: u16 = "Attempt",
        launched: i64 = "Launch Time",
        finished: i64 = "Finish Time",
        #[serde(borrow)]
        executor: Cow<'a, str> = "Executor ID",
        #[serde(borrow)]
        host: Cow<'a, str> = "Host",
        is_speculative: bool = "Speculative",
        #[serde(borrow)]
        accumulables: Vec<Accumulable<'a>> = "Accumulables",
    }
    Accumulable<'a> {
        id: u64 = "ID",
        #[serde(borrow)]
        name: Option<&'a RawValue> = "Name",
        #[serde(borrow)]
        update: Option<&'a RawValue> = "Update",
    }
    TaskMetrics {
        run_ms: i64 = "Executor Run Time",
        cpu_ns: i64 = "Executor CPU Time",
        gc_ms: i64 = "JVM GC Time",
        spilled: i64 = "Disk Bytes Spilled",
        shuffle_read: ShuffleRead = "Shuffle Read Metrics",
        shuffle_write: ShuffleWrite = "Shuffle Write Metrics",
        input: Input = "Input Metrics",
        output: Output = "Output Metrics",
    }
    ShuffleRead {
        records: i64 = "Total Records Read",
        remote_bytes: i64 = "Remote Bytes Read",
        local_bytes: i64 = "Local Bytes Read",
        wait_ms: i64 = "Fetch Wait Time",
    }
    ShuffleWrite {
        records: i64 = "Shuffle Records Written",
        bytes: i64 = "Shuffle Bytes Written",
    }
    Input {
        records: i64 = "Records Read",
        bytes: i64 = "Bytes Read",
    }
    Output {
        records: i64 = "Records Written",
    }
}

impl Accumulable<'_> {
    /// SQL's metrics give their numbers as text.
    pub fn named_update(&self) -> Option<(&str, &str)> {
        Some((self.name?.get().trim_matches('"'), self.update?.get().trim_matches('"')))
    }
}

impl Rdd {
    pub fn is_shuffled(&self) -> bool {
        self.name.starts_with("Shuffled") || self.name == "CoGroupedRDD"
    }

    /// The call that made it, such as `groupByKey`.
    pub fn call(&self) -> Option<String> {
        let mut scope: HashMap<String, serde_json::Value> = serde_json::from_str(self.scope.as_ref()?).ok()?;
        Some(words::shorten(scope.remove("name")?.as_str()?, LONGEST_SETTING))
    }
}
