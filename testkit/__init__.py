"""What tests and benchmarks share, so that neither imports the other."""
