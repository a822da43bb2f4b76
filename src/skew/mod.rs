//! Skew as plain numbers. Nothing here knows an engine.

pub mod report;
