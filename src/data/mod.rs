//! Arrow values and Parquet files, and where they are stored. `ingest`, `native` and `output` all build on this.

pub mod encoding;
pub mod fault;
pub mod hash;
pub mod ipc;
pub mod keys;
pub mod row_groups;
pub mod size;
pub mod storage;
pub mod types;
pub mod written_file;
pub mod zone;
