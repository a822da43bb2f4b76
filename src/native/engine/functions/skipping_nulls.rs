//! A window function with `IGNORE NULLS` built in. DataFusion 55 drops that clause when it encodes a plan.

use std::{ops::Range, sync::Arc};

use datafusion::{
    arrow::{
        array::ArrayRef,
        datatypes::{DataType, FieldRef},
    },
    common::{Result, ScalarValue},
    functions_window::all_default_window_functions,
    logical_expr::{
        PartitionEvaluator, Signature, WindowUDF, WindowUDFImpl,
        function::{ExpressionArgs, PartitionEvaluatorArgs, WindowUDFFieldArgs},
        window_state::WindowAggState,
    },
    physical_expr::{PhysicalExprRef, expressions::Literal},
};

use crate::native::engine::interrupt;

const SUFFIX: &str = "_ignoring_nulls";

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct SkippingNulls {
    name: String,
    inner: Arc<WindowUDF>,
}

impl SkippingNulls {
    pub fn around(inner: Arc<WindowUDF>) -> Arc<WindowUDF> {
        Arc::new(Self { name: format!("{}{SUFFIX}", inner.name()), inner }.into())
    }

    /// The name of the function inside, if `name` is that of one of these.
    pub fn inner_name(name: &str) -> Option<&str> {
        name.strip_suffix(SUFFIX)
    }

    pub fn named(name: &str) -> Option<Arc<WindowUDF>> {
        let name = name.strip_suffix(SUFFIX)?;
        all_default_window_functions().into_iter().find(|function| function.name() == name).map(Self::around)
    }
}

impl WindowUDFImpl for SkippingNulls {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn expressions(&self, call: ExpressionArgs) -> Vec<PhysicalExprRef> {
        self.inner.expressions(call)
    }

    fn field(&self, call: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.inner.field(call)
    }

    fn partition_evaluator(&self, call: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        let constant = |index: usize| {
            call.input_exprs().get(index)?.downcast_ref::<Literal>()?.value().cast_to(&DataType::Int64).ok()
        };
        let nth = match (self.inner.name(), constant(1)) {
            ("first_value", _) => Some(1),
            ("last_value", _) => Some(-1),
            ("nth_value", Some(ScalarValue::Int64(nth))) => nth.filter(|&nth| nth != 0),
            _ => None,
        };
        if let Some(nth) = nth.filter(|_| !call.is_reversed()) {
            return Ok(Box::new(NthPresent { nth, present: None }));
        }
        let skipping = PartitionEvaluatorArgs::new(call.input_exprs(), call.input_fields(), call.is_reversed(), true);
        Ok(Box::new(Stoppable(self.inner.partition_evaluator_factory(skipping)?)))
    }
}

/// DataFusion goes through the whole frame for every row. This sees the whole partition, and lists its values once.
#[derive(Debug)]
struct NthPresent {
    /// Negative from the frame's end.
    nth: i64,
    present: Option<Vec<usize>>,
}

impl PartitionEvaluator for NthPresent {
    fn evaluate(&mut self, values: &[ArrayRef], range: &Range<usize>) -> Result<ScalarValue> {
        let present = self.present.get_or_insert_with(|| match values[0].logical_nulls() {
            Some(nulls) => nulls.valid_indices().collect(),
            None => (0..values[0].len()).collect(),
        });
        let [start, end] =
            [range.start, range.end.max(range.start)].map(|edge| present.partition_point(|&row| row < edge));
        let (mut frame, skipped) = (present[start..end].iter(), self.nth.unsigned_abs() as usize - 1);
        match if self.nth > 0 { frame.nth(skipped) } else { frame.nth_back(skipped) } {
            Some(&row) => ScalarValue::try_from_array(&values[0], row),
            None => ScalarValue::try_new_null(values[0].data_type()),
        }
    }

    fn uses_window_frame(&self) -> bool {
        true
    }
}

/// Looking for a value can take the whole frame, for every row.
#[derive(Debug)]
struct Stoppable(Box<dyn PartitionEvaluator>);

impl PartitionEvaluator for Stoppable {
    fn evaluate(&mut self, values: &[ArrayRef], range: &Range<usize>) -> Result<ScalarValue> {
        interrupt::check()?;
        self.0.evaluate(values, range)
    }

    fn evaluate_all(&mut self, values: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        self.0.evaluate_all(values, rows)
    }

    fn memoize(&mut self, state: &mut WindowAggState) -> Result<()> {
        self.0.memoize(state)
    }

    fn get_range(&self, row: usize, rows: usize) -> Result<Range<usize>> {
        self.0.get_range(row, rows)
    }

    fn is_causal(&self) -> bool {
        self.0.is_causal()
    }

    fn supports_bounded_execution(&self) -> bool {
        self.0.supports_bounded_execution()
    }

    fn uses_window_frame(&self) -> bool {
        self.0.uses_window_frame()
    }
}
