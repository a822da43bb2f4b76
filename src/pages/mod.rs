//! Shapes the reports of jobs, event logs and applications for the templates in `templates/`, which escape all text.

pub mod application;
mod charts;
pub mod event_log;
pub mod outline;
pub mod report;
