//! Shapes the reports of jobs and event logs for the templates in `templates/`, which escape all text.

mod charts;
pub mod event_log;
pub mod outline;
pub mod report;
