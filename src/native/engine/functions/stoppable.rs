//! A condition that fails once its job is stopped. A join can test pairs for minutes without giving a row.

use std::sync::{Arc, LazyLock};

use datafusion::{
    arrow::datatypes::DataType,
    common::Result,
    logical_expr::{ColumnarValue, Expr, ScalarUDF, Volatility, create_udf},
};

use crate::native::engine::interrupt;

pub static STOPPABLE: LazyLock<Arc<ScalarUDF>> = LazyLock::new(|| {
    let pass_on = |condition: &[ColumnarValue]| -> Result<_> { interrupt::check().map(|()| condition[0].clone()) };
    Arc::new(create_udf(
        "stoppable",
        vec![DataType::Boolean],
        DataType::Boolean,
        Volatility::Immutable,
        Arc::new(pass_on),
    ))
});

/// The condition that [`STOPPABLE`] was put around.
pub fn without_stop(condition: &Expr) -> &Expr {
    match condition {
        Expr::ScalarFunction(call) if call.func == *STOPPABLE => &call.args[0],
        other => other,
    }
}
