"""What several benchmarks share: options, timing, reports and test problems."""
