//! Functions that make floats behave as keys.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::{
        array::{ArrayRef, AsArray, StringArray},
        datatypes::{DataType, Float32Type, Float64Type},
    },
    common::Result,
    logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility},
};

/// Makes `-0.0` into `0.0` and every NaN into one NaN, so that equal keys have equal bits.
pub static CANONICAL_FLOAT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(false));

/// A float as text that equals an integer's text exactly when the numbers are equal.
pub static EXACT_TEXT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(true));

/// A value in the form in which it is grouped, joined or counted as distinct.
pub fn as_key(value: Expr, data_type: &DataType) -> Expr {
    if matches!(data_type, DataType::Float32 | DataType::Float64) { CANONICAL_FLOAT.call(vec![value]) } else { value }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatKey {
    as_text: bool,
    signature: Signature,
}

impl FloatKey {
    fn udf(as_text: bool) -> Arc<ScalarUDF> {
        let types = if as_text { vec![DataType::Float64] } else { vec![DataType::Float32, DataType::Float64] };
        Arc::new(Self { as_text, signature: Signature::uniform(1, types, Volatility::Immutable) }.into())
    }
}

fn exact_text(number: f64) -> String {
    // `to_string` rounds large whole numbers to their shortest form, padded with zeros.
    if number.fract() == 0.0 { format!("{:.0}", number + 0.0) } else { number.to_string() }
}

impl ScalarUDFImpl for FloatKey {
    fn name(&self) -> &str {
        if self.as_text { "exact_text" } else { "canonical_float" }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(if self.as_text { DataType::Utf8 } else { arguments[0].clone() })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let floats = call.args[0].to_array(call.number_rows)?;
        let keys: ArrayRef = if self.as_text {
            Arc::new(
                floats
                    .as_primitive::<Float64Type>()
                    .iter()
                    .map(|number| number.map(exact_text))
                    .collect::<StringArray>(),
            )
        } else if let Some(floats) = floats.as_primitive_opt::<Float32Type>() {
            Arc::new(floats.unary::<_, Float32Type>(|number| if number.is_nan() { f32::NAN } else { number + 0.0 }))
        } else {
            let floats = floats.as_primitive::<Float64Type>();
            Arc::new(floats.unary::<_, Float64Type>(|number| if number.is_nan() { f64::NAN } else { number + 0.0 }))
        };
        Ok(keys.into())
    }
}
