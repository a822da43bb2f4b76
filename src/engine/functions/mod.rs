//! The functions that plans need beyond DataFusion's own.

mod keys;
mod median;

pub use self::{
    keys::{CANONICAL_FLOAT, EXACT_TEXT, as_key},
    median::MERGED_MEDIAN,
};
