//! Arithmetic that fails where DataFusion's would wrap around or outgrow its type.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray, Datum, Decimal128Array},
        compute::{binary, kernels::numeric},
        datatypes::{DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, Decimal256Type, Field, FieldRef, Float64Type},
        error::ArrowError,
    },
    common::{DataFusionError, Result, exec_datafusion_err, internal_err},
    logical_expr::{
        ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
        Volatility, binary::BinaryTypeCoercer, binary_expr, expr::ScalarFunction,
    },
    physical_expr_common::datum::apply,
};

/// Each function's name, and its operator. Negation has none.
const NAMES: [(&str, Option<Operator>); 5] = [
    ("checked_add", Some(Operator::Plus)),
    ("checked_subtract", Some(Operator::Minus)),
    ("checked_multiply", Some(Operator::Multiply)),
    ("checked_divide", Some(Operator::Divide)),
    ("checked_negate", None),
];

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Checked {
    name: &'static str,
    operator: Option<Operator>,
    signature: Signature,
}

impl Checked {
    pub fn all() -> impl Iterator<Item = ScalarUDF> {
        let signature = Signature::variadic_any(Volatility::Immutable);
        NAMES.into_iter().map(move |(name, operator)| Self { name, operator, signature: signature.clone() }.into())
    }

    /// The operands must already be of the types that the operator takes.
    pub fn call(operator: Option<Operator>, operands: Vec<Expr>) -> Result<Expr> {
        match Self::all().zip(NAMES).find(|(_, (_, own))| *own == operator) {
            Some((function, _)) => Ok(function.call(operands)),
            None => internal_err!("there is no checked form of this operator"),
        }
    }

    /// The operator that a call stands for, if it is one of these.
    pub fn unchecked(call: &ScalarFunction) -> Option<Expr> {
        match (call.func.inner().downcast_ref::<Self>()?.operator, call.args.as_slice()) {
            (Some(operator), [left, right]) => Some(binary_expr(left.clone(), operator, right.clone())),
            (None, [value]) => Some(Expr::Negative(Box::new(value.clone()))),
            _ => None,
        }
    }

    fn compute(&self, left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
        if self.operator == Some(Operator::Multiply)
            && let Some(products) = multiply_small_decimals(left, right)
        {
            return Ok(products);
        }
        let result = match self.operator {
            Some(Operator::Plus) => numeric::add(left, right),
            Some(Operator::Minus) => numeric::sub(left, right),
            Some(Operator::Multiply) => numeric::mul(left, right),
            Some(_) => divide(left, right),
            None => numeric::neg(left.get().0),
        }?;
        match *result.data_type() {
            DataType::Decimal128(digits, _) => {
                result.as_primitive::<Decimal128Type>().validate_decimal_precision(digits)?
            }
            DataType::Decimal256(digits, _) => {
                result.as_primitive::<Decimal256Type>().validate_decimal_precision(digits)?
            }
            _ => {}
        }
        Ok(result)
    }
}

/// Digits of 64 bits, as most decimals have, multiply to at most 38 digits, and need no check.
fn multiply_small_decimals(left: &dyn Datum, right: &dyn Datum) -> Option<ArrayRef> {
    fn small(operand: &dyn Datum) -> Option<&Decimal128Array> {
        let (values, false) = operand.get() else { return None };
        let fits = |all: bool, &digits: &i128| all & (i128::from(digits as i64) == digits);
        values.as_primitive_opt::<Decimal128Type>().filter(|own| own.values().iter().fold(true, fits))
    }
    let (left, right) = (small(left)?, small(right)?);
    let kind = numeric::mul(&left.slice(0, 0), &right.slice(0, 0)).ok()?.data_type().clone();
    let multiply = |left, right| i128::from(left as i64) * i128::from(right as i64);
    let products: Decimal128Array = binary(left, right, multiply).ok()?;
    matches!(kind, DataType::Decimal128(DECIMAL128_MAX_PRECISION, _))
        .then(|| Arc::new(products.with_data_type(kind)) as _)
}

/// For decimals that were made floats. A float divided by zero would be an infinity.
fn divide(left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
    let quotients = numeric::div(left, right)?;
    let is_finite = quotients.as_primitive::<Float64Type>().iter().flatten().all(f64::is_finite);
    if is_finite { Ok(quotients) } else { Err(ArrowError::DivideByZero) }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, operands: &[DataType]) -> Result<DataType> {
        match (&self.operator, operands) {
            (Some(operator), [left, right]) => BinaryTypeCoercer::new(left, operator, right).get_result_type(),
            _ => Ok(operands[0].clone()),
        }
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let types: Vec<DataType> = call.arg_fields.iter().map(|field| field.data_type().clone()).collect();
        let nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Arc::new(Field::new(self.name, self.return_type(&types)?, nullable)))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let (left, right) = (&call.args[0], &call.args[call.args.len() - 1]);
        apply(left, right, |left, right| self.compute(left, right)).map_err(|error| match error {
            DataFusionError::ArrowError(cause, _) if !matches!(*cause, ArrowError::DivideByZero) => {
                let cause = cause.to_string();
                let values = cause.rsplit(": ").next().unwrap_or_default();
                let kind = call.return_type().to_string().to_lowercase();
                exec_datafusion_err!("Arithmetic overflow in {kind}: {values}. Cast to a wider type, or to double.")
            }
            other => other,
        })
    }
}
