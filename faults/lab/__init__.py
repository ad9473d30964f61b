"""Real agents on made-up networks: what the fault tests and the benchmarks share."""
