//! Shapes reports and datasets for the templates in `templates/`, which escape all text.

pub mod application;
mod charts;
pub mod dataset;
pub mod event_log;
pub mod outline;
pub mod prose;
pub mod report;
