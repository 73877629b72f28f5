//! End-to-end tests, test doubles and the benchmark.
