"""The data, peers, timing and tables that several benchmarks use."""
