//! Functions that can make a large value of a small one, with a look at the size before they do.
//!
//! What an expression allocates is outside the memory pool, and cannot be interrupted.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, Int64Array},
        compute::cast,
        datatypes::{DataType, FieldRef, Int64Type, IntervalMonthDayNanoType},
    },
    common::{Result, resources_err},
    execution::SessionStateDefaults,
    logical_expr::{ColumnarValue, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature},
};
use unskew_core::words;

use crate::data::size::expanded_bytes;

const PREFIX: &str = "bounded_";
const DAY_NANOSECONDS: f64 = 86_400e9;

static MAX_BYTES: AtomicU64 = AtomicU64::new(u64::MAX);

/// Sets the most that one call may give for one batch, in this process.
pub fn limit_values_to(bytes: u64) {
    MAX_BYTES.store(bytes, Relaxed);
}

pub(super) fn most_bytes() -> u64 {
    MAX_BYTES.load(Relaxed)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Growth {
    /// All the arguments together.
    Joined,
    /// The first argument, as often as the second says.
    Repeated,
    /// As many characters or items as the second argument says.
    Sized,
    /// The third argument in place of each character of the first, at worst.
    Replaced,
    /// An item for each step from the first argument to the second.
    Stepped,
}

impl Growth {
    pub fn of(function: &str) -> Option<Self> {
        Some(match function {
            "array_concat" | "array_to_string" | "concat" | "concat_ws" | "make_array" => Self::Joined,
            "array_repeat" | "repeat" => Self::Repeated,
            "array_resize" | "lpad" | "rpad" => Self::Sized,
            "regexp_replace" | "replace" => Self::Replaced,
            "generate_series" | "range" => Self::Stepped,
            _ => return None,
        })
    }

    /// A constant argument has one row.
    fn bytes(self, arguments: &[ArrayRef], rows: usize) -> Result<f64> {
        let at = |argument: &dyn Array, row: usize| row.min(argument.len() - 1);
        let size = |argument: &ArrayRef, row| expanded_bytes(argument, at(argument, row)..at(argument, row) + 1) as f64;
        let number = |numbers: &Int64Array, row| {
            numbers.is_valid(at(numbers, row)).then(|| numbers.value(at(numbers, row)) as f64)
        };
        let numbers = |argument: &ArrayRef| {
            Result::<_>::Ok(cast(argument, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
        };
        let total =
            |of_row: &dyn Fn(usize) -> Option<f64>| (0..rows).filter_map(of_row).map(|bytes| bytes.max(0.0)).sum();
        Ok(match (self, arguments) {
            (Self::Repeated, [value, times]) => {
                let times = numbers(times)?;
                // Text is repeated without its offset.
                let offset = if value.data_type().is_string() { 4.0 } else { 0.0 };
                total(&|row| Some((size(value, row) - offset) * number(&times, row)?))
            }
            (Self::Sized, [value, length, ..]) => {
                let (length, item) = (numbers(length)?, if value.data_type().is_nested() { 8.0 } else { 1.0 });
                total(&|row| Some(number(&length, row)? * item))
            }
            (Self::Replaced, [text, _, new, ..]) => total(&|row| Some(size(text, row) * size(new, row))),
            (Self::Stepped, [count]) => {
                let count = numbers(count)?;
                total(&|row| Some(number(&count, row)? * 8.0))
            }
            (Self::Stepped, [start, end, step @ ..]) => {
                let (unit, step) =
                    match step.first().map(|step| (step, step.as_primitive_opt::<IntervalMonthDayNanoType>())) {
                        Some((_, Some(intervals))) => {
                            let days = |months: i32, days: i32| f64::from(months) * 28.0 + f64::from(days);
                            let lengths = intervals.unary::<_, Int64Type>(|step| {
                                (days(step.months, step.days) * DAY_NANOSECONDS) as i64 + step.nanoseconds
                            });
                            (if *start.data_type() == DataType::Date32 { DAY_NANOSECONDS } else { 1.0 }, lengths)
                        }
                        Some((step, None)) => (1.0, numbers(step)?),
                        None => (1.0, Int64Array::from(vec![1])),
                    };
                let (start, end) = (numbers(start)?, numbers(end)?);
                total(&|row| {
                    Some(
                        (number(&end, row)? - number(&start, row)?) * unit
                            / number(&step, row).filter(|&step| step != 0.0)?
                            * 8.0,
                    )
                })
            }
            _ => arguments
                .iter()
                .map(|argument| {
                    expanded_bytes(argument, 0..argument.len()) as f64 * rows as f64 / argument.len() as f64
                })
                .sum(),
        })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Bounded {
    name: String,
    growth: Growth,
    pub inner: Arc<ScalarUDF>,
}

impl Bounded {
    /// `None` for a function whose values cannot grow much.
    pub fn around(inner: &Arc<ScalarUDF>) -> Option<Arc<ScalarUDF>> {
        let growth = Growth::of(inner.name())?;
        Some(Arc::new(Self { name: format!("{PREFIX}{}", inner.name()), growth, inner: inner.clone() }.into()))
    }

    pub fn named(name: &str) -> Option<Arc<ScalarUDF>> {
        let name = name.strip_prefix(PREFIX)?;
        Self::around(SessionStateDefaults::default_scalar_functions().iter().find(|function| function.name() == name)?)
    }
}

impl ScalarUDFImpl for Bounded {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(arguments)
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        self.inner.return_field_from_args(call)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if call.number_rows > 0 {
            let arguments = call.args.iter().map(|argument| argument.to_array(1)).collect::<Result<Vec<_>>>()?;
            let (bytes, most) = (self.growth.bytes(&arguments, call.number_rows)? as u64, most_bytes());
            if bytes > most {
                let (rows, [bytes, most]) =
                    (words::counted(call.number_rows as u64, "row"), [bytes, most].map(words::size));
                return resources_err!("{} may need {bytes} for {rows}, and the limit is {most}", self.inner.name());
            }
        }
        self.inner.invoke_with_args(call)
    }
}
