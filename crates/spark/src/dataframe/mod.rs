//! What the Python package needs from the planner and the SQL reader for a job that is written with DataFrames.

pub mod fragments;
pub mod stability;
pub mod steps;
