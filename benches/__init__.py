"""The benchmark. `benches/run` starts it, and docs/benchmarks.md has its method and figures."""
