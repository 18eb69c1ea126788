"""Independent checks, studies and benchmarks. Not installed."""
