//! Patches as snapshots.
