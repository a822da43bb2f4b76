//! Functions that make floats behave as keys.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, StringArray, make_array},
        datatypes::{DataType, Float32Type, Float64Type, Int64Type},
    },
    common::Result,
    logical_expr::{ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility},
};

use crate::data::types::holds_floats;

/// Makes `-0.0` into `0.0` and every NaN into one NaN, at any depth, so that equal values have equal bits.
pub static CANONICAL_FLOAT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(Form::Canonical));

/// A float as text that equals an integer's text exactly when the numbers are equal.
pub static EXACT_TEXT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(Form::Text));

/// A float as an integer that sorts as it does, with NaN last; and back.
pub static FLOAT_RANK: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(Form::Rank));
pub static RANKED_FLOAT: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| FloatKey::udf(Form::FromRank));

/// A value in the form in which it is compared, sorted, grouped, joined or counted as distinct.
pub fn as_key(value: Expr, data_type: &DataType) -> Expr {
    let is_key = matches!(&value, Expr::ScalarFunction(call) if call.func == *CANONICAL_FLOAT);
    if holds_floats(data_type) && !is_key { CANONICAL_FLOAT.call(vec![value]) } else { value }
}

/// Maps a float's bits to an integer that sorts as the float does, and back.
pub fn sortable(bits: i64) -> i64 {
    bits ^ (((bits >> 63) as u64) >> 1) as i64
}

/// A computed NaN has its sign set, and would sort first.
pub fn with_one_nan(number: f64) -> f64 {
    if number.is_nan() { f64::NAN } else { number }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Form {
    Canonical,
    Text,
    Rank,
    FromRank,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatKey {
    form: Form,
    signature: Signature,
}

impl FloatKey {
    fn udf(form: Form) -> Arc<ScalarUDF> {
        let signature = match form {
            Form::Canonical => Signature::any(1, Volatility::Immutable),
            Form::Text | Form::Rank => Signature::exact(vec![DataType::Float64], Volatility::Immutable),
            Form::FromRank => Signature::exact(vec![DataType::Int64], Volatility::Immutable),
        };
        Arc::new(Self { form, signature }.into())
    }
}

pub fn canonical(values: ArrayRef) -> Result<ArrayRef> {
    Ok(match values.data_type() {
        DataType::Float32 => {
            let floats = values.as_primitive::<Float32Type>();
            Arc::new(floats.unary::<_, Float32Type>(|number| if number.is_nan() { f32::NAN } else { number + 0.0 }))
        }
        DataType::Float64 => {
            Arc::new(values.as_primitive::<Float64Type>().unary::<_, Float64Type>(|number| with_one_nan(number + 0.0)))
        }
        nested if holds_floats(nested) => {
            let data = values.to_data();
            let children = data.child_data().iter().map(|child| Ok(canonical(make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => values,
    })
}

fn exact_text(number: f64) -> String {
    // `to_string` rounds large whole numbers to their shortest form, padded with zeros.
    if number.fract() == 0.0 { format!("{:.0}", number + 0.0) } else { number.to_string() }
}

impl ScalarUDFImpl for FloatKey {
    fn name(&self) -> &str {
        match self.form {
            Form::Canonical => "canonical_float",
            Form::Text => "exact_text",
            Form::Rank => "float_rank",
            Form::FromRank => "ranked_float",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match self.form {
            Form::Canonical => arguments[0].clone(),
            Form::Text => DataType::Utf8,
            Form::Rank => DataType::Int64,
            Form::FromRank => DataType::Float64,
        })
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = call.args[0].to_array(call.number_rows)?;
        let floats = || values.as_primitive::<Float64Type>();
        let keys: ArrayRef = match self.form {
            Form::Canonical => canonical(values)?,
            Form::Text => Arc::new(floats().iter().map(|number| number.map(exact_text)).collect::<StringArray>()),
            Form::Rank => {
                Arc::new(floats().unary::<_, Int64Type>(|number| sortable(with_one_nan(number).to_bits() as i64)))
            }
            Form::FromRank => Arc::new(
                values
                    .as_primitive::<Int64Type>()
                    .unary::<_, Float64Type>(|rank| f64::from_bits(sortable(rank) as u64)),
            ),
        };
        Ok(keys.into())
    }
}
