//! The Spark side.

pub mod hash;
