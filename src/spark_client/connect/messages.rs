//! The few messages of Spark Connect that are used, and only their fields that are.
//!
//! Apache's own crate needs `protoc` to build. A `oneof` is on the wire as optional fields are.

use prost::Message;
use unskew_spark::types::{Column, Type};

macro_rules! messages {
    ($($name:ident { $($(#[$how:meta])* $field:ident: $kind:ty,)* })*) => {$(
        #[derive(Clone, PartialEq, Message)]
        pub struct $name { $($(#[$how])* pub $field: $kind,)* }
    )*};
}

messages! {
    Empty {}
    User {
        #[prost(string, tag = "1")] id: String,
    }
    Text {
        #[prost(string, tag = "1")] text: String,
    }
    Relation {
        #[prost(message, optional, tag = "10")] sql: Option<Text>,
    }
    Plan {
        #[prost(message, optional, tag = "1")] root: Option<Relation>,
    }

    Reattachable {
        #[prost(bool, tag = "1")] is_on: bool,
    }
    RequestOption {
        #[prost(message, optional, tag = "1")] reattachable: Option<Reattachable>,
    }
    Execute {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(message, optional, tag = "3")] plan: Option<Plan>,
        #[prost(string, tag = "4")] client: String,
        #[prost(message, repeated, tag = "5")] options: Vec<RequestOption>,
        #[prost(string, tag = "6")] operation: String,
        #[prost(string, repeated, tag = "7")] tags: Vec<String>,
    }
    ArrowBatch {
        #[prost(bytes = "vec", tag = "2")] stream: Vec<u8>,
    }
    StageProgress {
        #[prost(int64, tag = "2")] tasks: i64,
        #[prost(int64, tag = "3")] done: i64,
    }
    Progress {
        #[prost(message, repeated, tag = "1")] stages: Vec<StageProgress>,
    }
    Executed {
        #[prost(message, optional, tag = "2")] batch: Option<ArrowBatch>,
        #[prost(string, tag = "13")] id: String,
        #[prost(message, optional, tag = "14")] complete: Option<Empty>,
        #[prost(string, tag = "15")] server_session: String,
        #[prost(message, optional, tag = "18")] progress: Option<Progress>,
    }
    Reattach {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(string, tag = "3")] operation: String,
        #[prost(string, optional, tag = "5")] last_response: Option<String>,
    }
    ReleaseExecute {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(string, tag = "3")] operation: String,
        #[prost(message, optional, tag = "5")] all: Option<Empty>,
    }
    Interrupt {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(int32, tag = "4")] scope: i32,
    }
    ReleaseSession {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
    }

    Analysis {
        #[prost(message, optional, tag = "1")] plan: Option<Plan>,
        #[prost(int32, tag = "2")] explain_mode: i32,
    }
    Analyze {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(message, optional, tag = "4")] schema: Option<Analysis>,
        #[prost(message, optional, tag = "5")] explain: Option<Analysis>,
    }
    Schema {
        #[prost(message, optional, tag = "1")] row: Option<DataType>,
    }
    Analyzed {
        #[prost(message, optional, tag = "2")] schema: Option<Schema>,
        #[prost(message, optional, tag = "3")] explain: Option<Text>,
    }

    Pair {
        #[prost(string, tag = "1")] name: String,
        #[prost(string, optional, tag = "2")] value: Option<String>,
    }
    Pairs {
        #[prost(message, repeated, tag = "1")] pairs: Vec<Pair>,
    }
    ConfigOperation {
        #[prost(message, optional, tag = "1")] set: Option<Pairs>,
        #[prost(message, optional, tag = "2")] get: Option<Text>,
        #[prost(message, optional, tag = "6")] unset: Option<Text>,
    }
    Config {
        #[prost(string, tag = "1")] session: String,
        #[prost(message, optional, tag = "2")] user: Option<User>,
        #[prost(message, optional, tag = "3")] operation: Option<ConfigOperation>,
    }
    Configured {
        #[prost(message, repeated, tag = "2")] pairs: Vec<Pair>,
        #[prost(string, tag = "4")] server_session: String,
    }

    Decimal {
        #[prost(int32, tag = "1")] scale: i32,
        #[prost(int32, tag = "2")] precision: i32,
    }
    Collated {
        #[prost(string, tag = "2")] collation: String,
    }
    Padded {
        #[prost(int32, tag = "1")] length: i32,
    }
    Nested {
        #[prost(message, optional, boxed, tag = "1")] item: Option<Box<DataType>>,
    }
    Map {
        #[prost(message, optional, boxed, tag = "1")] key: Option<Box<DataType>>,
        #[prost(message, optional, boxed, tag = "2")] value: Option<Box<DataType>>,
    }
    Field {
        #[prost(string, tag = "1")] name: String,
        #[prost(message, optional, tag = "2")] kind: Option<DataType>,
        #[prost(string, tag = "4")] metadata: String,
    }
    Struct {
        #[prost(message, repeated, tag = "1")] fields: Vec<Field>,
    }
    DataType {
        #[prost(message, optional, tag = "2")] binary: Option<Empty>,
        #[prost(message, optional, tag = "3")] boolean: Option<Empty>,
        #[prost(message, optional, tag = "4")] byte: Option<Empty>,
        #[prost(message, optional, tag = "5")] short: Option<Empty>,
        #[prost(message, optional, tag = "6")] integer: Option<Empty>,
        #[prost(message, optional, tag = "7")] long: Option<Empty>,
        #[prost(message, optional, tag = "8")] float: Option<Empty>,
        #[prost(message, optional, tag = "9")] double: Option<Empty>,
        #[prost(message, optional, tag = "10")] decimal: Option<Decimal>,
        #[prost(message, optional, tag = "11")] string: Option<Collated>,
        #[prost(message, optional, tag = "12")] padded: Option<Padded>,
        #[prost(message, optional, tag = "13")] varchar: Option<Empty>,
        #[prost(message, optional, tag = "14")] date: Option<Empty>,
        #[prost(message, optional, tag = "15")] timestamp: Option<Empty>,
        #[prost(message, optional, tag = "16")] timestamp_ntz: Option<Empty>,
        #[prost(message, optional, tag = "20")] array: Option<Nested>,
        #[prost(message, optional, tag = "21")] row: Option<Struct>,
        #[prost(message, optional, tag = "22")] map: Option<Map>,
    }
}

pub const INTERRUPT_ALL: i32 = 1;
pub const EXPLAIN_SIMPLE: i32 = 1;

impl Plan {
    pub fn of(sql: &str) -> Option<Self> {
        Some(Self { root: Some(Relation { sql: Some(Text { text: sql.into() }) }) })
    }
}

impl DataType {
    pub fn columns(&self) -> Vec<Column> {
        let column = |field: &Field| {
            let padded = field.metadata.split('"').find_map(Type::parse_char);
            let kind = type_of(field.kind.as_ref());
            Column { name: field.name.clone(), kind: padded.filter(|_| kind == Type::String).unwrap_or(kind) }
        };
        self.row.iter().flat_map(|row| &row.fields).map(column).collect()
    }
}

fn type_of(message: Option<&DataType>) -> Type {
    let other = || Type::Other("other".into());
    let Some(own) = message else { return other() };
    let plain = [
        (&own.binary, Type::Binary),
        (&own.boolean, Type::Boolean),
        (&own.byte, Type::Integer(1)),
        (&own.short, Type::Integer(2)),
        (&own.integer, Type::Integer(4)),
        (&own.long, Type::Integer(8)),
        (&own.float, Type::Float),
        (&own.double, Type::Double),
        (&own.varchar, Type::String),
        (&own.date, Type::Date),
        (&own.timestamp, Type::Timestamp),
        (&own.timestamp_ntz, Type::TimestampNtz),
    ];
    match own {
        DataType { decimal: Some(decimal), .. } => Type::Decimal(decimal.precision as u8, decimal.scale as i8),
        DataType { string: Some(Collated { collation }), .. } if ["", "UTF8_BINARY"].contains(&&**collation) => {
            Type::String
        }
        DataType { string: Some(Collated { collation }), .. } => Type::Collated(collation.clone()),
        DataType { padded: Some(Padded { length }), .. } => Type::Char(*length as u32),
        DataType { array: Some(array), .. } => Type::Array(type_of(array.item.as_deref()).into()),
        DataType { map: Some(map), .. } => {
            Type::Map([&map.key, &map.value].map(|part| type_of(part.as_deref())).into())
        }
        DataType { row: Some(_), .. } => Type::Struct(own.columns()),
        _ => plain.into_iter().find(|(is_it, _)| is_it.is_some()).map_or_else(other, |(_, kind)| kind),
    }
}
