//! One of Spark's functions as DataFusion calls it, with the type and time zone that its query gave it.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::ArrayRef,
        datatypes::{DataType, Field, FieldRef},
    },
    common::{Result, ScalarValue, exec_datafusion_err, internal_datafusion_err},
    logical_expr::{
        ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, cast,
    },
};
use datafusion_proto::protobuf::ArrowType;
use prost::Message;

use super::{Body, Call, Datum, Fault, Function, Outcome, casts, overloads};
use crate::{data::zone::Zone, native::engine::functions::bounded::most_bytes};

/// Keeps DataFusion from taking these for its own functions.
const PREFIX: &str = "spark_";
/// These fail on values that queries commonly test for first.
const GUARDED: [&str; 10] =
    ["cast", "divide", "div", "element_at", "item", "mod", "pmod", "to_date", "to_timestamp", "unix_timestamp"];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Kernel {
    name: String,
    overload: u32,
    pub gives: DataType,
    pub zone: Zone,
    signature: Signature,
}

#[derive(Message)]
struct Encoded {
    #[prost(uint32, tag = 1)]
    overload: u32,
    #[prost(message, required, tag = 2)]
    gives: ArrowType,
    #[prost(string, tag = 3)]
    zone: String,
}

impl Kernel {
    pub fn new(name: &str, overload: usize, gives: DataType, zone: Zone) -> Self {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Self { name: format!("{PREFIX}{name}"), overload: overload as u32, gives, zone, signature }
    }

    pub fn of(function: &ScalarUDF) -> Option<&Self> {
        function.inner().downcast_ref()
    }

    fn own_name(&self) -> &str {
        self.name.strip_prefix(PREFIX).unwrap_or(&self.name)
    }

    pub fn may_need_guard(&self) -> bool {
        GUARDED.contains(&self.own_name())
    }

    /// For labels only.
    pub fn as_written(&self, args: &[Expr]) -> Expr {
        match (self.own_name(), args) {
            ("cast", [value]) => cast(value.clone(), self.gives.clone()),
            (name, _) => ScalarUDF::from(Self { name: name.into(), ..self.clone() }).call(args.to_vec()),
        }
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        let gives = ArrowType::try_from(&self.gives)?;
        Ok(Encoded { overload: self.overload, gives, zone: self.zone.to_string() }.encode_to_vec())
    }

    pub fn decode(name: &str, bytes: &[u8]) -> Option<Arc<ScalarUDF>> {
        let (name, own) = (name.strip_prefix(PREFIX)?, Encoded::decode(bytes).ok()?);
        let (gives, zone) = (DataType::try_from(&own.gives).ok()?, Zone::named(&own.zone).ok()?);
        Some(Arc::new(Self::new(name, own.overload as usize, gives, zone).into()))
    }

    /// A constant argument has one row.
    fn by_rows(
        &self,
        function: &Function,
        body: fn(&Call) -> Outcome,
        columns: &[ArrayRef],
        rows: usize,
    ) -> Outcome<ArrayRef> {
        let mut call = Call {
            args: vec![Datum::Null; columns.len()],
            types: columns.iter().map(|column| column.data_type()).collect(),
            gives: &self.gives,
            zone: self.zone,
            room: most_bytes().min(i32::MAX as u64),
            compiled: Default::default(),
        };
        let (forgives, mut values) = (self.own_name().starts_with("try_"), Vec::with_capacity(rows));
        for row in 0..rows {
            for (argument, column) in call.args.iter_mut().zip(columns).filter(|(_, column)| row < column.len()) {
                *argument = Datum::at(column, row);
            }
            let outcome = match call.args.iter().take(function.strict).any(Datum::is_null) {
                true => Ok(Datum::Null),
                false => body(&call).and_then(|value| casts::fitted(value, &self.gives)),
            };
            let value = match outcome {
                Err(Fault::Invalid(_)) if forgives => Datum::Null,
                other => other?,
            };
            call.room -= call.reserve(value.memory_bytes() as i64, 1)? as u64;
            values.push(value);
        }
        Ok(Datum::column(&values.iter().collect::<Vec<_>>(), &self.gives).map_err(|error| error.to_string())?)
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.gives.clone())
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(&self.name, self.gives.clone(), true)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let unknown = || internal_datafusion_err!("there is no function {}", self.name);
        let (_, function) = overloads(self.own_name()).nth(self.overload as usize).ok_or_else(unknown)?;
        let columns = |rows| call.args.iter().map(|argument| argument.to_array(rows)).collect::<Result<Vec<_>>>();
        let is_constant = call.number_rows > 0 && call.args.iter().all(|own| matches!(own, ColumnarValue::Scalar(_)));
        let rows = if is_constant { 1 } else { call.number_rows };
        let outcome = match function.body {
            Body::Rows(body) => self.by_rows(function, body, &columns(1)?, rows),
            Body::Columns(body) => body(&columns(rows)?, self),
            Body::Stock(_) => return Err(unknown()),
        };
        let values = outcome.map_err(|fault| match fault {
            Fault::Invalid(cause) => exec_datafusion_err!("{}: {cause}. Spark fails on this too", self.own_name()),
            Fault::TooLarge(cause) => {
                exec_datafusion_err!("{}: {cause}. Raise --memory-limit, or use `engine: \"spark\"`", self.own_name())
            }
            Fault::Unsupported(what) => exec_datafusion_err!("{what} needs `engine: \"spark\"`"),
        })?;
        Ok(if is_constant { ColumnarValue::Scalar(ScalarValue::try_from_array(&values, 0)?) } else { values.into() })
    }
}
