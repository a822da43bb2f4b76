//! What a function's body sees of one row.

use std::{any::Any, cell::RefCell, ops::Index, rc::Rc};

use datafusion::arrow::datatypes::DataType;
use unskew_core::words;

use super::Datum;
use crate::data::{fault::Fault, zone::Zone};

pub type Outcome<T = Datum> = Result<T, Fault>;

pub fn ok(value: impl Into<Datum>) -> Outcome {
    Ok(value.into())
}

type Compiled = (String, bool, Rc<dyn Any>);

pub struct Call<'a> {
    pub args: Vec<Datum>,
    pub types: Vec<&'a DataType>,
    pub gives: &'a DataType,
    pub zone: Zone,
    /// The bytes that the batch's further values may take.
    pub room: u64,
    pub(super) compiled: RefCell<Vec<Compiled>>,
}

/// An argument that was left out is null.
impl Index<usize> for Call<'_> {
    type Output = Datum;

    fn index(&self, index: usize) -> &Datum {
        self.args.get(index).unwrap_or(&Datum::Null)
    }
}

impl Call<'_> {
    pub fn int_or(&self, index: usize, default: i64) -> i64 {
        self.args.get(index).map_or(default, Datum::int)
    }

    pub fn text_or<'a>(&'a self, index: usize, default: &'a str) -> &'a str {
        self.args.get(index).map_or(default, Datum::text)
    }

    /// To be asked before a value is made that can be far larger than the arguments.
    pub fn reserve(&self, count: i64, bytes_each: u64) -> Outcome<usize> {
        match (count.max(0) as u64).saturating_mul(bytes_each) {
            bytes if bytes <= self.room => Ok(count.max(0) as usize),
            bytes => Err(Fault::TooLarge(format!(
                "a value of {} does not fit in memory with the rest of its batch of rows",
                words::size(bytes)
            ))),
        }
    }

    /// Compiles a pattern once, unless it differs from row to row.
    pub fn compiled<T: 'static>(
        &self,
        text: &str,
        variant: bool,
        compile: impl FnOnce() -> Outcome<T>,
    ) -> Outcome<Rc<T>> {
        const MAX_KEPT: usize = 16;
        let mut known = self.compiled.borrow_mut();
        let mut same = known.iter().filter(|(own, own_variant, _)| own == text && *own_variant == variant);
        if let Some(found) = same.find_map(|(_, _, compiled)| compiled.clone().downcast().ok()) {
            return Ok(found);
        }
        let compiled = Rc::new(compile()?);
        known.truncate(MAX_KEPT);
        known.push((text.into(), variant, compiled.clone()));
        Ok(compiled)
    }
}
