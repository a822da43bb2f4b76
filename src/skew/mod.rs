//! Skew as plain numbers. Nothing here knows an engine.

pub mod report;
mod side;

pub use self::side::Side;
