//! What all of unskew shares: the models of skew and the one chooser, the reports, errors, and limits on input.
//!
//! This crate knows no engine. It is not published, and its interface may change at any time.

pub mod error;
pub mod fields;
pub mod files;
pub mod limits;
pub mod skew;
pub mod snappy;
pub mod words;
