//! Shapes a job's reports for the templates in `templates/`, which escape all text.

mod charts;
pub mod report;
