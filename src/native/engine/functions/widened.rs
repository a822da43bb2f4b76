//! Makes an integer a decimal that has room for it. Arrow's cast scales and checks each value, which takes
//! longer than the sum that it is for.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::{
        array::AsArray,
        datatypes::{DataType, Decimal128Type, Int64Type},
    },
    common::Result,
    logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf},
};

/// Holds every 64-bit integer, signed or not. Its sum has 30 digits, and fails rather than wraps.
pub const WIDE_INTEGER: DataType = DataType::Decimal128(20, 0);

pub static WIDENED: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let widen = |values: &[ColumnarValue]| -> Result<_> {
        let ColumnarValue::Array(integers) = &values[0] else { return values[0].cast_to(&WIDE_INTEGER, None) };
        let wide = integers.as_primitive::<Int64Type>().unary::<_, Decimal128Type>(i128::from);
        Ok(ColumnarValue::Array(Arc::new(wide.with_data_type(WIDE_INTEGER))))
    };
    Arc::new(create_udf("widened", vec![DataType::Int64], WIDE_INTEGER, Volatility::Immutable, Arc::new(widen)))
});
