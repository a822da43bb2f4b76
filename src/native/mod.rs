//! The DataFusion side: jobs that run in this process or on a Ballista cluster.
//!
//! `query` makes a logical plan, `arrangement` orders its steps, and the `pipeline` walks it. At each keyed shuffle it
//! has `profile` count the keys and `mitigation` build the chosen rewrite, which the `engine` runs.

pub mod arrangement;
pub mod dataset_stats;
pub mod engine;
pub mod export;
pub mod mitigation;
pub mod nodes;
pub mod pipeline;
pub mod profile;
pub mod query;
