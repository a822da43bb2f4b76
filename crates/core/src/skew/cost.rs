//! What a row costs under each strategy. The chooser takes the strategy whose busiest worker pays least.

/// Relative to a row of a plain shuffle. These settle near-ties in favour of the simpler strategy.
pub mod native {
    pub const PLAIN: f64 = 1.0;
    pub const GRID: f64 = 1.04;
    pub const REPARTITION: f64 = 1.1;
    pub const SALT_REPLICATE: f64 = 1.1;
    pub const TWO_PHASE: f64 = 1.15;
    /// Both inputs are read twice.
    pub const SPLIT_UNION: f64 = 1.2;
    pub const REWRITTEN_WINDOW: f64 = 1.3;
    /// The input is sampled, and read once more for what must be carried across the cuts.
    pub const RANGES: f64 = 1.35;
    /// A hash join compares the pairs of one key more slowly than a nested loop does.
    pub const KEYLESS_GRID: f64 = 3.0;
    /// A row of a broadcast join's large side, which is not shuffled.
    pub const UNSHUFFLED: f64 = 0.7;
    /// A row of its small side, which every worker has to load.
    pub const BROADCAST: f64 = 0.1;
}

/// Spark's CPU time for a row, relative to one that a join gives and its job writes. `benches/run weights` measures these.
pub mod spark {
    pub const SCAN: f64 = 0.33;
    pub const SHUFFLE_WRITE: f64 = 0.84;
    pub const SHUFFLE_READ: f64 = 0.36;
    pub const SORT: f64 = 0.58;
    pub const HASH_BUILD: f64 = 0.53;
    /// It is too small to be told from the noise of the measurement.
    pub const HASH_PROBE: f64 = 0.05;
    pub const OUTPUT: f64 = 1.0;
    /// A pair that a join tests and does not give.
    pub const COMPARE: f64 = 0.04;
    /// Opening, closing and committing one file.
    pub const FILE: f64 = 15_000.0;
    /// A row that the driver collects and sends to every executor, while all tasks wait.
    pub const BROADCAST: f64 = 1.9;
    /// A row that goes through a window function, after its sort.
    pub const WINDOW: f64 = 1.3;
    /// The speed-up that a fix must promise over the query as written. A larger change must promise more.
    pub const MIN_SPEEDUP_FOR_SETTING: f64 = 1.1;
    pub const MIN_SPEEDUP_FOR_HINT: f64 = 1.15;
    pub const MIN_SPEEDUP_FOR_REWRITE: f64 = 1.3;
}
