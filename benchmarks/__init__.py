"""Speed, measured against other solvers in the same run. See docs/benchmarks.md."""
