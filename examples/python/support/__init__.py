"""What the examples and benchmarks share: problems, data files, traces, tables and plots."""
