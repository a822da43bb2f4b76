//! A window's aggregate that takes over from rows which lie in other partitions.
//!
//! `seeded_f(arguments…, is_counted, seed)` is `f(arguments…)`, except that it merges in each `seed`, which
//! is a state of `f`, and passes over the rows that a seed has counted. So it rounds just as `f` would.

use std::sync::Arc;

use datafusion::{
    arrow::{
        array::{Array, ArrayRef, AsArray},
        compute::{filter, is_not_null, not},
        datatypes::{DataType, FieldRef},
    },
    common::{Result, ScalarValue},
    functions_aggregate::all_default_aggregate_functions,
    logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility, function::AccumulatorArgs},
};

const PREFIX: &str = "seeded_";
const OWN_ARGUMENTS: usize = 2;

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Seeded {
    name: String,
    inner: Arc<AggregateUDF>,
    signature: Signature,
}

fn inner_part<T>(arguments: &[T]) -> &[T] {
    &arguments[..arguments.len().saturating_sub(OWN_ARGUMENTS)]
}

impl Seeded {
    pub fn around(inner: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Arc::new(Self { name: format!("{PREFIX}{}", inner.name()), inner, signature }.into())
    }

    pub fn named(name: &str) -> Option<Arc<AggregateUDF>> {
        let name = name.strip_prefix(PREFIX)?;
        let stock = || all_default_aggregate_functions().into_iter().find(|function| function.name() == name);
        super::aggregate_named(name).or_else(stock).map(Self::around)
    }
}

impl AggregateUDFImpl for Seeded {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.inner.return_type(inner_part(arguments))
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.inner.return_field(inner_part(arguments))
    }

    fn is_nullable(&self) -> bool {
        self.inner.is_nullable()
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.inner.default_value(data_type)
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let call = AccumulatorArgs { exprs: inner_part(call.exprs), expr_fields: inner_part(call.expr_fields), ..call };
        Ok(Box::new(Continued(self.inner.accumulator(call)?)))
    }
}

#[derive(Debug)]
struct Continued(Box<dyn Accumulator>);

impl Accumulator for Continued {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let [arguments @ .., is_counted, seeds] = values else { return Ok(()) };
        if seeds.null_count() < seeds.len() {
            self.0.merge_batch(filter(seeds, &is_not_null(seeds)?)?.as_struct().columns())?;
        }
        if !is_counted.as_boolean().has_true() {
            return self.0.update_batch(arguments);
        }
        let is_new = not(is_counted.as_boolean())?;
        self.0.update_batch(&arguments.iter().map(|argument| filter(argument, &is_new)).collect::<Result<Vec<_>, _>>()?)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.0.evaluate()
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states)
    }
}
